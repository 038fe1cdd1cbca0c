"""Takes an approximate solution of a scaled QP to full precision.

The method is Newton's on the augmented Lagrangian, with an exact line search. From HiGHS's answer
it is one or two sparse solves on the active set; since it converges from anywhere, it also stands
in when HiGHS fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, renumber
from pyomo_cournot.clock import Clock
from pyomo_cournot.subsolvers.factor import factorise
from pyomo_cournot.subsolvers.qp import PRECISION, QP, Answer

_STIFFEST = 1e7


def refine(
    qp: QP, start: Answer | None, clock: Clock, most_solves: int = 300
) -> tuple[Answer, float]:
    """The best answer reached from `start`, and its error."""
    size, rows = len(qp.gradient), len(qp.row_low)
    start = start if start and qp.error(start) < 1.0 else None
    best = start or Answer(np.zeros(size), np.zeros(rows))
    best = best._replace(d=np.clip(best.d, qp.low, qp.high))
    least = qp.error(best)
    goal = PRECISION * qp.magnitude
    if least <= max(goal, 1e-8 * np.abs(best.d).max()):
        return _snapped(qp, best), least

    # Bounds are treated as further rows.
    both = Entries.join([Entries.diagonal(np.ones(size)), qp.matrix.moved(size)])
    low, high = np.concatenate([qp.low, qp.row_low]), np.concatenate([qp.high, qp.row_high])
    d = best.d
    held = -qp.reduced_gradient(best)
    held = np.where((d + held > qp.high) | (d + held < qp.low), held, 0.0)
    y = np.concatenate([held if start else np.zeros(size), best.y])
    stiffness = float(np.clip(1e2 / least, 1e2, _STIFFEST)) if start else 1e2
    factored: tuple[float, bytes] | None = None
    idle = 0
    while most_solves > 0 and idle < 4 and not clock.expired:
        for _ in range(50):
            w = both.dot(d, size + rows) + y / stiffness
            force = stiffness * (w - np.clip(w, low, high))
            smooth = qp.gradient + qp.hessian.dot(d, size)
            gradient = smooth + both.transposed().dot(force, size)
            active = (w <= low) | (w >= high)
            if np.abs(gradient).max() <= goal or most_solves <= 0 or clock.expired:
                break
            if factored != (stiffness, active.tobytes()):
                factored = stiffness, active.tobytes()
                solve = _newton(qp, active, stiffness)
                most_solves -= 1
            step = solve(-gradient)
            if not np.isfinite(step).all():
                return _snapped(qp, best), least
            length = _line_search(
                float(smooth @ step),
                float(step @ qp.hessian.dot(step, size)),
                w, both.dot(step, size + rows), low, high, stiffness,
            )  # fmt: skip
            d = d + length * step
            if length * np.abs(step).max() <= 1e-15 * np.abs(d).max():
                break
        w = both.dot(d, size + rows) + y / stiffness
        y = stiffness * (w - np.clip(w, low, high))
        found = Answer(np.where(y[:size] > 0, qp.high, np.where(y[:size] < 0, qp.low, d)), y[size:])
        error = qp.error(found)
        idle = idle + 1 if error > least / 2 and stiffness >= _STIFFEST else 0
        if error < least:
            best, least = found, error
        if least <= max(goal, 1e-8 * np.abs(d).max()):
            break
        # A tiny violation moves the multipliers too little, unless the penalty is stiffer still.
        stiffness = 300 * stiffness if idle else max(stiffness, min(30 * stiffness, _STIFFEST))
    return _snapped(qp, best), least


def _snapped(qp: QP, answer: Answer) -> Answer:
    """The answer with the variables that a bound holds exactly on it."""
    d = np.clip(answer.d, qp.low, qp.high)
    d = np.where(d - qp.low <= PRECISION, qp.low, np.where(qp.high - d <= PRECISION, qp.high, d))
    return answer._replace(d=d)


def _newton(qp: QP, active: Vector, stiffness: float) -> Callable[[Vector], Vector]:
    """A solver for the augmented Lagrangian's Hessian, in its sparse saddle-point form."""
    size, on = len(qp.gradient), active[len(qp.gradient) :]
    a = qp.matrix.where(on[qp.matrix.row])
    a = Entries(size + renumber(on)[a.row], a.col, a.value)
    count = int(on.sum())
    diagonal = np.concatenate([stiffness * active[:size] + 1e-9, np.full(count, -1 / stiffness)])
    matrix = Entries.join([qp.hessian, a, a.transposed(), Entries.diagonal(diagonal)])
    solve = factorise(matrix, size + count, size)

    def step(b: Vector) -> Vector:
        b = np.concatenate([b, np.zeros(count)])
        x = solve(b)
        return (x + solve(b - matrix.dot(x, size + count)))[:size]

    return step


def _line_search(
    slope: float, bend: float, w: Vector, move: Vector, low: Vector, high: Vector, stiffness: float
) -> float:
    """The root of the piecewise-linear derivative along a step."""

    def derivative(t: float) -> float:
        at = w + t * move
        return slope + t * bend + stiffness * float((at - np.clip(at, low, high)) @ move)

    knots = np.concatenate([(low - w) / move, (high - w) / move])
    knots = np.concatenate([[0.0], np.sort(knots[(knots > 0) & (knots < 1)]), [1.0]])
    first, last = 0, len(knots) - 1
    below, above = derivative(0.0), derivative(1.0)
    if above <= 0 or below >= 0:
        return 1.0
    while last - first > 1:
        middle = (first + last) // 2
        value = derivative(knots[middle])
        if value < 0:
            first, below = middle, value
        else:
            last, above = middle, value
    return float(knots[first] + (knots[last] - knots[first]) * below / (below - above))
