"""Back-tests.

Start with `trading.py`. `walk_forward.py` makes each day's forecast, `book.py` trades on it, and `results.py` scores
both. `ranking.py` compares models by the scores of `scoring.py`, and `side_by_side.py` compares strategies.
"""

from dynzoo.backtesting.trading import backtest

__all__ = ["backtest"]
