"""Data that come with the package."""

from importlib.resources import as_file, files

import pandas as pd

from .models.inputs import check_choice


def load_dataset(name: str) -> pd.DataFrame:
    """A fresh copy of a data set, with times down and series across.

    Parameters
    ----------
    name : {"ecb", "nile"}
        "ecb": the European Central Bank's daily reference rates since 1999, in units of each currency per euro. We
        keep 15 currencies and put the oldest day first; the values are unchanged, and are free from the ECB.
        "nile": the river's yearly flow at Aswan, 1871 to 1970, in 1e8 cubic metres (Cobb 1978; public domain).
    """
    check_choice("name", name, ("ecb", "nile"))
    with as_file(files("dynzoo") / "data" / ("ecb.csv.gz" if name == "ecb" else "nile.csv")) as path:
        return pd.read_csv(path, index_col=0, parse_dates=name == "ecb").astype(float)
