"""The parts of `approximate_fsv_filter`, whose daily step is `kernels/factor/daily_filter.py`.

`progress.py` takes rows in turn, and starts afresh with `starting.py` while few have come. `points.py` makes the
importance samples, `learning.py` learns the settings, and `predictive.py` makes the factor model's forecasts.
The layers around that model are `hedges.py`, `correlations.py` and `books.py`, which `outlook.py` puts together for the
next row, and `lags.py` for the later ones.
"""
