"""Steps for factor models.

Start with `default.py`. `followers.py` serves wide models. `with_states.py` and `separate_levels.py` add a linear
model's states. `heavy.py` and `common_scale.py` add heavy tails, leverage, a shared volatility and observed factors.

Three files handle a factor that is nearly one series: `mode_search.py` finds such pairs, `joint_paths.py` draws both
paths at once, and `mode_jumps.py` moves them. The papers' own samplers all build on `gibbs.py`.
"""
