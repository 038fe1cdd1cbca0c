"""The way back: an outcome in positions becomes an `Equilibrium` under the user's labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component_namer import index_repr

from pyomo_cournot.algebra.arrays import Mask, Vector
from pyomo_cournot.game.equilibrium import Deviation, Equilibrium, SparseSales
from pyomo_cournot.game.labels import Labelled
from pyomo_cournot.game.opinion import CrossCheck
from pyomo_cournot.game.record import Kind
from pyomo_cournot.search.verdict import Ending, Outcome
from pyomo_cournot.translate.audit.verdict import Withdrawn
from pyomo_cournot.translate.reading import Reading
from pyomo_cournot.translate.variables import distinct, values


def point_values(reading: Reading, x: Vector) -> tuple[list[Any], Vector]:
    """The game's free variables and its totals, with their values at x."""
    totals = reading.game.expand(x)[reading.game.totals]
    return reading.variables + reading.survey.totals, np.concatenate(
        [x[: len(reading.variables)], totals]
    ) + 0.0


def equilibrium(
    reading: Reading, outcome: Outcome, cross_check: CrossCheck | None = None
) -> Equilibrium:
    """The outcome under the labels of the model that was read."""
    with PauseGC(), np.errstate(all="ignore"):
        game, firms, markets = reading.game, reading.firms, reading.markets
        z = game.expand(outcome.x)
        variables, numbers = point_values(reading, outcome.x)
        point = _labelled(
            variables + reading.fixed, np.concatenate([numbers, values(reading.fixed)])
        )
        prices, sold = game.prices(z).tolist(), (game.sales(z) + 0.0).tolist()

        def by_firm(figures: Vector) -> dict[Any, float]:
            return dict(zip(firms, figures.tolist(), strict=True))

        sales: dict[Any, float]
        if markets is None:
            sales = dict(zip(firms, sold, strict=True))
        else:
            sales = SparseSales(
                zip(map(reading.survey.pair_label, range(len(sold))), sold, strict=True)
            )
            sales.firms, sales.markets = firms, markets
        return Equilibrium(
            kind=outcome.kind,
            variational=outcome.variational,
            sales=sales,
            price=prices[0] if markets is None else dict(zip(markets, prices, strict=True)),
            profit=by_firm(game.profit(z) + 0.0),
            regret=by_firm(outcome.regret),
            max_regret=float(outcome.regret.max()),
            regret_threshold=by_firm(outcome.threshold),
            deviation=_deviations(reading, outcome, point),
            residual=float(outcome.residual),
            iterations=len(outcome.history),
            history=outcome.history,
            subsolver=outcome.subsolver,
            searches=outcome.searches,
            potential=game.potential(z),
            potential_bound=outcome.potential_bound,
            notes=tuple(_notes(reading, outcome)),
            cross_check=cross_check,
            _values=point,
            _duals=_labelled(reading.constraints, outcome.duals[: len(reading.constraints)]),
            _sellers=(game.pairs.firm, game.pairs.market),
            _radius=outcome.radius,
        )


def _labelled(items: Sequence[Any], numbers: Vector) -> Labelled:
    first, component = distinct([item._component for item in items])
    names = [items[k].parent_component().name for k in first]
    return Labelled(names, component, [item._index for item in items], numbers, index_repr)


def _gainers(outcome: Outcome) -> Mask:
    """The firms with a deviation to show. One that refutes a bound is shown however small."""
    gainers = outcome.gain > outcome.threshold
    if isinstance(outcome, Withdrawn):
        gainers[list(outcome.refuted)] = True
    return gainers


def _deviations(reading: Reading, outcome: Outcome, point: Labelled) -> dict[Any, Deviation]:
    gainers = np.flatnonzero(_gainers(outcome))
    if not len(gainers):
        return {}
    owner = reading.game.owner[: len(reading.variables)]
    order = np.argsort(owner, kind="stable")
    starts = np.searchsorted(owner[order], np.arange(reading.game.firms + 1))
    mine = {f: order[starts[f] : starts[f + 1]] for f in gainers.tolist()}
    return {
        reading.firms[f]: Deviation(float(outcome.gain[f]), point.take(own, outcome.better[own]))
        for f, own in mine.items()
    }


def _some(reading: Reading, chosen: Mask) -> str:
    """The chosen firms in a few words."""
    listed = np.flatnonzero(chosen)
    names = ", ".join(repr(reading.firms[f]) for f in listed[:3])
    more = f" and {len(listed) - 3:,} more" if len(listed) > 3 else ""
    return f"firm{'s' * (len(listed) > 1)} {names}{more}"


def _notes(reading: Reading, outcome: Outcome) -> list[str]:
    notes = []
    if isinstance(outcome, Withdrawn):
        notes.append(outcome.note)
    elif outcome.violated is not None:
        notes.append(_violated(reading, *outcome.violated))
    elif outcome.ending is not Ending.REACHED:
        least = " This is the point of least regret among those examined." * outcome.least_regret
        notes.append(f"{outcome.ending.value[0].upper()}{outcome.ending.value[1:]}.{least}")
    unproved = (outcome.regret > outcome.threshold) & ~_gainers(outcome)
    if outcome.examined and unproved.any():
        why = f" SCIP proves nothing with {' or '.join(outcome.doubts)}." * bool(outcome.doubts)
        notes.append(
            f"Not proved within the limits: that {_some(reading, unproved)} cannot gain.{why}"
        )
    if outcome.kind is not Kind.NONE and not outcome.variational:
        notes.append(
            "The firms value a shared constraint differently: this point is not variational."
        )
    if outcome.flat.any():
        notes.append(
            f"The profit of {_some(reading, outcome.flat)} is linear along an unbounded direction; "
            "a slope within tol was counted as zero."
        )
    if outcome.unattained.any():
        notes.append(
            f"The supremum of the profit of {_some(reading, outcome.unattained)} is not attained: "
            "it rises up to a jump, and this point stops just short of the jump."
        )
    return notes


def _violated(reading: Reading, what: str, position: int) -> str:
    if what == "firm":
        return f"The profit of firm {reading.firms[position]!r} is undefined at this point."
    if what == "variable":
        name = reading.variables[position].name
        return f"The point is infeasible: {name} is outside its bounds or domain."
    if position < len(reading.constraints):
        return f"The point is infeasible: it violates {reading.constraints[position].name}."
    total = reading.block.total.name
    return f"The point is infeasible: it violates an SOS condition or a bound on {total}."
