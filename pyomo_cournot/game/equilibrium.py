"""The result that users hold: a point under their own labels, and what was proved about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_cournot.game import summary
from pyomo_cournot.game.labels import Labelled
from pyomo_cournot.game.opinion import CrossCheck
from pyomo_cournot.game.record import Iteration, Kind

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Deviation:
    """A better strategy of one firm."""

    gain: float
    _values: Labelled = field(compare=False)

    @cached_property
    def values(self) -> dict[str, float]:
        """The firm's variables after the move, by component name."""
        return self._values.by_name()

    def __repr__(self) -> str:
        return f"Deviation(gain={self.gain!r}, values={self.values!r})"


class SparseSales(dict):
    """Sales by (firm, market). A firm that is absent from a market has no entry, and reads as 0."""

    firms: Sequence[Any] = ()
    markets: Sequence[Any] = ()

    def __missing__(self, key: Any) -> float:
        if isinstance(key, tuple) and any(
            _label(key[:k]) in self.firms and _label(key[k:]) in self.markets
            for k in range(1, len(key))
        ):
            return 0.0
        raise KeyError(key)


def _label(index: tuple[Any, ...]) -> Any:
    return index[0] if len(index) == 1 else index


@dataclass(frozen=True, repr=False)
class Equilibrium:
    """A point of a game. `kind` says what was established about it; print it for a summary.

    A figure is keyed by market if and only if the game was declared with `markets=`.
    """

    kind: Kind
    variational: bool
    sales: dict[Any, float]
    price: Any  # a float, or a dict by market
    profit: dict[Any, float]
    regret: dict[Any, float]
    max_regret: float
    regret_threshold: dict[Any, float]
    deviation: dict[Any, Deviation]
    residual: float
    iterations: int
    history: tuple[Iteration, ...]
    subsolver: str | None
    searches: int
    potential: float | None
    potential_bound: float | None
    notes: tuple[str, ...]
    cross_check: CrossCheck | None
    _values: Labelled = field(compare=False)
    _duals: Labelled = field(compare=False)
    _sellers: Any = field(compare=False)  # by entry of `sales`, its firm's and market's positions
    _radius: float | None

    @cached_property
    def values(self) -> dict[str, float]:
        """Every variable's value, by component name."""
        return self._values.by_name()

    @cached_property
    def duals(self) -> dict[str, float]:
        """Every constraint's dual, by name: the marginal profit of raising its right-hand side."""
        return self._duals.by_name()

    def load(self, model: Any) -> None:
        """Write this point into a model with the same components, and its duals into `dual`."""
        from pyomo_cournot.translate.loading import load_labelled

        load_labelled(model, self._values, self._duals)

    def to_frame(self) -> pd.DataFrame:
        """A row for each firm, or each firm and market. `profit` and `regret` are the firm's."""
        from pyomo_cournot.tables import frame

        firms, (firm, market) = list(self.profit), self._sellers
        columns: dict[str, Any] = {"firm": [firms[f] for f in firm]}
        prices = [self.price] * len(firm)
        if isinstance(self.price, dict):
            markets = list(self.price)
            columns["market"] = [markets[t] for t in market]
            prices = [self.price[t] for t in columns["market"]]
        columns |= {"sales": list(self.sales.values()), "price": prices}
        columns["profit"] = [self.profit[f] for f in columns["firm"]]
        columns["regret"] = [self.regret[f] for f in columns["firm"]]
        return frame(columns)

    def __str__(self) -> str:
        return summary.describe(self).text()

    def _repr_html_(self) -> str:
        return summary.describe(self).html()

    def __repr__(self) -> str:
        firms = len(self.profit)
        return f"<Equilibrium: {self.kind}, {firms} firms, max_regret {self.max_regret:.3g}>"
