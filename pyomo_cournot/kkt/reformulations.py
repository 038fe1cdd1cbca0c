"""The two programs that one would write by hand for Ipopt: the KKT system and the potential.

Both are in the user's units, have the totals as variables, and hold the discrete values and the
smooth piece of their start. They pickle, and share nothing with the user's model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_cournot.kkt.derivative import add, is_number, times
from pyomo_cournot.kkt.nlp_solver import IpoptOptions
from pyomo_cournot.kkt.scratch import Scratch
from pyomo_cournot.kkt.system import System
from pyomo_cournot.translate.compile_game import CompiledGame

# The cost may be undefined beyond a bound, and at Ipopt's default tolerance its point would be
# judged by its last digits.
IPOPT_OPTIONS: IpoptOptions = {"bound_relax_factor": 0, "tol": 1e-10}
_GAP = 1e-10  # the most that a slack times its multiplier may be: zero would leave no interior
_MARGIN = 1e-9  # of a variable's size: far enough inside a bound for an infinite slope to be finite


@dataclass(frozen=True)
class Nlp:
    """A Pyomo `model`; `x` has its variable, or the held value, for each variable of the game."""

    model: Any
    x: list[Any]

    def point(self) -> np.ndarray:
        return np.array([entry if is_number(entry) else entry.value for entry in self.x], float)


def kkt_nlp(compiled: CompiledGame, start: np.ndarray) -> Nlp:
    """The conditions as constraints, with each slack times its multiplier held next to zero.

    Minimising those products instead would let Ipopt succeed at points that meet no condition.
    """
    system = System(compiled, start)
    scratch, x, bodies = _feasible_set(compiled, system)

    def multiplier(level: Any, lower: float, upper: float) -> Any:
        if is_number(level):
            return 0
        if lower == upper:
            return scratch.variable(0.0)
        terms = []
        for sign, limit in ((-1, lower), (1, upper)):
            if math.isfinite(limit):
                price = scratch.variable(1.0, lb=0.0)
                terms.append(times(sign, price))
                scratch.model.rows.add(terms[-1] * add([limit, times(-1, level)]) <= _GAP)
        return add(terms)

    multipliers = [
        multiplier(body, *row.limits()) for body, row in zip(bodies, system.rows, strict=True)
    ]
    for j, condition in enumerate(system.stationarity(multipliers)):
        if system.free[j]:
            on_bounds = multiplier(x[j], *_bounds(x[j]))
            if not is_number(total := add([scratch.copy(condition), on_bounds])):
                scratch.model.rows.add(total == 0)
    scratch.minimise(0)
    return Nlp(scratch.model, x)


def potential_nlp(compiled: CompiledGame, start: np.ndarray) -> Nlp:
    """Minimise the potential of a game that has one: linear prices with equal cross slopes.

    With prices a + S·Q it is Σ costs − a·Q − ½ Q·S·Q − ½ Σ conduct[f] · sales[f]·S·sales[f].
    """
    system = System(compiled, start)
    scratch, x, _ = _feasible_set(compiled, system)
    at = system.point(system.start)
    slopes = [
        (t, u, at(slope)) for t, row in enumerate(system.price_slopes) for u, slope in row.items()
    ]
    intercepts = [at(price) for price in system.prices]
    for t, u, slope in slopes:
        intercepts[t] -= slope * at(system.totals[u])
    terms = [*system.costs]
    terms += [times(-a, total) for a, total in zip(intercepts, system.totals, strict=True)]
    for weight, q in [(1, system.totals), *zip(system.conduct, system.sales, strict=True)]:
        for t, u, slope in slopes:
            terms.append(times(-slope * at(weight) / 2, q[t] ** 2 if t == u else q[t] * q[u]))
    scratch.minimise(scratch.copy(add(terms)))
    return Nlp(scratch.model, x)


def _bounds(variable: Any) -> tuple[float, float]:
    lb, ub = variable.bounds
    return -math.inf if lb is None else lb, math.inf if ub is None else ub


def _inside(system: System, bound: np.ndarray, hair: np.ndarray) -> np.ndarray:
    """The bounds, moved in by a hair where the slope is infinite: Ipopt cannot converge there."""
    at = system.point(np.where(np.isfinite(bound) & system.free, bound, system.start))
    steep = ~np.isfinite(at.array(system.marginal)) & (system.ub - system.lb > 2 * abs(hair))
    return bound + steep * hair


def _feasible_set(compiled: CompiledGame, system: System) -> tuple[Scratch, list[Any], list[Any]]:
    scratch = Scratch()
    hair = _MARGIN * compiled.game.scale.size[: len(system.variables)]
    floor, ceiling = _inside(system, system.lb, hair), _inside(system, system.ub, -hair)
    x = [
        scratch.variable(start, lb, ub) if free else start
        for start, lb, ub, free in zip(
            system.start.tolist(), floor, ceiling, system.free, strict=True
        )
    ]
    for original, entry in zip(system.variables, x, strict=True):
        scratch.substitute(original, entry)
    for total, supply in zip(system.totals, system.supply, strict=True):
        scratch.substitute(total, scratch.define(scratch.copy(supply)))
    bodies = [scratch.copy(row.body) for row in system.rows]
    for row, body in zip(system.rows, bodies, strict=True):
        lower, upper = row.limits()
        if not is_number(body) and (math.isfinite(lower) or math.isfinite(upper)):
            scratch.model.rows.add(body == lower if lower == upper else (lower, body, upper))
    return scratch, x, bodies
