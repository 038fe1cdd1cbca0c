"""Where options may be given, and which are refused."""

import math
import re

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


@pytest.mark.parametrize(
    "text",
    [
        'target="stationary"',
        "tol='1e-6'  target='stationary' time_limit=None",
        '"tol=1e-6 target=stationary"',
    ],
)
def test_an_option_string_may_quote(text):
    assert kind(pyo.SolverFactory("cournot_prox"), options_string=text) == "stationary"
    assert kind(pyo.SolverFactory("cournot_prox", options=text)) == "stationary"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"nlp_solver=C:\no\#1", r"C:\\no\\#1"),
        (r'nlp_solver="C:\no such\solver"', r"C:\\no such\\solver"),
        ('target="local', "close them"),
        ("target local", "name=value"),
    ],
)
def test_an_option_string_is_refused_in_its_own_words(text, words):
    with pytest.raises(CournotError, match=re.escape(words)):
        run(duopoly(), options_string=text)


def test_pyomos_standard_keywords_are_taken_in_every_place(tmp_path):
    standard = {"executable": None, "logfile": None, "solnfile": tmp_path / "x", "keepfiles": True}
    assert kind(pyo.SolverFactory("cournot_prox", **standard)) == "global"
    assert kind(pyo.SolverFactory("cournot_prox"), **standard) == "global"
    assert not list(tmp_path.iterdir())
    with pytest.raises(CournotError, match="nlp_solver"):
        kind(pyo.SolverFactory("cournot_prox", executable="ipopt"))
    with pytest.raises(CournotError, match="slack"):
        run(duopoly(), suffixes=["rc", "slack"])


@pytest.mark.parametrize("tee", [False, True])
def test_the_logfile_gets_the_log_with_or_without_tee(tee, tmp_path, capfd):
    path = tmp_path / "a lög.txt"
    path.write_text("an earlier solve")
    run(duopoly(), tee=tee, options_string=f"logfile='{path}'")
    text = path.read_text(encoding="utf-8")
    assert text.startswith("pyomo-cournot") and "iteration" in text and "Kind: global" in text
    assert capfd.readouterr() == (text * tee, "")


@pytest.mark.parametrize("path", ["missing/solve.log", ".", "", "a\0b", 1, True])
def test_a_bad_logfile_is_refused_before_the_model_is_read(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CournotError, match="logfile"):
        run(pyo.ConcreteModel(), logfile=path)
