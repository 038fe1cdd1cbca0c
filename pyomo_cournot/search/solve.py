"""Start, converge, certify, escape: the way to the kind of point that the user asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.record import Kind
from pyomo_cournot.options import Options
from pyomo_cournot.proof.certificate import Certificate
from pyomo_cournot.proof.local import examine_locally
from pyomo_cournot.search.escape import move_many, move_one
from pyomo_cournot.search.first_descent import first_descent
from pyomo_cournot.search.saddles import newton_points
from pyomo_cournot.search.scan import scan
from pyomo_cournot.search.starts import complete, default_start, random_starts
from pyomo_cournot.search.verdict import (
    Ending,
    Judge,
    Outcome,
    unexamined,
    violation,
    without_epigraph,
)
from pyomo_cournot.splitting.descent import Descent, descend
from pyomo_cournot.splitting.driver import Run, Stop

_LIMITS = (Stop.TIME, Stop.ITERATIONS)
_MOST_ROUNDS = 5000  # of escapes, where each lowers the potential
_MOST_WANDERING = 60  # the same where they need not
_RESTARTS = 8


def solve_game(
    game: Game,
    options: Options,
    start: Vector | None = None,
    run: Run | None = None,
    persist: bool = True,
) -> Outcome:
    """Seek the target from `start`, which may have gaps (NaN), or from a start of our own.

    With `persist`, other starts are tried when best responses cycle.
    """
    with np.errstate(all="ignore"):
        run = run or Run(options)
        original, lifted = game, epigraph(game)
        game, start = lifted.game, None if start is None else lifted.complete(start)
        x = complete(game, np.full(game.size, np.nan) if start is None else start)
        if options.target == "global" and (start is None or np.isnan(start).all()):
            scanned = scan(game, default_start(game))
            x = x if scanned is None else complete(game, scanned)
        found = first_descent(game, x, run)
        if options.target == "stationary" or found.stop is Stop.INFEASIBLE or found.stop in _LIMITS:
            outcome = unexamined(game, found, options)
        elif options.target == "local":
            outcome = _seek_local(game, found, run)
        else:
            outcome = _GlobalSearch(game, run).seek(found, persist)
        outcome = without_epigraph(outcome, original)
        violated = violation(original, outcome.x, max(options.residual_tol, 1e-9))
        return replace(
            outcome, history=tuple(run.history), subsolver=run.prox.name, violated=violated
        )


def _fingerprint(game: Game, x: Vector) -> int:
    return hash((np.round(x / game.scale.size[: game.size] + 0.123, 6)).tobytes())


def _seek_local(game: Game, found: Descent, run: Run) -> Outcome:
    seen: set[int] = set()
    while found.stop is Stop.CONVERGED:
        outcome, place = unexamined(game, found, run.options), _fingerprint(game, found.x)
        nearby = examine_locally(game, found.x, run, found.duals)[1]
        if nearby and nearby.proved:
            return replace(outcome, kind=Kind.LOCAL)
        if run.expired or not nearby or not nearby.movers.any():
            return replace(outcome, ending=Stop.TIME if run.expired else Ending.UNPROVED)
        if place in seen or len(seen) > (_MOST_ROUNDS if _descends(game) else _MOST_WANDERING):
            return replace(outcome, ending=Ending.CYCLE)
        seen.add(place)
        found = descend(game, move_many(game, found.x, nearby), run, found.duals)
    return unexamined(game, found, run.options)


def _descends(game: Game) -> bool:
    """Whether every profitable deviation lowers the potential, so that escapes must end."""
    return game.has_potential and bool((game.conduct == 1).all())


class _GlobalSearch:
    def __init__(self, game: Game, run: Run) -> None:
        self.game, self.run, self.judge = game, run, Judge(game, run)
        self.visits: dict[int, int] = {}
        self.candidates: list[tuple[float, Descent]] = []  # with the largest gain found at each
        self.last: tuple[Descent, Certificate] | None = None
        self.diverged: Descent | None = None

    def seek(self, first: Descent, persist: bool) -> Outcome:
        for found in self._origins(first, persist):
            ending = self._follow(found)
            if ending is not Ending.CYCLE:
                break
        if ending is Stop.DIVERGED or (
            ending is Ending.CYCLE and self.diverged and not self.candidates
        ):
            return unexamined(
                self.game, (self.diverged or found)._replace(stop=Stop.DIVERGED), self.run.options
            )
        if self.last is None:
            return replace(
                unexamined(self.game, first, self.run.options),
                ending=ending if ending in _LIMITS else Stop.STALLED,
            )
        found, certificate = self._least_regret() if ending is Ending.CYCLE else self.last
        outcome = self.judge.outcome(found, certificate)
        if outcome.kind is Kind.GLOBAL:
            ending = Ending.REACHED if outcome.variational else found.stop
        return replace(outcome, ending=ending)

    def _origins(self, first: Descent, persist: bool) -> Iterator[Descent]:
        """The first point and, should best responses cycle from there, others."""
        yield first
        game = self.game
        if not persist or game.size > 2000:
            return
        for seed, x in enumerate(random_starts(game, _RESTARTS if game.size <= 200 else 2, 0)):
            if self.judge.certifier.searches > 200:
                return
            self.run.say("no equilibrium from that start; trying another")
            yield first_descent(game, x, self.run)
            if game.size <= 50:
                yield from newton_points(game, x, self.run, seed)

    def _follow(self, found: Descent) -> Ending | Stop:
        """Certify and escape from this point until that succeeds or leads nowhere new."""
        game, run = self.game, self.run
        for _ in range(_MOST_ROUNDS if _descends(game) else _MOST_WANDERING):
            if found.stop in _LIMITS:
                return found.stop
            if found.stop is Stop.DIVERGED:
                self.diverged = found
                # Goods that raise each other's prices can run away from an equilibrium too.
                slopes = game.price.incidence()
                return Stop.DIVERGED if (slopes.row == slopes.col).all() else Ending.CYCLE
            if violation(game, found.x, max(run.options.residual_tol, 1e-9)):
                return Ending.CYCLE
            place = _fingerprint(game, found.x)
            visits = self.visits[place] = self.visits.get(place, -1) + 1
            if visits > 3:
                return Ending.CYCLE
            certificate = self.judge.certify(found, hasty=not visits)
            self.last, movers = (found, certificate), certificate.movers
            if certificate.proved:
                return Ending.REACHED
            if run.expired:
                return Stop.TIME
            if not movers.any():
                return Ending.UNPROVED
            gain = certificate.by_firm(certificate.gain)
            gainers = (gain > certificate.threshold / 2).sum()
            run.say(f"{gainers} firm{'s' * int(gainers != 1)} can gain, up to {gain.max():.3g}")
            if np.isinf(gain[game.conduct == 1]).any():
                return Stop.DIVERGED
            if not visits:
                self.candidates = sorted(
                    [*self.candidates, (gain.max(), found)], key=lambda c: c[0]
                )[:8]
            if visits > movers.sum() or (visits and movers.sum() == 1):
                return Ending.CYCLE
            # Back at a known point, another firm gets to move first.
            x = (
                move_one(found.x, certificate, movers.sum() - visits)
                if visits
                else move_many(game, found.x, certificate)
            )
            found = descend(game, complete(game, x), run, found.duals)
        return Ending.CYCLE

    def _least_regret(self) -> tuple[Descent, Certificate]:
        assert self.last is not None
        best, least = self.last, (np.inf, np.inf)
        for at_least, found in self.candidates:
            if at_least >= least[0] or self.run.expired:
                break
            certificate = self.judge.certify(found)
            score = certificate.regret.max(), certificate.by_firm(certificate.gain).max()
            if score < least:
                best, least = (found, certificate), score
        return best
