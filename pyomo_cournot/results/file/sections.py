"""The objects and tables of a document, read so that a complaint says where the trouble is."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pyomo_cournot.errors import shorten
from pyomo_cournot.results.file.storage import UnreadableError

# Turns a JSON value into ours, or raises a ValueError that says what the value is not.
Reader = Callable[[Any], Any]
_REQUIRED = object()
_QUOTED = 60  # characters of a bad value in a message


def damaged(trouble: str) -> UnreadableError:
    """The error for a file that breaks the format."""
    return UnreadableError(f"it is damaged: {trouble}. Use an intact copy")


def typed(kind: type, description: str) -> Reader:
    """A reader of one JSON type."""

    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise ValueError(f"not {description}")
        return value

    return read


text, flag = typed(str, "text"), typed(bool, "true or false")
_list, _object = typed(list, "a list"), typed(dict, "an object")


def texts(value: Any) -> tuple[str, ...]:
    """A list of texts."""
    if not all(isinstance(item, str) for item in _list(value)):
        raise ValueError("not a list of texts")
    return tuple(value)


def count(value: Any) -> int:
    """A whole number from zero. JSON has one type of number, so some programs write 1 as 1.0."""
    whole = type(value) is int or (type(value) is float and value.is_integer())
    if not whole or value < 0:
        raise ValueError("not a whole number from 0")
    return int(value)


def row_of(table: str, rows: int) -> Reader:
    """A reader of references to another table."""

    def read(value: Any) -> int:
        if (row := count(value)) >= rows:
            raise ValueError(f"not one of the {rows:,} rows of {table}, counted from 0")
        return row

    return read


def or_null(read: Reader, null: Any = None) -> Reader:
    """A reader that also takes null."""
    return lambda value: null if value is None else read(value)


def check_distinct(where: str, keys: Sequence[Hashable]) -> None:
    """Refuse a table with two rows for one thing."""
    if len(set(keys)) < len(keys):
        first: dict[Hashable, int] = {}
        row = next(k for k, key in enumerate(keys) if first.setdefault(key, k) != k)
        raise damaged(f"rows {first[keys[row]]} and {row} of {where} are for the same thing")


class Section:
    """A JSON object. As a table, it has a list for each column, and all are of one length."""

    def __init__(self, content: dict[str, Any] | None, where: str = "") -> None:
        self.absent = content is None
        self._content, self._where = content or {}, where
        self._rows: int | None = None

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def get(self, key: str, read: Reader, default: Any = _REQUIRED) -> Any:
        """One value. Where there is a default, it stands for null too."""
        if self._content.get(key) is None and default is not _REQUIRED:
            return default
        if key not in self._content:
            raise damaged(f"{self._where}{key} is missing")
        return self._read(key, read, self._content[key])

    def section(self, key: str, required: bool = True) -> Section:
        """An object within this one. A table that is absent has no rows."""
        return Section(self.get(key, _object, _REQUIRED if required else None), f"{key}.")

    def column(self, key: str, read: Reader, default: Any = _REQUIRED) -> list[Any]:
        """One column. The first that is read must be required, and sets the length."""
        if self.absent or (key not in self and default is not _REQUIRED):
            return [default] * (self._rows or 0)
        values = self.get(key, _list)
        if self._rows not in (None, len(values)):
            raise damaged(
                f"{self._where}{key} has {len(values):,} rows, and the other columns {self._rows:,}"
            )
        self._rows = len(values)
        try:
            return list(map(read, values))
        except (ValueError, OverflowError):  # again, slowly, to name the row
            return [self._read(f"{key}[{k}]", read, value) for k, value in enumerate(values)]

    def _read(self, key: str, read: Reader, value: Any) -> Any:
        try:
            return read(value)
        except (ValueError, OverflowError) as error:
            quoted = shorten(json.dumps(value), _QUOTED)
            raise damaged(f"{self._where}{key} is {quoted}, which is {error}") from None
