"""Questions about a game's bounds and linear constraints alone, answered by HiGHS."""

from __future__ import annotations

import highspy
import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.highs import load
from pyomo_cournot.subsolvers.qp import QP, with_links


class LinearSet:
    """The points that satisfy the bounds and the linear constraints, integrality aside."""

    def __init__(self, game: Game) -> None:
        self.game = game

    def _optimum(
        self, gradient: Vector, low: Vector, high: Vector, seconds: float
    ) -> tuple[bool, Vector | None]:
        """Whether the set may have a point, and the best one if there is a best."""
        game = self.game.with_rows(linear_rows(self.game))
        size = game.scale.size
        matrix, row_low, row_high = with_links(
            game,
            game.rows.linear,
            game.row_low - game.rows.constant,
            game.row_high - game.rows.constant,
        )
        row_low[: len(game.links)] = row_high[: len(game.links)] = -game.links.constant
        problem = QP(gradient, Entries.diagonal(np.zeros(0)), matrix, row_low, row_high, low, high)
        highs = load(problem.scaled(size, 1.0)[0], seconds)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return True, np.array(highs.getSolution().col_value) * size
        return status != highspy.HighsModelStatus.kInfeasible, None

    def _box(self) -> tuple[Vector, Vector]:
        free = np.full(len(self.game.links), np.inf)
        return np.concatenate([self.game.lb, -free]), np.concatenate([self.game.ub, free])

    def is_empty(self, seconds: float = np.inf) -> bool:
        """Whether HiGHS proves that there is no such point."""
        return not self._optimum(np.zeros(self.game.width), *self._box(), seconds)[0]

    def point_with(self, coordinates: Indices, at: Vector) -> Vector | None:
        """A point of the set, as x, at which these coordinates have these values."""
        game, (low, high) = self.game, self._box()
        low[coordinates] = high[coordinates] = at
        z = np.clip(0.0, low, high)
        if len(game.rows) or (coordinates >= game.size).any():
            z = self._optimum(np.zeros(game.width), low, high, np.inf)[1]
        return None if z is None else np.clip(z, low, high)[: game.size]

    def ranges(self, coordinates: Indices) -> tuple[Vector, Vector]:
        """The least and the greatest value of these coordinates on the set."""
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(coordinates), 1)
        for side, sign in enumerate((1.0, -1.0)):
            for k, coordinate in enumerate(coordinates):
                gradient = np.zeros(self.game.width)
                gradient[coordinate] = sign / self.game.scale.size[coordinate]
                z = self._optimum(gradient, *self._box(), np.inf)[1]
                if z is not None:
                    ends[side, k] = z[coordinate]
        return ends[0], ends[1]
