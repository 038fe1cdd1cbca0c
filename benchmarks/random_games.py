"""Seeded random games that mix every feature, each checked against brute force."""

from collections.abc import Callable

import pyomo.environ as pyo

from benchmarks.runner import main
from testbed import brute_force, random_games
from testbed.trial import Trial, ending_of, quiet


def play(seed: int, time_limit: float, say: Callable[..., None] = quiet) -> Trial:
    spec = random_games.draw(seed)
    say(spec)
    model = random_games.build(spec)
    results = pyo.SolverFactory("cournot_prox").solve(model, time_limit=time_limit)
    say(results.equilibrium or results.solver.message)
    ending = ending_of(results)
    settled = ending.startswith(("optimal", "infeasible"))
    return Trial(ending, list(brute_force.faults(spec, results)), settled)


if __name__ == "__main__":
    main(__doc__, play, games=10_000, time_limit=2)
