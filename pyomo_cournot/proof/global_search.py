"""The global best response of one part that has several variables and is not convex."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.scale import violations
from pyomo_cournot.proof import boxes
from pyomo_cournot.proof.scip_bound import gain_bound
from pyomo_cournot.splitting.descent import descend
from pyomo_cournot.splitting.driver import Run, Stop


def gains(program: Game, x: Vector, candidate: Vector) -> Vector:
    """By part, the gain from x to the candidate; minus infinity where that is infeasible."""
    z = program.expand(candidate)
    gain = program.cost.value(program.expand(x)) - program.cost.value(z)
    gain[program.row_owner[violations(program, z) > 1e-10]] = -np.inf
    return np.where(gain == gain, gain, -np.inf)


class _Incumbent:
    """The best point found. A search's points are good to about 1e-5, so the loop polishes them."""

    def __init__(self, program: Game, x: Vector, run: Run) -> None:
        self.program, self.x, self.run = program, x, run
        self.now = float(program.cost.value(program.expand(x))[0])
        self.gain, self.best = 0.0, x

    def polish(self, start: Vector) -> tuple[float, Vector]:
        program = self.program
        start = program.nearest(start)
        descent = descend(program, start, self.run.inner(1e-11), reach=1e-6)
        gain, point = max(
            ((gains(program, self.x, p)[0], p) for p in (descent.x, start)),
            key=lambda pair: pair[0],
        )
        if gain > self.gain:
            self.gain, self.best = np.inf if descent.stop is Stop.DIVERGED else float(gain), point
        return self.now - gain, descent.duals


def best_response(
    program: Game, x: Vector, allowance: float, run: Run, deadline: float, hasty: bool
) -> tuple[float, float, Vector]:
    """A bound on the part's gain from x, the gain found, and the point that has it."""
    found, bound = _Incumbent(program, x, run), np.inf
    if boxes.suits(program):
        bound = found.now - boxes.lower_bound(program, x, allowance / 10, found.polish, deadline)
    if (
        found.gain == np.inf
        or bound <= found.gain + allowance / 4
        or (hasty and found.gain > allowance)
    ):
        return max(bound, found.gain), found.gain, found.best

    def polish(point: Vector) -> float:
        found.polish(point)
        return found.gain

    proved = gain_bound(program, x, allowance, polish, deadline, hasty)
    if proved.doubt:
        run.doubts.add(proved.doubt)
    return min(bound, proved.bound), found.gain, found.best
