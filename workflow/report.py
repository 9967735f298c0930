"""The pages that describe a fit, its diagnostics, and a race of samplers."""

from collections.abc import Sequence

import pandas as pd
import pymc as pm
import xarray as xr

from dynzoo.diagnostics.convergence import Diagnosis, diagnose
from dynzoo.diagnostics.page import chain_sections
from dynzoo.models.core.draws import Draws
from dynzoo.models.core.part import only_part
from dynzoo.models.data.dates import show
from dynzoo.models.data.inputs import Table
from dynzoo.models.data.types import File, Fit
from dynzoo.plots import decisions, fits
from dynzoo.plots.base import MOST_PANELS
from dynzoo.plots.html import section, write_page

BANDS = "The line is the median, and the bands hold 50% and 90% of the probability."


def write_report(
    path: File,
    model: pm.Model,
    idata: Fit,
    future: xr.Dataset | None = None,
    weights: pd.DataFrame | None = None,
    *,
    notes: Sequence[str] = (),
    name: str | None = None,
) -> Diagnosis:
    """Write one HTML page that opens offline: the verdict, the data, the paths and the chains. Returns the diagnosis.

    Parameters
    ----------
    path
        The file to write.
    model
        What a builder such as `dz.isv` returns.
    idata
        Its fit, from `dz.sample`.
    future : Dataset, optional
        A forecast, to draw as a fan.
    weights : DataFrame, optional
        Portfolios, with a row for each risk aversion.
    notes : list of str
        Shown under the verdict.
    name
        The builder's `name`, if the model holds several.

    Returns
    -------
    Diagnosis
        What `dz.diagnose` gives for this fit.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import dynzoo as dz
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> model = dz.isv(dz.log_returns(dz.load_dataset("ecb")["USD"].iloc[-120:]))
    >>> idata = dz.sample(model, draws=50, tune=50, chains=1, random_seed=1, progressbar=False)
    >>> dz.write_report(folder / "report.html", model, idata).converged
    False
    """
    part = only_part(model, name)
    diagnosis = diagnose(idata)
    table = Table(part.data(), part.time, part.series)
    words = (
        f"{len(part.series)} series over {len(part.time):,} rows, from {show(part.time[0])} to {show(part.time[-1])}."
    )
    words += f" Plots show the first {MOST_PANELS}." * (len(part.series) > MOST_PANELS)
    sections = [
        section("Data", words, fits.data(table)),
        section("Volatility" if part.of_returns else "Paths", BANDS, fits.paths(model, idata, name=name)),
    ]
    if tables := part.tables(Draws(model, idata)):
        sections.append(section("Structure", "Posterior means.", fits.heat_maps(tables)))
    sections += chain_sections(diagnosis.table, diagnosis._entries)
    if future is not None:
        y = future[part.y.name].rename(dict(zip((part.time_dim, *part.series_dims), ("time", "series"))))
        sections.append(
            section("Forecast", BANDS, fits.forecast(y, pd.DataFrame(table.values, table.time, table.series)))
        )
    if weights is not None:
        words = "The portfolio with the best expected utility over the forecast, at each risk aversion."
        sections.append(section("Portfolio", words, decisions.weights(weights), weights.round(3)))
    write_page(path, part.title, diagnosis.verdict, diagnosis.converged, sections, notes)
    return diagnosis


def write_comparison(path: File, table: pd.DataFrame, notes: Sequence[str] = ()) -> None:
    sound = table[table["converged"] & table["exact"]]
    verdict = "No exact method converged. Give them more draws or more time."
    if len(sound):
        verdict = f"The fastest exact method that converged is {sound['ess_per_second'].idxmax()}."
    words = (
        "Speed is that of the slowest parameter, tuning included. Exact methods that have converged lie within about 4 "
    )
    words += "Monte Carlo errors of each other."
    write_page(
        path,
        "A race of samplers",
        verdict,
        bool(len(sound)),
        [section("Methods", words, decisions.comparison(table), table.drop(columns="error"))],
        [*notes, *(f"{method} failed. {error}" for method, error in table["error"].items() if error)],
    )
