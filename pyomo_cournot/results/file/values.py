"""Labels and figures as JSON values, and back. Only the types named here are ever constructed."""

from __future__ import annotations

import datetime
import math
import re
import sys
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.results.tables import optional

_PLAIN = {str, int, bool, type(None)}  # JSON has these as they are
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}
_DEEPEST = 32  # tuples within tuples, so that a reader can refuse absurd nesting
_NUMPY = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|str|(datetime|timedelta)64\[\w+\]")
_UNITS = ("s", "ms", "us", "ns")  # of a Timestamp
_ZONE = re.compile(r"[\w+-]+(/[\w+-]+){0,3}", re.ASCII)  # a name in the IANA database, not a path


def from_figure(figure: float | None) -> Any:
    """A number, as text if JSON has no such number."""
    if figure is None:
        return None
    return float(figure) if math.isfinite(figure) else str(float(figure))


def from_figures(figures: Vector | Sequence[float]) -> list[Any]:
    """A column of numbers."""
    array = np.asarray(figures, float)
    return array.tolist() if np.isfinite(array).all() else list(map(from_figure, array.tolist()))


def to_figure(value: Any) -> float:
    """The number that `from_figure` wrote."""
    if type(value) in (int, float):
        return float(value)
    if isinstance(value, str) and value in _NOT_FINITE:
        return _NOT_FINITE[value]
    raise ValueError("not a number")


def from_labels(labels: Sequence[Any]) -> list[Any]:
    """A column of labels."""
    return [label if type(label) in _PLAIN else _from_label(label, 0) for label in labels]


def _from_label(label: Any, depth: int) -> Any:
    kind = type(label)  # exactly: a subclass would come back as its base
    if kind in _PLAIN:
        return label
    if kind is tuple:
        if depth == _DEEPEST:
            raise CournotError(f"cannot save a label nested over {_DEEPEST} deep. Flatten it.")
        return [_from_label(part, depth + 1) for part in label]
    if kind is float and not math.isnan(label):
        return label if math.isfinite(label) else {"type": "float", "value": str(label)}
    if kind is datetime.date:
        return {"type": "date", "value": label.isoformat()}
    if kind is datetime.datetime:
        return {"type": "datetime"} | _from_moment(label)
    is_stamp = kind is getattr(sys.modules.get("pandas"), "Timestamp", None)
    if is_stamp and datetime.MINYEAR <= label.year <= datetime.MAXYEAR:
        finer = {"nanosecond": label.nanosecond} if label.nanosecond else {}
        moment = _from_moment(label.to_pydatetime(warn=False))
        return {"type": "timestamp"} | moment | {"unit": label.unit} | finer
    if isinstance(label, np.generic) and kind is label.dtype.type and label == label:
        dtype = "str" if kind is np.str_ else label.dtype.name
        if _NUMPY.fullmatch(dtype):
            return {"type": "numpy", "dtype": dtype, "value": _from_numpy(label)}
    raise CournotError(
        f"cannot save the label {shorten(repr(label))}, of type {kind.__name__}. Label firms, "
        "markets and components with text, ints, floats, dates, datetimes, NumPy scalars, or "
        "tuples of these, and not with NaN or NaT."
    )


def _from_moment(moment: datetime.datetime) -> dict[str, Any]:
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    named = isinstance(zone, str) and _ZONE.fullmatch(zone)
    return {"value": moment.isoformat()} | ({"zone": zone} if named else {})


def _from_numpy(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        return str(label)
    if isinstance(label, np.timedelta64):
        return int(label.astype(np.int64))
    return from_figure(label.item()) if isinstance(label, np.floating) else label.item()


def to_label(value: Any) -> Any:
    """The label that `from_labels` wrote."""
    if isinstance(value, list):
        return tuple(map(to_label, value))
    if not isinstance(value, dict):
        return value
    try:
        label = _tagged(value)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        label = math.nan
    if label != label:
        raise ValueError("not a label")
    return label


def _tagged(value: dict[str, Any]) -> Any:
    kind, content = value["type"], value["value"]
    if kind == "float":
        return to_figure(content)
    if kind == "date":
        return datetime.date.fromisoformat(content)
    if kind == "numpy" and _NUMPY.fullmatch(value["dtype"]):
        return _to_numpy(np.dtype(value["dtype"]), content)
    if kind == "datetime":
        moment, zone = datetime.datetime.fromisoformat(content), _zone(value)
        if zone is None or moment.tzinfo is None:
            return moment
        local = moment.replace(tzinfo=zone)  # converting would move an hour that the clocks skip
        return local if local.utcoffset() == moment.utcoffset() else moment.astimezone(zone)
    if kind == "timestamp" and value["unit"] in _UNITS:
        pandas = optional("pandas", "a file with Timestamps")
        stamp = pandas.Timestamp(datetime.datetime.fromisoformat(content))
        stamp = stamp.as_unit(value["unit"], round_ok=False)
        if finer := value.get("nanosecond"):
            stamp += pandas.Timedelta(nanoseconds=range(1000).index(finer))
        return stamp if _zone(value) is None else stamp.tz_convert(value["zone"])
    raise ValueError(kind)


def _to_numpy(dtype: np.dtype, content: Any) -> Any:
    with np.errstate(all="ignore"):
        label = np.array(to_figure(content) if dtype.kind == "f" else content, dtype)[()]
    if not isinstance(label, np.generic) or _from_numpy(label) != content:
        raise ValueError(content)
    return label


def _zone(value: dict[str, Any]) -> zoneinfo.ZoneInfo | None:
    """The label's time zone, if this machine knows it. Its offset gives the instant anyway."""
    if "zone" not in value:
        return None
    if not _ZONE.fullmatch(value["zone"]):
        raise ValueError(value["zone"])
    try:
        return zoneinfo.ZoneInfo(value["zone"])
    except (zoneinfo.ZoneInfoNotFoundError, OSError):
        return None
