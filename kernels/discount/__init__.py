"""Discount models.

Start with `regression.py`, which filters one regression. `model_grid.py` filters many side by side, and
`common_state.py` filters series that share a state.
"""
