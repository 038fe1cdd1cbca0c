"""The first run of the loop, from a start that may admit no feasible point."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.global_search import PATIENCE
from pyomo_cournot.proof.infeasible import Infeasibility
from pyomo_cournot.splitting.descent import Descent, descend
from pyomo_cournot.splitting.driver import Run, Stop
from pyomo_cournot.subsolvers import scip


def first_descent(game: Game, x: Vector, run: Run) -> Descent:
    """Descend from x or, where its discrete values or its piece rule that out, from elsewhere.

    It stops as INFEASIBLE only with a proof.
    """
    found = descend(game, x, run)
    if found.stop is not Stop.INFEASIBLE:
        return found
    clock = run.clock if run.clock.limited else run.clock.within(PATIENCE)
    infeasibility = Infeasibility(game, found.x, clock)
    if infeasibility.is_plain():
        return found
    if game.integer.any():
        found = descend(
            game, np.clip(0.0, game.lb, game.ub) * game.integer + x * ~game.integer, run
        )
    if found.stop is Stop.INFEASIBLE and game.size:
        point = scip.feasible_point(game, x, clock.within(clock.left / 2))
        if point is not None:
            found = descend(game, game.nearest(point), run, reach=1e-6)
        if found.stop is Stop.INFEASIBLE and infeasibility.is_proved_by_scip(clock):
            return found
    if found.stop is Stop.INFEASIBLE:
        return found._replace(stop=Stop.TIME if run.expired else Stop.STALLED)
    return found
