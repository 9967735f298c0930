"""The part of a page that shows whether the chains agree. It needs only tables and draws."""

from functools import partial

import pandas as pd

from dynzoo.diagnostics.coda import worst_chains
from dynzoo.display import plain_headings
from dynzoo.plots import fits
from dynzoo.plots.html import Section, section
from dynzoo.posterior.names import plain_label
from dynzoo.posterior.scalars import Entry

MOST_ROWS = 30
TRACES = 6


def chain_sections(table: pd.DataFrame, entries: dict[str, Entry], prefix: str = "") -> list[Section]:
    """Traces of the slowest entries, and the table of diagnostics."""
    # The matrix of loadings holds the free ones again, under their series' names.
    repeats = [label for label in table.index if entries[label].variable.endswith("loadings_free")]
    table = table.drop(index=repeats) if len(repeats) < len(table) else table
    order = table["ess_bulk"].sort_values(na_position="first").index
    slowest = sorted(order, key=lambda label: entries[label].of_path)[:TRACES]
    shown = table.loc[order[:MOST_ROWS]].drop(columns="mcse_sd")
    shown = shown.join(worst_chains({label: entries[label] for label in shown.index}))
    shown = plain_headings(shown).rename(index=partial(plain_label, prefix=prefix))
    words = (
        "R-hat should be at most 1.01, and the effective draws at least 400. The last three tests are of the worst "
        "chain; among so many, some fail by chance."
    )
    words += f" These are the {MOST_ROWS} slowest of {len(order):,} entries." * (len(order) > MOST_ROWS)
    figure = fits.entry_traces({plain_label(label, prefix): entries[label] for label in slowest})
    return [
        section("Chains", "The slowest parameters. Chains that agree overlap, and their ranks are flat.", figure),
        section("Diagnostics", words, table=shown),
    ]
