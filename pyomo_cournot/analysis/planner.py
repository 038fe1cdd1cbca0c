"""The welfare optimum: the greatest total surplus within all the game's constraints.

With linear demand, minus the surplus is the potential of the game among price takers, which the
certificate can bound. Nonlinear demand has no such formula. There the area under each demand curve
is replaced by the least of its tangents, which lies above it because the price falls.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.shape import cut
from pyomo_cournot.algebra.tape import Tape
from pyomo_cournot.analysis.surplus import independent, strict_prices, welfare_gain
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.certifier import Certifier
from pyomo_cournot.proof.feasibility import violation
from pyomo_cournot.proof.lagrangian import Accuracy, relax
from pyomo_cournot.proof.potential import potential_problem
from pyomo_cournot.proof.tolerances import stakes
from pyomo_cournot.search.scan import scan
from pyomo_cournot.search.starts import complete, default_start
from pyomo_cournot.search.verdict import means
from pyomo_cournot.splitting.descent import descend
from pyomo_cournot.splitting.driver import Run, Stop

_ROUNDS = 12
_LARGEST_SEARCH = 2000  # variables; SCIP closes no gap in a larger problem


class Optimum(NamedTuple):
    """How much more surplus there is to be had than at a given point."""

    gain: float  # found; infinite if the surplus still grew where the search ended
    bound: float  # proved
    proved: bool  # whether the two agree within the tolerance


def optimum(game: Game, x: Vector, run: Run) -> Optimum:
    """Maximise the surplus, starting from the feasible point x."""
    lifted = epigraph(game)
    return _Planner(lifted.game, lifted.complete(x), run).plan()


class _Planner:
    def __init__(self, game: Game, x: Vector, run: Run) -> None:
        self.game, self.run = replace(game, conduct=np.zeros(game.firms)), run
        self.origin = self.best = x
        self.gain, self.duals = 0.0, np.zeros(len(game.rows))
        self.visited: list[Vector] = []  # the totals at which demand gets a tangent

    @property
    def tolerance(self) -> float:
        stake = max(stakes(self.game, self.game.expand(x)).sum() for x in (self.origin, self.best))
        return float(self.run.options.regret_tol * stake)

    def plan(self) -> Optimum:
        game, bound = self.game, np.inf
        self._improve(self.origin)
        if (scanned := scan(game, default_start(game))) is not None:
            self._improve(scanned)
        for _ in range(_ROUNDS if game.has_potential or independent(game) else 0):
            if self.gain == np.inf:
                break
            gap, better = self._examine()
            bound = min(bound, self.gain + gap)
            if better is not None:
                self._improve(better)
            if better is None or bound <= self.gain + self.tolerance or self.run.expired:
                break
        return Optimum(self.gain, max(bound, self.gain), bound <= self.gain + self.tolerance)

    def _improve(self, start: Vector) -> None:
        game = self.game
        found = descend(game, complete(game, start), self.run.inner(1e-10))
        if found.stop is Stop.DIVERGED:
            self.gain = np.inf
            return
        for x in (start, found.x):
            if violation(game, x, 1e-9) is None:
                self.visited.append(game.expand(x)[game.totals])
                gain = welfare_gain(game, self.origin, x)
                # At a tie the later point wins, because the multipliers are its own.
                if gain >= self.gain - 1e-4 * self.tolerance:
                    self.best, self.gain, self.duals = x, max(gain, 0.0), found.duals

    def _examine(self) -> tuple[float, Vector | None]:
        """A bound on what the best point still misses, and a point that may be better."""
        game, x, run, tolerance = self.game, self.best, self.run, self.tolerance
        if not game.size:
            return 0.0, None
        if game.price.terms:
            game = _with_tangents(game, game.expand(x)[game.totals], self.visited)
        parts = potential_problem(game, x)
        if game.size > _LARGEST_SEARCH:
            each = np.full(game.width, 0.1 * tolerance / game.width)
            y, accuracy = self.duals[parts.source], Accuracy(each, run.options.tol, run.clock)
            return float(relax(parts.program, x, y, accuracy).bound[0]), None
        found = Certifier(game, means(run)).certify(parts, x, np.array([tolerance]), self.duals)
        if found.gain[0] == np.inf and not self.game.price.terms:
            self.gain = np.inf
        return float(found.regret[0]), found.better if found.movers.any() else None


def _with_tangents(game: Game, totals: Vector, visited: list[Vector]) -> Game:
    """The game at constant prices, in which each fall of a price is a kink in a cost."""
    low, high = (side[game.totals] for side in implied_box(game))
    reach = np.where(totals > 0, totals, game.scale.size[game.totals])
    steps = [sign * 0.75 * 3.0**-k for k in range(8) for sign in (-1, 1)]
    knots = np.array([*(totals + step * reach for step in [0, *steps, 2, 8]), *visited])
    knots = np.clip(knots, low, high)
    defined = np.isfinite([strict_prices(game, knot) for knot in knots])
    knots = np.sort(np.where(defined, knots, totals), axis=0)
    prices = np.array([game.price.value(knot) for knot in knots])
    fall, width = prices[:-1] - prices[1:], np.diff(knots, axis=0)

    # Two tangents meet where the step between their slopes has the same area as the demand.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mean = sum(
        weight / 2 * np.array([game.price.value(at) for at in knots[:-1] + width * (node + 1) / 2])
        for node, weight in zip(nodes, weights, strict=True)
    )
    k, market = np.nonzero(fall > 0)
    meet = (knots[:-1] + width * np.clip((mean - prices[1:]) / fall, 0, 1))[k, market]

    tape = Tape()
    excess = tape.add(tape.push("z", 0), tape.push("p", 0))
    hinge = cut(tape, tape.push("max", excess, tape.push("p", 1)))
    kinks = Terms.of(hinge, 0 * k, fall[k, market], [game.size + market], [-meet, 0.0])
    cost = replace(game.cost, terms=merged([*game.cost.terms, kinks]))
    return replace(game, price=Function(prices[0]), cost=cost)
