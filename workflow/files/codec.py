"""Python values as JSON and plain arrays. Decoding builds only the types listed here, and runs nothing from a file."""

import dataclasses
import datetime
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dynzoo.base.arrays import Array
from dynzoo.base.data.dates import plain_index
from dynzoo.base.exceptions import InputError

Json = Any
"""Whatever `json.loads` can return."""
Node = dict[str, Json]
"""An encoded value. Its first key says what kind."""

# Stored name, and where the class lives. A stored name and its fields are part of the file format.
CLASSES = {
    "Table": "base.data.inputs",
    "Components": "models.linear.components",
    "_Block": "models.linear.components",
    "System": "kernels.linear.kalman",
    "Cloud": "models.core.particles",
    "HeavyCloud": "models.factor.heavy_particles",
    "Varying": "models.core.particles",
    "Regressions": "models.discount.regressions",
    "Grid": "filters.model_grid",
    "Coupling": "models.discount.common_state",
    "KalmanFilter": "filters.kalman",
    "ParticleFilter": "filters.particle",
    "VarianceDiscounting": "filters.variance_discounting",
    "ApproximateFSVFilter": "filters.approximate_fsv",
    "Progress": "filters.daily.progress",
    "Hedge": "filters.daily.hedges",
    "Books": "filters.daily.books",
    "Correlations": "filters.daily.correlations",
    "Lags": "filters.daily.lags",
    "Learner": "filters.daily.learning",
    "Settings": "kernels.factor.daily_model",
    "State": "kernels.factor.daily_model",
    "LogVariances": "kernels.factor.daily_model",
    "MDMFilter": "filters.mdm",
    "MDMAverage": "filters.mdm_average",
    "CSCDLMFilter": "filters.cscdlm",
}
DROPPED = {("Progress", "leaders")}
"""Fields of earlier versions that nothing reads. That one only told a review which twins already had a factor."""


class Encoder:
    """`other` encodes whatever this class does not know."""

    def __init__(self, other: Callable[[object], Json] | None = None) -> None:
        self.arrays = xr.Dataset()
        self.other = other

    def __call__(self, value: Any) -> Json:
        if isinstance(value, np.datetime64):
            value = pd.Timestamp(value)
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        name = type(value).__name__
        if name in CLASSES and type(value).__module__ == f"dynzoo.{CLASSES[name]}":
            fields = (
                dict(zip(getattr(value, "_fields", ()), value))
                if isinstance(value, tuple)
                else {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            )
            return {"object": name, "fields": {key: self(item) for key, item in fields.items()}}
        if isinstance(value, list | tuple | range | set):
            return {"tuple" if isinstance(value, tuple) else "list": [self(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.Index):
            return self._index(value) | {"name": self(value.name)}
        if isinstance(value, pd.Series):
            return {
                "series": self(value.to_numpy(float, na_value=np.nan)),
                "index": self(value.index),
                "name": self(value.name),
            }
        if isinstance(value, pd.DataFrame):
            return {
                "frame": self(value.to_numpy(float, na_value=np.nan)),
                "index": self(value.index),
                "columns": self(value.columns),
            }
        if isinstance(value, xr.DataArray):
            return {"labelled": self(value.values), "axes": self({dim: value.get_index(dim) for dim in value.dims})}
        if isinstance(value, pd.Period):
            return {"period": value.ordinal, "freq": value.freqstr}
        if isinstance(value, datetime.timedelta):
            return {"span": pd.Timedelta(value).isoformat()}
        if isinstance(value, datetime.date):
            return {"stamp" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
        if hasattr(value, "to_pandas"):  # A table of Arrow or Polars.
            return self(value.to_pandas())
        if self.other is None:
            raise InputError(f"A {name} cannot be saved.")
        return self.other(value)

    def _array(self, value: Any) -> Node:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        if value.dtype.kind not in "fiub" or value.size == 0:
            return {"items": [self(item) for item in value.ravel()], "shape": value.shape, "dtype": value.dtype.str}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = (
            f"{name}_entry",
            value.ravel().astype(np.uint8 if value.dtype.kind == "b" else value.dtype),
        )
        return {"array": name, "shape": value.shape, "dtype": value.dtype.str}

    def _index(self, index: pd.Index) -> Node:
        index = plain_index(index)
        if isinstance(index, pd.RangeIndex):
            return {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.DatetimeIndex):
            zone = index.tz and _zone_name(index)
            node = {"times": self(index.asi8), "unit": index.unit, "zone": zone, "freq": index.freqstr}
            if isinstance(index.freq, pd.offsets.CustomBusinessDay):
                calendar = index.freq.calendar
                node["calendar"] = [index.freq.n, calendar.weekmask.tolist(), calendar.holidays.astype(str).tolist()]
            return node
        if isinstance(index, pd.PeriodIndex):
            return {"periods": self(index.asi8), "freq": index.freqstr}
        if isinstance(index, pd.TimedeltaIndex):
            return {"spans": self(index.asi8), "unit": index.unit}
        return {"labels": self(np.asarray(index))}


def _zone_name(index: pd.DatetimeIndex) -> str:
    """From zoneinfo, pytz or dateutil; or else the first row's offset."""
    from_file = getattr(index.tz, "_filename", "").rpartition("zoneinfo/")[2]
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or from_file
    return name if name and not name.startswith("/") else index[0].isoformat()[-6:]


class Decoder:
    def __init__(self, arrays: xr.Dataset, other: Callable[[Node], object] | None = None) -> None:
        self.arrays = arrays
        self.other = other

    def __call__(self, node: Json) -> Json:
        if not isinstance(node, dict):
            return node
        kind, content = next(iter(node.items()))
        if (read := getattr(self, f"_read_{kind}", None)) is not None:
            return read(content, node)
        if self.other is None:
            raise KeyError(kind)
        return self.other(node)

    def _read_object(self, name: str, node: Node) -> object:
        kind = getattr(import_module(f"dynzoo.{CLASSES[name]}"), name)
        return kind(**{key: self(item) for key, item in node["fields"].items() if (name, key) not in DROPPED})

    def _read_list(self, items: Json, node: Node) -> list[object]:
        return [self(item) for item in items]

    def _read_tuple(self, items: Json, node: Node) -> tuple[object, ...]:
        return tuple(self(item) for item in items)

    def _read_dict(self, pairs: Json, node: Node) -> dict[object, object]:
        return {self(key): self(item) for key, item in pairs}

    def _read_items(self, items: Json, node: Node) -> Array:
        return np.array([self(item) for item in items], node["dtype"]).reshape(node["shape"])

    def _read_array(self, name: str, node: Node) -> Array:
        return self.arrays[name].values.astype(node["dtype"]).reshape(node["shape"])

    def _read_series(self, values: Json, node: Node) -> pd.Series:
        return pd.Series(self(values), self(node["index"]), name=self(node["name"]))

    def _read_frame(self, values: Json, node: Node) -> pd.DataFrame:
        return pd.DataFrame(self(values), self(node["index"]), self(node["columns"]))

    def _read_labelled(self, values: Json, node: Node) -> xr.DataArray:
        axes = self(node["axes"])
        return xr.DataArray(self(values), axes, list(axes))

    def _read_stamp(self, text: str, node: Node) -> pd.Timestamp:
        return pd.Timestamp(text)

    def _read_span(self, text: str, node: Node) -> pd.Timedelta:
        return pd.Timedelta(text)

    def _read_period(self, ordinal: int, node: Node) -> pd.Period:
        return pd.Period(ordinal=ordinal, freq=node["freq"])

    def _read_date(self, text: str, node: Node) -> datetime.date:
        return datetime.date.fromisoformat(text)

    def _read_range(self, ends: Json, node: Node) -> pd.Index:
        return pd.RangeIndex(*ends, name=self(node["name"]))

    def _read_times(self, counts: Json, node: Node) -> pd.Index:
        times = pd.DatetimeIndex(self(counts).view(f"M8[{node['unit']}]"), name=self(node["name"]))
        times = times.tz_localize("UTC").tz_convert(node["zone"]) if node["zone"] else times
        freq = node["freq"]
        if "calendar" in node:
            days, weekmask, holidays = node["calendar"]
            freq = pd.offsets.CustomBusinessDay(days, weekmask=weekmask, holidays=holidays)
        try:
            return pd.DatetimeIndex(times, freq=freq)
        except ValueError:  # Other custom calendars are more than their names.
            return times

    def _read_periods(self, counts: Json, node: Node) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(self(counts), freq=node["freq"], name=self(node["name"]))

    def _read_spans(self, counts: Json, node: Node) -> pd.Index:
        return pd.TimedeltaIndex(self(counts).view(f"m8[{node['unit']}]"), name=self(node["name"]))

    def _read_labels(self, labels: Json, node: Node) -> pd.Index:
        values = self(labels)
        periods = any(isinstance(value, pd.Period) for value in values[:1])
        return pd.Index(values, object if periods else None, name=self(node["name"]))
