"""Steps for factor models.

Start with `default.py`. `with_states.py` adds a linear model's states. `heavy.py` and `common_scale.py` add heavy
tails, leverage, a shared volatility and observed factors. The other three handle a factor that is nearly one series:
`mode_search.py` finds such pairs, `joint_paths.py` draws both paths at once, and `mode_jumps.py` moves them.
"""
