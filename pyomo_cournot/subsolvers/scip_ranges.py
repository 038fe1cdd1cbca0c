"""The scaling of SCIP's variables, from their ranges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Mask, Vector, marked
from pyomo_cournot.algebra.intervals import Interval
from pyomo_cournot.game.game import Game

_MOST_INTEGERS = 1e5  # values of one variable; one with more is relaxed to a continuous one
_NARROWEST = 1e-4  # of its magnitude, the least size of a range: its rounding stays below epsilon
_OFF_ZERO = 0.1  # of its distance from zero: a narrower range is measured from its own end


class Ranges(NamedTuple):
    """By coordinate, its bounds and how SCIP's variable for it is scaled."""

    low: Vector
    high: Vector
    size: Vector  # how far it gets from its origin
    origin: Vector
    integer: Mask
    guessed: bool  # the sizes are typical ones, not bounds, so SCIP can only look for points
    epsilon: float = 1e-12  # of its size: two values of a variable that are nearer count as one

    @staticmethod
    def of(program: Game, box: Interval, guessed: bool = False) -> Ranges:
        """Scaled by the box and, where that has no end or `guessed` is set, by the typical size."""
        low, high = box
        integer = marked(np.flatnonzero(program.integer), program.width)
        anchor, width = np.clip(0.0, low, high), high - low
        if not guessed:
            integer &= np.isinf(width) | (width <= _MOST_INTEGERS)
        origin = np.where(width < _OFF_ZERO * np.abs(anchor), anchor, 0.0)
        size = np.maximum(high - origin, origin - low)
        typical = np.maximum(program.scale.size, np.abs(anchor - origin))
        size = np.where(np.isinf(width) | guessed, np.minimum(size, typical), size)
        size = np.maximum(size, _NARROWEST * np.abs(origin))
        return Ranges(low, high, size, origin, integer, guessed)
