"""Results as text, as HTML for a notebook, and as DataFrames."""

from __future__ import annotations

import html
import importlib
import textwrap
import unicodedata
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyomo_cournot.errors import CournotError

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 100  # characters of a printed line


class MissingExtraError(CournotError, ImportError):
    """An optional package is not installed."""


def optional(module: str, purpose: str) -> Any:
    """A module of the `report` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            'Install the extra "report": pip install ".[report]" in the checkout of pyomo-cournot.'
        ) from error


def frame(columns: Any) -> pd.DataFrame:
    """A DataFrame of these columns or records."""
    return optional("pandas", "to_frame()").DataFrame(columns)


def unused(name: str, taken: Container[str], prefix: str) -> str:
    """A name for a column: this one, with the prefix as often as it takes to be new."""
    while name in taken:
        name = prefix + name
    return name


def cell(value: Any) -> str:
    """A figure with six digits, a dash for None, and anything else as it prints."""
    if value is None:
        return "-"
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)


def _width(text: str) -> int:
    """The columns that a text takes in a terminal: none for an accent, two for a Chinese sign."""
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


@dataclass(frozen=True)
class Table:
    """A header and rows, of which only the first `most` are shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    most: int = 40
    count: int | None = None  # of all the rows, if `rows` holds only the first

    def _cells(self) -> tuple[list[list[str]], int]:
        shown = [[cell(value) for value in row] for row in self.rows[: self.most]]
        return shown, (self.count or len(self.rows)) - len(shown)

    def text(self) -> str:
        """Aligned columns: labels to the left, figures to the right."""
        shown, hidden = self._cells()
        lines = [list(self.header), *shown]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        rendered = [
            "  ".join(
                " " * (w - _width(c)) + c if k else c + " " * (w - _width(c))
                for k, (c, w) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        ]
        return "\n".join(rendered + ([f"... and {hidden:,} more"] if hidden else []))

    def html(self) -> str:
        """A table in which every label is escaped."""
        shown, hidden = self._cells()
        rows = [("th", self.header), *(("td", row) for row in shown)]
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in row) + "</tr>"
            for tag, row in rows
        )
        more = (
            f'<tr><td colspan="{len(self.header)}">... and {hidden:,} more</td></tr>'
            if hidden
            else ""
        )
        return f"<table>{body}{more}</table>"


@dataclass(frozen=True)
class Page:
    """Paragraphs and tables. A paragraph may have several lines."""

    parts: Sequence[str | Table]

    def text(self) -> str:
        """For a terminal."""

        def wrapped(paragraph: str) -> str:
            return "\n".join(
                textwrap.fill(
                    line,
                    _WIDTH,
                    subsequent_indent="  ",
                    break_long_words=False,
                    break_on_hyphens=False,
                )
                for line in paragraph.splitlines()
            )

        return "\n\n".join(
            p.text() if isinstance(p, Table) else wrapped(p) for p in self.parts if p
        )

    def html(self) -> str:
        """For a notebook."""
        return "".join(
            p.html()
            if isinstance(p, Table)
            else "<p>" + html.escape(p).replace("\n", "<br>") + "</p>"
            for p in self.parts
            if p
        )
