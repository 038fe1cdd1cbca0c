"""A bound on one part's gain from SCIP's dual bound."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.dominance import bounded
from pyomo_cournot.subsolvers import scip


class ScipBound(NamedTuple):
    """What SCIP proves about a part's gain."""

    bound: float  # infinite where nothing is proved
    doubt: str | None  # what kept SCIP from proving anything


def resolution(program: Game) -> float:
    """The least gain that SCIP can rule out in this part; 0 if that cannot be stated."""
    return 0.0


def gain_bound(
    program: Game,
    x: Vector,
    allowance: float,
    polish: Callable[[Vector], float],
    deadline: float,
    hasty: bool,
) -> ScipBound:
    """Bound the gain from x. `polish` improves a point, and gives the best gain known so far."""
    now = float(program.cost.value(program.expand(x))[0])
    for careful in (False, True):
        if time.monotonic() >= deadline:
            break
        search = scip.minimise(bounded(program), now, allowance / 5, deadline, hasty, careful)
        if search.x is None and not search.doubt:
            continue
        gain = polish(x if search.x is None else search.x)
        if search.doubt:
            return ScipBound(np.inf, search.doubt)
        proved = now - search.bound + allowance / 20
        # A bound that a known point beats is SCIP's numerical failure, not a proof.
        if proved >= gain - allowance / 2:
            return ScipBound(proved, None)
    return ScipBound(np.inf, None)
