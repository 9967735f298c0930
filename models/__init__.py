"""The zoo: one file for each model, named after its builder. Start with `isv.py`.

The folders hold what models share: `data` checks users' input, `core` builds graphs and reads them back, and `linear`,
`volatility` and `discount` each serve one family.
"""

from functools import partial

from dynzoo import _aliases

__getattr__ = partial(_aliases.find, __name__)
