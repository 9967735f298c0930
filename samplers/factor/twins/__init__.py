"""Moves between the two modes that a factor has when it is nearly one series. Start with `mode_search.py`.

`stretches.py` is for the modes that last only some weeks.
"""
