"""The solver's options, validated once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_cournot.errors import CournotError, suggest
from pyomo_cournot.executors import check_executor

_CHOICES = {
    "target": ("global", "local", "stationary"),
    "method": ("metric", "fixed_step", "line_search"),
    "subsolver": ("auto", "highs", "exact"),
    "stop": ("residual", "step"),
}
_FLAGS = ("warmstart", "cross_check", "tee", "load_solutions")
_WORDS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_TOL = 1e-8  # of the price level: half a float's digits, which the loop reaches on any scale
_REGRET_TOL = 1e-7  # of a firm's revenue: the finest that SCIP's tolerances let it prove
VERIFY_TOL = 1e-6  # for a point from elsewhere: other solvers stop at about this residual


@dataclass(frozen=True)
class Options:
    """What the user asked for. None stands for a default that depends on the game."""

    target: str = "global"
    method: str = "metric"
    subsolver: str = "auto"
    step_size: float | None = None
    stop: str = "residual"
    tol: float = _TOL
    regret_tol: float = _REGRET_TOL
    warmstart: bool | None = None
    cross_check: bool = False
    nlp_solver: Any = None
    max_iterations: int | None = None
    time_limit: float | None = None
    tee: bool = False
    load_solutions: bool = True

    @property
    def residual_tol(self) -> float:
        """The residual of a stationary point. Under the paper's rule, `tol` is a step length."""
        return self.tol if self.stop == "residual" else min(self.tol, _TOL)

    @property
    def warm(self) -> bool:
        """Whether to start from the variables' values."""
        return self.target != "global" if self.warmstart is None else self.warmstart


NAMES = tuple(field.name for field in fields(Options))


def parse(*layers: Mapping[str, Any], allowed: tuple[str, ...] = NAMES) -> Options:
    """The options that these settings give, the later ones overriding the earlier."""
    chosen: dict[str, Any] = {}
    for layer in layers:
        for given, value in layer.items():
            name = "time_limit" if given == "timelimit" else given
            if name not in allowed:
                raise CournotError(f"there is no option {given!r}. {suggest(given, allowed)}")
            if value is not None:
                chosen[name] = _checked(name, value)
            elif given == name:
                chosen.pop(name, None)
    return Options(**chosen)


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise CournotError(
                f"the option {name} cannot be {value!r}. {suggest(value, _CHOICES[name])}"
            )
        return str(value)
    if name in _FLAGS:
        flag = _WORDS.get(str(value).lower())
        if flag is None:
            raise CournotError(f"the option {name} cannot be {value!r}. Give True or False.")
        return flag
    if name == "nlp_solver":
        return value
    if name == "max_iterations":
        return count(name, value, least=0)
    number = positive(name, value, finite=name != "time_limit")
    if name in ("tol", "regret_tol") and number >= 1:
        raise CournotError(
            f"the option {name} cannot be {value!r}: it is a share, not an amount. "
            f"Give a number between 0 and 1, such as {getattr(Options, name):g}."
        )
    return number


def _number(value: Any) -> float:
    """Text counts, because a command line gives nothing else."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real | str):
        return math.nan
    try:
        return float(value)
    except ValueError:
        return math.nan


def positive(name: str, value: Any, finite: bool = True) -> float:
    """An argument that must be a positive number."""
    number = _number(value)
    if not number > 0 or (finite and number == math.inf):
        raise CournotError(f"the option {name} cannot be {value!r}. Give a positive number.")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    """An argument that must be a whole number."""
    number = _number(value)
    if not (number >= least and number.is_integer()):
        raise CournotError(
            f"the option {name} cannot be {value!r}. Give a whole number of at least {least}."
        )
    return int(number)


def multistart(starts: Any, seed: Any, executor: Any) -> tuple[int, int | None, Any]:
    """The checked arguments of a run from many starts. A Dask client stands for its executor."""
    starts, seed = count("starts", starts), None if seed is None else count("seed", seed, least=0)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    check_executor(executor)
    return starts, seed, executor
