"""Where options may be given, and which are refused."""

import math

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotError, verify
from tests.support.small_games import duopoly, square_root_game
from tests.support.solving import levels, place, run


def kind(solver, **keywords):
    return solver.solve(duopoly(), **keywords).equilibrium.kind


def test_an_option_is_accepted_in_every_place():
    wanted = {"target": "stationary"}
    assert kind(pyo.SolverFactory("cournot_prox"), **wanted) == "stationary"
    assert kind(pyo.SolverFactory("cournot_prox"), options=wanted) == "stationary"
    assert kind(pyo.SolverFactory("cournot_prox", **wanted)) == "stationary"
    assert kind(pyo.SolverFactory("cournot_prox", options=wanted)) == "stationary"
    by_key, by_attribute = pyo.SolverFactory("cournot_prox"), pyo.SolverFactory("cournot_prox")
    by_key.options["target"] = by_attribute.options.target = "stationary"
    assert kind(by_key) == kind(by_attribute) == "stationary"


def test_keywords_of_one_solve_win_and_do_not_carry_over():
    solver = pyo.SolverFactory("cournot_prox", target="stationary")
    assert kind(solver, target="global") == "global"
    assert kind(solver) == "stationary"
    assert kind(solver, options={"target": "global"}) == "global"
    assert kind(solver) == "stationary"
    assert kind(pyo.SolverFactory("cournot_prox")) == "global"


def test_a_misspelt_option_gets_the_nearest_name():
    with pytest.raises(CournotError, match="max_iterations"):
        run(duopoly(), max_iteration=5)
    with pytest.raises(CournotError, match="regret_tol"):
        run(duopoly(), options={"regret_toll": 1e-5})
    with pytest.raises(CournotError, match="subsolver"):
        kind(pyo.SolverFactory("cournot_prox", subsolvr="highs"))
    solver = pyo.SolverFactory("cournot_prox")
    with pytest.raises(CournotError, match="method"):
        solver.options["metod"] = "metric"
        kind(solver)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("target", "best"),
        ("method", "newton"),
        ("subsolver", "gurobi"),
        ("stop", "never"),
        ("step_size", 0),
        ("tol", -1e-8),
        ("tol", math.nan),
        ("tol", "tight"),
        ("regret_tol", -1),
        ("max_iterations", -1),
        ("max_iterations", 2.5),
        ("time_limit", -1),
        ("warmstart", "perhaps"),
    ],
)
def test_a_value_out_of_range_is_refused_by_name(name, value):
    with pytest.raises(CournotError, match=name):
        run(duopoly(), **{name: value})


def test_a_missing_nlp_solver_is_refused_before_the_model_changes():
    m = duopoly()
    with pytest.raises(CournotError, match="no_such_solver"):
        run(m, cross_check=True, nlp_solver="no_such_solver")
    assert levels(m.q) == [None, None]


def test_regret_tol_sets_the_threshold():
    m = square_root_game()
    place(m.q, [9, 0])  # firm 2 would gain 5.08, and the only seller's revenue is 99
    assert verify(m, regret_tol=0.05).kind == "local"
    eq = verify(m, regret_tol=0.1)
    assert eq.kind == "global"
    assert eq.regret_threshold == pytest.approx({1: 9.9, 2: 9.9})


@pytest.mark.parametrize("keywords", [{"radius": -1}, {"regret_toll": 1e-3}])
def test_verify_checks_its_options(keywords):
    m = duopoly()
    place(m.q, [7, 4])
    with pytest.raises(CournotError, match=next(iter(keywords))):
        verify(m, **keywords)
