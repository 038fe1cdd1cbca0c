"""What all results share: how they print, and how their figures are looked up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.errors import CournotError, shorten, suggest
from pyomo_cournot.results.tables import Page

MOST_ROWS = 8  # of one table, so that a result fits on a screen
Seller = tuple[Any, Any]  # a firm and a market, which is None in a game without `markets=`


class Shown:
    """A result that prints its `_page`, in a terminal or a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def known(figures: Vector) -> list[Any]:
    """The figures as floats, with None for those that are undefined."""
    return [figure + 0.0 if math.isfinite(figure) else None for figure in figures.tolist()]


def in_market(figure: Any, market: Any) -> Any:
    """One market's entry of a figure that is keyed like `Equilibrium.price`."""
    return figure[market] if isinstance(figure, dict) else figure


def label_columns(pairs: Sequence[Seller], with_markets: bool) -> dict[str, list[Any]]:
    """The first columns of a table with a row for each seller."""
    columns = {"firm": [firm for firm, _ in pairs]}
    return columns | {"market": [market for _, market in pairs]} if with_markets else columns


def position(what: str, label: Any, labels: Sequence[Any]) -> int:
    """Where a firm or a market that the user names is among all of them."""
    try:
        return labels.index(label)
    except ValueError:
        hint = shorten(suggest(repr(label), map(str, labels[:200])), 200)
        raise CournotError(f"the game has no {what} {shorten(repr(label))}. {hint}") from None
