"""Takes an approximate solution of a scaled QP to full precision.

The method is Newton's on the augmented Lagrangian, with an exact line search. From HiGHS's answer
it is one or two sparse solves on the active set; since it converges from anywhere, it also stands
in when HiGHS fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Mask, Vector, renumber
from pyomo_cournot.clock import Clock
from pyomo_cournot.subsolvers.factor import Solver, factorise
from pyomo_cournot.subsolvers.qp import PRECISION, QP, Answer

_MOST_SOLVES = 300  # factorisations: enough to start from nothing, as when HiGHS fails
_USABLE_START = 1.0  # error; a start that is worse says nothing about the active set
_STEP_SHARE = 1e-8  # of the largest step: an error that the next prox step makes up for anyway
_MOST_NEWTON_STEPS = 50  # between updates of the multipliers; each changes the active set
_NO_MOVE = 1e-15  # of the largest step: a change in its last digits
_REGULARISATION = 1e-9  # for a variable with neither curvature nor an active bound

# The penalty's stiffness. A soft one finds the active set, and a stiff one converges fast on it.
_SOFTEST, _STIFFEST = 1e2, 1e7  # beyond the second, the systems lose too many digits
_STIFFENING = 30  # from one round to the next
_FORCING = 300  # the same past _STIFFEST, where a tiny violation moves the multipliers too little
_PROGRESS = 0.5  # of the least error: a round at full stiffness that leaves more is idle
_MOST_IDLE = 4  # such rounds in a row, after which the QP is taken to have no better answer


def refine(
    qp: QP, start: Answer | None, clock: Clock, most_solves: int = _MOST_SOLVES
) -> tuple[Answer, float]:
    """The best answer reached from `start`, and its error."""
    warm = start if start and qp.error(start) < _USABLE_START else None
    best = warm or Answer(np.zeros(len(qp.gradient)), np.zeros(len(qp.row_low)))
    best = best._replace(d=np.clip(best.d, qp.low, qp.high))
    least = qp.error(best)
    if _is_accurate(qp, best.d, least):
        return _snapped(qp, best), least

    lagrangian = _AugmentedLagrangian(qp, best, warm is not None, most_solves, clock)
    stiffness = float(np.clip(_SOFTEST / least, _SOFTEST, _STIFFEST)) if warm else _SOFTEST
    idle = 0
    while idle < _MOST_IDLE and not lagrangian.exhausted and lagrangian.minimise(stiffness):
        found = lagrangian.update_multipliers(stiffness)
        error = qp.error(found)
        idle = idle + 1 if error > _PROGRESS * least and stiffness >= _STIFFEST else 0
        if error < least:
            best, least = found, error
        if _is_accurate(qp, lagrangian.d, least):
            break
        if idle:
            stiffness *= _FORCING
        elif stiffness < _STIFFEST:
            stiffness = min(_STIFFENING * stiffness, _STIFFEST)
    return _snapped(qp, best), least


def _is_accurate(qp: QP, d: Vector, error: float) -> bool:
    return bool(error <= max(PRECISION * qp.magnitude, _STEP_SHARE * np.abs(d).max()))


class _AugmentedLagrangian:
    """The iterate d and its multipliers y. The bounds are treated as rows, before the QP's own."""

    def __init__(self, qp: QP, start: Answer, warm: bool, most_solves: int, clock: Clock) -> None:
        self._qp, self._solves_left, self._clock = qp, most_solves, clock
        size = len(qp.gradient)
        self._rows = Entries.join([Entries.diagonal(np.ones(size)), qp.matrix.moved(size)])
        self._low = np.concatenate([qp.low, qp.row_low])
        self._high = np.concatenate([qp.high, qp.row_high])
        self.d = start.d
        self._y = np.concatenate(
            [_bound_multipliers(qp, start) if warm else np.zeros(size), start.y]
        )
        self._factored: tuple[float, bytes] | None = None

    @property
    def exhausted(self) -> bool:
        """Whether the factorisations or the time have run out."""
        return self._solves_left <= 0 or self._clock.expired

    def minimise(self, stiffness: float) -> bool:
        """Move d to the minimum for the present multipliers. False if a system is singular."""
        qp, size = self._qp, len(self.d)
        goal = PRECISION * qp.magnitude
        for _ in range(_MOST_NEWTON_STEPS):
            shifted = self._shifted(stiffness)
            force = stiffness * self._excess(shifted)
            smooth = qp.gradient + qp.hessian.dot(self.d, size)
            gradient = smooth + self._rows.transposed().dot(force, size)
            if np.abs(gradient).max() <= goal or self.exhausted:
                break
            active = (shifted <= self._low) | (shifted >= self._high)
            step = self._solver(active, stiffness)(-gradient)
            if not np.isfinite(step).all():
                return False
            length = self._line_search(step, smooth, shifted, stiffness)
            self.d = self.d + length * step
            if length * np.abs(step).max() <= _NO_MOVE * np.abs(self.d).max():
                break
        return True

    def update_multipliers(self, stiffness: float) -> Answer:
        """Take the penalty's forces as the multipliers, and return the answer that they give."""
        self._y = stiffness * self._excess(self._shifted(stiffness))
        of_bounds, of_rows = self._y[: len(self.d)], self._y[len(self.d) :]
        d = np.where(of_bounds > 0, self._qp.high, np.where(of_bounds < 0, self._qp.low, self.d))
        return Answer(d, of_rows)

    def _shifted(self, stiffness: float) -> Vector:
        """The rows' values, shifted by their multipliers. The penalty is on these."""
        return self._rows.dot(self.d, len(self._y)) + self._y / stiffness

    def _excess(self, values: Vector) -> Vector:
        return values - np.clip(values, self._low, self._high)

    def _solver(self, active: Mask, stiffness: float) -> Solver:
        if self._factored != (stiffness, active.tobytes()):
            self._factored = stiffness, active.tobytes()
            self._solve = _newton(self._qp, active, stiffness)
            self._solves_left -= 1
        return self._solve

    def _line_search(
        self, step: Vector, smooth: Vector, shifted: Vector, stiffness: float
    ) -> float:
        """The length at which the derivative along a step vanishes, and at most 1."""
        slope, bend = float(smooth @ step), float(step @ self._qp.hessian.dot(step, len(step)))
        move = self._rows.dot(step, len(shifted))

        def derivative(length: float) -> float:
            of_penalty = stiffness * float(self._excess(shifted + length * move) @ move)
            return slope + length * bend + of_penalty

        knots = np.concatenate([(self._low - shifted) / move, (self._high - shifted) / move])
        return _root(derivative, np.sort(knots[(knots > 0) & (knots < 1)]))


def _bound_multipliers(qp: QP, answer: Answer) -> Vector:
    """The reduced gradient's push on the variables that it would take past a bound."""
    push = -qp.reduced_gradient(answer)
    return np.where((answer.d + push > qp.high) | (answer.d + push < qp.low), push, 0.0)


def _snapped(qp: QP, answer: Answer) -> Answer:
    """The answer with the variables that a bound holds exactly on it."""
    d = np.clip(answer.d, qp.low, qp.high)
    d = np.where(d - qp.low <= PRECISION, qp.low, np.where(qp.high - d <= PRECISION, qp.high, d))
    return answer._replace(d=d)


def _newton(qp: QP, active: Mask, stiffness: float) -> Solver:
    """A solver for the augmented Lagrangian's Hessian, in its sparse saddle-point form."""
    size = len(qp.gradient)
    at_bound, binding = active[:size], active[size:]
    row, col, value = qp.matrix.where(binding[qp.matrix.row])
    rows, count = Entries(size + renumber(binding)[row], col, value), int(binding.sum())
    diagonal = np.append(stiffness * at_bound + _REGULARISATION, np.full(count, -1 / stiffness))
    matrix = Entries.join([qp.hessian, rows, rows.transposed(), Entries.diagonal(diagonal)])
    solve = factorise(matrix, size + count, size)

    def step(b: Vector) -> Vector:
        b = np.concatenate([b, np.zeros(count)])
        x = solve(b)
        return (x + solve(b - matrix.dot(x, size + count)))[:size]

    return step


def _root(rising: Callable[[float], float], knots: Vector) -> float:
    """The root in (0, 1) of a function that is linear between these knots; 1 if it has none."""
    knots = np.concatenate([[0.0], knots, [1.0]])
    first, last = 0, len(knots) - 1
    below, above = rising(0.0), rising(1.0)
    if above <= 0 or below >= 0:
        return 1.0
    while last - first > 1:
        middle = (first + last) // 2
        value = rising(knots[middle])
        if value < 0:
            first, below = middle, value
        else:
            last, above = middle, value
    return float(knots[first] + (knots[last] - knots[first]) * below / (below - above))
