import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotError, compare
from testbed.families import family
from tests.support.small_games import (
    capped_duopoly,
    declare,
    duopoly,
    infeasible_game,
    undeclared_duopoly,
)
from tests.support.solving import snapshot

SOLVERS = ["cournot_prox", "ipopt_kkt", "ipopt_potential"]


def points(comparison):
    return [(a.start, a.solver, a.kind, a.equilibrium.sales) for a in comparison.attempts]


def test_all_three_solve_a_convex_game_and_the_model_is_unchanged(capfd):
    m = capped_duopoly()
    before = snapshot(m)
    attempts = compare(m, starts=2).attempts
    assert [(a.start, a.solver) for a in attempts] == [(k, s) for k in (0, 1) for s in SOLVERS]
    for attempt in attempts:
        assert (attempt.success, attempt.kind) == (True, "global")
        assert attempt.equilibrium.sales == pytest.approx({1: 5.5, 2: 2.5})
        # ½ (8² + 5.5² + 2.5²) − 18 · 5.5 − 15 · 2.5
        assert attempt.potential == pytest.approx(-86.25)
    assert snapshot(m) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["power", "ripple"])
def test_each_verdict_matches_brute_force(name):
    game = family(name, 8)
    attempts = compare(game.build(), starts=3).attempts
    for attempt in (a for a in attempts if a.success):
        x = list(attempt.equilibrium.sales.values())
        assert attempt.kind != "none"
        assert (attempt.kind == "global") == all(game.gains(x) <= game.thresholds(x))
        assert attempt.max_regret >= game.gains(x).max() - 1e-9
        assert attempt.potential == pytest.approx(game.potential(x))
    assert all(a.kind == "global" for a in attempts if a.solver == "cournot_prox")
    assert any(a.success and a.kind != "global" for a in attempts)


def test_a_game_without_a_potential():
    m = duopoly(lambda q: q, lambda q: 2 * q, price=lambda m, Q: 36 / Q)
    comparison = compare(m, starts=1)
    assert [a.solver for a in comparison.attempts] == SOLVERS[:2]
    assert comparison.attempts[0].equilibrium.sales == pytest.approx({1: 8, 2: 4})
    assert "no potential" in str(comparison)


def test_it_says_what_ipopt_held():
    m = undeclared_duopoly()
    m.on = pyo.Var(within=pyo.Binary)
    m.link = pyo.Constraint(expr=m.q[2] <= 10 * m.on)
    declare(m, cost={1: 2 * m.q[1] + 2 * abs(m.q[1] - 6), 2: 5 * m.q[2] + m.on})
    comparison = compare(m, starts=2)
    assert comparison.attempts[0].equilibrium.sales == pytest.approx({1: 6, 2: 4.5})
    assert "discrete values" in str(comparison)
    assert "smooth piece" in str(comparison)


def test_nobody_succeeds_on_an_infeasible_game():
    comparison = compare(infeasible_game(), starts=1)
    assert [(a.success, a.kind) for a in comparison.attempts] == [(False, "none")] * 3
    assert "ipopt_kkt" in str(comparison)


def test_a_lesser_target_is_classified_too():
    assert compare(duopoly(), starts=1, target="stationary").attempts[0].kind == "global"


@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(2),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_an_executor_changes_no_answer(pool):
    m = family("cubic", 4).build()
    with pool() as executor:
        shared = compare(m, starts=2, seed=3, executor=executor)
    assert points(shared) == points(compare(m, starts=2, seed=3))


def test_another_nlp_solver():
    pytest.importorskip("pyomo_pounce", reason="pounce is the other solver")
    comparison = compare(duopoly(), starts=1, nlp_solver="pounce")
    assert comparison.nlp_solver == "pounce"
    assert [a.kind for a in comparison.attempts] == ["global"] * 3


def test_tables_and_pickling():
    pytest.importorskip("pandas")
    comparison = pickle.loads(pickle.dumps(compare(duopoly(), starts=2)))
    table = comparison.to_frame()
    assert list(table.solver) == SOLVERS * 2
    assert {"start", "kind", "max_regret", "potential", "seconds"} <= set(table.columns)
    row = next(line for line in str(comparison).splitlines() if line.startswith("ipopt_kkt"))
    assert row.split()[1:6] == ["2", "2", "0", "0", "0"]
    html = replace(comparison, nlp_solver="<b>mine</b>")._repr_html_()
    assert "<table>" in html
    assert "&lt;b&gt;mine" in html


@pytest.mark.parametrize(
    "options", [{"starts": 0}, {"seed": -1}, {"executor": 2}, {"nlp_solver": "none"}, {"sede": 1}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(CournotError, match=next(iter(options))):
        compare(duopoly(), **options)
