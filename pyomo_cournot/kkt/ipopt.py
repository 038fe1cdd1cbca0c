"""Find Ipopt, or the NLP solver that the user prefers."""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path
from typing import Any

from pyomo.opt import SolverFactory

from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.kkt.executable import Executable, which
from pyomo_cournot.kkt.ipopt_casadi import CasadiIpopt
from pyomo_cournot.kkt.nlp_solver import REMEDY, NlpSolver
from pyomo_cournot.kkt.pyomo_solver import PyomoSolver, from_factory, from_object


def find_nlp_solver(nlp_solver: Any = None) -> NlpSolver:
    """The solver that `nlp_solver` stands for; a CournotError if it is not there.

    None and "ipopt" mean an `ipopt` executable if there is one that starts, and otherwise the Ipopt
    inside casadi, which "casadi" asks for outright. Any other name is looked up in Pyomo's
    SolverFactory, and then as an executable.
    """
    if isinstance(nlp_solver, CasadiIpopt | Executable | PyomoSolver):
        return nlp_solver
    if nlp_solver is None or isinstance(nlp_solver, str | os.PathLike):
        return _by_name("ipopt" if nlp_solver is None else os.fspath(nlp_solver))
    if isinstance(nlp_solver, type) or not callable(getattr(type(nlp_solver), "solve", None)):
        raise CournotError(f"nlp_solver is {shorten(repr(nlp_solver))}, not a solver. {REMEDY}")
    return from_object(nlp_solver, str(getattr(nlp_solver, "name", type(nlp_solver).__name__)))


def _by_name(name: str) -> NlpSolver:
    if name == "ipopt" and (path := which(name)):
        found = Executable(path, f"Ipopt ({path})")
        trouble = found.why_it_does_not_start()
        if trouble is None:
            return found
        return _casadi(f"{path} does not start ({trouble}), so the Ipopt inside casadi was used.")
    if name in ("ipopt", "casadi"):
        return _casadi()
    if name in SolverFactory:
        return from_factory(name)
    if path := which(name):
        return Executable(path, Path(path).stem)
    raise CournotError(f"the nlp_solver {name!r} was not found. {REMEDY}")


def _casadi(*notes: str) -> NlpSolver:
    if importlib.util.find_spec("casadi") is None:
        raise CournotError(
            "no working Ipopt was found. Run `pip install casadi`, or put `ipopt` on the PATH."
        )
    return CasadiIpopt(notes=notes)
