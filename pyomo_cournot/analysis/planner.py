"""The welfare optimum: the greatest total surplus within all the game's constraints.

With linear demand, minus the surplus is the potential of the game among price takers, which the
certificate can bound. Nonlinear demand has no such formula. There the area under each demand curve
is replaced by the least of its tangents: see `tangents.py`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.analysis.surplus import area, area_bounds
from pyomo_cournot.analysis.tangents import with_tangents
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.certifier import Certifier
from pyomo_cournot.proof.feasibility import violation
from pyomo_cournot.proof.lagrangian import Accuracy, relax
from pyomo_cournot.proof.potential import potential_problem
from pyomo_cournot.proof.tolerances import LEAST_TOL, revenues, stakes
from pyomo_cournot.search.scan import scan
from pyomo_cournot.search.starts import complete, default_start
from pyomo_cournot.search.verdict import means
from pyomo_cournot.splitting.descent import descend
from pyomo_cournot.splitting.driver import Run, Stop

_ROUNDS = 12  # of bounding and improving; each adds tangents at the better point that it found
_LARGEST_SEARCH = 2000  # variables; SCIP closes no gap in a larger problem
_RESIDUAL = 1e-10  # of a descent: its multipliers must carry a proof to `regret_tol`
# Shares of the tolerance.
_TIE = 1e-4  # two points whose surpluses are this near are as good as each other
_AREAS = 1e-2  # for the bounds on areas under demand
_CURVES = 0.1  # for the Lagrangian's curves together


class Optimum(NamedTuple):
    """How much more surplus there is to be had than at a given point."""

    gain: float  # found; infinite if the surplus still grew where the search ended
    bound: float  # proved
    proved: bool  # whether the two agree within the tolerance
    x: Vector  # where the gain was found


def optimum(game: Game, x: Vector, run: Run) -> Optimum:
    """Maximise the surplus, starting from the feasible point x."""
    lifted = epigraph(game)
    best = _Planner(lifted.game, lifted.complete(x), run).plan()
    return best._replace(x=best.x[: game.size])


class _Planner:
    def __init__(self, game: Game, x: Vector, run: Run) -> None:
        self.game, self.run = replace(game, conduct=np.zeros(game.firms)), run
        self.origin = self.best = x
        self.gain, self.duals = 0.0, np.zeros(len(game.rows))
        self.doubt = 0.0  # how much more than `gain` the best point may have gained
        self.visited: list[Vector] = []  # the totals at which demand gets a tangent

    @property
    def tolerance(self) -> float:
        """A share of the firms' revenue. Idle firms add nothing to it, however many they are."""
        game, points = self.game, [self.game.expand(x) for x in (self.origin, self.best)]
        stake = max(max(revenues(game, z).sum(), stakes(game, z).max()) for z in points)
        return float(self.run.options.regret_tol * stake)

    def plan(self) -> Optimum:
        game, bound = self.game, np.inf
        self._improve(self.origin)
        if not self.run.expired and (scanned := scan(game, default_start(game))) is not None:
            self._improve(scanned)
        for _ in range(_ROUNDS if game.has_potential or game.independent_prices else 0):
            if self.gain == np.inf or self.run.expired:
                break
            gap, better = self._examine()
            bound = min(bound, self.gain + self.doubt + gap)
            if better is not None:
                self._improve(better)
            if better is None or bound <= self.gain + self.tolerance:
                break
        if bound < self.gain - self.tolerance:  # a point beats the bound, which is then worthless
            bound = np.inf
        proved = bound <= self.gain + self.tolerance
        return Optimum(self.gain, max(bound, self.gain), proved, self.best)

    def _improve(self, start: Vector) -> None:
        game = self.game
        found = descend(game, complete(game, start), self.run.inner(_RESIDUAL))
        if found.stop is Stop.DIVERGED:
            self.gain = np.inf
            return
        for x in (start, found.x):
            if violation(game, x, LEAST_TOL) is None:
                self.visited.append(game.expand(x)[game.totals])
                gain, doubt = self._gain_at(x)
                # At a tie the later point wins, because the multipliers are its own.
                if gain >= self.gain - _TIE * self.tolerance:
                    self.best, self.gain, self.duals = x, max(gain, 0.0), found.duals
                    self.doubt = doubt

    def _gain_at(self, x: Vector) -> tuple[float, float]:
        """The rise in surplus from the origin, and a bound on how much more it may be."""
        game = self.game
        before, after = game.expand(self.origin), game.expand(x)
        spent = float((game.cost.value(after) - game.cost.value(before)).sum())
        start, end = before[game.totals], after[game.totals]
        if not (game.price.terms and game.independent_prices):
            return area(game, start, end, self.run.clock) - spent, 0.0
        accuracy = _AREAS * self.tolerance
        least, most = area_bounds(game, start, end, accuracy, self.run.clock)
        found = (least + most) / 2
        if not most - least <= accuracy:
            found = float(np.clip(area(game, start, end, self.run.clock), least, most))
        return found - spent, max(most - found, 0.0)

    def _examine(self) -> tuple[float, Vector | None]:
        """A bound on what the best point still misses, and a point that may be better."""
        game, x, run, tolerance = self.game, self.best, self.run, self.tolerance
        if not game.size:
            return 0.0, None
        if game.price.terms:
            totals = game.expand(x)[game.totals]
            above = with_tangents(game, totals, self.visited, _AREAS * tolerance, run.clock)
            if above is None:
                return np.inf, None
            game = above
        parts = potential_problem(game, x)
        if game.size > _LARGEST_SEARCH:
            each = np.full(game.width, _CURVES * tolerance / game.width)
            y, accuracy = self.duals[parts.source], Accuracy(each, run.options.tol, run.clock)
            return float(relax(parts.program, x, y, accuracy).bound[0]), None
        found = Certifier(game, means(run)).certify(parts, x, np.array([tolerance]), self.duals)
        if found.gain[0] == np.inf and not self.game.price.terms:
            self.gain = np.inf
        return float(found.regret[0]), found.better if found.movers.any() else None
