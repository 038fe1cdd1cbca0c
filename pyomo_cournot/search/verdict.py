"""What kind of point a point is."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cournot.algebra.arrays import Mask, Vector, marked, scatter
from pyomo_cournot.algebra.points import STRICT
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.game.record import Iteration, Kind
from pyomo_cournot.game.scale import stakes, violations
from pyomo_cournot.options import Options
from pyomo_cournot.proof.best_response import best_responses, potential_problem
from pyomo_cournot.proof.certificate import Certificate, Certifier
from pyomo_cournot.proof.lagrangian import relax
from pyomo_cournot.proof.local import examine_locally
from pyomo_cournot.splitting.descent import Descent, probe
from pyomo_cournot.splitting.driver import Run, Stop
from pyomo_cournot.subsolvers.exact import obstacle


class Ending(enum.Enum):
    """Why a search ended, where that was not the loop's doing."""

    REACHED = "the target was reached"
    UNBOUNDED = "a firm's profit grows without limit, whatever its rivals do"
    CYCLE = "no equilibrium was found: the search went round in a cycle, and there may be none"
    ROUNDS = "no equilibrium was found within the limit on rounds of best responses"
    STUCK = "no equilibrium was found: the loop could not follow a deviation to a feasible point"
    RUNAWAY = (
        "no equilibrium was found: a profit kept rising as far as it was followed, "
        "though perhaps not for every choice of the rivals"
    )
    UNPROVED = "no firm was found to gain by deviating, but that could not be proved"
    WITHDRAWN = "the audit withdrew a claim"


@dataclass(frozen=True)
class Outcome:
    """A point and what was established about it, in positions rather than labels."""

    x: Vector
    duals: Vector
    residual: float
    kind: Kind
    variational: bool
    threshold: Vector  # by firm, as are the next four
    regret: Vector
    gain: Vector
    flat: Mask
    unattained: Mask
    better: Vector  # by variable, where the firms with a gain would go
    ending: Ending | Stop = Ending.REACHED
    potential_bound: float | None = None
    violated: tuple[str, int] | None = None  # "variable" or "row", and its position
    examined: bool = False  # whether regrets were sought
    doubts: tuple[str, ...] = ()
    radius: float | None = None
    history: tuple[Iteration, ...] = field(default=(), repr=False)
    subsolver: str | None = None
    searches: int = 0
    least_regret: bool = False  # whether no other point that was examined has less


def without_epigraph(outcome: Outcome, game: Game) -> Outcome:
    """An outcome of a game's epigraph as one of the game itself."""
    n, rows = game.size, len(game.rows)
    return replace(outcome, x=outcome.x[:n], better=outcome.better[:n], duals=outcome.duals[:rows])


def thresholds(game: Game, x: Vector, options: Options) -> Vector:
    """By firm, the gain that it must not exceed."""
    return options.regret_tol * stakes(game, game.expand(x))


def _next_to_nothing(game: Game, x: Vector) -> Mask:
    """The firms that sell all but nothing at a price that is undefined at zero sales."""
    z = game.expand(x)
    tiny = np.abs(z[game.totals]) < 1e-7 * game.scale.size[game.totals]
    tiny &= ~np.isfinite(game.price.value(np.where(tiny, 0.0, z[game.totals])))
    return marked(game.pairs.firm[tiny[game.pairs.market] & (game.sales(z) != 0)], game.firms)


def unexamined(game: Game, found: Descent, options: Options) -> Outcome:
    """What the loop alone establishes."""
    stationary = found.stop is Stop.CONVERGED
    nobody = np.zeros(game.firms, bool)
    return Outcome(
        x=found.x,
        duals=found.duals,
        residual=found.residual,
        kind=Kind.STATIONARY if stationary else Kind.NONE,
        variational=stationary,
        threshold=thresholds(game, found.x, options),
        regret=np.full(game.firms, np.inf),
        gain=np.zeros(game.firms),
        flat=nobody,
        unattained=_next_to_nothing(game, found.x)
        | (nobody if found.unattained is None else found.unattained),
        better=found.x,
        ending=Ending.REACHED if stationary else found.stop,
    )


class Judge:
    """Examines points of one game."""

    def __init__(self, game: Game, run: Run) -> None:
        self.game, self.run = game, run
        self.certifier = Certifier(game, run)
        self._gaps: tuple[Vector, Vector, float] | None = None

    def certify(
        self, found: Descent, hasty: bool = False, radius: float | None = None
    ) -> Certificate:
        """Bound every firm's regret at a feasible point."""
        game, x = self.game, found.x
        stationary = found.stop is Stop.CONVERGED
        parts, known = best_responses(game, x, radius), None
        if stationary and game.has_potential and not game.integer.any() and self._separable(found):
            # A firm's loss is its share of the potential's Lagrangian plus a square, so the bound
            # on the potential already clears all but the marginal firms.
            known = scatter(
                parts.program.owner, self._potential_gaps(found)[0], parts.program.firms
            )
        threshold = thresholds(game, x, self.run.options)
        return self.certifier.certify(
            parts, x, threshold, found.duals if stationary else None, known, hasty
        )

    def _separable(self, found: Descent) -> bool:
        return not obstacle(found.point.game) and bool((self.game.row_owner >= 0).all())

    def _potential_gaps(self, found: Descent) -> tuple[Vector, float]:
        """By variable and in all, how far the potential may lie above its Lagrangian's minimum."""
        game = self.game
        if self._gaps is None or self._gaps[0] is not found.x:
            program, _, source = potential_problem(game, found.x)
            share = thresholds(game, found.x, self.run.options) / np.maximum(
                np.bincount(game.owner, minlength=game.firms), 1
            )
            tolerance = 0.01 * np.concatenate(
                [share[game.owner], np.full(len(game.links), share.min())]
            )
            relaxed = relax(
                program,
                found.x,
                found.duals[source],
                tolerance,
                self.run.options.residual_tol,
                self.run.deadline,
            )
            gaps = np.where(relaxed.minima.flat, np.inf, relaxed.minima.bound)[: game.size]
            self._gaps = found.x, gaps, float(relaxed.bound[0])
        return self._gaps[1:]

    def outcome(
        self, found: Descent, certificate: Certificate, radius: float | None = None
    ) -> Outcome:
        """The verdict on a point with its certificate."""
        game = self.game
        outcome = unexamined(game, found, self.run.options)
        kind, shared = outcome.kind, bool((game.row_owner < 0).any())
        if certificate.proved and radius is None:
            kind = Kind.GLOBAL
        elif (outcome.variational or shared) and not self.run.expired:
            exempt = certificate.regret <= certificate.threshold if radius is None else None
            duals = found.duals if outcome.variational else None
            stationary, nearby = examine_locally(game, found.x, self.run, duals, exempt)
            if stationary:
                kind = Kind.LOCAL if nearby and nearby.proved else Kind.STATIONARY
        bound = None
        if game.has_potential and game.size and (self._gaps or not self.run.expired):
            gap = self._potential_gaps(found)[1]
            bound = (game.potential(game.expand(found.x)) or 0.0) - gap if gap < np.inf else None
        return replace(
            outcome,
            kind=kind,
            variational=outcome.variational or (kind is Kind.GLOBAL and not shared),
            regret=certificate.regret,
            gain=certificate.by_firm(certificate.gain),
            flat=certificate.by_firm(certificate.flat) > 0,
            better=np.where(
                (certificate.gain > 0)[certificate.parts.program.owner], certificate.better, found.x
            ),
            potential_bound=bound,
            examined=True,
            doubts=tuple(sorted(self.run.doubts)),
            radius=radius,
            searches=self.certifier.searches,
        )


def violation(game: Game, x: Vector, tol: float) -> tuple[str, int] | None:
    """The bound or constraint that x violates by more than `tol`, if there is one."""
    inside = game.nearest(x)
    unit = np.minimum(
        game.scale.size[: game.size],
        np.maximum(np.abs(inside), 1e-2 * game.scale.size[: game.size]),
    )
    off = np.abs(x - inside) / np.where(game.integer, 1.0, unit) + (game.lb > game.ub)
    if off.max(initial=0.0) > tol:
        return "variable", int(off.argmax())
    excess = violations(game, game.expand(inside))
    if excess.max(initial=0.0) > tol:
        return "row", int(excess.argmax())
    z = game.expand(inside)
    defined = np.isfinite(game.profit(z))
    for terms in game.price.terms:  # beyond its domain a price is only continued by ourselves
        undefined = np.isnan(
            terms.shape.value.run(z[game.totals][terms.index], terms.params, STRICT)[0]
        )
        defined[game.pairs.firm[np.isin(game.pairs.market, terms.row[undefined])]] = False
    return None if defined.all() else ("firm", int(defined.argmin()))


def judge(
    game: Game, x: Vector, options: Options, radius: float | None = None, run: Run | None = None
) -> Outcome:
    """Classify the point x, whichever solver it came from."""
    with np.errstate(all="ignore"):
        run = run or Run(options)
        violated = violation(game, x, options.residual_tol)
        if violated is None:
            x = game.nearest(x)
        lifted = epigraph(game)
        found = probe(lifted.game, lifted.complete(x), run)
        if violated is None:
            examiner = Judge(lifted.game, run)
            outcome = examiner.outcome(found, examiner.certify(found, radius=radius), radius)
            outcome = replace(outcome, ending=Stop.TIME if run.expired else Ending.REACHED)
        else:
            found = found._replace(
                stop=Stop.INFEASIBLE, residual=max(found.residual, options.residual_tol)
            )
            outcome = replace(unexamined(lifted.game, found, options), violated=violated)
        return without_epigraph(outcome, game)
