"""Limits, starting points, history and the log."""

import pyomo.environ as pyo
import pytest

from testbed.families import family
from tests.support.small_games import concave_quadratic_game, duopoly, square_root_game
from tests.support.solving import levels, place, run, solve

SLOW = {"target": "stationary", "method": "fixed_step"}


def test_the_iteration_limit_loads_the_last_point():
    m = family("log", 10).build()
    results = run(m, max_iterations=3, **SLOW)
    eq = results.equilibrium
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert not pyo.check_optimal_termination(results)
    assert (eq.kind, eq.iterations) == ("none", 3)
    assert levels(m.q) == list(eq.sales.values())


@pytest.mark.parametrize("spelling", ["time_limit", "timelimit"])
def test_the_time_limit_loads_the_last_point(spelling):
    m = family("log", 10).build()
    results = run(m, step_size=1e-9, max_iterations=10**9, **SLOW, **{spelling: 0.05})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert results.equilibrium.kind == "none"
    assert levels(m.q) == list(results.equilibrium.sales.values())


def test_the_history_has_a_record_for_each_iteration():
    eq = solve(duopoly(), **SLOW)
    assert [record.iteration for record in eq.history] == list(range(1, eq.iterations + 1))
    assert eq.history[0].residual > eq.history[-1].residual
    assert eq.history[-1].potential == pytest.approx(-93)


def test_a_looser_tolerance_stops_sooner():
    loose, tight = (solve(duopoly(), tol=tol, **SLOW) for tol in (1e-3, 1e-10))
    assert loose.iterations < tight.iterations
    assert tight.sales == pytest.approx({1: 7, 2: 4}, abs=1e-8)


@pytest.mark.parametrize(("target", "kind"), [("stationary", "stationary"), ("local", "local")])
def test_a_lesser_target_starts_from_the_models_values(target, kind):
    m = square_root_game()
    place(m.q, [9, 0])
    eq = solve(m, target=target)
    assert eq.kind == kind
    assert eq.sales == pytest.approx({1: 9, 2: 0})


@pytest.mark.parametrize("start", [(4, 0), (0, 4)])
def test_a_warm_start_selects_the_equilibrium(start):
    m = concave_quadratic_game()
    place(m.q, start)
    solve(m, warmstart=True)
    assert levels(m.q) == pytest.approx(start)


def test_the_global_target_ignores_the_models_values():
    first, second = concave_quadratic_game(), concave_quadratic_game()
    place(first.q, [4, 0])
    place(second.q, [0, 4])
    assert solve(first).sales == solve(second).sales


@pytest.mark.parametrize(("n", "subsolver"), [(10, "highs"), (300, "exact")])
def test_the_log_gives_size_settings_progress_and_verdict(capfd, n, subsolver):
    solve(family("log", n).build(), tee=True)
    log = capfd.readouterr().out.lower()
    for word in (f"{n} firms", "metric", subsolver, "residual", "global"):
        assert word in log
