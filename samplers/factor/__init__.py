"""Steps for factor models.

Start with `default.py`. `followers.py` serves wide models. `with_states.py` and `separate_levels.py` add a linear
model's states. `heavy.py` adds heavy tails, leverage, a shared volatility and observed factors.

`starts.py` races several starts in tuning, by the score in `evidence.py`, and `exchanges.py` swaps whole factors.
`whole_moves.py` moves all of a model with linked factors at once, on the density in `noise_posterior.py`.
`twins/` handles a factor that is nearly one series, and `papers/` holds the papers' own samplers.
"""
