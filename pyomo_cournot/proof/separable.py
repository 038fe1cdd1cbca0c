"""A part with linear constraints whose cost is a convex quadratic plus curves of one coordinate.

Its Lagrangian, with a multiplier for each constraint and each link, bounds it on any box:

    cost(z) >= smooth(a) + y (rows(a) - sides) + w (links(a) - a's links) + the sum of curve_j(z_j)

for every feasible z, any anchor a, and any multipliers y and w. `smooth` is the linear and
quadratic part of the cost. Its Hessian is a diagonal plus a convex rest, which is replaced by its
tangent at a. Each curve is bounded from below on cells that cover its range, rounded outwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import (
    NO_ENTRIES,
    Entries,
    Indices,
    Vector,
    components,
    marked,
    scatter,
)
from pyomo_cournot.algebra.curves import Curves
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import EPSILON, ROUNDING
from pyomo_cournot.algebra.magnitudes import magnitudes
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.convexity import restricted
from pyomo_cournot.proof.propagation import Box
from pyomo_cournot.proof.univariate import bounds_on_cells

_LARGEST_BLOCK = 500  # coordinates that products tie together, for a dense eigenvalue


class Multipliers(NamedTuple):
    """Hints. Those of the constraints are positive on an upper side."""

    rows: Vector
    links: Vector


class Bound(NamedTuple):
    """What the Lagrangian proves on a box."""

    value: float  # no feasible point of the box costs less
    excess: Vector  # by curved coordinate and cell: a point there costs at least this much more
    curves: Curves


@dataclass(frozen=True)
class Separable:
    """The cost as smooth + `terms`. The Hessian of `smooth` is `bend` plus the convex `rest`."""

    program: Game
    smooth: Function
    terms: tuple[Terms, ...]  # of one coordinate each, in the order of the coordinates
    bend: Vector
    rest: Entries
    curved: Indices  # the coordinates with a term, or with a negative bend

    @staticmethod
    def of(program: Game) -> Separable | None:
        """The part in this form, if it has it. Leaving out its curved constraints relaxes it."""
        cost = program.cost
        others = [terms for terms in cost.terms if not terms.shape.quadratic]
        if any(terms.shape.arity > 1 for terms in others):
            return None
        smooth = replace(cost, terms=tuple(t for t in cost.terms if t.shape.quadratic))
        split = _split(smooth.hessian(np.zeros(program.width)).summed(), program.scale.size)
        if split is None:
            return None
        curved = split[0] < 0
        for terms in others:
            curved[terms.index[0]] = True
        ordered = tuple(terms.where(np.argsort(terms.index[0], kind="stable")) for terms in others)
        return Separable(
            program.with_rows(linear_rows(program)), smooth, ordered, *split, np.flatnonzero(curved)
        )

    def bound(self, box: Box, edges: Vector, anchor: Vector, hints: Multipliers) -> Bound:
        """The inequality above. `edges` divide the range of each curved coordinate into cells."""
        program = self.program
        sides = np.where(hints.rows > 0, program.row_high, program.row_low)
        y = np.where(np.isfinite(sides + hints.rows), hints.rows, 0.0)
        w = np.nan_to_num(hints.links, posinf=0.0, neginf=0.0)
        priced = self._priced(y, np.where(y == 0, 0.0, sides), w)
        slopes = priced.jacobian(anchor)
        sizes = scatter(slopes.col, np.abs(slopes.value), program.width)
        error = (ROUNDING + EPSILON * np.bincount(slopes.col, minlength=program.width)) * sizes
        slope = scatter(slopes.col, slopes.value, program.width)
        curves = Curves(anchor, slope, error, self.bend, self.terms)

        least = np.zeros(program.width)
        plain = np.flatnonzero(~marked(self.curved, program.width))
        least[plain] = replace(curves, terms=()).rough(plain, *box.at(plain))[0]
        cells = bounds_on_cells(curves, self.curved, edges, program.scale.size)
        least[self.curved] = cells.min(1)

        summands = len(slopes.col) + program.width
        size = magnitudes(priced, anchor, np.abs(anchor), constants=True).sum()
        rounding = (ROUNDING + EPSILON * summands) * (size + np.abs(least).sum())
        value = float(priced.value(anchor).sum() + least.sum() - rounding)
        excess = cells - least[self.curved, None]
        return Bound(value if value == value else -np.inf, excess, curves)

    def _priced(self, y: Vector, sides: Vector, w: Vector) -> Function:
        """smooth, y (rows - sides) and w (links' sums - their coordinates), as rows to be added."""
        rows, links = self.program.rows, self.program.links
        a, sums, count = rows.linear, links.linear, np.arange(len(links))
        priced_rows = Function(
            y * (rows.constant - sides),
            a.having(a.value * y[a.row]),
            constant_size=np.abs(y) * (rows.folded() + np.abs(sides)),
        )
        itself = Entries(count, self.program.size + count, -w)
        priced_links = Function(
            w * links.constant, Entries.join([sums.having(sums.value * w[sums.row]), itself])
        )
        return self.smooth.stacked(priced_rows).stacked(priced_links)


def _split(hessian: Entries, size: Vector) -> tuple[Vector, Entries] | None:
    """A diagonal, and the rest of the Hessian, which is convex.

    In each block, and in units that make its entries comparable, the diagonal is the least
    eigenvalue, lowered by more than that can be in error.
    """
    width, on = len(size), hessian.row == hessian.col
    bend = scatter(hessian.row[on], hessian.value[on], width)
    across = hessian.where(~on & (hessian.value != 0))
    if not np.isfinite(hessian.value).all():
        return None
    block, tied = components(across.row, across.col, width), marked(across.row, width)
    diagonal = bend.copy()
    for number in np.unique(block[tied]):
        members = block == number
        if members.sum() > _LARGEST_BLOCK:
            return None
        matrix = restricted(hessian, NO_ENTRIES, members)[0]
        unit = np.sqrt(np.abs(matrix * size[members] * size[members, None]).max(1)) / size[members]
        eigenvalues = np.linalg.eigvalsh(matrix / unit / unit[:, None])
        lowest = eigenvalues[0] - ROUNDING * len(matrix) * np.abs(eigenvalues).max()
        bend[members] = lowest * unit**2
    return bend, Entries.join([across, Entries.diagonal(diagonal - bend).where(tied)])
