"""Every equilibrium of a small game with concave quadratic costs, by enumeration."""

from itertools import product

import numpy as np


def all_equilibria(linear, quadratic, capacity=10, intercept=20):
    """For price `intercept - Q`, costs `linear q - quadratic q²` and q in [0, capacity].

    With `quadratic < 1` each firm's profit is concave, so the equilibria are the solutions of
    the first-order conditions: one linear system for each choice of who is at which bound.
    """
    margin = intercept - np.asarray(linear, float)
    matrix = 1 + np.diag(1 - 2 * np.asarray(quadratic, float))
    found = []
    for pattern in product((0, np.nan, capacity), repeat=len(margin)):
        x = np.array(pattern, float)
        free = np.isnan(x)
        x[free] = 0
        x[free] = np.linalg.solve(matrix[np.ix_(free, free)], (margin - matrix @ x)[free])
        stays = np.allclose(np.clip(x + margin - matrix @ x, 0, capacity), x, rtol=0, atol=1e-9)
        if stays and not any(np.allclose(x, other) for other in found):
            found.append(x)
    return found
