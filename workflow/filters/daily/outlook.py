"""The next row's spreads, as the factor model and the layers around it see them together."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dynzoo.base.arrays import Array
from dynzoo.filters.daily import hedges
from dynzoo.filters.daily.books import Books, forms_of
from dynzoo.filters.daily.correlations import Correlations, roots
from dynzoo.filters.daily.covariance import LowRank
from dynzoo.filters.daily.hedges import BREAK_CHANCE, FLOOR_SHARE, Hedge


class Few(NamedTuple):
    """What the layers for few series need to learn from the row."""

    whitening: Array  # Of the factor model's covariance.
    forms: Array  # Of the three kinds of book.


class Outlook(NamedTuple):
    """For the series `among`. Only `breaks` has an entry for every series."""

    among: Array
    held: LowRank  # Their covariance while the hedges hold.
    breaks: Array  # What a failure of the hedges adds to each variance.
    colouring: Array | None = None  # The map from the factor model's spreads to ours, unless it is the identity.
    few: Few | None = None

    @classmethod
    def of(
        cls, model: LowRank, among: Array, in_force: list[Hedge], correlations: Correlations | None, books: Books
    ) -> "Outlook":
        breaks = hedges.breaks(in_force, model)
        if correlations is None or len(among) < 2:
            return cls(among, model.rows(among), breaks)
        root, whitening = roots(model.rows(among).dense())
        quick = correlations.colouring(among)
        if quick is not None:
            root = root @ quick
        covariance = root @ root.T
        exposures = hedges.restore(in_force, np.eye(len(breaks)))[among[:, None], among]
        forms = forms_of(exposures, covariance + np.diag(BREAK_CHANCE * breaks[among]))
        is_stretched = books.stretches().any()
        if is_stretched:
            root = books.stretching(forms, covariance) @ root
        colouring = root @ whitening if quick is not None or is_stretched else None
        return cls(among, LowRank(root, np.zeros(len(among))), breaks, colouring, Few(whitening, forms))

    def if_hedges_fail(self) -> LowRank:
        """On such a day the spreads are Student-t, with this covariance."""
        return LowRank(self.held.root, self.held.own + self.breaks[self.among])

    def coloured(self, covariance: LowRank, carried: Array | None = None) -> LowRank:
        """From one of the factor model's, for all the series. `carried` is a further map, for a sum of rows.

        Each series keeps a share of its own variance, and the rest of that becomes further factors.
        """
        maps = [each for each in (carried, self.colouring) if each is not None]
        if not maps:
            return covariance
        colouring = reduce(np.matmul, maps)
        scale = np.sqrt(covariance.own[self.among])
        mixed = colouring * scale / scale[:, None]
        values, vectors = np.linalg.eigh(mixed @ mixed.T)
        further = scale[:, None] * vectors[:, 1:] * np.sqrt(values[1:] - values[0])
        root = np.zeros((len(covariance.own), covariance.root.shape[1] + further.shape[1]))
        root[self.among] = np.hstack([colouring @ covariance.root[self.among], further])
        return LowRank(root, covariance.own * max(values[0], FLOOR_SHARE))
