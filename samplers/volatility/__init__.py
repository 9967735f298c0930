"""Steps for stochastic volatility: ours in `default.py`, and the papers' in `published.py`."""
