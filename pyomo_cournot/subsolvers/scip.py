"""SCIP as the global solver of one part, and as the finder of a feasible point."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.algebra.intervals import Interval
from pyomo_cournot.clock import Clock
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.scip_errors import errors_hidden
from pyomo_cournot.subsolvers.scip_ranges import Ranges

if TYPE_CHECKING:
    from pyomo_cournot.subsolvers.scip_model import Translation

MOST_NODES = 200_000  # in one search
MOST_TERMS = 5000  # nonlinear ones in a part; SCIP would not finish its first node on more
_NODES_IN_DOUBT = 2000  # in a search that can only look for a point
_MOST_MEGABYTES = 2000
_SETTINGS = {
    "numerics/feastol": 1e-7,  # below this the LP solver prints warnings that cannot be hidden
    "lp/presolving": False,  # undoing it can break a row, which the LP solver then prints
    "limits/memory": _MOST_MEGABYTES,
    "nlp/disable": True,  # its heuristics' points lean on the tolerances, and loosen the bound
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
    "separating/aggregation/freq": -1,
    "heuristics/mpec/freq": -1,
}
_CAREFUL = {"presolving/maxrounds": 0, "numerics/feastol": 1e-6}  # after a numerical failure
_ANY_POINT = {"limits/gap": 0.5, "limits/stallnodes": 100}  # near enough to the one asked for
_LONGEST = 1e9  # seconds, which SCIP takes for no limit
_NO_BOUND = -1e19  # a dual bound at SCIP's infinity
_OWN_ERROR = 0.25  # of the tolerance, by which the bound is lowered
_FIRST_LOOK, _LONG_LOOK, _LOOK_GROWTH = 50, 1000, 4  # nodes after which a hasty search takes stock
_CLEAR_GAIN = 100  # tolerances: a deviation that is worth stopping for


class Search(NamedTuple):
    """What SCIP knows about a minimum."""

    bound: float  # it is no lower than this; infinite where there is no feasible point
    x: Vector | None
    doubt: str | None = None  # what kept SCIP from proving anything, or may have loosened the bound


def too_large(program: Game) -> str | None:
    """Why the program is beyond SCIP, if it is."""
    terms = sum(len(t.row) for f in (program.cost, program.rows) for t in f.terms)
    return f"more than {MOST_TERMS:,} nonlinear terms" if terms > MOST_TERMS else None


def _translate(program: Game, ranges: Ranges) -> Translation:
    from pyomo_cournot.subsolvers.scip_model import Translation
    from pyomo_cournot.subsolvers.scip_rows import UNITS

    translation = Translation(program, ranges)
    translation.model.setParams({**_SETTINGS, "numerics/epsilon": UNITS * ranges.epsilon})
    translation.model.setParam(
        "misc/catchctrlc", threading.current_thread() is threading.main_thread()
    )
    curved = [t.index for f in (program.cost, program.rows) for t in f.terms]
    if not all(np.isfinite(ranges.high[index] - ranges.low[index]).all() for index in curved):
        translation.rows.doubt = "an unbounded variable in a nonlinear term"
    return translation


def _optimise(translation: Translation, clock: Clock, nodes: int) -> str:
    model = translation.model
    left = min(clock.left, _LONGEST)
    if left <= 0:
        return "timelimit"
    model.setParams({"limits/time": model.getSolvingTime() + left, "limits/totalnodes": nodes})
    try:
        with errors_hidden():
            model.optimizeNogil()
    except Exception:  # PySCIPOpt raises a bare Exception for SCIP's numerical failures
        return "failed"
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    return str(model.getStatus())


def minimise(
    program: Game,
    now: float,
    tolerance: float,
    clock: Clock,
    hasty: bool,
    careful: bool = False,
    ranges: Ranges | None = None,
    enough: float = np.inf,
) -> Search:
    """Bound a part's minimum to within `tolerance`, given its value `now` at a feasible point.

    The bound is lowered by a quarter of the tolerance, for SCIP's own. A `hasty` search ends once
    it has most of what there is to gain. Without `ranges` it only looks for the best point. A
    bound of `enough` ends any search.
    """
    if doubt := too_large(program):
        return Search(-np.inf, None, doubt)
    ranges = ranges or Ranges.of(program, implied_box(program), guessed=True)
    translation, slack = _translate(program, ranges), _OWN_ERROR * tolerance
    if not translation.minimise_cost(slack):
        return Search(-np.inf, None, "a cost that dwarfs the revenue")
    model, doubt, money = translation.model, translation.rows.doubt, translation.money
    now -= translation.offset
    most = _NODES_IN_DOUBT if doubt or ranges.guessed else MOST_NODES
    model.setParam("limits/absgap", tolerance / money)
    if abs(enough := (enough - translation.offset) / money) < -_NO_BOUND:
        model.setParam("limits/dual", enough)
    if careful:
        model.setParams(_CAREFUL)
    nodes = _FIRST_LOOK if hasty else most
    while (status := _optimise(translation, clock, nodes)) == "totalnodelimit" and nodes < most:
        gain = now - model.getPrimalbound() * money
        most_of_it = gain > (now - model.getDualbound() * money) / 2
        if gain > _CLEAR_GAIN * tolerance and (most_of_it or nodes > _LONG_LOOK):
            break
        nodes = min(_LOOK_GROWTH * nodes, most)
    if status == "failed" or model.getStageName() in ("INIT", "PROBLEM"):
        return Search(-np.inf, None, doubt)
    x, bound = translation.point(), model.getDualbound()
    if status in ("unbounded", "inforunbd") or bound <= _NO_BOUND or doubt or ranges.guessed:
        return Search(-np.inf, x, doubt)
    bound = np.inf if status == "infeasible" else bound * money + translation.offset - slack
    loose = translation.rows.relaxed or translation.offset == -np.inf
    return Search(bound, x, "summands of very different sizes" if loose else None)


def feasible_point(game: Game, near: Vector, clock: Clock) -> Vector | None:
    """A feasible point around `near`, if SCIP finds one."""
    translation = _translate(game, Ranges.of(game, implied_box(game), guessed=True))
    translation.approach(near)
    translation.model.setParams(_ANY_POINT)
    status = _optimise(translation, clock, MOST_NODES)
    if status == "failed" or translation.model.getStageName() == "PROBLEM":
        return None
    return translation.point()


def rules_out(game: Game, box: Interval, clock: Clock) -> bool:
    """Whether SCIP proves, beyond any doubt of ours, that no point of the box is feasible."""
    used = game.in_variables(game.rows.incidence()).col
    if too_large(game) or np.isinf(box[1] - box[0])[used].any():
        return False
    translation = _translate(game, Ranges.of(game, box))
    translation.model.setParam("limits/solutions", 1)
    if translation.rows.doubt:
        return False
    return _optimise(translation, clock, MOST_NODES) == "infeasible"
