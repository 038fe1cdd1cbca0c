"""The result that users hold: a point under their own labels, and what was proved about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_cournot.results import summary
from pyomo_cournot.results.findings import Findings
from pyomo_cournot.results.tables import frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Equilibrium(Findings):
    """A point of a game. `kind` says what was established about it; print it for a summary.

    A figure is keyed by market if and only if the game was declared with `markets=`.
    """

    @cached_property
    def values(self) -> dict[str, float]:
        """Every variable's value, by component name."""
        return self._values.by_name()

    @cached_property
    def duals(self) -> dict[str, float]:
        """Every constraint's dual, by name: the marginal profit of raising its right-hand side."""
        return self._duals.by_name()

    def load(self, model: Any) -> None:
        """Write this point into a model with the same components, and fill `dual` and `rc`."""
        from pyomo_cournot.translate.loading import load_labelled

        load_labelled(model, self._values, self._duals, self._reduced)

    def to_frame(self) -> pd.DataFrame:
        """A row for each firm, or each firm and market. `profit` and `regret` are the firm's."""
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
