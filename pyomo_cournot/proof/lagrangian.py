"""A bound on each part's gain from its Lagrangian, which falls apart into curves.

Whatever the multipliers, the Lagrangian's minimum over the box is below the part's own. It is
exact for a part of one variable, and for a convex part at its optimum with its multipliers.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import (
    NO_ENTRIES,
    Entries,
    Mask,
    Vector,
    marked,
    scatter,
)
from pyomo_cournot.algebra.curves import Curves
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import ROUNDING
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.proof.best_response import coordinate_parts
from pyomo_cournot.proof.convexity import equations, separate
from pyomo_cournot.proof.univariate import Domains, Minima, minimise


class Relaxation(NamedTuple):
    """What the Lagrangian proves."""

    bound: Vector  # by part, the most that it can gain
    flat: Mask  # by part, whether a slope was taken as zero
    minima: Minima  # by coordinate


def relax(
    program: Game,
    x: Vector,
    y: Vector,
    tolerance: Vector,
    tol: float,
    deadline: float,
    wanted: Mask | None = None,
    jointly: bool = False,
) -> Relaxation:
    """Bound the gain from x for each wanted part. `tolerance` is by coordinate.

    `jointly` looks for convexity along the equations, which costs more and helps fewer parts.
    """
    z, part, parts = program.expand(x), coordinate_parts(program), program.firms
    side = np.where(y > 0, program.row_high, program.row_low)
    y = np.where(np.isfinite(side) & np.isfinite(y), y, 0.0)
    slack = scatter(
        program.row_owner, np.where(y == 0, 0.0, y * (side - program.rows.value(z))), parts
    )
    low, high = implied_box(program)
    low, high = np.minimum(low, z), np.maximum(high, z)

    a = program.rows.linear
    linear = Entries.join([program.cost.linear, a.having(a.value * y[a.row])])
    weighted = [
        replace(t, weight=t.weight * y[t.row]).where(y[t.row] != 0) for t in program.rows.terms
    ]
    groups = [terms for terms in (*program.cost.terms, *weighted) if len(terms.row)]
    groups, tangents, failed = separate(
        groups, z, low, high, program.scale.size, equations(program) if jointly else NO_ENTRIES
    )
    curves = _curves(program, z, Entries.join([linear, tangents]), groups)

    # Along a straight line that runs very far, the rounding of its slope would spoil any bound.
    level, size = program.scale.level, program.scale.size
    summands = curves.slope_error / ROUNDING
    flat = tol * np.clip(summands, 1e-5 * level, level)
    straight = (curves.bend == 0) & ~marked(
        np.concatenate([part[:0], *(t.index[0] for t in curves.terms)]), len(z)
    )
    noise = straight & (high - low > 1e4 * size) & (np.abs(curves.slope) <= 1e-13 * summands)
    curves.slope[noise] = curves.slope_error[noise] = 0.0

    integer = np.concatenate([program.integer, np.zeros(len(program.links), bool)])
    hopeless = marked(part[failed], parts)
    todo = ~hopeless if wanted is None else wanted & ~hopeless
    minima = minimise(
        curves, Domains(low, high, integer, size, tolerance, flat), todo[part], deadline
    )
    minima.bound[~todo[part]] = np.inf
    bound = np.maximum(slack + scatter(part, minima.bound, parts), 0.0)
    # Within a coupled part, a slope of exactly zero is only how its multipliers fall.
    flat = minima.flat & ~(noise & (np.bincount(part)[part] > 1))
    return Relaxation(np.where(bound == bound, bound, np.inf), marked(part[flat], parts), minima)


def _curves(program: Game, z: Vector, linear: Entries, groups: list[Terms]) -> Curves:
    width, size = program.width, program.size
    slope, magnitude = (
        scatter(linear.col, linear.value, width),
        scatter(linear.col, np.abs(linear.value), width),
    )
    bend, rest = np.zeros(width), []
    for terms in groups:
        (index,) = terms.index
        if terms.shape.quadratic:
            first = terms.derivatives(terms.shape.gradient, z)[0]
            slope += scatter(index, first, width)
            magnitude += scatter(index, np.abs(first), width)
            bend += scatter(index, terms.derivatives(terms.shape.hessian, z).sum(0), width)
        else:
            rest.append(
                terms
                if (index[1:] >= index[:-1]).all()
                else terms.where(np.argsort(index, kind="stable"))
            )
    if len(program.links):
        # A link's multiplier is its own slope, which so passes to its variables.
        on_links = tuple(t.where(t.index[0] >= size) for t in rest)
        passed = np.nan_to_num(
            slope + Function(np.zeros(1), terms=on_links).gradient(z), posinf=0.0, neginf=0.0
        )
        passed[:size] = 0.0
        slope -= passed
        slope[:size] += program.collapse(passed)
        magnitude[:size] += program.collapse(np.abs(passed), absolute=True)
    return Curves(z, slope, ROUNDING * magnitude, bend, tuple(rest))
