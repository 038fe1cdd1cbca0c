import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.appsi.cmodel import cmodel_available
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

from pyomo_cournot import CournotError, compare, cross_check
from pyomo_cournot.kkt.ipopt import Executable, find_nlp_solver
from tests.support.small_games import duopoly
from tests.support.solving import place

posix = pytest.mark.skipif(os.name != "posix", reason="needs shell scripts and interval timers")


@pytest.fixture(params=["casadi", "executable", "object"])
def solver(request):
    if request.param == "casadi":
        return find_nlp_solver("casadi")
    pytest.importorskip("pyomo_pounce", reason="pounce stands in for an ipopt executable")
    pounce = pyo.SolverFactory("pounce")
    return find_nlp_solver(pounce if request.param == "object" else pounce.executable())


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def circle(radius=1):
    """The largest x + y on a disc, at x = y = radius / √2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0)
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= radius**2)
    m.aim = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    return m


def rosenbrock(n=1500):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=-1.2)
    terms = (100 * (m.x[k + 1] - m.x[k] ** 2) ** 2 + (1 - m.x[k]) ** 2 for k in range(n - 1))
    m.aim = pyo.Objective(expr=sum(terms))
    return m


def script(folder, body):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "ipopt").write_text(f"#!/bin/sh\n{body}\n")
    (folder / "ipopt").chmod(0o755)
    return folder / "ipopt"


def test_each_route_solves_in_silence_and_leaves_no_file(solver, capfd, temporary):
    m = circle()
    assert solver.solve(m, time_limit=60, options={"tol": 1e-10}).status == "solved"
    assert [v.value for v in m.x.values()] == pytest.approx([math.sqrt(0.5)] * 2, abs=1e-7)
    assert capfd.readouterr() == ("", "")
    assert not list(temporary.iterdir())


def test_tee_shows_the_log(solver, capfd):
    solver.solve(circle(), tee=True)
    assert "iter" in capfd.readouterr().out


def test_an_iteration_limit_is_not_success(solver, capfd):
    assert solver.solve(rosenbrock(5), options={"max_iter": 2}).status == "stopped"
    assert capfd.readouterr() == ("", "")


def test_other_models_do_not_go_stale(solver):
    other = circle()
    solver.solve(circle())
    assert not other.x[0].stale


def test_threads_do_not_disturb_each_other(solver):
    models = [circle(radius) for radius in range(1, 5)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(solver.solve, models))
    assert [m.x[0].value for m in models] == pytest.approx([r / 2**0.5 for r in range(1, 5)])


@pytest.mark.parametrize(
    ("function", "level", "answer"),
    [
        (pyo.asinh, -2, math.sinh(-2)),
        (pyo.acosh, 2, math.cosh(2)),
        (pyo.atanh, 0.3, math.tanh(0.3)),
        (lambda x: pyo.Expr_if(x >= 1, x**2 + x**3 + x**4, pyo.Expr_if(x <= 0, 0, 3 * x)), 28, 2),
    ],
)
def test_casadi_takes_what_its_reader_rejects(function, level, answer):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5 if function is pyo.atanh else 1.5)
    m.equation = pyo.Constraint(expr=function(m.x) == level)
    m.hint = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.hint[m.x] = 1
    assert find_nlp_solver("casadi").solve(m).status == "solved"
    assert m.x.value == pytest.approx(answer)


def test_a_dense_row_beside_a_dense_column():
    n = 300
    m = pyo.ConcreteModel()
    m.x, m.total = pyo.Var(range(n), initialize=1), pyo.Var(initialize=1)
    m.first = pyo.Constraint(expr=m.x[0] * m.total == 1)
    m.clearing = pyo.Constraint(expr=sum(m.x.values()) == m.total)
    m.rest = pyo.Constraint(range(1, n), rule=lambda m, k: m.x[k] * m.total == 1)
    assert find_nlp_solver("casadi").solve(m).status == "solved"
    assert m.total.value == pytest.approx(math.sqrt(n))


def test_the_time_limit_holds_inside_ipopt():
    m = rosenbrock()
    assert find_nlp_solver("casadi").solve(m, time_limit=0.5).status == "time"
    assert m.x[0].value == -1.2


@posix
def test_ctrl_c_is_not_swallowed(temporary):
    m = rosenbrock()
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 1.0)
    try:
        with pytest.raises(KeyboardInterrupt):
            find_nlp_solver("casadi").solve(m)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert not list(temporary.iterdir())


@posix
@pytest.mark.parametrize("variable", ["PATH", "CONDA_PREFIX", "IDAES_DATA"])
def test_an_executable_is_preferred(variable, tmp_path, monkeypatch):
    path = script(tmp_path / "bin", "echo > model.sol")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "empty"))
    monkeypatch.setenv(variable, str(path.parent if variable == "PATH" else tmp_path))
    assert find_nlp_solver() == Executable(str(path), f"Ipopt ({path})")


@posix
def test_a_broken_executable_is_reported(tmp_path, temporary):
    outcome = find_nlp_solver(script(tmp_path, "echo no libgfortran; exit 127")).solve(circle())
    assert outcome.status == "failed"
    assert "no libgfortran" in outcome.message
    assert not list(temporary.iterdir())


@posix
@pytest.mark.parametrize("as_object", [False, True])
def test_a_hanging_executable_is_stopped(as_object, tmp_path, temporary):
    path = str(script(tmp_path, '[ "$1" = -v ] && echo Ipopt 3.14.1 || exec sleep 60'))
    nlp = find_nlp_solver(pyo.SolverFactory("ipopt", executable=path) if as_object else path)
    began = time.monotonic()
    assert nlp.solve(circle(), time_limit=0.2).status == "time"
    assert time.monotonic() - began < 20
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("missing", ["no_such_solver", "", "path", 3, object])
def test_a_solver_that_is_not_there_is_refused(missing, capfd):
    if missing == "path" and pyo.SolverFactory("path").available(exception_flag=False):
        pytest.skip("PATH is installed here")
    capfd.readouterr()
    with pytest.raises(CournotError, match="Leave nlp_solver out"):
        find_nlp_solver(missing)
    assert capfd.readouterr() == ("", "")


def test_an_unknown_solver_object_is_refused():
    with pytest.raises(CournotError, match="nlp_solver"):
        find_nlp_solver(pyo.SolverFactory("no_such_solver"))


def test_finding_ipopt_does_not_import_casadi():
    code = (
        "import sys; from pyomo_cournot.kkt.ipopt import find_nlp_solver; "
        "find_nlp_solver(); sys.exit('casadi' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def at_equilibrium():
    m = duopoly()
    place(m.q, [7, 4])
    return m


@pytest.fixture
def idaes(tmp_path, monkeypatch):
    """IDAES's folder of programs, as the only place with an `ipopt`."""
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "empty"))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    return tmp_path / "bin"


@posix
@pytest.mark.parametrize(
    ("body", "words"),
    [("echo no liblapack; exit 127", "no liblapack"), ("kill -KILL $$", "-9"), (None, "format")],
)
def test_an_ipopt_that_does_not_start_gives_way_to_casadi(idaes, body, words):
    path = script(idaes, body)
    if body is None:
        path.write_bytes(b"\0a program for another system")
    check, comparison = cross_check(at_equilibrium()), compare(duopoly(), starts=1)
    assert check.agrees and check.solver == comparison.nlp_solver == "Ipopt (casadi)"
    for (note,) in (check.notes, comparison.notes):
        assert f"{path} does not start" in note and words in note
    assert cross_check(at_equilibrium(), nlp_solver=path).agrees is None


@posix
def test_only_idaess_programs_get_its_libraries(idaes, tmp_path, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", "/mine")
    for folder, libraries in ((idaes, f"/mine:{idaes}"), (tmp_path / "other", "/mine")):
        path = script(folder, 'echo "[$LD_LIBRARY_PATH]"')
        assert f"[{libraries}]" in find_nlp_solver(path).solve(circle()).message
    assert os.environ["LD_LIBRARY_PATH"] == "/mine"


def fake_ipopt(folder, code=0):
    """It answers `circle` with (0.25, 0.5) and this code, and notes the options that it got."""
    numbers = [3, 1, 1, 0, 1, 0, 2, 2, 0.25, 0.5]  # AMPL's options, four counts, the point
    lines = ["Ipopt 3.14.1: ended", "", "Options", *map(str, numbers), f"objno 0 {code}"]
    solution = "\n".join(lines)
    return script(
        folder,
        'case "$1" in -*) echo "Ipopt 3.14.1 (Linux), ASL(20190605)"; exit;; esac\n'
        f'{{ printf "%s\\n" "$@" | tr = " "; cat *.opt; }} > "{folder}/heard"\n'
        f"printf '{solution}\\n' > \"${{1%.nl}}.sol\"",
    )


def interface(name, path):
    """One of Pyomo's interfaces to the Ipopt at `path`, and its options."""
    if name == "ipopt":
        solver = pyo.SolverFactory(name, executable=str(path))
        return solver, solver.options
    if name == "appsi":
        solver = appsi.solvers.Ipopt()
    else:
        solver = ContribFactory("ipopt") if name == "contrib" else pyo.SolverFactory(name)
    if "appsi" not in name:
        solver.config.executable = str(path)
        return solver, solver.config.solver_options
    solver.config.executable = SimpleNamespace(path=lambda: str(path))  # APPSI takes no plain path
    if not cmodel_available:
        pytest.skip("this build of Pyomo lacks APPSI's extension")
    return solver, solver.ipopt_options


INTERFACES = ["ipopt", "ipopt_v2", "contrib", "appsi_ipopt", "appsi"]


@posix
@pytest.mark.parametrize("name", [None, *INTERFACES])
@pytest.mark.parametrize("code", [0, 400, 500, 501, 502, 503])
def test_a_failed_step_keeps_its_point(name, code, tmp_path):
    path, m = fake_ipopt(tmp_path, code), circle()
    outcome = find_nlp_solver(interface(name, path)[0] if name else path).solve(m)
    assert outcome.status == {0: "solved", 503: "failed"}.get(code, "stopped")
    assert [v.value for v in m.x.values()] == ([0, 0] if code == 503 else [0.25, 0.5])


@posix
@pytest.mark.parametrize("name", INTERFACES)
def test_every_interface_gets_our_options_under_its_own(name, tmp_path):
    solver, options = interface(name, fake_ipopt(tmp_path))
    options["max_iter"], options["mumps_mem_percent"] = 7, 500
    before = dict(options)
    find_nlp_solver(solver).solve(circle(), time_limit=60, options={"tol": 0.5, "max_iter": 9})
    heard = set((tmp_path / "heard").read_text().splitlines())
    assert {"tol 0.5", "max_iter 7", "mumps_mem_percent 500"} <= heard
    assert "max_iter 9" not in heard and dict(options) == before


@pytest.mark.parametrize("legacy", [False, True])
def test_a_solver_of_the_new_interface_gets_the_options_and_keeps_none(legacy):
    pytest.importorskip("pyomo_pounce", reason="pounce has such an interface")
    solver = pyo.SolverFactory("pounce_v2") if legacy else ContribFactory("pounce")
    solver.config.solver_options["mu_init"] = 0.2
    before, nlp, m = solver.config.value(), find_nlp_solver(solver), circle()
    assert nlp.solve(rosenbrock(5), time_limit=60, options={"max_iter": 2}).status != "solved"
    assert solver.config.value() == before
    assert not legacy or solver.options is solver.config.solver_options
    assert nlp.solve(m).status == "solved"
    assert m.x[0].value == pytest.approx(math.sqrt(0.5))


def test_an_interface_that_takes_no_options_is_refused():
    with pytest.raises(CournotError, match="appsi_highs"):
        find_nlp_solver(appsi.solvers.Highs())


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_overflow_is_neither_an_agreement_nor_a_warning():
    m = duopoly()
    place(m.q, [1e200, 1e200])
    assert cross_check(m, nlp_solver="casadi").agrees is None
