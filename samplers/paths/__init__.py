"""One step for any Gaussian Markov paths, under any pointwise terms.

Start with `step.py`. `reading.py` traces the graph, `levels.py` says which paths are drawn given which, and
`stand_in.py` builds each level's Gaussian. `posterior.py` joins them into a density that is nearly standard normal,
on which `core/mover.py` moves.
"""
