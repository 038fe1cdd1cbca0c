"""What every route to an NLP solver offers, and the steps that the routes share."""

from __future__ import annotations

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from pyomo.repn.plugins.nl_writer import NLWriter

Status = Literal["solved", "stopped", "time", "failed"]
IpoptOptions = Mapping[str, float | int | str]

MESSAGE_LENGTH = 200  # characters of a solver's own words that fit in a note
REMEDY = (
    "Leave nlp_solver out to use Ipopt, or give the name of an installed Pyomo solver, "
    "the path of an executable that reads NL files, or a solver object."
)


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

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how it was chosen."""

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        """Solve in place. `options` are Ipopt's, and reach only solvers that know them."""


def knows_ipopt_options(name: str) -> bool:
    """Whether a solver or program of this name is a build of Ipopt, or takes its options."""
    return any(family in name.lower() for family in ("ipopt", "pounce"))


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
