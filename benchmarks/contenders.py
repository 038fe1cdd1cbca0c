"""The contenders, each from the empty model to its answer, and the means to time them."""

import gc
import math
import multiprocessing
import os
import platform
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock
from pyomo_cournot.kkt.ipopt import find_nlp_solver
from testbed.families import CAPACITY, COSTS, INTERCEPT, Family

CUT_OFF = 30.0  # seconds; Ipopt is credited with this time if it needs more


def _outputs(game: Family, start: float | None = None) -> tuple[Any, Callable[[Any, int], Any]]:
    """A model with the firms' outputs, and the rule of their costs."""
    formula, rows = COSTS[game.name], game.parameters.tolist()
    m = pyo.ConcreteModel()
    m.firms = pyo.RangeSet(0, len(rows) - 1)
    m.q = pyo.Var(m.firms, bounds=(0, CAPACITY), initialize=start)
    return m, lambda m, f: formula(pyo, m.q[f], *rows[f])


def declare_game(game: Family, taxed: bool = False) -> Any:
    """The game as a CournotBlock; if `taxed`, with a mutable Param `tax` in every firm's cost."""
    m, cost = _outputs(game)
    if taxed:
        m.tax = pyo.Param(initialize=0.1, mutable=True)
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: INTERCEPT - game.slope * Q,
        cost=(lambda m, f: cost(m, f) + m.tax * m.q[f]) if taxed else cost,
    )
    return m


def declare_potential(game: Family) -> Any:
    """Ipopt's best formulation: the potential, with the total as a variable."""
    firms, half = len(game.parameters), game.slope / 2
    start = min(INTERCEPT / game.slope / 2 / firms, CAPACITY / 2)
    m, cost = _outputs(game, start)
    m.total = pyo.Var(initialize=start * firms)
    m.clearing = pyo.Constraint(expr=m.total == sum(m.q.values()))
    own = sum(half * m.q[f] ** 2 + cost(m, f) for f in m.firms)
    m.potential = pyo.Objective(expr=half * m.total**2 - INTERCEPT * m.total + own)
    return m


def ours(game: Family, **options: Any) -> Any:
    """Declare and solve; returns the equilibrium."""
    return pyo.SolverFactory("cournot_prox").solve(declare_game(game), **options).equilibrium


def ipopt(m: Any, **options: Any) -> bool:
    """Solve an NLP in place, and say whether Ipopt reports success."""
    outcome = find_nlp_solver().solve(m, time_limit=CUT_OFF, options=options)
    return outcome.status == "solved"


def ipopt_on_potential(game: Family) -> list[float] | None:
    """Declare and solve; returns the outputs if Ipopt reports success."""
    m = declare_potential(game)
    # The power family's cost is undefined below zero, where Ipopt would otherwise step.
    return [q.value for q in m.q.values()] if ipopt(m, bound_relax_factor=0) else None


def write_nl(game: Family) -> None:
    """Declare the potential and write its NL file, as Pyomo does before any such solver starts."""
    with tempfile.TemporaryDirectory() as folder:
        declare_potential(game).write(os.path.join(folder, "potential.nl"))


def timed(
    task: Callable[..., Any], *args: Any, budget: float = 1.0, **kwargs: Any
) -> tuple[float, Any]:
    """The median seconds of as many runs as fit in the budget, and the last result."""
    seconds: list[float] = []
    while not seconds or (sum(seconds) + seconds[-1] < budget and len(seconds) < 15):
        result = None
        gc.collect()
        began = time.perf_counter()
        result = task(*args, **kwargs)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def apart(task: Callable[..., Any], *args: Any) -> Any:
    """Run a task in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *args).result()


def peak_megabytes() -> float:
    """This process's peak resident memory (Linux and macOS)."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def geometric_mean(figures: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, figures)))


def machine() -> str:
    """What the figures were measured on."""
    system = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    return f"{system}, Python {platform.python_version()}, {find_nlp_solver().name}"


def row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    texts = [f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def header(title: str, *names: str) -> None:
    """Print the heading of a Markdown table."""
    print(f"\n{title}\n")
    row(*names)
    print("|" + "---|" * len(names))
