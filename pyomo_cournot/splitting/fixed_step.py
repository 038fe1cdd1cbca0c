"""Algorithm 1 of Quoc and Muu with a constant step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_cournot.errors import CournotError
from pyomo_cournot.game.point import Point
from pyomo_cournot.splitting.paper import lipschitz, plain_step, prox_hessian
from pyomo_cournot.splitting.prox import Prox


def fixed_step(point: Point, prox: Prox, c: float | None) -> Iterator[tuple[Point, float | None]]:
    """The iterates for c = 1 / (L_h + |B~|), or for the user's c."""
    c = c or _safe_step(point)
    hessian = prox_hessian(point, c)
    while True:
        point = point.step(*prox(point, hessian))
        yield point, c


def _safe_step(point: Point) -> float:
    game = point.game
    bound = lipschitz(point)
    if game.price.terms or game.rows.terms or not np.isfinite(bound):
        raise CournotError(
            "method='fixed_step' needs a Lipschitz bound, and this game has none: a price or a "
            "constraint is nonlinear, or a cost's curvature is unbounded on the strategy set. "
            "Give a step_size, or use method='line_search' or 'metric'."
        )
    return 1 / bound if bound > 0 else plain_step(point)
