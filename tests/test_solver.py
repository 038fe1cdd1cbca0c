"""The solver as a Pyomo citizen: its results, its manners, and what it leaves behind."""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults

from pyomo_cournot.clock import Clock
from pyomo_cournot.subsolvers import scip
from pyomo_cournot.translate.compile_game import compile_game
from testbed import lot_sizing
from testbed.families import family
from tests.support.small_games import capped_duopoly, declare, duopoly, undeclared_duopoly
from tests.support.solving import levels, place, run, snapshot, solve


def test_the_linear_duopoly_matches_the_closed_form():
    m = duopoly()
    results = run(m)
    eq = results.equilibrium
    assert isinstance(results, SolverResults)
    assert pyo.check_optimal_termination(results)
    assert (eq.kind, eq.variational, eq.subsolver, eq.cross_check) == (
        "global",
        True,
        "highs",
        None,
    )
    assert eq.sales == pytest.approx({1: 7, 2: 4})
    assert eq.price == pytest.approx(9)
    assert eq.profit == pytest.approx({1: 49, 2: 16})
    assert eq.potential == pytest.approx(-93)
    assert levels(m.q) == pytest.approx([7, 4])
    assert pyo.value(m.game.profit[1]) == pytest.approx(49)


def test_figures_are_keyed_by_market_even_if_there_is_one():
    m = undeclared_duopoly()
    declare(m, markets=["only"], sales=lambda m, f, t: m.q[f], price=lambda m, t, Q: 20 - Q[t])
    eq = solve(m)
    assert eq.price == pytest.approx({"only": 9})
    assert eq.sales == pytest.approx({(1, "only"): 7, (2, "only"): 4})


def test_a_stationary_target_proves_nothing():
    eq = solve(duopoly(), target="stationary")
    assert (eq.kind, eq.max_regret, eq.searches) == ("stationary", float("inf"), 0)


def test_an_equilibrium_pickles_and_loads_into_another_model():
    eq = pickle.loads(pickle.dumps(solve(capped_duopoly())))
    assert eq.values["q[1]"] == pytest.approx(5.5)
    m = capped_duopoly()
    eq.load(m)
    assert levels(m.q) == pytest.approx([5.5, 2.5])
    assert m.game.total.value == pytest.approx(8)
    assert m.dual[m.cap] == pytest.approx(4.5)


def test_the_frame_has_a_row_for_each_firm():
    assert list(solve(duopoly()).to_frame()["sales"]) == pytest.approx([7, 4])


def test_the_summary_fits_one_screen_however_many_firms_there_are():
    lines = str(solve(family("log", 1000).build())).splitlines()
    assert "global" in " ".join(lines[:3]).lower()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100


def test_loading_can_wait():
    m = capped_duopoly()
    before = snapshot(m)
    results = run(m, load_solutions=False)
    assert snapshot(m) == before
    assert not m.dual
    m.solutions.load_from(results)
    assert levels(m.q) == pytest.approx([5.5, 2.5])
    assert m.dual[m.cap] == pytest.approx(4.5)


def test_the_solver_is_a_context_manager_with_pyomos_usual_methods():
    with pyo.SolverFactory("cournot_prox") as solver:
        assert solver.available()
        assert solver.available(exception_flag=False)
        assert solver.version()[:2] >= (0, 1)
        assert pyo.check_optimal_termination(solver.solve(duopoly()))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder that is both the working and the temporary directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def test_highs_scip_and_ipopt_print_nothing_and_leave_nothing(capfd, caplog, scratch):
    m = lot_sizing.build(lot_sizing.draw(firms=2, periods=3))
    components, _ = snapshot(m)
    with caplog.at_level(logging.WARNING):
        assert solve(m, cross_check=True).searches > 0
    assert tuple(capfd.readouterr()) == ("", "")
    assert not caplog.records
    assert not list(scratch.iterdir())
    assert snapshot(m)[0] == components


def test_scips_errors_are_hidden_and_nothing_else(capfd, monkeypatch):
    import pyscipopt

    class Failing(pyscipopt.Model):
        def optimizeNogil(self):
            os.write(2, b"another thread\n")
            self.setRealParam("numerics/feastol", -1)  # SCIP prints an error, as on a failed LP

    monkeypatch.setattr(pyscipopt, "Model", Failing)
    assert scip.feasible_point(compile_game(duopoly()).game, np.zeros(2), Clock()) is None
    printed = capfd.readouterr()
    assert not printed.out and set(printed.err.splitlines()) == {"another thread"}
    with pytest.raises(ValueError):
        Failing().optimizeNogil()
    assert "ERROR" in capfd.readouterr().err


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, RuntimeError])
def test_nothing_is_lost_when_highs_is_interrupted_or_fails(trouble, monkeypatch, scratch):
    def fail(*args):
        raise trouble

    m = capped_duopoly()
    place(m.q, [1, 2])
    before = snapshot(m)
    solver = pyo.SolverFactory("cournot_prox", subsolver="highs", target="stationary")
    # An interrupt must reach the caller. A failure may come as an error or as a status.
    interrupted = trouble is KeyboardInterrupt
    outcome = pytest.raises(trouble) if interrupted else contextlib.suppress(Exception)
    results = None
    with monkeypatch.context() as patch, outcome:
        patch.setattr(highspy.Highs, "run", fail)
        results = solver.solve(m)
    assert results is None or not pyo.check_optimal_termination(results)
    assert snapshot(m) == before
    assert not list(scratch.iterdir())
    assert solver.solve(m).equilibrium.sales == pytest.approx({1: 5.5, 2: 2.5})


def test_two_solvers_in_two_threads():
    caps = [4, 5, 6, 7, 8, 9]
    with ThreadPoolExecutor(2) as executor:
        found = executor.map(lambda cap: solve(capped_duopoly(cap)).sales, caps, timeout=60)
        assert list(found) == [pytest.approx({1: (c + 3) / 2, 2: (c - 3) / 2}) for c in caps]


def test_importing_the_package_loads_no_heavy_library():
    program = (
        "import sys, pyomo.environ; before = set(sys.modules); import pyomo_cournot; "
        "print(*{'casadi', 'pyscipopt', 'pandas', 'matplotlib'} & (set(sys.modules) - before))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
