"""A posterior's draws.

`path_storage.py` keeps paths within a memory budget, and `scalars.py` lists the entries to diagnose.
"""
