"""What reading one file found out on the way."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Notes:
    chosen: list[str] = field(default_factory=list)
    """What was settled safely. It goes to the log."""
    doubts: list[str] = field(default_factory=list)
    """What was dropped or guessed. It comes as warnings."""
    day_zero: pd.Timestamp = field(default_factory=lambda: pd.Timestamp("1899-12-30"))
    """The day from which this file's day numbers count. Some workbooks count from 1904."""
