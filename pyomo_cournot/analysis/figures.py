"""What the results of this package share: the user's labels, and how they print."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.api import VERIFY_TOL
from pyomo_cournot.errors import CournotError, shorten, suggest
from pyomo_cournot.game.equilibrium import SparseSales
from pyomo_cournot.proof.feasibility import violation
from pyomo_cournot.tables import Page
from pyomo_cournot.translate.reading import Reading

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


def by_market(reading: Reading, figures: Sequence[Any]) -> Any:
    """Keyed like `Equilibrium.price`."""
    markets = reading.markets
    return figures[0] if markets is None else dict(zip(markets, figures, strict=True))


def by_pair(reading: Reading, figures: Sequence[Any]) -> dict[Any, Any]:
    """Keyed like `Equilibrium.sales`."""
    labels = map(reading.survey.pair_label, range(len(figures)))
    if reading.markets is None:
        return dict(zip(labels, figures, strict=True))
    table = SparseSales(zip(labels, figures, strict=True))
    table.firms, table.markets = reading.firms, reading.markets
    return table


def sellers(reading: Reading) -> tuple[Seller, ...]:
    """The firm and the market behind each key of `by_pair`."""
    pairs, markets = reading.game.pairs, reading.markets or [None]
    return tuple(
        (reading.firms[f], markets[t]) for f, t in zip(pairs.firm, pairs.market, strict=True)
    )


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


def feasible_point(reading: Reading) -> Vector:
    """The values now in the model, which must be a point of the game."""
    game, x = reading.game, reading.point()
    violated = violation(game, x, VERIFY_TOL)
    if violated is None:
        return game.nearest(x)
    what, k = violated
    if what == "firm":
        trouble = f"the profit of firm {reading.firms[k]!r} is undefined"
    elif what == "variable":
        trouble = f"{reading.variables[k].name} is outside its bounds or domain"
    elif k < len(reading.constraints):
        trouble = f"the constraint {reading.constraints[k].name} is violated"
    else:
        trouble = f"an SOS condition or a bound on {reading.block.total.name} is violated"
    raise CournotError(f"at the values now in the model, {trouble}. Solve the model first.")
