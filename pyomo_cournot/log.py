"""The log that `tee=True` prints: size, settings, a table of iterations, the verdict."""

from __future__ import annotations

from pyomo_cournot.errors import counted
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.record import Iteration
from pyomo_cournot.splitting.driver import Run
from pyomo_cournot.splitting.prox import EXACT_ABOVE
from pyomo_cournot.subsolvers.highs import ACTIVE_SET_LIMIT

_WHY = {
    "exact": f" (faster than HiGHS on a simple game of over {EXACT_ABOVE} variables)",
    "interior": f" (faster than HiGHS on a separable QP of over {ACTIVE_SET_LIMIT} variables)",
}


def write(text: str) -> None:
    """Print a line of the log."""
    print(text, flush=True)


def attach(run: Run, game: Game, version: str) -> None:
    """Print the heading, and have the run print its progress."""
    options, say = run.options, run.clock.say
    sizes = [
        counted(game.firms, "firm"),
        counted(len(game.price), "market"),
        f"{counted(game.size, 'variable')} ({game.integer.sum():,} discrete)",
        f"{counted(len(game.rows), 'constraint')} ({(game.row_owner < 0).sum():,} shared)",
        counted(len(game.cost.terms), "nonlinear cost shape"),
    ]
    say(f"pyomo-cournot {version}\n{', '.join(sizes)}")
    say(
        f"target {options.target}, method {options.method}, "
        f"tol {options.tol:g}, regret_tol {options.regret_tol:g}"
    )

    def watch(record: Iteration) -> None:
        k = record.iteration
        if k == 1:
            why = _WHY.get(run.prox.name, "") if options.subsolver == "auto" else ""
            say(f"subsolver {run.prox.name}{why}\n")
            say(f"{'iteration':>9}  {'residual':>9}  {'step':>9}  {'potential':>16}")
        if k <= 30 or k % 10 ** (len(str(k)) - 1) == 0:
            potential = "-" if record.potential is None else f"{record.potential:.10g}"
            say(f"{k:>9}  {record.residual:>9.2e}  {record.step:>9.2e}  {potential:>16}")

    run.watch = watch
