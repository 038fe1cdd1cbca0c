"""Start, converge, certify, escape: the way to the kind of point that the user asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.errors import counted
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.record import Kind
from pyomo_cournot.options import Options
from pyomo_cournot.proof.certificate import Certificate
from pyomo_cournot.proof.feasibility import violation
from pyomo_cournot.proof.tolerances import LEAST_TOL
from pyomo_cournot.search.escape import follow, insist, move_many, move_one
from pyomo_cournot.search.first_descent import first_descent
from pyomo_cournot.search.runaway import feasible, fenced, proves_unbounded
from pyomo_cournot.search.saddles import newton_points
from pyomo_cournot.search.scan import scan
from pyomo_cournot.search.starts import complete, default_start, random_starts
from pyomo_cournot.search.verdict import (
    Ending,
    Judge,
    Outcome,
    examine_locally,
    unexamined,
    without_epigraph,
)
from pyomo_cournot.splitting.descent import Descent
from pyomo_cournot.splitting.driver import Run, Stop

_LIMITS = (Stop.TIME, Stop.ITERATIONS)
_MOST_ROUNDS = 5000  # of escapes, where each lowers the potential
_MOST_WANDERING = 60  # the same where they need not
_MOST_VISITS = 3  # returns to one point, each with another firm to move first
_RESTARTS = 8
_DEAD_ENDS = (Ending.CYCLE, Ending.ROUNDS, Ending.STUCK, Ending.RUNAWAY)  # of one start only


def solve_game(
    game: Game,
    options: Options,
    start: Vector | None = None,
    run: Run | None = None,
    persist: bool = True,
) -> Outcome:
    """Seek the target from `start`, which may have gaps (NaN), or from a start of our own.

    With `persist`, other starts are tried when the first leads nowhere.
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
            outcome = _as_found(game, found, run)
        elif options.target == "local":
            outcome = _seek_local(game, found, run)
        else:
            outcome = _GlobalSearch(game, run).seek(found, persist)
        outcome = without_epigraph(outcome, original)
        violated = violation(original, outcome.x, max(options.residual_tol, LEAST_TOL))
        if violated:
            outcome = replace(outcome, kind=Kind.NONE, variational=False)
        return replace(
            outcome, history=tuple(run.history), subsolver=run.prox.name, violated=violated
        )


def _as_found(game: Game, found: Descent, run: Run) -> Outcome:
    """What the loop alone establishes, or if it diverged, what its direction does."""
    if found.stop is not Stop.DIVERGED:
        return unexamined(game, found, run.options)
    near = fenced(game, found, run)
    outcome = unexamined(game, near, run.options)
    if proves_unbounded(game, near.x, found.x, run):
        return replace(outcome, ending=Ending.UNBOUNDED)
    return outcome


def _fingerprint(game: Game, x: Vector) -> int:
    """The same for points that agree to six digits and in their zeros, whatever the size."""
    unit = np.minimum(game.scale.size[: game.size], 1.0)
    return hash((np.round(np.arcsinh(x / unit) + 0.123, 6).tobytes(), (x == 0).tobytes()))


def _seek_local(game: Game, found: Descent, run: Run) -> Outcome:
    seen: set[int] = set()
    while found.stop is Stop.CONVERGED:
        outcome, place = unexamined(game, found, run.options), _fingerprint(game, found.x)
        nearby = examine_locally(game, found.x, run, found.duals)[1]
        if nearby and nearby.proved:
            return replace(outcome, kind=Kind.LOCAL)
        if run.expired or not nearby or not nearby.movers.any():
            return replace(outcome, ending=Stop.TIME if run.expired else Ending.UNPROVED)
        if place in seen or len(seen) > _most_rounds(game):
            return replace(outcome, ending=Ending.CYCLE if place in seen else Ending.ROUNDS)
        seen.add(place)
        found = follow(game, move_many(game, found.x, nearby), run, found.duals)
        if found.stop is Stop.INFEASIBLE:  # which is no fact about a game with a feasible point
            return replace(outcome, ending=Ending.STUCK)
    return _as_found(game, found, run)


def _most_rounds(game: Game) -> int:
    """Escapes must end where every profitable deviation lowers the potential."""
    descends = game.has_potential and (game.conduct == 1).all()
    return _MOST_ROUNDS if descends else _MOST_WANDERING


class _Candidate(NamedTuple):
    """A feasible point that is no equilibrium."""

    gain: float  # the largest that was found there, and so at most its regret
    found: Descent
    origin: int  # the number of the start that led to it


class _GlobalSearch:
    def __init__(self, game: Game, run: Run) -> None:
        self.game, self.run, self.judge = game, run, Judge(game, run)
        self.visits: dict[int, int] = {}
        self.candidates: list[_Candidate] = []
        self.endings: list[Ending | Stop] = []  # by start
        self.last: tuple[Descent, Certificate] | None = None

    def seek(self, first: Descent, persist: bool) -> Outcome:
        for found in self._origins(first, persist):
            self.endings.append(ending := self._pursue(found))
            if ending not in _DEAD_ENDS:
                break
        if ending is Ending.UNBOUNDED or self.last is None:
            ending = first.stop if ending is Ending.STUCK and first.stop is Stop.STALLED else ending
            return replace(unexamined(self.game, first, self.run.options), ending=ending)
        if ending in _DEAD_ENDS:
            return self._least_regret()
        return self._outcome(*self.last, ending)

    def _outcome(self, found: Descent, certificate: Certificate, ending: Ending | Stop) -> Outcome:
        outcome = self.judge.outcome(found, certificate)
        if outcome.kind is Kind.GLOBAL:
            ending = Ending.REACHED if outcome.variational else found.stop
        return replace(outcome, ending=ending)

    def _origins(self, first: Descent, persist: bool) -> Iterator[Descent]:
        """The first point and, should it lead nowhere, others."""
        yield first
        game = self.game
        if not persist or game.size > 2000:
            return
        for seed, x in enumerate(random_starts(game, _RESTARTS if game.size <= 200 else 2, 0)):
            if self.judge.prover.searches > 200:
                return
            self.run.clock.say("  no equilibrium from that start; trying another")
            yield first_descent(game, x, self.run)
            if game.size <= 50:
                yield from newton_points(game, x, self.run, seed)

    def _pursue(self, found: Descent) -> Ending | Stop:
        """Certify and escape from this point until that succeeds or leads nowhere new."""
        game, run = self.game, self.run
        ran_away = False  # whether a profit was seen to rise without end, but nothing was proved
        for _ in range(_most_rounds(game)):
            if found.stop in _LIMITS:
                return found.stop
            if found.stop is Stop.DIVERGED:
                far, found, ran_away = found.x, fenced(game, found, run), True
                if proves_unbounded(game, found.x, far, run):
                    return Ending.UNBOUNDED
            if not feasible(game, found.x, run):
                return Ending.STUCK
            place = _fingerprint(game, found.x)
            visits = self.visits[place] = self.visits.get(place, -1) + 1
            if visits > _MOST_VISITS:
                break
            certificate = self.judge.certify(found, hasty=not visits)
            self.last = found, certificate
            if certificate.proved:
                return Ending.REACHED
            if run.expired:
                return Stop.TIME
            if not certificate.movers.any():
                return Ending.UNPROVED
            gain = certificate.by_firm(certificate.gain)
            gainers = (gain > certificate.threshold / 2).sum()
            run.clock.say(f"  {counted(gainers, 'firm')} can gain, up to {gain.max():.3g}")
            endless = np.isinf(certificate.gain)
            if endless.any():
                far = np.where(
                    endless[certificate.parts.program.owner], certificate.better, found.x
                )
                if proves_unbounded(game, found.x, far, run):
                    return Ending.UNBOUNDED
                ran_away = True
            if not visits:
                self.candidates.append(_Candidate(gain.max(), found, len(self.endings)))
            x = _next_move(game, found.x, certificate, visits)
            if x is None:
                break
            found = self._escape(x, found.duals)
        else:
            return Ending.ROUNDS
        return Ending.RUNAWAY if ran_away else Ending.CYCLE

    def _escape(self, x: Vector, duals: Vector) -> Descent:
        """Where the deviation x leads: by the loop, unless that fails or leads back."""
        game, run = self.game, self.run
        found = follow(game, x, run, duals)
        if found.stop in (*_LIMITS, Stop.DIVERGED):
            return found
        if feasible(game, found.x, run) and _fingerprint(game, found.x) not in self.visits:
            return found
        kept = insist(game, x, found, run)
        return kept if kept and _fingerprint(game, kept.x) not in self.visits else found

    def _least_regret(self) -> Outcome:
        """The candidate with the least proved regret; where none is proved, the least gain."""
        best, least = None, (np.inf, np.inf)
        for candidate in sorted(self.candidates, key=lambda c: c.gain):
            if best and (candidate.gain >= least[0] or self.run.expired):
                break
            certificate = self.judge.certify(candidate.found)
            score = certificate.regret.max(), certificate.by_firm(certificate.gain).max()
            if not best or score < least:
                best, least = (candidate.found, certificate, self.endings[candidate.origin]), score
        assert best is not None
        return replace(self._outcome(*best), least_regret=not self.run.expired)


def _next_move(game: Game, x: Vector, certificate: Certificate, visits: int) -> Vector | None:
    """The deviation to follow from a point that was met so often before, if one is left."""
    finite = replace(certificate, gain=np.where(np.isinf(certificate.gain), 0.0, certificate.gain))
    if finite.movers.any():  # their moves may put a limit on a profit that has none here
        certificate = finite
    movers = certificate.movers.sum()
    if not visits:
        return move_many(game, x, certificate)
    if visits > movers or movers == 1:
        return None
    return move_one(x, certificate, movers - visits)  # another firm gets to move first
