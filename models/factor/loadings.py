"""A factor model's loading matrix: its checks, its default priors, and the signs of its columns."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.linalg import qr

from dynzoo.base.arrays import Array
from dynzoo.base.data.inputs import as_count, as_numbers
from dynzoo.base.data.notices import warn
from dynzoo.base.exceptions import DataWarning, InputError
from dynzoo.models.core.builder import Graph, claim, shape_of
from dynzoo.models.core.draws import current_value
from dynzoo.models.core.types import Parameter, Tensor


def most_factors(m: int) -> int:
    """Ledermann's bound: no more unknowns than a covariance matrix has entries."""
    return max(k for k in range(m + 1) if (m - k) ** 2 >= m + k)


def correlations(values: Array) -> Array:
    """Over the rows that each pair shares, and 0 where there are too few."""
    matrix = pd.DataFrame(values).corr(min_periods=5).fillna(0.0).to_numpy(copy=True)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def check_factors(values: Array, series: pd.Index, factors: object, unit_diagonal: bool) -> int:
    """The number of factors, if these series can identify so many."""
    k = as_count("factors", factors)
    m = len(series)
    if k > most_factors(m):
        raise InputError(f"factors is {k}, but {m} series can identify at most {most_factors(m)} (Ledermann's bound).")
    matrix = correlations(values)
    for i, j in np.argwhere(np.triu(np.abs(matrix) > 1 - 1e-10, 1)):
        raise InputError(f"{series[i]} and {series[j]} are identical or perfectly collinear. Drop one of them.")
    whole = values[~np.isnan(values).any(axis=1)]
    if len(whole) > 2 * m and np.ptp(whole, axis=0).all():
        spreads, mixes = np.linalg.eigh(np.corrcoef(whole.T))
        if spreads[0] < 1e-11:
            names = ", ".join(map(str, series[np.abs(mixes[:, 0]) > 1e-3]))
            raise InputError(
                f"{names} are perfectly collinear: one is a sum of multiples of the others. Drop one of them."
            )
    if unit_diagonal:
        _check_leaders(factor_analysis(matrix, k), series)
    return k


def _check_leaders(common: Array, series: pd.Index) -> None:
    """Warn if a series that sets a factor's scale hardly loads on it."""
    k = common.shape[1]
    reached = np.abs(np.diag(np.linalg.qr(common[:k].T)[1]))
    _, best, order = qr(common.T, pivoting=True)
    weak = np.flatnonzero((reached < 0.25) & (reached < 0.5 * np.abs(np.diag(best))))
    if weak.size:
        warn(
            f"{series[weak[0]]} hardly loads on factor {weak[0] + 1}, whose scale it sets under a unit diagonal. "
            f"Put {', '.join(map(str, series[order[:k]]))} first, or use unit_diagonal=False.",
            DataWarning,
        )


def factor_analysis(matrix: Array, k: int) -> Array:
    """Rough static loadings for a correlation matrix, by iterated principal axes."""
    own = np.full(len(matrix), 0.5)
    for _ in range(100):
        root = np.sqrt(own)
        values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
        common = root[:, None] * vectors[:, : -k - 1 : -1] * np.sqrt(np.maximum(values[: -k - 1 : -1] - 1, 0.05))
        own = np.maximum(1 - (common**2).sum(axis=1), 0.03)
    return common


def usual_scales(spread: Array, k: int, unit_diagonal: bool) -> Array:
    """(series, factor): of the loadings' default prior, from the series' standard deviations."""
    return 2 * spread[:, None] / spread[:k] if unit_diagonal else spread[:, None] * np.ones(k)


def free_entries(m: int, k: int, unit_diagonal: bool) -> Array:
    return np.tri(m, k, -int(unit_diagonal), dtype=bool)


def loadings_prior(name: str, scale: Array, shrinkage: bool) -> Tensor:
    return claim(pm.StudentT(name, nu=2, sigma=0.1 * scale) if shrinkage else pm.Normal(name, 0.0, scale))


def add_loadings(
    graph: Graph, given: Parameter, scales: Array, unit_diagonal: bool, shrinkage: bool
) -> tuple[Tensor, str | None]:
    """The (series, factor) matrix, and the name of its free entries if a column's sign means nothing."""
    series = graph.table.series
    m, k = scales.shape
    free = free_entries(m, k, unit_diagonal)
    factor = graph.dim("factor", range(1, k + 1))
    if shrinkage and given is not None:
        raise InputError("shrinkage is a prior for the loadings. Give either it or loadings=.")
    if given is None:
        given = loadings_prior(graph.name("loadings_free"), scales[free], shrinkage)
    elif not isinstance(given, Variable):
        given = as_numbers("loadings", given.reindex(series) if isinstance(given, pd.DataFrame) else given)
        if given.shape == (m, k):
            return graph.adopt("loadings", given, None), None
    if shape_of(given) not in ((free.sum(),), ()):
        raise InputError(
            f"loadings has shape {shape_of(given)}, but must list the {free.sum()} free entries, row by row."
        )
    own_name = graph.model.name_for(graph.name("loadings_free"))
    if isinstance(given, Variable) and given.name == own_name and len(shape_of(given)) == 1:
        labels = [f"{series[i]}, {j + 1}" for i, j in np.argwhere(free)]
        graph.adopt("loadings_free", given, (graph.dim("loading", labels),))
    place = np.eye(m, k, dtype=int) * unit_diagonal
    place[free] = 2 + np.arange(free.sum())
    matrix = pt.concatenate([np.array([0.0, 1.0]), pt.broadcast_to(given, (int(free.sum()),))])[place]
    base = "loadings_matrix" if graph.name("loadings") in graph.model.named_vars else "loadings"
    mirrored = (
        not unit_diagonal and isinstance(given, Variable) and given.ndim == 1 and _is_symmetric(given, graph.model)
    )
    return graph.adopt(base, pt.specify_shape(matrix, (m, k)), (*graph.series, factor)), getattr(
        given, "name", None
    ) if mirrored else None


def _is_symmetric(variable: Tensor, model: pm.Model) -> bool:
    if variable not in model.free_RVs or model.rvs_to_transforms[variable] is not None:
        return False
    op = variable.owner.op
    if op.name not in ("normal", "laplace", "t", "studentt", "cauchy", "logistic"):
        return False
    centre = op.dist_params(variable.owner)[-2]
    return set(model.free_RVs).isdisjoint(ancestors([centre])) and not current_value(centre).any()


def column_signs(draws: Array) -> Array:
    """(draw, factor) signs that point (draw, series, factor) loadings one way, with a positive diagonal on average."""
    sizes = np.sqrt((draws**2).mean(axis=(0, 2)))
    scaled = draws / np.where(sizes > 0, sizes, 1.0)[:, None]  # A very short chain may leave a row at its start, 0.
    signs = []
    for j in range(draws.shape[2]):
        column = scaled[:, :, j]
        sign = np.where(column @ np.linalg.eigh(column.T @ column)[1][:, -1] < 0, -1.0, 1.0)
        signs.append(sign if sign @ column[:, j] >= 0 else -sign)
    return np.column_stack(signs)
