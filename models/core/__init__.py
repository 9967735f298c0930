"""What every model is made of.

Start with `builder.py`, which adds to a PyMC graph, then `part.py`, which reads that graph back for steps, forecasts
and reports. `random_variable.py` is the base of our distributions, and `call_record.py` registers a model.
"""
