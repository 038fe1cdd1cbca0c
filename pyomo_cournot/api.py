"""`verify` and `equilibria`: the certificate and the search, on a user's model."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor
from typing import Any

from pyomo_cournot.clock import Clock
from pyomo_cournot.options import VERIFY_TOL, multistart, parse, positive
from pyomo_cournot.results.equilibrium import Equilibrium
from pyomo_cournot.search.multistart import multistart_search
from pyomo_cournot.search.verdict import Ending, judge
from pyomo_cournot.splitting.driver import Run
from pyomo_cournot.translate.audit.withdrawal import audit, standing
from pyomo_cournot.translate.compile_game import compile_game
from pyomo_cournot.translate.label_results import equilibrium

_TOLERANCES = ("tol", "regret_tol", "time_limit")


def verify(model: Any, radius: float | None = None, **options: Any) -> Equilibrium:
    """Classify the values now in the model, whichever solver put them there.

    With a `radius`, `regret` covers only moves of at most that much in each variable, and `kind`
    is at most "local". The options are `tol` (1e-6 here), `regret_tol` and `time_limit`.
    """
    chosen = parse({"tol": VERIFY_TOL}, options, allowed=_TOLERANCES)
    reach = None if radius is None else positive("radius", radius, finite=False)
    run = Run(chosen)
    compiled = compile_game(model)
    outcome = judge(compiled.game, compiled.point(), chosen, reach, run)
    return equilibrium(compiled, audit(compiled, outcome, chosen))


def equilibria(
    model: Any,
    starts: int = 50,
    seed: int | None = 0,
    executor: Executor | None = None,
    **options: Any,
) -> list[Equilibrium]:
    """The distinct Nash equilibria found from `starts` random points. There may be others.

    Each is proved "global". Points that differ only in how a firm divides its output among tied
    plants count as one. The options are `tol`, `regret_tol` and `time_limit`.
    """
    chosen = parse(options, allowed=_TOLERANCES)
    starts, seed, executor = multistart(starts, seed, executor)
    clock, compiled = Clock(chosen.time_limit), compile_game(model)
    found = standing(
        compiled, multistart_search(compiled.game, chosen, starts, seed, executor), chosen
    )
    if clock.expired:
        warnings.warn("the time limit cut the search for equilibria short.", stacklevel=2)
    if found and found[0].ending is not Ending.REACHED:
        warnings.warn(f"the game has no equilibrium: {found[0].ending.value}.", stacklevel=2)
        return []
    return [equilibrium(compiled, outcome) for outcome in found]
