"""An equilibrium as tidy tables: of its firms, markets, variables and duals."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.errors import CournotError, shorten, suggest
from pyomo_cournot.results.findings import Findings
from pyomo_cournot.results.labels import Labelled, levels
from pyomo_cournot.results.tables import frame, optional

if TYPE_CHECKING:
    import pandas as pd


class Columns(NamedTuple):
    """A table: labels, with None where there is none, and then figures, with NaN."""

    labels: dict[str, list[Any]]
    figures: dict[str, Vector]

    @property
    def rows(self) -> int:
        """The length of each column."""
        return len(next(iter(self.figures.values())))

    def to_frame(self) -> pd.DataFrame:
        """The DataFrame, in which no label is converted."""
        return frame({name: label_column(v) for name, v in self.labels.items()} | self.figures)


def label_column(labels: Sequence[Any]) -> pd.Series:
    """A column of labels. Only those of one type get a dtype: beside a gap, 1 would become 1.0."""
    cells = np.fromiter(labels, object, len(labels))
    column = optional("pandas", "to_frame()").Series(cells, dtype=object)
    return column.infer_objects() if len(set(map(type, labels))) == 1 else column


def _numbers(figures: dict[Any, float]) -> Vector:
    return np.fromiter(figures.values(), float, len(figures))


def _firms(eq: Findings) -> Columns:
    gain = [eq.deviation[f].gain if f in eq.deviation else np.nan for f in eq.profit]
    figures = {
        "sales": scatter(eq._sellers[0], _numbers(eq.sales), len(eq.profit)),
        "profit": _numbers(eq.profit),
        "regret": _numbers(eq.regret),
        "regret_threshold": _numbers(eq.regret_threshold),
        "gain": np.array(gain),
    }
    return Columns({"firm": list(eq.profit)}, figures)


def _markets(eq: Findings) -> Columns:
    keyed = isinstance(eq.price, dict)
    price = _numbers(eq.price) if keyed else np.array([eq.price])
    sales = scatter(eq._sellers[1], _numbers(eq.sales), len(price))
    return Columns({"market": list(eq.price)} if keyed else {}, {"price": price, "sales": sales})


def _entries(labelled: Labelled) -> dict[str, list[Any]]:
    """Each entry's component, and its index by level. The Blocks' indices come first."""

    def parts(index: Any) -> tuple[Any, ...]:
        return () if index is None else levels(index)

    names = [".".join(address.path) for address in labelled.addresses]
    outer = [sum(map(parts, address.blocks), ()) for address in labelled.addresses]
    indices = [outer[c] + parts(index) for c, index in labelled.entries()]
    columns = {"component": [names[c] for c in labelled.component.tolist()]}
    by_level = itertools.zip_longest(*indices)
    return columns | {f"index_{k}": list(level) for k, level in enumerate(by_level)}


def _variables(eq: Findings) -> Columns:
    firms = [*eq.profit, None]  # no owner is position -1
    owners = {"firm": [firms[f] for f in eq._owners.tolist()]}
    figures = {"value": eq._values.values, "shadow_price": eq._reduced.values}
    return Columns(_entries(eq._values) | owners, figures)


def _duals(eq: Findings) -> Columns:
    return Columns(_entries(eq._duals), {"dual": eq._duals.values})


class Layout(NamedTuple):
    """How a table is made, and the columns that it has for every game."""

    make: Callable[[Findings], Columns]
    labels: tuple[str, ...]
    figures: tuple[str, ...]


_TABLES = {
    "firms": Layout(_firms, ("firm",), ("sales", "profit", "regret", "regret_threshold", "gain")),
    "markets": Layout(_markets, (), ("price", "sales")),
    "variables": Layout(_variables, ("component", "firm"), ("value", "shadow_price")),
    "duals": Layout(_duals, ("component",), ("dual",)),
}


def layout(what: Any) -> Layout:
    """The table that a user asks for."""
    if not isinstance(what, str) or what not in _TABLES:
        raise CournotError(f"there is no table {shorten(repr(what))}. {suggest(what, _TABLES)}")
    return _TABLES[what]


def stacked(table: Layout, points: Sequence[Findings | None]) -> tuple[Columns, list[int]]:
    """The tables of several points in one, and how many rows each has: at least an empty one."""
    tables = [None if eq is None else table.make(eq) for eq in points]
    made = [part if part and part.rows else None for part in tables]
    rows = [part.rows if part else 1 for part in made]
    names = dict.fromkeys([*table.labels, *(name for p in made if p for name in p.labels)])
    labels: dict[str, list[Any]] = {name: [] for name in sorted(names, key=lambda n: n == "firm")}
    figures: dict[str, list[Vector]] = {name: [np.zeros(0)] for name in table.figures}
    for part, count in zip(made, rows, strict=True):
        for name, column in labels.items():
            column += part.labels[name] if part and name in part.labels else [None] * count
        for name, pieces in figures.items():
            pieces.append(part.figures[name] if part else np.full(count, np.nan))
    return Columns(labels, {name: np.concatenate(v) for name, v in figures.items()}), rows
