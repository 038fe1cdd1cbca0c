"""The splitting method with a variable metric.

All of the demand's slope stays in the QP, and the paper's 1/c becomes the costs' curvature, raised
until the QP is strictly convex and the step descends. Where that model is inexact (a concave cost,
a curved price, unequal cross slopes) Newton's method on the active set finishes.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, components, scatter
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.newton import newton
from pyomo_cournot.splitting.prox import NoStepError, Prox

_FLOOR = 1e-7  # the least curvature of the QP, as a share of an ordinary one
_LARGEST_BLOCK = 200
_STILL_STEEP = 0.5  # of the slope before a full step: if so much is left, the step was too short
_MOST_DOUBLINGS = 8
_STALLED_STEPS = 15  # without progress, after which a game with no potential may be circling


def metric(point: Point, prox: Prox, _: float | None) -> Iterator[tuple[Point, float | None]]:
    """The iterates."""
    damping = least_damping = 0.0
    penalty = least = _least_penalty(point)
    best, idle = np.inf, 0
    trail: deque[Vector] = deque(maxlen=_STALLED_STEPS)
    while True:
        hessian = _model(point, damping)
        try:
            d, y = prox(point, hessian)
        except NoStepError:
            if damping >= 1 or point.infeasibility > point.tol:
                raise
            damping = max(1e3 * damping, 1e-3)  # a feasible QP that fails is ill-conditioned
            continue
        # A penalty that falls again can let the iterates cycle, so in the end it only rises.
        penalty = np.maximum(2 * np.abs(y), penalty if idle > 2 else np.maximum(least, penalty / 4))
        after, length = _backtrack(point, d, y, penalty)
        if length < 1 and point.game.rows.terms:
            after, length = _corrected(point, d, hessian, prox, penalty) or (after, length)
        if length == 1 and point.game.price.terms and not len(y):
            after = _extended(point, after)
        if length < 1:
            ordinary = float(d[: len(point.x)] ** 2 @ point.natural[: len(point.x)]) or np.inf
            damping += (1 / length - 1) * float(d @ hessian.dot(d, len(d))) / ordinary
        else:
            damping = max(damping / 10 if damping > _FLOOR else 0.0, least_damping)

        if after.residual > max(point.tol, 0.02 * point.residual) and after.residual < 0.5 + idle:
            after = _finish(after, penalty, min(best, after.residual), insist=idle >= 10)
        best, idle = (after.residual, 0) if after.residual < 0.9 * best else (best, idle + 1)
        trail.append(after.x)
        if (idle + 1) % _STALLED_STEPS == 0 and not point.game.has_potential and _circles(trail):
            damping = least_damping = max(4 * least_damping, 0.25)
        point = after
        yield point, None


def _circles(trail: deque[Vector]) -> bool:
    """Whether a variable went mostly back and forth, as it can without a potential."""
    steps = np.diff(np.array(trail), axis=0)
    return bool((np.abs(steps.sum(0)) < np.abs(steps).sum(0) / 2).any())


def _least_penalty(point: Point) -> Vector:
    """A curved constraint has no multiplier until it binds, but must not be free to break."""
    game = point.game
    if not game.rows.terms:
        return np.zeros(len(point.y))
    slack = np.minimum(np.abs(game.row_high - point.values), np.abs(point.values - game.row_low))
    return np.nan_to_num(
        game.scale.money / (point.row_size + slack) * ~linear_rows(game), posinf=0.0
    )


def _merit_rise(point: Point, after: Point, penalty: Vector) -> tuple[float, float]:
    """The change of the potential, or its stand-in, plus the penalty on violated constraints."""
    rise, noise = point.rise_to(after)
    if len(penalty):
        rise += float(penalty @ (after.excess - point.excess))
        noise += 1e-13 * float(penalty @ point.row_size)
    return rise if np.isfinite(after.gradient).all() else np.nan, noise


def _backtrack(point: Point, d: Vector, y: Vector, penalty: Vector) -> tuple[Point, float]:
    slope = min(float(point.gradient @ d - penalty @ point.excess), 0.0)
    outside = not np.isfinite(point.cost).all()  # a start that violates the constraints may be
    length = 1.0
    for _ in range(60):
        after = point.step(length * d, y)
        rise, noise = _merit_rise(point, after, penalty)
        if outside or rise <= 1e-2 * length * slope + noise:
            return after, length
        parabola = -slope * length / (2 * (rise - slope * length))
        length *= float(np.clip(np.nan_to_num(parabola, nan=0.5), 0.1, 0.5))
    raise NoStepError


def _extended(point: Point, after: Point) -> Point:
    """The full step, doubled while it keeps its slope.

    The model leaves out a price's curvature, and so crawls where revenue is nearly level.
    """
    for _ in range(_MOST_DOUBLINGS):
        d = after.z - point.z
        if not after.gradient @ d < _STILL_STEEP * (point.gradient @ d) < 0:
            break
        further = after.step(d, after.y)
        if not (after.rise_to(further)[0] < 0 and further.gradient @ (further.z - after.z) < 0):
            break
        after = further
    return after


def _corrected(
    point: Point, d: Vector, hessian: Entries, prox: Prox, penalty: Vector
) -> tuple[Point, float] | None:
    """The full step, bent to follow the curved constraints that it ran off, if that descends."""
    full = point.step(d, point.y)
    try:
        d, y = prox(
            point, hessian, full.values - point.values - point.jacobian.dot(d, len(point.y))
        )
    except NoStepError:
        return None
    after = point.step(d, y)
    return (after, 1.0) if _merit_rise(point, after, penalty)[0] < 0 else None


def _finish(point: Point, penalty: Vector, to_beat: float, insist: bool) -> Point:
    """Newton's point if it is much nearer to stationary and, unless we insist, downhill."""
    found = newton(point, steps=15 if insist else 10)
    if found.residual > 0.5 * to_beat:
        return point
    rise, noise = _merit_rise(point, found, penalty)
    return found if rise <= noise or (insist and not point.game.has_potential) else point


def _model(point: Point, damping: float) -> Entries:
    """The QP's Hessian: the symmetric part of the true one, shifted block by block to be convex."""
    game, natural = point.game, point.natural
    entries = Entries.join([point.curvature, game.price_response(point.z)[0]])
    pinned = point.trapped.copy()
    pinned[: game.size] |= game.lb == game.ub
    usable = np.isfinite(entries.value) & ~pinned[entries.row] & ~pinned[entries.col]
    entries = entries.having(np.where(usable, entries.value, 0.0))
    on = entries.row == entries.col
    diagonal = scatter(entries.row[on], entries.value[on], game.width)
    floor = np.full(game.width, _FLOOR)
    floor[game.size :] = 0.0
    lowest, off = diagonal / natural, entries.where(~on)
    if len(off.row):
        off = off.having(off.value / 2)
        off = Entries.join([off, off.transposed()]).summed()
        lowest = _lowest_eigenvalues(
            lowest, off.having(off.value / np.sqrt(natural[off.row] * natural[off.col]))
        )
        floor[off.row] = _FLOOR
    diagonal = np.maximum(diagonal + np.maximum(-lowest, 0.0) * natural, 0.0)
    extra = np.maximum(floor - np.maximum(lowest, 0.0), 0.0)
    extra[: game.size] += damping
    return Entries.join([Entries.diagonal(diagonal + extra * natural), off])


def _lowest_eigenvalues(diagonal: Vector, off: Entries) -> Vector:
    """By coordinate, the least eigenvalue of its block; for a large block, Gershgorin's bound."""
    size, off = len(diagonal), off.where(off.value != 0)
    lowest = diagonal - scatter(off.row, np.abs(off.value), size)
    block = components(off.row, off.col, size)
    count = np.bincount(block)
    order = np.argsort(block, kind="stable")
    place = np.empty(size, np.intp)
    place[order] = np.arange(size) - (np.cumsum(count) - count)[block[order]]
    entries = Entries.join([Entries.diagonal(diagonal), off])
    for n in np.unique(count[(count > 1) & (count <= _LARGEST_BLOCK)]):
        number = np.cumsum(count == n) - 1
        mine = entries.where(count[block[entries.row]] == n)
        stack = np.zeros((number[-1] + 1, n, n))
        stack[number[block[mine.row]], place[mine.row], place[mine.col]] = mine.value
        members = count[block] == n
        lowest[members] = np.linalg.eigvalsh(stack)[number[block[members]], 0]
    return lowest
