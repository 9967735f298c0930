"""Factor stochastic volatility.

Start with `sweep.py`, which orders the moves. `factor_posterior.py` integrates the factors out, `loadings.py` moves the
loadings, `correlated_volatility.py` serves `dynamic_factor`, and `grid_ffbs.py` draws two paths at once.
`heavy_sweep.py` serves heavy tails, `common_scale.py` a common volatility, `given_factors.py` wide models, and
`gibbs.py` the papers' samplers. `white_noise.py` and `folded_likelihood.py` give the slopes for moves of a whole model.
`path_evidence.py` integrates one path out on a grid, to rank the starts of a chain.
The `daily_` files stand alone: they are the model, the algebra and one day of `approximate_fsv_filter`.
"""
