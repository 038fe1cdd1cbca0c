"""SCIP as the global solver of one part, and as the finder of a feasible point."""

from __future__ import annotations

import threading
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.game.game import Game

if TYPE_CHECKING:
    from pyomo_cournot.subsolvers.scip_model import Translation

MOST_NODES = 200_000  # in one search
MOST_TERMS = 5000  # nonlinear ones in a part; SCIP would not finish its first node on more
_MOST_MEGABYTES = 2000
_SETTINGS = {
    "numerics/feastol": 1e-7,  # below this the LP solver prints warnings that cannot be hidden
    "limits/memory": _MOST_MEGABYTES,
    "nlp/disable": True,  # its heuristics' points lean on the tolerances, and loosen the bound
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
    "separating/aggregation/freq": -1,
    "heuristics/mpec/freq": -1,
}


class Search(NamedTuple):
    """What SCIP knows about a minimum."""

    bound: float  # it is no lower than this; infinite where there is no feasible point
    x: Vector | None
    doubt: str | None = None  # what kept SCIP from proving anything


def _translate(program: Game, money: float | None) -> Translation:
    from pyomo_cournot.subsolvers.scip_model import Translation

    translation = Translation(program, money)
    translation.model.setParams(_SETTINGS)
    translation.model.setParam(
        "misc/catchctrlc", threading.current_thread() is threading.main_thread()
    )
    return translation


def _optimise(translation: Translation, deadline: float, nodes: int) -> str:
    model = translation.model
    left = min(deadline - time.monotonic(), 1e9)
    if left <= 0:
        return "timelimit"
    model.setParams({"limits/time": model.getSolvingTime() + left, "limits/totalnodes": nodes})
    try:
        model.optimizeNogil()
    except Exception:  # PySCIPOpt raises a bare Exception for SCIP's numerical failures
        return "failed"
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    return str(model.getStatus())


def minimise(
    program: Game, now: float, tolerance: float, deadline: float, hasty: bool, careful: bool = False
) -> Search:
    """Bound a part's minimum to within `tolerance`, given its value `now` at a feasible point.

    A `hasty` search ends once it has most of what there is to gain.
    """
    if sum(len(t.row) for f in (program.cost, program.rows) for t in f.terms) > MOST_TERMS:
        return Search(-np.inf, None, f"more than {MOST_TERMS:,} nonlinear terms")
    money = tolerance * 1e5
    numbers = [program.cost.linear.value * program.scale.size[program.cost.linear.col]]
    numbers += [(t.weight * t.params).ravel() for t in program.cost.terms if t.shape.switches]
    if np.abs(np.concatenate(numbers)).max(initial=0.0) > 1e18 * money:
        return Search(-np.inf, None, "a cost that dwarfs the revenue")
    translation = _translate(program, money)
    model, doubt = translation.model, translation.writer.doubt
    most = 2000 if doubt else MOST_NODES  # then it can only look for a deviation
    model.setParam("limits/absgap", tolerance / money)
    if careful:
        model.setParams({"presolving/maxrounds": 0, "numerics/feastol": 1e-6})
    nodes = 50 if hasty else most
    while (status := _optimise(translation, deadline, nodes)) == "totalnodelimit" and nodes < most:
        gain = now - model.getPrimalbound() * money
        if gain > 1e2 * tolerance and (
            nodes > 1000 or gain > 0.5 * (now - model.getDualbound() * money)
        ):
            break
        nodes = min(4 * nodes, most)
    if status == "failed" or model.getStageName() in ("INIT", "PROBLEM"):
        return Search(-np.inf, None)
    x = translation.point(model.getBestSol(), program.size) if model.getNSols() else None
    bound = model.getDualbound()
    if status in ("unbounded", "inforunbd") or bound <= -1e19 or doubt:
        return Search(-np.inf, x, doubt)
    return Search(np.inf if status == "infeasible" else bound * money, x)


def feasible_point(game: Game, near: Vector, deadline: float) -> Search:
    """A feasible point around `near`, or the proof that there is none."""
    translation = _translate(game, None)
    translation.approach(near)
    translation.model.setParams({"limits/gap": 0.5, "limits/stallnodes": 100})
    status = _optimise(translation, deadline, MOST_NODES)
    if (
        status != "failed"
        and translation.model.getStageName() != "PROBLEM"
        and translation.model.getNSols()
    ):
        return Search(0.0, translation.point(translation.model.getBestSol(), game.size))
    return Search(np.inf if status == "infeasible" and not translation.writer.doubt else 0.0, None)
