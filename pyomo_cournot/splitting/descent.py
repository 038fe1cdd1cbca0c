"""From any point to a stationary one: the loop on one smooth piece after another."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, marked
from pyomo_cournot.game.bounds import box
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.kinks import HAIR, Kinks
from pyomo_cournot.game.point import Point
from pyomo_cournot.game.scale import cautious
from pyomo_cournot.proof.feasibility import repaired
from pyomo_cournot.splitting.driver import UNIT_ELASTIC, Run, Stop, iterate, revenue_ratio
from pyomo_cournot.splitting.pieces import Held, Junction
from pyomo_cournot.splitting.prox import NoStepError

_REACH = 1e-9  # of its size: how near a breakpoint a handle must be to count as on it
_DUST = 1e-10  # of its size: the most that a step within tol leaves of a variable that should be 0
_MOST_PIECES = 10_000
_MOST_SINGLES = 12


class Descent(NamedTuple):
    """Where the loop ended."""

    x: Vector
    duals: Vector
    stop: Stop
    residual: float
    point: Point  # on the last smooth piece
    across: Point | None = None  # the same point on the other side of every kink that it touches
    unattained: Mask | None = None  # the firms that stop a hair short of a jump


def descend(
    game: Game, x: Vector, run: Run, duals: Vector | None = None, reach: float = _REACH
) -> Descent:
    """Run the loop from x until no piece around the point offers a descent."""
    tol = run.options.residual_tol
    found = _walk(game, x, duals, lambda point: iterate(point, run), tol, reach, True)
    return found._replace(x=repaired(game, found.x, tol, _DUST * game.scale.size[: game.size]))


def probe(game: Game, x: Vector, run: Run, duals: Vector | None = None) -> Descent:
    """Judge whether x is stationary, by one-sided derivatives at kinks, without moving it."""
    run = run.inner()
    tol = run.options.tol

    def examine(point: Point) -> tuple[Point, Stop]:
        if point.residual > tol and len(point.y) and point.game.size:
            # A short projected-gradient step has the multipliers that fit best.
            run.prox.prepare(point.game)
            metric = point.natural
            metric[point.game.size :] = 0.0
            with suppress(NoStepError):
                point = point.to(point.x, run.prox(point, Entries.diagonal(metric))[1])
        good = point.residual <= tol or point.attainable_residual() <= tol
        return point, Stop.CONVERGED if good else Stop.STALLED

    return _walk(game, x, duals, examine, tol, max(tol, _REACH), False)._replace(x=x)


def _walk(
    whole: Game,
    x: Vector,
    duals: Vector | None,
    settle: Callable[[Point], tuple[Point, Stop]],
    tol: float,
    reach: float,
    moving: bool,
    moves_left: int = 20,
) -> Descent:
    held = Held(whole, x)
    game = held.game
    y = None if duals is None or held.limits is None else duals[held.kept]
    start = Point(game, np.clip(x, game.lb, game.ub), y, tol)
    if not held.consistent:
        return Descent(x, np.zeros(len(whole.rows)), Stop.INFEASIBLE, np.inf, start)
    if game.cost.smooth and game.rows.smooth:
        point, stop = settle(start)
        return Descent(point.x, held.duals(point), stop, point.residual, point)

    kinks = Kinks(game, start.x)
    junction = Junction(kinks, game, start.x, reach)
    if not moving and junction.jumps_down:
        return Descent(x, np.zeros(len(whole.rows)), Stop.STALLED, 1.0, start)
    sides = junction.choose(junction.actual)
    point = _onto(junction, sides, start)
    tried: set[bytes] = set()
    good: Descent | None = None
    for _ in range(_MOST_PIECES):
        before = point.x
        point, stop = settle(point)
        if stop is Stop.CONVERGED and _revenue_jumps(game, point.z):
            return Descent(point.x, held.duals(point), Stop.STALLED, 1.0, point)
        found = Descent(point.x, held.duals(point), stop, point.residual, point)
        if stop is not Stop.CONVERGED and not (stop is Stop.INFEASIBLE and good):
            return found
        if stop is Stop.CONVERGED:
            if not kinks.covers(point.z):
                return (
                    _walk(whole, point.x, None, settle, tol, reach, moving, moves_left - 1)
                    if moves_left
                    else found._replace(stop=Stop.STALLED)
                )
            if moving:
                middle, junction = junction.middle(sides), Junction(kinks, game, point.x, _REACH)
                sides = np.where(
                    junction.touches, np.sign(middle - junction.at), junction.actual
                ).astype(int)
                unit = cautious(game.scale.size[: game.size], before)
                if (np.abs(point.x - before) > _REACH * unit).any():
                    tried.clear()
            here = sides
            across = _onto(junction, junction.choose(-sides), point)
            good = found._replace(across=across, unattained=_short_of_a_jump(junction, point))
        assert good is not None and good.across is not None
        tried.add(sides.tobytes())
        fresh = (
            s
            for s in _neighbours(junction, here, good.point, good.across)
            if s.tobytes() not in tried
        )
        if (following := next(fresh, None)) is None:
            return good._replace(x=junction.tidied(good.x))
        sides, point = following, _onto(junction, following, good.point)
    return found._replace(stop=Stop.STALLED)


def _revenue_jumps(game: Game, z: Vector) -> bool:
    """Whether the least sale in an empty market earns a lump sum, which may outweigh a fee."""
    if not game.price.terms:
        return False
    low, high = (side[game.totals] for side in box(game, game.lb, game.ub))
    empty = ~np.isfinite(game.prices(z)) & (low < high)
    totals = np.where(empty, HAIR * game.scale.size[game.totals], z[game.totals])
    return bool(empty.any() and not (revenue_ratio(game, totals) < 1 - UNIT_ELASTIC)[empty].all())


def _onto(junction: Junction, sides: Vector, point: Point) -> Point:
    """The point on another piece, with the multipliers of the game's own constraints."""
    piece = junction.piece(sides)
    y = np.zeros(len(piece.rows))
    y[: len(junction.game.rows)] = point.y[: len(junction.game.rows)]
    return Point(piece, np.clip(point.x, piece.lb, piece.ub), y, point.tol)


def _neighbours(junction: Junction, sides: Vector, point: Point, across: Point) -> Iterator[Vector]:
    """The pieces around a point that may still offer a descent, the likeliest first."""
    yield junction.choose(sides)
    pushing = np.zeros(len(sides), bool)
    pushing[~junction.by_row] = across.imbalance[junction.handles[~junction.by_row]] > point.tol
    pushing[junction.by_row] = point.multipliers[len(junction.game.rows) :] != 0
    if not (junction.free & (pushing | junction.by_row)).any():
        return  # one set of multipliers serves both sides of every kink
    yield junction.choose(np.where(pushing, -sides, sides))
    # The multipliers may not be unique, so other mixtures of sides have to be tried.
    yield junction.choose(-sides)
    yield junction.choose(-1)
    yield junction.choose(1)
    if len(point.y) and junction.free.sum() <= _MOST_SINGLES:
        for k in np.flatnonzero(junction.free):
            for rest in (-1, 1):
                yield junction.choose(np.where(np.arange(len(sides)) == k, -rest, rest))


def _short_of_a_jump(junction: Junction, point: Point) -> Mask:
    """The firms whose profit would go on rising up to a jump at which it falls."""
    game = junction.game
    pressing = np.zeros(len(junction.handles), bool)
    j = junction.handles[~junction.by_row]
    pressing[~junction.by_row] = (
        point.reduced[j] * junction.actual[~junction.by_row] > point.tol * point.level[j]
    )
    pressing[junction.by_row] = point.multipliers[len(game.rows) :] != 0
    short = marked(junction.handles[junction.unattained & pressing], junction.kinks.count)
    firms = [g.terms.row[short[g.handle].any(0)] for g in junction.kinks.groups if g.in_cost]
    return marked(np.concatenate([game.owner[:0], *firms]), game.firms)
