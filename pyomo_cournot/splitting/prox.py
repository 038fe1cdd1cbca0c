"""The prox step: the QP at a point, handed to the subsolver and checked."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector
from pyomo_cournot.clock import Clock
from pyomo_cournot.errors import CournotError
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.point import Point
from pyomo_cournot.subsolvers.exact import obstacle, solve_exactly
from pyomo_cournot.subsolvers.highs import ACTIVE_SET_LIMIT, solve_arrays
from pyomo_cournot.subsolvers.interior import applies, solve_interior
from pyomo_cournot.subsolvers.pyomo_qp import PyomoQP
from pyomo_cournot.subsolvers.qp import QP, Answer, with_links
from pyomo_cournot.subsolvers.refine import refine

EXACT_ABOVE = 200  # variables
_LARGEST = 1e12  # HiGHS refuses larger numbers in a scaled QP
_USABLE = 1e-7  # error of a scaled QP's answer


class NoStepError(Exception):
    """The prox QP has no solution that can be found."""


class Prox:
    """Solves the prox QPs of one game, piece after piece.

    `subsolver` is the user's option, or "inner" for the small problems that are solved on the way.
    """

    def __init__(self, subsolver: str, clock: Clock) -> None:
        self.wanted, self.clock = subsolver, clock
        self.name = "highs"  # of whoever solved the QPs; HiGHS if it had any part
        self._asked = self._exact = False
        self._highs: Callable[[QP, float], Answer | None] = solve_arrays
        self._shape: tuple[int, int] | None = None

    def prepare(self, game: Game) -> None:
        """Choose the subsolver for this smooth piece of the game."""
        trouble = obstacle(game)
        if self.wanted == "exact" and trouble:
            raise CournotError(
                f"subsolver='exact' cannot solve a game with {trouble}. Use 'auto' or 'highs'."
            )
        large = self.wanted == "auto" and game.size > EXACT_ABOVE
        self._exact = not trouble and (large or self.wanted in ("exact", "inner"))
        if self._exact and not self._asked:
            self.name = "exact"
        if not self._exact and self._shape != (game.width, len(game.rows)):
            self._shape = game.width, len(game.rows)
            self._last: Vector | None = None
            self._rescale(game, game.scale.size)
            if self.wanted != "inner" and game.width <= ACTIVE_SET_LIMIT:
                self._highs = PyomoQP()

    def _rescale(self, game: Game, size: Vector) -> None:
        """Choose units in which a curvature of ordinary size is 1."""
        self._size = size
        self._rows: Vector | None = None
        self._money = float(np.exp(np.log(size * game.scale.level).mean()))
        self._unit = np.sqrt(size / game.scale.level * self._money)

    def __call__(
        self, point: Point, hessian: Entries, bend: Vector | float = 0.0
    ) -> tuple[Vector, Vector]:
        """The step in the coordinates that minimises the model, and the constraints' multipliers.

        `bend` is added to the linearised constraints.
        """
        game = point.game
        curved = ~linear_rows(game) & (point.excess > 0)
        attempts = [(point.trapped, 0.0)]
        if point.trapped.any():
            attempts.append((point.trapped & False, 0.0))
        if curved.any():  # far from the feasible set, linearised constraints can contradict
            attempts += [(point.trapped & False, share) for share in (0.5, 0.9, 0.99)]
        for held, share in attempts:
            slack = share * np.where(curved, point.excess, 0.0)
            answer = self._solve(
                point, _programme(point, hessian, held, point.values + bend, slack)
            )
            if answer is not None:
                return answer.d, answer.y[len(game.links) :]
        raise NoStepError

    def _solve(self, point: Point, qp: QP) -> Answer | None:
        if not np.isfinite(qp.gradient).all():
            return None
        if self._exact:
            return solve_exactly(point.game, qp)
        if not ((qp.row_low < np.inf) & (qp.row_high > -np.inf)).all() or (qp.low > qp.high).any():
            return None
        if (np.abs(point.z) > 1e2 * self._size).any():
            self._rescale(point.game, np.maximum(self._size, np.abs(point.z)))
        scaled, self._rows = qp.scaled(self._unit, self._money, self._rows)
        tolerance = _USABLE * scaled.magnitude
        error = np.inf
        if self.wanted != "highs" and point.game.width > ACTIVE_SET_LIMIT and applies(scaled):
            guess: Answer | None = solve_interior(scaled, self._last, self.clock)
            answer, error = refine(scaled, guess, self.clock, most_solves=10)
            self.name = self.name if self._asked else "interior"
        if not error <= tolerance:
            numbers = np.concatenate([scaled.gradient, scaled.hessian.value, scaled.matrix.value])
            guess, self.name, self._asked = None, "highs", True
            if np.abs(numbers).max() < _LARGEST:
                guess = self._highs(scaled, self.clock.left)
            answer, error = refine(scaled, guess, self.clock)
        if not error <= tolerance:
            return None
        self._last = answer.y
        d = np.where(answer.d == scaled.low, qp.low, answer.d * self._unit)
        d = np.where(answer.d == scaled.high, qp.high, d)
        return Answer(d, answer.y * self._money / self._rows)


def _programme(point: Point, hessian: Entries, held: Vector, values: Vector, slack: Vector) -> QP:
    game = point.game
    free = np.full(len(game.links), np.inf)
    low = np.concatenate([game.lb - point.x, -free])
    high = np.concatenate([game.ub - point.x, free])
    gradient = point.gradient
    if held.any():
        low[held] = high[held] = 0.0
        # The variables of a held sum are at their own bounds, and stay there.
        w = game.links.linear
        within = w.col[held[game.size + w.row]]
        low[within] = high[within] = 0.0
        gradient = np.where(held, 0.0, gradient)
    rows = game.row_low - values - slack, game.row_high - values + slack
    matrix, row_low, row_high = with_links(game, point.jacobian, *rows)
    return QP(gradient, hessian, matrix, row_low, row_high, low, high)
