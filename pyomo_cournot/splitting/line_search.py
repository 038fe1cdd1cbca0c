"""Algorithm 1 of Quoc and Muu with their line search."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.paper import plain_step, prox_hessian
from pyomo_cournot.splitting.prox import NoStepError, Prox

_SHRINK = 0.5  # of c, each time that the model fails to lie above the potential
_MOST_SHRINKS = 200  # which take c down by 1e60: no game's units explain that
_LONGEST = 1e3  # times the plain step: a larger c leaves the QP too flat to solve well
_CLEAR_OF_NOISE = 1e3  # times its rounding: a difference of potentials with three good digits


def line_search(point: Point, prox: Prox, c: float | None) -> Iterator[tuple[Point, float | None]]:
    """The iterates, each with the first c at which the quadratic model lies above the potential.

    The search starts from twice the last c, and never from more than the user's.
    """
    largest = c or _LONGEST * plain_step(point)
    c = c or plain_step(point)
    while True:
        for _ in range(_MOST_SHRINKS):
            hessian = prox_hessian(point, c)
            after = point.step(*prox(point, hessian))
            d = after.z - point.z
            if _bend(point, after) <= d @ (hessian.value * d):
                break
            c *= _SHRINK
        else:
            raise NoStepError
        point = after
        yield point, c
        c = min(c / _SHRINK, largest)


def _bend(point: Point, after: Point) -> float:
    """Twice the amount by which the potential (with the constraints' prices) leaves its tangent."""
    d = after.z - point.z
    rise, noise = point.rise_to(after)
    bend = 2 * (rise - point.gradient @ d)
    if (
        abs(bend) < _CLEAR_OF_NOISE * noise
    ):  # lost in rounding, while the gradients' difference is not
        bend = (after.gradient - point.gradient) @ d
    if point.game.rows.terms:
        turn = after.jacobian.dot(d, len(after.y)) - point.jacobian.dot(d, len(after.y))
        bend += abs(after.y @ turn)
    return float(bend) if np.isfinite(after.gradient).all() else np.inf
