"""What every route to an NLP solver offers, and the steps that the routes share."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from pyomo.repn.plugins.nl_writer import NLWriter

Status = Literal["solved", "stopped", "time", "failed"]
IpoptOptions = Mapping[str, float | int | str]


@dataclass(frozen=True)
class NlpOutcome:
    """How a solve ended.

    After "solved" and "stopped" (out of iterations, stuck, locally infeasible) the model holds
    the solver's last point. After "time" and "failed" it is as it was.
    """

    status: Status
    message: str


OUT_OF_TIME = NlpOutcome("time", "the time limit was reached")


class NlpSolver(Protocol):
    """Solves continuous Pyomo models, from the values that their variables hold."""

    @property
    def name(self) -> str: ...

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        """Solve in place. `options` are Ipopt's, and reach only solvers that know them."""


class Clock:
    """The seconds that remain of a time limit."""

    def __init__(self, time_limit: float | None) -> None:
        self._end = math.inf if time_limit is None else time.monotonic() + time_limit

    @property
    def left(self) -> float | None:
        """None without a limit; otherwise positive, since solvers refuse a limit of zero."""
        return None if self._end == math.inf else max(self._end - time.monotonic(), 1e-3)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._end

    def check(self) -> None:
        if self.expired:
            raise TimeoutError(OUT_OF_TIME.message)


def write_nl(model: Any) -> tuple[str, list[Any]]:
    """The model as NL text, and its variables in the order of the columns."""
    text = io.StringIO()
    info = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    return text.getvalue(), info.variables


def assign(variables: Iterable[Any], values: Iterable[float]) -> None:
    """Set values without making the variables of every other model stale."""
    for variable, number in zip(variables, values, strict=True):
        variable.stale = True  # overwriting a fresh value advances Pyomo's process-wide flag
        variable.set_value(float(number), skip_validation=True)
