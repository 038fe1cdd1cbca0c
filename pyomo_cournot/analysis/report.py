"""`market_report`: concentration, mark-ups and welfare at the values in a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.analysis import surplus
from pyomo_cournot.analysis.margins import marginal_costs
from pyomo_cournot.analysis.planner import Optimum, optimum
from pyomo_cournot.game.game import Game
from pyomo_cournot.options import VERIFY_TOL, Options, parse
from pyomo_cournot.results.display import MOST_ROWS, Seller, Shown, in_market, known, label_columns
from pyomo_cournot.results.tables import Page, Table, cell, frame
from pyomo_cournot.splitting.descent import probe
from pyomo_cournot.splitting.driver import Run, Stop
from pyomo_cournot.translate.audit.withdrawal import mismatch
from pyomo_cournot.translate.compile_game import CompiledGame, compile_game
from pyomo_cournot.translate.label_results import by_market, by_pair, sellers

if TYPE_CHECKING:
    import pandas as pd

_SECONDS = 10.0  # for the welfare optimum, unless the user gives a time limit


@dataclass(frozen=True, repr=False)
class MarketReport(Shown):
    """A point in an economist's figures. One that is undefined is None, and `notes` says why.

    Attributes:
        shares: from 0 to 1, keyed like `sales`.
        hhi: the Herfindahl-Hirschman index from 0 to 10,000, keyed like `price`.
        lerner: (price − marginal cost) / price, keyed like `sales`.
        producer_surplus: the sum of the profits, so net of fixed costs.
        deadweight_loss: the surplus that the best allocation found has over this one.
        deadweight_loss_bound: a proved upper bound on the loss; `inf` where there is none.
        welfare_proved: whether that allocation is proved to be the welfare optimum.
    """

    sales: dict[Any, float]
    price: Any
    shares: dict[Any, float | None]
    hhi: Any
    lerner: dict[Any, float | None]
    consumer_surplus: float | None
    producer_surplus: float
    deadweight_loss: float | None
    deadweight_loss_bound: float | None
    welfare_proved: bool
    notes: tuple[str, ...]
    _sellers: tuple[Seller, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each firm, or each firm and market. `price` and `hhi` are the market's."""
        columns = self._columns()
        for name in ("price", "hhi"):
            columns[name] = [in_market(getattr(self, name), t) for _, t in self._sellers]
        return frame(columns).astype(dict.fromkeys(("share", "lerner", "hhi"), float))

    def __repr__(self) -> str:
        return f"<MarketReport: deadweight_loss {cell(self.deadweight_loss)}>"

    def _columns(self) -> dict[str, list[Any]]:
        own: dict[str, Any] = {"sales": self.sales, "share": self.shares, "lerner": self.lerner}
        labels = label_columns(self._sellers, isinstance(self.price, dict))
        return labels | {name: list(figure.values()) for name, figure in own.items()}

    def _page(self) -> Page:
        markets: str | Table = f"Price {cell(self.price)}, HHI {cell(self.hhi)}."
        if isinstance(self.price, dict):
            listed = [(t, price, self.hhi[t]) for t, price in self.price.items()]
            markets = Table(("market", "price", "HHI"), listed, MOST_ROWS - 2)
        columns = self._columns()
        rows = list(zip(*columns.values(), strict=True))
        if len(rows) > MOST_ROWS:
            rows.sort(key=lambda row: -row[-3])
        unproved = self.deadweight_loss is not None and not self.welfare_proved
        totals = (
            f"Consumer surplus {cell(self.consumer_surplus)}, "
            f"producer surplus {cell(self.producer_surplus)}, "
            f"deadweight loss {'at least ' * unproved}{cell(self.deadweight_loss)}."
        )
        return Page([markets, Table(list(columns), rows, MOST_ROWS), totals, "\n".join(self.notes)])


def market_report(model: Any, **options: Any) -> MarketReport:
    """Shares, HHI, Lerner indices, surpluses and deadweight loss at the values now in the model.

    The options bear on the welfare optimum: `time_limit` (10 seconds here) and `regret_tol`, the
    share of the firms' revenue within which it is to be proved.
    """
    chosen = parse({"time_limit": _SECONDS}, options, allowed=("time_limit", "regret_tol"))
    compiled = compile_game(model)
    with np.errstate(all="ignore"):
        game, x = compiled.game, compiled.feasible_point()
        z = game.expand(x)
        prices, hhi = game.prices(z), surplus.concentration(game, z)
        paid = np.where(prices > 1e-9 * game.scale.level[game.totals], prices, np.nan)
        lerner = 1 - marginal_costs(game, x) / paid[game.pairs.market]
        notes = _market_notes(compiled, hhi, lerner)
        if probe(game, x, Run(Options(tol=VERIFY_TOL))).stop is not Stop.CONVERGED:
            notes.insert(0, "The values in the model are no stationary point of the game.")
        consumers, best, remarks = _welfare(game, x, Run(chosen))
        if withdrawn := mismatch(compiled, x, Options(tol=VERIFY_TOL)):
            notes.insert(0, withdrawn)
            best = best and best._replace(bound=np.inf, proved=False)
        return MarketReport(
            sales=by_pair(compiled, known(game.sales(z))),
            price=by_market(compiled, prices.tolist()),
            shares=by_pair(compiled, known(surplus.shares(game, z))),
            hhi=by_market(compiled, known(hhi)),
            lerner=dict(by_pair(compiled, known(lerner))),
            consumer_surplus=consumers,
            producer_surplus=float(game.profit(z).sum()),
            deadweight_loss=None if best is None else float(best.gain),
            deadweight_loss_bound=None if best is None else float(best.bound),
            welfare_proved=best is not None and bool(best.proved),
            notes=(*notes, *remarks),
            _sellers=sellers(compiled),
        )


def _market_notes(compiled: CompiledGame, hhi: Vector, lerner: Vector) -> list[str]:
    def some(undefined: Vector, label: Any) -> str:
        more = f" and {len(undefined) - 3:,} more" if len(undefined) > 3 else ""
        return ", ".join(repr(label(k)) for k in undefined[:3]) + more

    notes, markets = [], compiled.markets
    if len(empty := np.flatnonzero(np.isnan(hhi))):
        where = f" in market {some(empty, markets.__getitem__)}" if markets else ""
        notes.append(f"Shares and HHI are not defined{where}: sales are zero or negative.")
    if len(missing := np.flatnonzero(~np.isfinite(lerner))):
        notes.append(
            f"The Lerner index is not defined for {some(missing, compiled.structure.pair_label)}: "
            "the price is not positive, or the sales cannot move at a finite marginal cost."
        )
    return notes


def _welfare(game: Game, x: Vector, run: Run) -> tuple[float | None, Optimum | None, list[str]]:
    z, notes = game.expand(x), []
    if not surplus.integrable(game, z[game.totals]):
        return None, None, [surplus.UNEQUAL_SLOPES]
    (consumers,) = known(np.array([surplus.consumer_surplus(game, z)]))
    if consumers is None:
        notes.append(
            "Consumer surplus is not defined: the integral of the price from zero sales diverges, "
            "or the price is undefined on the way."
        )
    best = optimum(game, x, run)
    if best.gain == np.inf:
        endless = "No deadweight loss was found: welfare keeps rising as far as it was followed."
        return consumers, None, [*notes, endless]
    if not best.proved:
        most = f" and at most {best.bound:.6g}" if best.bound < np.inf else ""
        more = " A longer time_limit may close the gap." if run.expired else ""
        notes.append(
            "The welfare optimum is not proved, as the problem may be nonconvex: the deadweight "
            f"loss is at least {best.gain:.6g}{most}.{more}"
        )
    return consumers, best, notes
