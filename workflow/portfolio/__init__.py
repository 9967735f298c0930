"""From a forecast to portfolio weights.

Every rule works on simple returns; `simple_returns` makes them from a forecast. Weights sum to 1, and are labelled if
the inputs are. Most rules share these keywords:

- `long_only`: no weight below 0.
- `bounds`: (lowest, highest), each None, a number, or one for each asset.
- `previous` and `cost`: the weights now held, and the cost of a trade as a share of its size.
"""

from dynzoo.portfolio.mean_variance import (
    efficient_frontier,
    equal_weights,
    exponential_utility,
    max_sharpe,
    min_variance,
    target_return,
)
from dynzoo.portfolio.performance import evaluate
from dynzoo.portfolio.utility import expected_utility, min_expected_shortfall, simple_returns

__all__ = [
    "efficient_frontier",
    "equal_weights",
    "evaluate",
    "expected_utility",
    "exponential_utility",
    "max_sharpe",
    "min_expected_shortfall",
    "min_variance",
    "simple_returns",
    "target_return",
]
