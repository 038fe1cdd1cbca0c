"""A bound on one part's gain from SCIP's dual bound, where SCIP's tolerances allow one.

SCIP sees the part on its dominant box, with every variable scaled by its range there. Its tolerance
on feasibility only relaxes the model, and limits how finely the gap can be closed: the *accuracy*.
What could make its bound false is that it merges values nearer than its epsilon, and ignores tiny
reduced costs. The bound is raised for both: by epsilon times the largest summand of the cost, and
in `scip.minimise` by a share of the accuracy. These margins are estimates, and are not derived.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.dominance import dominant_box
from pyomo_cournot.proof.propagation import (
    Box,
    Pieces,
    cell_edges,
    enclose,
    sums,
    term_ranges,
    work,
)
from pyomo_cournot.proof.tolerances import (
    MOST_OF_EARNINGS,
    SCIP_RESOLUTION,
    SCIP_SHARPEST,
    SCIP_VISIBLE,
)
from pyomo_cournot.subsolvers import scip
from pyomo_cournot.subsolvers.scip_ranges import Ranges

_SLACK = 0.15  # of the accuracy: a smaller allowance, if the part's own money is too, is hopeless
_GENEROUS = 100.0  # times its typical size: a range that is worth the time to cut
_HEADROOM = 1e4  # allowances above the cost now: keeps the box from closing in on the point
_WINDOW = 100.0  # typical sizes around the point, in which to look where nothing can be proved
_TOO_WIDE = "ranges or costs that span too many decades"
_GAP = 0.2  # of the accuracy: the gap that SCIP is asked to close
_EPSILONS = 10  # the accuracy is at least so many of SCIP's epsilons of the largest summand


class ScipBound(NamedTuple):
    """What SCIP proves about a part's gain."""

    bound: float  # infinite where nothing is proved
    doubt: str | None  # what kept SCIP from proving more


def resolution(program: Game) -> float:
    """The least gain that SCIP can rule out in this part; 0 if that cannot be stated.

    It is a billionth of the part's own money: the largest summand of its cost on its dominant box.
    A range that could not be cut must not inflate it, so what the part can earn caps it, and so
    does the game's typical revenue.
    """
    with np.errstate(all="ignore"):
        if scip.too_large(program):
            return 0.0
        idle = program.expand(np.clip(0.0, *(end[: program.size] for end in implied_box(program))))
        rows = program.rows.value(idle)
        feasible = ((rows >= program.row_low) & (rows <= program.row_high)).all()
        cost = float(program.cost.value(idle)[0])
        box = dominant_box(program, cost if feasible and np.isfinite(cost) else np.inf)
        markets = max(sum(len(terms.row) for terms in program.cost.terms), 1)  # or more
        earnings = min(cost - least_cost(program, box), markets * program.scale.money)
        largest = _largest_summand(program, Ranges.of(program, box))
        money = np.minimum(largest, MOST_OF_EARNINGS * earnings)
    return SCIP_RESOLUTION * float(money) if 0 < money < np.inf else 0.0


def gain_bound(
    program: Game,
    x: Vector,
    allowance: float,
    polish: Callable[[Vector], float],
    clock: Clock,
    hasty: bool,
) -> ScipBound:
    """Bound the gain from x. `polish` improves a point, and gives the best gain known so far.

    The bound is within about half of `allowance` of the truth, or of SCIP's finest accuracy if
    that is coarser. It rests on no point that `polish` finds: those can only discredit it.
    """
    if doubt := scip.too_large(program):
        return ScipBound(np.inf, doubt)
    now = float(program.cost.value(program.expand(x))[0])

    def suits_scip(box: Box) -> bool:
        if (box.reach > _GENEROUS * program.scale.size).any():
            return False
        return SCIP_RESOLUTION * _largest_summand(program, Ranges.of(program, box)) < allowance

    box = dominant_box(program, now + _HEADROOM * allowance, suits_scip)
    largest = _largest_summand(program, Ranges.of(program, box))
    if not 0 < SCIP_RESOLUTION * largest < allowance:
        plain = now - least_cost(program, box)
        if plain <= allowance / 2:
            return ScipBound(max(plain, 0.0), None)
    accuracy = max(allowance, SCIP_RESOLUTION * largest)
    hopeless = _SLACK * accuracy > allowance and _SLACK * accuracy > resolution(program)
    if hopeless or not 0 < accuracy < np.inf:
        _look_around(program, x, box, allowance, polish, clock)
        return ScipBound(np.inf, _TOO_WIDE)

    if allowance >= SCIP_SHARPEST * largest:  # as where nobody sells, and the threshold is tiny
        accuracy = allowance
    ranges = _with_visible_costs(program, Ranges.of(program, box), accuracy)
    if accuracy < _EPSILONS * ranges.epsilon * largest:
        ranges = ranges._replace(epsilon=accuracy / largest / _EPSILONS)
    for careful in (False, True):
        if clock.expired:
            break
        search = scip.minimise(program, now, _GAP * accuracy, clock, hasty, careful, ranges)
        gain = 0.0 if search.x is None else polish(search.x)
        bound = now - search.bound + ranges.epsilon * largest
        # A bound that a known point beats, x included, is SCIP's numerical failure and no proof.
        credible = search.x is not None and bound >= gain - accuracy / 2
        if credible or search.doubt:
            unsettled = not credible or bound > gain + accuracy
            return ScipBound(
                max(bound, gain) if credible else np.inf, search.doubt if unsettled else None
            )
    return ScipBound(np.inf, None)


def bound_on_box(
    program: Game, box: Box, now: float, polish: Callable[[Vector], float], clock: Clock
) -> ScipBound:
    """Bound now - cost on the box, as finely as SCIP can. Below 0, every point loses."""
    ranges = Ranges.of(program, box)
    largest = _largest_summand(program, ranges)
    accuracy = SCIP_RESOLUTION * largest
    if not 0 < accuracy < np.inf:
        return ScipBound(np.inf, _TOO_WIDE)
    ranges = _with_visible_costs(program, ranges, accuracy)
    search = scip.minimise(
        program, now, accuracy, clock, True, ranges=ranges, enough=now + accuracy
    )
    if search.x is not None and search.bound < now:
        polish(search.x)
    return ScipBound(now - search.bound + ranges.epsilon * largest, search.doubt)


def least_cost(program: Game, box: Box) -> float:
    """A bound below the cost on the box, by interval arithmetic."""
    pieces = Pieces(program.cost, box, program.scale.size)
    return float(sums(pieces.row, pieces.range, 1)[0][0])


def _largest_summand(program: Game, ranges: Ranges) -> float:
    """The most that a linear entry of the cost moves over its range, or that a term amounts to.

    A term counts in full, since SCIP's error is a share of its value and not of its change. A range
    without an end counts as far as its size.
    """
    reach = np.abs(ranges.origin) + ranges.size
    box = Box(np.maximum(ranges.low, -reach), np.minimum(ranges.high, reach))
    a = program.cost.linear.summed()
    found = [np.abs(a.value) * ranges.size[a.col]]
    for terms in program.cost.terms:
        moving = terms.where(np.flatnonzero((box.low < box.high)[terms.index].any(0)))
        if terms.shape.arity == 1 and not terms.shape.quadratic:
            index = moving.index[0]
            edges = cell_edges(box.at(index), reach[index], work([moving]))
            whole = ranges.integer[index, None]
            right = np.where(whole, np.floor(edges[:, 1:]), edges[:, 1:])
            left = np.where(whole, np.minimum(np.ceil(edges[:, :-1]), right), edges[:, :-1])
            (ends,) = enclose(moving, terms.shape.value, [(left, right)])
        else:
            ends = term_ranges(moving, box)
        found.append(np.abs(ends).ravel())
    return float(np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf).max(initial=0.0))


def _with_visible_costs(program: Game, ranges: Ranges, accuracy: float) -> Ranges:
    """The ranges, with each one that has no end sized so that SCIP resolves its cost.

    Along such a direction SCIP takes a slope of 1e-8 of those costs for zero.
    """
    slope = np.abs(program.cost.linear.transposed().dot(np.ones(1), program.width))
    wanted = np.where(
        np.isinf(ranges.high - ranges.low) & (slope > 0), SCIP_VISIBLE * accuracy / slope, 0.0
    )
    return ranges._replace(size=np.maximum(ranges.size, wanted))


def _look_around(
    program: Game,
    x: Vector,
    box: Box,
    allowance: float,
    polish: Callable[[Vector], float],
    clock: Clock,
) -> None:
    """Let SCIP seek a deviation of typical size, which proves nothing but may refute x."""
    z, reach = np.clip(program.expand(x), *box), _WINDOW * program.scale.size
    window = np.maximum(box.low, z - reach), np.minimum(box.high, z + reach)
    tolerance = _GAP * max(allowance, SCIP_RESOLUTION * program.scale.money)
    now = float(program.cost.value(program.expand(x))[0])
    ranges = Ranges.of(program, window, guessed=True)
    search = scip.minimise(program, now, tolerance, clock, True, ranges=ranges)
    if search.x is not None:
        polish(search.x)
