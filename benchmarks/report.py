"""The time of `market_report` over that of the solve, by process CPU time."""

import argparse
import statistics
import time
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo

from benchmarks import contenders
from benchmarks.contenders import header, row
from pyomo_cournot import CournotBlock, market_report
from pyomo_cournot.analysis import report

SEEDS = 5


def market(firms: int, hours: int, seed: int, ramping: bool) -> Any:
    """Each firm spreads a limited amount of energy over the hours."""
    rng = np.random.default_rng(seed)
    unit_cost, energy = rng.uniform(10, 30, firms), rng.uniform(5, 60, firms)
    choke = rng.uniform(60, 120, hours)
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(firms), range(hours), bounds=(0, 3))
    m.energy = pyo.Constraint(range(firms), rule=lambda m, f: sum(m.q[f, :]) <= energy[f])
    if ramping:
        m.ramp = pyo.Constraint(
            range(firms), range(1, hours), rule=lambda m, f, t: (-1, m.q[f, t] - m.q[f, t - 1], 1)
        )
    m.game = CournotBlock(
        firms=range(firms),
        markets=range(hours),
        sales=m.q,
        price=lambda m, t, Q: choke[t] - 50 / firms * Q[t],
        cost=lambda m, f: sum(unit_cost[f] * q + 0.5 * q**2 for q in m.q[f, :]),
    )
    return m


def measure(model: Any) -> tuple[float, float, float]:
    """The solve's seconds, and over them the report's without and with the welfare search."""
    searching, optimum = 0.0, report.optimum

    def timed(*arguments: Any) -> Any:
        nonlocal searching
        began = time.process_time()
        best = optimum(*arguments)
        searching += time.process_time() - began
        return best

    began = time.process_time()
    pyo.assert_optimal_termination(pyo.SolverFactory("cournot_prox").solve(model))
    solving = time.process_time() - began
    with mock.patch.object(report, "optimum", timed):
        notes = market_report(model, time_limit=600).notes
    reporting = time.process_time() - began - solving
    assert not notes, notes
    return solving, (reporting - searching) / solving, reporting / solving


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=500)
    parser.add_argument("--markets", type=int, default=24)
    size = parser.parse_args()
    print(contenders.machine())
    measure(market(10, 4, 0, False))  # the imports are nobody's time
    columns = "seconds of the solve", "report without the welfare search", "whole report"
    header("The report's time over that of the solve", "limits", *columns)
    for name, ramping in (("energy", False), ("energy and ramping", True)):
        runs = [measure(market(size.firms, size.markets, seed, ramping)) for seed in range(SEEDS)]
        row(name, *map(statistics.median, zip(*runs, strict=True)))


if __name__ == "__main__":
    main()
