"""Back-tests.

Start with `trading.py`. `walk_forward.py` makes each day's forecast, `book.py` trades on it, and `results.py` scores
both.
"""

from dynzoo.backtesting.trading import backtest

__all__ = ["backtest"]
