"""The size of a function's own terms at a point: its value, with no sum allowed to cancel.

Tolerances and rounding are shares of this. No slope adds to it, so a steep term is no larger than a
flat one of the same value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Vector, scatter
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.points import POINTS
from pyomo_cournot.algebra.tape import LEAVES

_NUDGE = 1e-6  # of a coordinate's size: as far as the tolerance of `verify` moves it


def magnitudes(function: Function, z: Vector, counted: Vector, constants: bool) -> Vector:
    """By row, the summed sizes of its summands, given the size `counted` of each coordinate.

    Without `constants`, whatever depends only on coordinates of size zero is left out. That size is
    the one that excuses a violation, so it is at most the row's value plus its `_response`.
    """
    a, rows = function.linear, len(function)
    total = scatter(a.row, np.abs(a.value) * counted[a.col], rows)
    for terms in function.terms:
        size = np.abs(terms.weight) * _of_shape(terms, z, counted, constants)
        total = total + scatter(terms.row, np.where(np.isfinite(size), size, 0.0), rows)
    if constants:
        return total + function.folded()
    if not function.terms:
        return total
    return np.fmin(total, np.abs(function.value(z)) + _response(function, z, counted))


def _response(function: Function, z: Vector, counted: Vector) -> Vector:
    """By row, how far it moves when each coordinate is nudged, per unit of the nudge.

    Terms that share a coordinate offset each other here, as those of 1e6 (|x| + x) do for x < 0.
    The calmer side counts, so the foot of a wall is no larger than the plain before it.
    """
    up, down = (_changes(function, z, side * _NUDGE * counted) for side in (1, -1))
    calmer = np.fmin(np.abs(up.value), np.abs(down.value))
    return scatter(up.row, calmer, len(function)) / _NUDGE


def _changes(function: Function, z: Vector, step: Vector) -> Entries:
    """By row and coordinate, the change when that coordinate alone takes its step."""
    a = function.linear
    changes = [a.having(a.value * step[a.col])]
    for terms in function.terms:
        plan, at = terms.shape.value, z[terms.index]
        (before,) = plan.run(at, terms.params)
        for k, coordinate in enumerate(terms.index):
            moved = at.copy()
            moved[k] += step[coordinate]
            (after,) = plan.run(moved, terms.params)
            changes.append(Entries(terms.row, coordinate, terms.weight * (after - before)))
    return Entries.join(changes).summed()


def _of_shape(terms: Terms, z: Vector, counted: Vector, constants: bool) -> Any:
    plan = terms.shape.value
    values = plan.trace(z[terms.index], terms.params, POINTS)
    sizes: list[Any] = []
    for (operation, args, varies), value in zip(plan.steps, values, strict=True):
        if not varies:
            sizes.append(np.abs(value) * constants)
        elif operation in LEAVES:
            sizes.append(counted[terms.index[args[0]]])
        else:
            size = _of_step(operation, value, [values[a] for a in args], [sizes[a] for a in args])
            sizes.append(np.where(size > 0, np.fmax(size, np.abs(value)), 0.0))
    return sizes[-1]


def _of_step(operation: str, value: Any, args: list[Any], sizes: list[Any]) -> Any:
    if operation in ("add", "abs"):
        return sum(sizes)
    if operation == "mul":
        return np.fmax(sizes[0] * np.abs(args[1]), sizes[1] * np.abs(args[0]))
    if operation == "if":
        return np.where(args[0] >= 0, sizes[1], sizes[2])
    if operation == "max":
        return np.where(args[0] >= args[1], sizes[0], sizes[1])
    # A logarithm is zero at 1, where a share of its argument is an amount of itself.
    return (np.abs(value) + (operation == "log")) * (sizes[0] > 0)
