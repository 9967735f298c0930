"""Users' files.

To read prices, start with `reading.py`: bytes become `cells`, and `layout` finds the table among them. To save a fit,
start with `storage.py`: `graphs` records the model, and `codec` turns values into JSON.
"""
