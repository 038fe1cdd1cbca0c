"""The Ipopt inside the casadi wheel, reached through Pyomo's NL writer."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.ampl import nl_operators

from pyomo_cournot.clock import Clock
from pyomo_cournot.kkt.lock import CASADI_LOCK
from pyomo_cournot.kkt.nlp_solver import (
    OUT_OF_TIME,
    IpoptOptions,
    NlpOutcome,
    assign,
    write_nl,
)

_DENSE_ROW = 100  # entries, beyond which a row is cheaper to differentiate apart from the rest
_USUAL_LOG = 5  # Ipopt's default print_level
_SOLVED = {"Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found"}
_STOPPED = {
    "Diverging_Iterates",
    "Error_In_Step_Computation",
    "Infeasible_Problem_Detected",
    "Maximum_Iterations_Exceeded",
    "Restoration_Failed",
    "Search_Direction_Becomes_Too_Small",
}

# casadi reads no inverse hyperbolic function. These identities name the argument once and last,
# so each replaces its opcode in place:
#   asinh x = log tan(π/4 + atan(x)/2),  acosh x = asinh √(x² − 1),  atanh x = ½ log(2/(1 − x) − 1)
_ASINH = "o43\no38\no0\nn0.7853981633974483\no2\nn0.5\no49\n"
_REWRITES = {
    "o50": _ASINH,
    "o52": _ASINH + "o39\no0\nn-1\no44\no2\nn2\no43\n",
    "o47": "o2\nn0.5\no43\no0\nn-1\no3\nn2\no0\nn1\no16\n",
}


@dataclass(frozen=True)
class CasadiIpopt:
    """Ipopt with MUMPS and exact derivatives, run in this process."""

    name: str = "Ipopt (casadi)"
    notes: tuple[str, ...] = ()

    def solve(
        self,
        model: Any,
        *,
        time_limit: float | None = None,
        tee: bool = False,
        options: IpoptOptions | None = None,
    ) -> NlpOutcome:
        clock = Clock(time_limit)
        try:
            text, variables = write_nl(model)
        except (ValueError, InfeasibleConstraintException) as error:
            return NlpOutcome("failed", str(error))
        if not variables:
            return NlpOutcome("solved", "the model has no free variable")
        if clock.expired or not CASADI_LOCK.acquire(clock.limit_for_solver):
            return OUT_OF_TIME
        try:
            status, point = _run(_readable(text), clock, tee, options or {})
        except RuntimeError as error:
            return NlpOutcome("failed", str(error).strip().splitlines()[-1])
        except SystemError as error:  # some casadi wheels wrap Ctrl-C in one or more of these
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None
        finally:
            CASADI_LOCK.release()
        if status == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # casadi turns Ctrl-C into this status and swallows it
        if status.endswith("Time_Exceeded"):
            return OUT_OF_TIME
        message = status.replace("_", " ").lower()
        if status not in _SOLVED | _STOPPED:
            return NlpOutcome("failed", message)
        assign(variables, point)
        return NlpOutcome("solved" if status in _SOLVED else "stopped", message)


def _run(text: str, clock: Clock, tee: bool, options: IpoptOptions) -> tuple[str, list[float]]:
    import casadi

    nl = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory(prefix="cournot") as folder:
        path = Path(folder, "model.nl")
        path.write_bytes(text.encode())
        nl.import_nl(str(path))
    # Scalar (SX) graphs evaluate many times faster than the matrix graph that the reader builds.
    whole = casadi.Function("nl", [casadi.vcat(nl.x)], [nl.f, casadi.vcat(nl.g)]).expand()
    x = whole.sx_in(0)
    f, g = whole(x)
    ipopt = {
        "print_level": _USUAL_LOG if tee else 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt must not change the answer
        "mumps_pivot_order": 0,  # AMD; on a market's dense row the automatic choice is far slower
        **options,
    }
    settings = {
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    if dense := [int(i) for i, n in re.findall(r"\nJ(\d+) (\d+)", text) if int(n) > _DENSE_ROW]:
        settings["jac_g"] = _jacobian(casadi, x, g, dense)
    if clock.expired:
        return "Time_Exceeded", []
    if clock.limit_for_solver is not None:
        ipopt["max_wall_time"] = clock.limit_for_solver
    solver = casadi.nlpsol("nlp", "ipopt", {"x": x, "f": f, "g": g}, settings | {"ipopt": ipopt})
    answer = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    return solver.stats()["return_status"], answer["x"].nonzeros()


def _jacobian(casadi: Any, x: Any, g: Any, dense: list[int]) -> Any:
    """Dense and sparse rows apart: together with a dense column, they need one sweep a variable."""
    sparse = sorted(set(range(g.numel())).difference(dense))
    stacked = casadi.vcat([casadi.jacobian(g[rows], x) for rows in (dense, sparse) if rows])
    order = dense + sparse
    jacobian = stacked[sorted(range(len(order)), key=order.__getitem__), :]
    return casadi.Function("nlp_jac_g", [x, casadi.SX.sym("p", 0)], [g, jacobian])


def _readable(text: str) -> str:
    """The same NL problem without the suffixes and operators that casadi's reader rejects."""
    if "\nS" in text:
        text = re.sub(r"^S\d.*\n(?:\d.*\n)*", "", text, flags=re.MULTILINE)
    if "\no35\n" in text:
        text = _without_conditionals(text)
    return re.sub(r"(?<=\n)(o47|o50|o52)\n", lambda found: _REWRITES[found[1]], text)


def _without_conditionals(text: str) -> str:
    """Write `if c then a else b` as c·a + (not c)·b, reading the prefix notation backwards."""
    done: list[str] = []
    for line in reversed(text.splitlines(keepends=True)):
        if line == "o35\n":
            condition, then, otherwise = done.pop(), done.pop(), done.pop()
            line = f"o0\no2\n{condition}{then}o2\no34\n{condition}{otherwise}"
        elif line.startswith("o"):
            count = nl_operators[int(line[1:])][0] or int(done[-1]) + 1
            line += "".join(done.pop() for _ in range(count))
        done.append(line)
    return "".join(reversed(done))
