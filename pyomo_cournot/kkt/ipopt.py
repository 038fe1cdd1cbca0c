"""Find Ipopt, or the NLP solver that the user prefers, and run it on a Pyomo model."""

from __future__ import annotations

import importlib.util
import io
import logging
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo.common.envvar import PYOMO_CONFIG_DIR
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory, check_optimal_termination

from pyomo_cournot.clock import Clock
from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.kkt.ipopt_casadi import CasadiIpopt
from pyomo_cournot.kkt.lock import CAPTURE_LOCK
from pyomo_cournot.kkt.nlp_solver import (
    OUT_OF_TIME,
    IpoptOptions,
    NlpOutcome,
    NlpSolver,
    assign,
    write_nl,
)

_KNOW_IPOPT_OPTIONS = ("ipopt", "pounce")
_REMEDY = (
    "Leave nlp_solver out to use Ipopt, or give the name of an installed Pyomo solver, "
    "the path of an executable that reads NL files, or a solver object."
)


def find_nlp_solver(nlp_solver: Any = None) -> NlpSolver:
    """The solver that `nlp_solver` stands for; a CournotError if it is not there.

    None and "ipopt" mean an `ipopt` executable if there is one, and otherwise the Ipopt inside
    casadi, which "casadi" asks for outright. Any other name is looked up in Pyomo's
    SolverFactory, and then as an executable.
    """
    if isinstance(nlp_solver, CasadiIpopt | Executable | PyomoSolver):
        return nlp_solver
    if nlp_solver is None or isinstance(nlp_solver, str | os.PathLike):
        return _by_name("ipopt" if nlp_solver is None else os.fspath(nlp_solver))
    if isinstance(nlp_solver, type) or not callable(getattr(type(nlp_solver), "solve", None)):
        raise CournotError(f"nlp_solver is {shorten(repr(nlp_solver))}, not a solver. {_REMEDY}")
    return _available(nlp_solver, str(getattr(nlp_solver, "name", type(nlp_solver).__name__)))


def _by_name(name: str) -> NlpSolver:
    if name == "ipopt" and (path := _which(name)):
        return Executable(path, f"Ipopt ({path})")
    if name in ("ipopt", "casadi"):
        if importlib.util.find_spec("casadi") is None:
            raise CournotError(
                "Ipopt was not found. Run `pip install casadi`, or put `ipopt` on the PATH."
            )
        return CasadiIpopt()
    if name in SolverFactory:
        with _contained(tee=False):
            solver = SolverFactory(name)
        return _available(solver, name)
    if path := _which(name):
        return Executable(path, Path(path).stem)
    raise CournotError(f"the nlp_solver {name!r} was not found. {_REMEDY}")


def _which(name: str) -> str | None:
    """Search the PATH, then where pip, conda, Pyomo and IDAES put their executables."""
    homes = [sys.prefix, os.environ.get("CONDA_PREFIX"), PYOMO_CONFIG_DIR]
    homes += [os.environ.get("IDAES_DATA"), os.path.expanduser(os.path.join("~", ".idaes"))]
    if local := os.environ.get("LOCALAPPDATA"):
        homes.append(os.path.join(local, "idaes"))
    inside = ("bin", "Scripts", os.path.join("Library", "bin"))
    folders = [os.path.join(home, folder) for home in homes if home for folder in inside]
    found = shutil.which(name) or shutil.which(name, path=os.pathsep.join(folders))
    return found and os.path.abspath(found)


def _available(solver: Any, name: str) -> NlpSolver:
    with _contained(tee=False):
        ready = not hasattr(solver, "available") or solver.available(exception_flag=False)
    if not ready:
        raise CournotError(f"the nlp_solver {name!r} is not installed. {_REMEDY}")
    return PyomoSolver(solver, name)


@dataclass(frozen=True)
class Executable:
    """A program that speaks AMPL's protocol, run in a temporary folder of its own."""

    path: str
    name: str

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file

        clock = Clock(time_limit)
        try:
            text, variables = write_nl(model)
            if not variables:
                return NlpOutcome("solved", "the model has no free variable")
            answer = parse_asl_sol_file(io.StringIO(self._run(text, clock, tee, options or {})))
        except subprocess.TimeoutExpired:
            return OUT_OF_TIME
        except (OSError, ValueError, InfeasibleConstraintException, PyomoException) as error:
            return NlpOutcome("failed", str(error))
        message = " ".join(answer.message.split())
        if len(answer.primals) != len(variables) or not all(map(math.isfinite, answer.primals)):
            return NlpOutcome("failed", message)
        # Ipopt's 500 and 501 are a failed restoration and a failed step; the rest are errors.
        if answer.solve_code > 501:
            return NlpOutcome("failed", message)
        assign(variables, answer.primals)
        return NlpOutcome("solved" if answer.solve_code < 200 else "stopped", message)

    def _run(self, text: str, clock: Clock, tee: bool, options: IpoptOptions) -> str:
        command = [self.path, "model.nl", "-AMPL"]
        if Path(self.path).stem.lower() in _KNOW_IPOPT_OPTIONS:
            command += [f"{key}={setting}" for key, setting in options.items()]
        with tempfile.TemporaryDirectory(prefix="cournot") as folder:
            Path(folder, "model.nl").write_bytes(text.encode())
            log = subprocess.run(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=clock.limit_for_solver,
            ).stdout
            if tee:
                print(log, end="")
            solution = Path(folder, "model.sol")
            if not solution.exists():
                raise OSError(f"it wrote no solution: {' '.join(log.split())[-200:]}")
            return solution.read_text(errors="replace")


@dataclass(frozen=True)
class PyomoSolver:
    """Any solver object of Pyomo's SolverFactory. The options set on it take precedence."""

    solver: Any
    name: str

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        clock = Clock(time_limit)
        keywords: dict[str, Any] = {"load_solutions": False, "tee": tee}
        if options and self.name in _KNOW_IPOPT_OPTIONS:
            own = getattr(self.solver, "options", {})
            keywords["options"] = {key: options[key] for key in options if key not in own}
        try:
            with _contained(tee):
                if clock.limit_for_solver is not None:
                    keywords["timelimit"] = clock.limit_for_solver
                results = self.solver.solve(model, **keywords)
                condition = str(results.solver.termination_condition)
                if condition == "maxTimeLimit":
                    return OUT_OF_TIME
                if not len(results.solution):
                    return NlpOutcome("failed", condition)
                model.solutions.load_from(results)
        except Exception as error:  # a foreign solver may raise anything
            message = f"{type(error).__name__}: {shorten(error, 200)}"
            return OUT_OF_TIME if clock.expired else NlpOutcome("failed", message)
        return NlpOutcome("solved" if check_optimal_termination(results) else "stopped", condition)


@contextmanager
def _contained(tee: bool) -> Iterator[None]:
    """Undo what Pyomo's solver interfaces do to the process: logs, files and stale flags."""
    log = sys.stdout if tee else io.StringIO()
    with CAPTURE_LOCK, LoggingIntercept(log, "pyomo", logging.WARNING):
        flags, depth = dict(vars(StaleFlagManager)), len(TempfileManager._context_stack)
        try:
            yield
        finally:
            vars(StaleFlagManager).update(flags)
            while len(TempfileManager._context_stack) > depth:
                TempfileManager.pop()
