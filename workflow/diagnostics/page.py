"""The part of a page that shows whether the chains agree. It needs only tables and draws."""

import pandas as pd

from dynzoo.diagnostics.coda import worst_chains
from dynzoo.plots import fits
from dynzoo.plots.html import Section, section
from dynzoo.posterior.scalars import Entry

MOST_ROWS = 150


def chain_sections(table: pd.DataFrame, entries: dict[str, Entry]) -> list[Section]:
    """Traces of the slowest entries, and the table of diagnostics."""
    order = table["ess_bulk"].sort_values(na_position="first").index
    slowest = sorted(order, key=lambda label: entries[label].of_path)[:6]
    shown = table[table.index.isin(order[:MOST_ROWS])]
    coda = worst_chains({label: entries[label] for label in shown.index})
    words = (
        "R-hat should be at most 1.01, and each effective sample size "
        "(ess) at least 400. The last three columns are the "
    )
    words += (
        "worst chain's Geweke, Heidelberger-Welch and Raftery-Lewis results; among so many tests, some fail by chance."
    )
    words += f" These are the {MOST_ROWS} slowest of {len(order):,} entries." * (len(order) > MOST_ROWS)
    figure = fits.entry_traces({label: entries[label] for label in slowest})
    return [
        section("Chains", "The slowest parameters. Chains that agree overlap, and their ranks are flat.", figure),
        section("Diagnostics", words, table=shown.drop(columns="mcse_sd").join(coda)),
    ]
