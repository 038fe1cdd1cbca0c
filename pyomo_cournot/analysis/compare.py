"""This solver and Ipopt from the same starts, with every answer classified."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.executors import results_of
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.record import Kind
from pyomo_cournot.kkt.ipopt import find_nlp_solver
from pyomo_cournot.kkt.nlp_solver import NlpSolver
from pyomo_cournot.kkt.reformulations import IPOPT_OPTIONS, Nlp, kkt_nlp, potential_nlp
from pyomo_cournot.kkt.smooth_piece import first_switch
from pyomo_cournot.options import VERIFY_TOL, Options, multistart, parse
from pyomo_cournot.results.equilibrium import Equilibrium
from pyomo_cournot.results.tables import Page, Table, frame
from pyomo_cournot.search.solve import solve_game
from pyomo_cournot.search.starts import random_starts
from pyomo_cournot.search.verdict import Ending, Outcome, judge
from pyomo_cournot.translate.audit.withdrawal import Withdrawn, audit, audit_search
from pyomo_cournot.translate.compile_game import CompiledGame, compile_game
from pyomo_cournot.translate.label_results import equilibrium

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = (
    "target",
    "method",
    "subsolver",
    "step_size",
    "tol",
    "regret_tol",
    "max_iterations",
    "time_limit",
    "nlp_solver",
)
_COLUMNS = ("start", "solver", "success", "kind", "max_regret", "potential", "seconds", "status")
_NEAR = 1e-8  # of a variable's size: an interior-point solver stops this short of a bound


@dataclass(frozen=True)
class Attempt:
    """One solver's answer from one start.

    Attributes:
        solver: "cournot_prox", "ipopt_kkt" or "ipopt_potential".
        success: whether the solver itself reported success; `status` has its words.
        seconds: its wall time, which for "cournot_prox" includes the proof.
        equilibrium: its point, classified as by `verify`; None if it returned no point.
    """

    start: int
    solver: str
    success: bool
    status: str
    seconds: float
    equilibrium: Equilibrium | None

    @property
    def kind(self) -> Kind:
        return Kind.NONE if self.equilibrium is None else self.equilibrium.kind

    @property
    def max_regret(self) -> float:
        return math.inf if self.equilibrium is None else self.equilibrium.max_regret

    @property
    def potential(self) -> float | None:
        return None if self.equilibrium is None else self.equilibrium.potential


@dataclass(frozen=True, repr=False)
class Comparison:
    """The `attempts`, by start and then by solver. It prints as one row for each solver."""

    attempts: tuple[Attempt, ...]
    nlp_solver: str
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each attempt."""
        columns = {name: [getattr(a, name) for a in self.attempts] for name in _COLUMNS}
        return frame(columns | {"kind": list(map(str, columns["kind"]))})

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.attempts)} attempts>"

    def _page(self) -> Page:
        groups: dict[str, list[Attempt]] = {}
        for attempt in self.attempts:
            groups.setdefault(attempt.solver, []).append(attempt)
        starts = len({attempt.start for attempt in self.attempts})
        header = ["solver", "success", *map(str, Kind), "regret", "potential", "seconds"]
        legend = (
            "success is the solver's own claim; only a global point is a Nash equilibrium. regret "
            "(the largest of any firm) and potential are medians over the points that are at least "
            "stationary, seconds over all."
        )
        return Page(
            [
                f"cournot_prox and {self.nlp_solver} from {starts} start{'s' * (starts != 1)}",
                Table(header, [[solver, *_summary(group)] for solver, group in groups.items()]),
                "\n".join([legend, *self.notes]),
            ]
        )


def _summary(attempts: list[Attempt]) -> list[Any]:
    def median(figures: list[Any], digits: int) -> float | None:
        known = [figure for figure in figures if figure is not None]
        return float(f"{statistics.median(known):.{digits}g}") if known else None

    reached = [attempt for attempt in attempts if attempt.kind is not Kind.NONE]
    return [
        sum(attempt.success for attempt in attempts),
        *(sum(attempt.kind is kind for attempt in attempts) for kind in Kind),
        median([attempt.max_regret for attempt in reached], 3),
        median([attempt.potential for attempt in reached], 6),
        median([attempt.seconds for attempt in attempts], 2),
    ]


class _Answer(NamedTuple):
    success: bool
    status: str
    seconds: float
    outcome: Outcome | None


_LOST = _Answer(False, "the worker died", 0.0, None)


def compare(
    model: Any,
    starts: int = 10,
    seed: int | None = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Comparison:
    """Run this solver, Ipopt on the KKT system and Ipopt on the potential from random points.

    The model is not changed. The options are those of `solve` that choose a method, a tolerance,
    a limit or the `nlp_solver`; `time_limit` is for each attempt.
    """
    chosen = parse(options, allowed=_OPTIONS)
    starts, seed, executor = multistart(starts, seed, executor)
    nlp = find_nlp_solver(chosen.nlp_solver)
    compiled = compile_game(model)
    tasks = list(_tasks(compiled, random_starts(compiled.game, starts, seed), nlp, chosen))
    attempts, notes = [], [*nlp.notes, *_notes(compiled)]
    answers = results_of([task for _, _, task in tasks], executor)
    for (start, solver, _), unaudited in zip(tasks, answers, strict=True):
        answer = _audited(compiled, unaudited or _LOST, solver == "cournot_prox", chosen)
        if isinstance(answer.outcome, Withdrawn) and answer.outcome.note not in notes:
            notes.append(answer.outcome.note)
        found = None if answer.outcome is None else equilibrium(compiled, answer.outcome)
        attempts.append(
            Attempt(start, solver, answer.success, answer.status, answer.seconds, found)
        )
    return Comparison(tuple(attempts), nlp.name, tuple(notes))


def _audited(compiled: CompiledGame, answer: _Answer, ours: bool, options: Options) -> _Answer:
    """A withdrawal also takes back our own success, but not what Ipopt said of itself."""
    if answer.outcome is None:
        return answer
    outcome = (audit_search if ours else audit)(compiled, answer.outcome, _as_verify(options))
    if ours and isinstance(outcome, Withdrawn):
        answer = answer._replace(success=False, status=outcome.ending.value)
    return answer._replace(outcome=outcome)


_Task = tuple[int, str, Callable[[], _Answer]]


def _tasks(
    compiled: CompiledGame, starts: list[Vector], nlp: NlpSolver, options: Options
) -> Iterator[_Task]:
    """Each task pickles and has a Pyomo model of its own, so that any executor can run it."""
    game, options = compiled.game, replace(options, nlp_solver=None)
    programs = {"ipopt_kkt": kkt_nlp}
    if game.has_potential:
        programs["ipopt_potential"] = potential_nlp
    for k, x in enumerate(starts):
        yield k, "cournot_prox", partial(_ours, game, x, options)
        for name, build in programs.items():
            yield k, name, partial(_theirs, game, x, options, nlp, build(compiled, x))


def _ours(game: Game, start: Vector, options: Options) -> _Answer:
    began = time.perf_counter()
    outcome = solve_game(game, options, start)
    seconds, ending = time.perf_counter() - began, outcome.ending
    if not outcome.examined and outcome.kind is not Kind.NONE:
        outcome = _classify(game, outcome.x, options)
    return _Answer(ending is Ending.REACHED, ending.value, seconds, outcome)


def _theirs(game: Game, start: Vector, options: Options, nlp: NlpSolver, program: Nlp) -> _Answer:
    began = time.perf_counter()
    result = nlp.solve(program.model, time_limit=options.time_limit, options=IPOPT_OPTIONS)
    seconds, found = time.perf_counter() - began, program.point()
    x = np.concatenate([found, start[len(found) :]])
    if result.status in ("time", "failed") or not np.isfinite(x).all():
        return _Answer(False, result.message, seconds, None)
    # Under an infinite slope even that last hair would count against Ipopt as a regret.
    near = _NEAR * game.scale.size[: game.size] * ~game.integer
    for bound in (game.lb, game.ub):
        x = np.where(abs(x - bound) <= near, bound, x)
    return _Answer(result.status == "solved", result.message, seconds, _classify(game, x, options))


def _classify(game: Game, x: Vector, options: Options) -> Outcome:
    return judge(game, x, _as_verify(options))


def _as_verify(options: Options) -> Options:
    tol = max(options.tol, VERIFY_TOL)
    return Options(tol=tol, regret_tol=options.regret_tol, time_limit=options.time_limit)


def _notes(compiled: CompiledGame) -> Iterator[str]:
    if not compiled.game.has_potential:
        yield "The game has no potential, so Ipopt was given the KKT system alone."
    if compiled.game.integer.any():
        yield "Ipopt held the discrete values of each start."
    if first_switch(compiled) is not None:
        yield "Ipopt held the smooth piece of each start."
