"""`merger`: the equilibrium before and after some firms become one."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, marked, renumber, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.analysis import surplus
from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.game.game import Game, Pairs
from pyomo_cournot.game.scale import measure
from pyomo_cournot.options import Options, parse
from pyomo_cournot.results.display import (
    MOST_ROWS,
    Shown,
    in_market,
    known,
    position,
)
from pyomo_cournot.results.equilibrium import Equilibrium
from pyomo_cournot.results.tables import Page, Table, cell, frame
from pyomo_cournot.search.solve import solve_game
from pyomo_cournot.search.verdict import Ending, Outcome
from pyomo_cournot.splitting.driver import Stop
from pyomo_cournot.translate.audit.sample import Merged
from pyomo_cournot.translate.audit.withdrawal import Withdrawn, audit_search
from pyomo_cournot.translate.compile_game import CompiledGame, compile_game, row_owners
from pyomo_cournot.translate.label_results import by_market, equilibrium

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = ("target", "method", "subsolver", "tol", "regret_tol", "max_iterations", "time_limit")
_PRICES = ("price_before", "price_after", "price_change")
_INDICES = ("hhi_before", "hhi_after", "hhi_change")


@dataclass(frozen=True, repr=False, eq=False)
class Merger(Shown):
    """Two equilibria. Each change is after minus before; one that is undefined is None.

    Attributes:
        firms: those that merge; `name` is their label in `after`.
        price_change: keyed like `Equilibrium.price`, as are the three figures of the HHI.
        profit_change: that of the merging firms together.
        welfare_change: that of consumer surplus and all firms' profits.
    """

    firms: tuple[Any, ...]
    name: Any
    before: Equilibrium
    after: Equilibrium
    price_change: Any
    hhi_before: Any
    hhi_after: Any
    hhi_change: Any
    profit_change: float
    consumer_surplus_change: float | None
    producer_surplus_change: float
    welfare_change: float | None
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each market: its price and HHI before and after, and their changes."""
        return frame(self._columns()).astype(dict.fromkeys(_PRICES + _INDICES, float))

    def __repr__(self) -> str:
        return f"<Merger: {shorten(self.name, 60)}, welfare_change {cell(self.welfare_change)}>"

    def _columns(self) -> dict[str, list[Any]]:
        many = isinstance(self.price_change, dict)
        markets = list(self.price_change) if many else [None]
        listed = [self.before.price, self.after.price, self.price_change]
        listed += [self.hhi_before, self.hhi_after, self.hhi_change]
        return ({"market": markets} if many else {}) | {
            name: [in_market(figure, t) for t in markets]
            for name, figure in zip(_PRICES + _INDICES, listed, strict=True)
        }

    def _page(self) -> Page:
        columns = self._columns()
        changes = [
            ("profit of the merging firms", self.profit_change),
            ("producer surplus", self.producer_surplus_change),
            ("consumer surplus", self.consumer_surplus_change),
            ("welfare", self.welfare_change),
        ]
        return Page(
            [
                f"Merger of {shorten(', '.join(map(repr, self.firms)))}. "
                f"Kind: {self.before.kind} before, {self.after.kind} after.",
                Table(list(columns), list(zip(*columns.values(), strict=True)), MOST_ROWS),
                Table(("", "change"), changes),
                "\n".join(self.notes),
            ]
        )


def merger(
    model: Any,
    firms: Iterable[Any],
    *,
    name: Hashable | None = None,
    conduct: float | None = None,
    **options: Any,
) -> Merger:
    """Solve the game as it is, and with `firms` as one. The model is not changed.

    The merged firm keeps all their variables, costs and constraints. Its label is `name`, or theirs
    joined by "+"; its conduct is `conduct`, or the largest of theirs. The options are those of
    `solve` that choose a target, a method, a tolerance or a limit, and hold for each solve.
    """
    chosen = parse(options, allowed=_OPTIONS)
    separate = compile_game(model)
    members = _members(separate, firms)
    labels = tuple(separate.firms[f] for f in members)
    name = "+".join(map(str, labels)) if name is None else name
    if not isinstance(name, Hashable) or (name in separate.firms and name not in labels):
        raise CournotError(
            f"the merged firm cannot be called {name!r}. Give name= a label that no other firm has."
        )
    game, notes = separate.game, []
    if conduct is None:
        conduct = float(game.conduct[members].max())
        if game.conduct[members].min() < conduct:
            notes.append(f"The merged firm has the largest of its members' conducts, {conduct:g}.")
    elif not isinstance(conduct, numbers.Real) or not 0 <= conduct < math.inf:
        raise CournotError(
            f"the conduct of the merged firm cannot be {conduct!r}. "
            "Use 1 for Cournot, 0 for a price taker, or a number between."
        )

    with np.errstate(all="ignore"):
        joined, merged = _joined(separate, members, name, float(conduct))
        first = _solve(separate, None, chosen, notes)
        second = _solve(joined, merged, chosen, notes)
        before, after = equilibrium(separate, first), equilibrium(joined, second)
        old, new = game.expand(first.x), game.expand(second.x)
        hhi = surplus.concentration(game, old)
        later = surplus.concentration(joined.game, joined.game.expand(second.x))
        if np.isnan(later - hhi).any():
            notes.append("The HHI is not defined where sales are zero or negative.")
        profits, welfare = game.profit(new) - game.profit(old), np.nan
        if not surplus.integrable(game, old[game.totals]):
            notes.append(surplus.UNEQUAL_SLOPES)
        elif np.isnan(welfare := surplus.welfare_gain(game, first.x, second.x)):
            notes.append("Welfare is not defined: the price has no integral between the points.")
        consumers, total = known(np.array([welfare - profits.sum(), welfare]))
        return Merger(
            firms=labels,
            name=name,
            before=before,
            after=after,
            price_change=by_market(separate, known(game.prices(new) - game.prices(old))),
            hhi_before=by_market(separate, known(hhi)),
            hhi_after=by_market(separate, known(later)),
            hhi_change=by_market(separate, known(later - hhi)),
            profit_change=float(profits[members].sum()),
            consumer_surplus_change=consumers,
            producer_surplus_change=float(profits.sum()),
            welfare_change=total,
            notes=tuple(notes),
        )


def _members(compiled: CompiledGame, firms: Any) -> Indices:
    listed = [] if isinstance(firms, str) or not isinstance(firms, Iterable) else list(firms)
    members = np.unique([position("firm", firm, compiled.firms) for firm in listed])
    if len(members) < max(len(listed), 2):
        raise CournotError(
            f"the firms that merge are {shorten(repr(listed or firms))}. "
            "Give a list of two or more firms, each once."
        )
    return members


def _solve(
    compiled: CompiledGame, merged: Merged | None, options: Options, notes: list[str]
) -> Outcome:
    when = "before" if merged is None else "after"
    outcome = audit_search(compiled, solve_game(compiled.game, options), options, merged)
    if outcome.ending in (Stop.INFEASIBLE, Ending.UNBOUNDED):
        raise CournotError(
            f"{when} the merger there is no equilibrium: {outcome.ending.value}. "
            "Check the game's bounds and constraints."
        )
    if outcome.ending is not Ending.REACHED:
        notes.append(
            f"{when.capitalize()} the merger the target was missed: {outcome.ending.value}."
        )
    if isinstance(outcome, Withdrawn):
        notes.append(outcome.note)
    return outcome


def _joined(
    compiled: CompiledGame, members: Indices, name: Any, conduct: float
) -> tuple[CompiledGame, Merged]:
    """The game in which the merged firm stands in the place of the first of its members."""
    game = compiled.game
    stays = ~marked(members[1:], game.firms)
    heir = renumber(stays)
    heir[members] = heir[members[0]]
    pairs, links = _pooled(game, heir)
    conducts = game.conduct[stays]
    conducts[heir[members[0]]] = conduct
    cost = game.cost.regrouped(
        lambda row, _: heir[row], scatter(heir, game.cost.constant, len(conducts))
    )
    game = replace(
        game, owner=heir[game.owner], links=links, cost=cost, conduct=conducts, pairs=pairs
    )
    game = replace(game, row_owner=row_owners(game), scale=measure(game))

    structure = copy.copy(compiled.structure)
    structure.firms = [
        name if f == members[0] else structure.firms[f] for f in np.flatnonzero(stays)
    ]
    structure.pairs = (pairs.firm * len(game.price) + pairs.market).tolist()
    merged = Merged(compiled.structure, heir, int(heir[members[0]]), conduct)
    return replace(compiled, structure=structure, game=game), merged


def _pooled(game: Game, heir: Indices) -> tuple[Pairs, Function]:
    """The pairs of the new firms, with a new link for the sales that several members pool."""
    old, markets = game.pairs, len(game.price)
    key, first, pair, count = np.unique(
        heir[old.firm] * markets + old.market,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    pooled, link = count > 1, renumber(count > 1)
    sums = Entries(link[pair], old.index, old.coef).where(pooled[pair] & (old.coef != 0))
    links = game.links.stacked(Function(np.zeros(pooled.sum()), game.in_variables(sums).summed()))
    index = np.where(pooled, game.width + link, old.index[first])
    coef, offset = np.where(pooled, 1.0, old.coef[first]), scatter(pair, old.offset, len(key))
    return Pairs(key // markets, key % markets, index, coef, offset), links
