"""A solver object of one of Pyomo's three generations of interfaces, which is left as it was."""

from __future__ import annotations

import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.appsi.solvers.ipopt import Ipopt as AppsiIpopt
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.ipopt import Ipopt as ContribIpopt
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory, check_optimal_termination
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_cournot.clock import Clock
from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.kkt.executable import Executable
from pyomo_cournot.kkt.lock import CAPTURE_LOCK
from pyomo_cournot.kkt.nlp_solver import (
    MESSAGE_LENGTH,
    OUT_OF_TIME,
    REMEDY,
    IpoptOptions,
    NlpOutcome,
    NlpSolver,
    knows_ipopt_options,
)

_IPOPT_INTERFACES = (IPOPT, AppsiIpopt, ContribIpopt)


def from_factory(name: str) -> NlpSolver:
    """The route to the solver of this name in Pyomo's SolverFactory."""
    with _contained(tee=False):
        solver = SolverFactory(name)
    return from_object(solver, name)


def from_object(solver: Any, name: str) -> NlpSolver:
    """The route to a solver object; a CournotError if it cannot be used.

    Pyomo's own interfaces to Ipopt drop the point of a failed step, and some that of any solve that
    did not converge. So their executable is run directly, with their options.
    """
    try:
        available = _is_available(solver)
    except Exception as error:  # a foreign solver may raise anything
        raise CournotError(
            f"the nlp_solver {name!r} cannot tell if it is installed ({_said(error)}). {REMEDY}"
        ) from error
    if not available:
        raise CournotError(f"the nlp_solver {name!r} is not installed. {REMEDY}")
    if isinstance(solver, _IPOPT_INTERFACES) and _is_pyomos_own(solver):
        return _executable_of(solver, name)
    if isinstance(solver, appsi.Solver) and not _is_legacy(solver):
        raise CournotError(
            f"the nlp_solver {name!r} has APPSI's own interface, which takes no options for one "
            f"solve. Give SolverFactory('appsi_{name.lower()}') instead."
        )
    return PyomoSolver(solver, name)


def _is_available(solver: Any) -> bool:
    if not hasattr(solver, "available"):
        return True
    with _contained(tee=False):
        if _is_legacy(solver):
            return bool(solver.available(exception_flag=False))
        return bool(solver.available())


def _is_legacy(solver: Any) -> bool:
    """Whether it is called like the solvers of Pyomo's SolverFactory."""
    wrapped = isinstance(solver, LegacySolverWrapper | appsi.LegacySolverInterface)
    return wrapped or not isinstance(solver, SolverBase | appsi.Solver)


def _said(error: Exception) -> str:
    return f"{type(error).__name__}: {shorten(error, MESSAGE_LENGTH)}"


def _is_pyomos_own(solver: Any) -> bool:
    """Whether no class or method of the user's has a say in how it solves."""
    return type(solver).__module__.startswith("pyomo.") and "solve" not in vars(solver)


def _own_options(solver: Any) -> dict[str, Any]:
    if isinstance(solver, SolverBase):
        return dict(solver.config.solver_options.value())
    if isinstance(solver, AppsiIpopt):
        return dict(solver.ipopt_options)
    return dict(getattr(solver, "options", None) or {})


def _executable_of(solver: Any, name: str) -> Executable:
    own = {key.removeprefix("OF_"): value for key, value in _own_options(solver).items()}
    own.pop("solver", None)  # where the oldest interface notes its program
    if isinstance(solver, IPOPT):
        path = solver.executable()
    else:
        path = solver.config.executable.path()
        if solver.config.time_limit is not None:
            own["max_cpu_time"] = solver.config.time_limit
    return Executable(os.path.abspath(path), name, own)


@dataclass(frozen=True)
class PyomoSolver:
    """A solver object. The options set on it take precedence."""

    solver: Any
    name: str
    notes: tuple[str, ...] = ()

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        clock, solver = Clock(time_limit), self.solver
        run = _solve_legacy if _is_legacy(solver) else _solve_modern
        try:
            with _contained(tee), _settings_kept(solver):
                return run(solver, model, clock, tee, self._options(options or {}))
        except Exception as error:  # a foreign solver may raise anything
            return OUT_OF_TIME if clock.expired else NlpOutcome("failed", _said(error))

    def _options(self, ours: IpoptOptions) -> IpoptOptions:
        """Ours and its own together, since some interfaces replace theirs; or none."""
        own = _own_options(self.solver)
        program = os.path.basename(str(own.pop("solver", self.name)))  # as in "asl:ipopt"
        known = any(map(knows_ipopt_options, (self.name, program)))
        if ours and (known or isinstance(self.solver, _IPOPT_INTERFACES)):
            return {**ours, **own}
        return {}


def _solve_legacy(
    solver: Any, model: Any, clock: Clock, tee: bool, options: IpoptOptions
) -> NlpOutcome:
    keywords: dict[str, Any] = {"options": options} if options else {}
    if clock.limited:
        keywords["timelimit"] = clock.limit_for_solver
    results = solver.solve(model, load_solutions=False, tee=tee, **keywords)
    condition = str(results.solver.termination_condition)
    if condition == "maxTimeLimit":
        return OUT_OF_TIME
    if not len(results.solution):
        return NlpOutcome("failed", condition)
    model.solutions.load_from(results)
    return NlpOutcome("solved" if check_optimal_termination(results) else "stopped", condition)


def _solve_modern(
    solver: Any, model: Any, clock: Clock, tee: bool, options: IpoptOptions
) -> NlpOutcome:
    keywords: dict[str, Any] = {"solver_options": options} if options else {}
    if clock.limited:
        keywords["time_limit"] = clock.limit_for_solver
    results = solver.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, tee=tee, **keywords
    )
    condition = results.termination_condition
    if condition is TerminationCondition.maxTimeLimit:
        return OUT_OF_TIME
    if results.solution_status is SolutionStatus.noSolution:
        return NlpOutcome("failed", condition.name)
    results.solution_loader.load_vars()
    solved = condition is TerminationCondition.convergenceCriteriaSatisfied
    return NlpOutcome("solved" if solved else "stopped", condition.name)


@contextmanager
def _settings_kept(solver: Any) -> Iterator[None]:
    """Lend the solver a copy of its settings: the newer interfaces keep those of a solve."""
    if not isinstance(solver, SolverBase | appsi.Solver):
        yield
        return
    before = dict(vars(solver))
    settings = [name for name in before if name.endswith(("config", "options"))]
    try:
        if isinstance(solver, LegacySolverWrapper):
            copy = solver.config(preserve_implicit=True)
            vars(solver).update(config=copy, options=copy.solver_options)
        yield
    finally:
        vars(solver).update({name: before[name] for name in settings})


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
