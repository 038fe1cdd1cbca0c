"""Terms that are convex by their form, although interval bounds on their Hessian cannot show it.

Such a Hessian is singular, as those of a Cobb-Douglas function, of x^2 / y and of a norm are.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Mask, Vector
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.intervals import INTERVALS

_DEGREE_ONE = 1e-15  # exponents such as 1/3 and 2/3 add up to 1 within their rounding


def convex_by_form(terms: Terms, low: Vector, high: Vector) -> Mask:
    """The terms that are known to be convex on the box."""
    form = _Form(terms, low, high)
    root = len(form.steps) - 1
    known = form.monomial(root, terms.weight) | ((terms.weight > 0) & form.norm(root))
    return known & np.ones(len(terms.row), bool)


class _Form:
    def __init__(self, terms: Terms, low: Vector, high: Vector) -> None:
        self.steps = terms.shape.value.steps
        box = list(zip(low[terms.index], high[terms.index], strict=True))
        self.ranges = terms.shape.value.trace(box, terms.params, INTERVALS)
        self.affine: list[bool] = []
        for operation, args, varies in self.steps:
            scaled = operation == "mul" and not all(self.steps[a][2] for a in args)
            combined = (operation == "add" or scaled) and all(self.affine[a] for a in args)
            self.affine.append(not varies or operation == "z" or combined)

    def monomial(self, root: int, weight: Vector) -> Any:
        """Whether weight times the node, a product of powers of affine functions, is convex."""
        powers, sound = [], np.True_
        pending: list[tuple[int, Any]] = [(root, np.ones(len(weight)))]
        while pending:
            node, power = pending.pop()
            operation, args, varies = self.steps[node]
            if not varies:
                sound = sound & (self.ranges[node] > 0)
            elif self.affine[node]:
                sound = sound & np.where(
                    power < 0, self.ranges[node][0] > 0, self.ranges[node][0] >= 0
                )
                powers.append(power)
            elif operation == "mul":
                pending += [(a, power) for a in args]
            elif operation == "pow":
                pending.append((args[0], power * self.ranges[args[1]]))
            else:
                return np.False_
        total, rising = np.sum(powers, 0), np.sum(np.array(powers) > 0, 0)
        convex = (rising == 0) | ((rising == 1) & (total >= 1 - _DEGREE_ONE))
        concave = (np.min(powers, 0) >= 0) & (total <= 1 + _DEGREE_ONE)
        return sound & np.where(weight > 0, convex, concave)

    def norm(self, root: int) -> Any:
        """Whether the node is the square root of a sum of squares and positive constants."""
        operation, args, _ = self.steps[root]
        if operation != "pow":
            return np.False_
        sound, pending = self.ranges[args[1]] >= 0.5, [args[0]]
        while pending:
            node = pending.pop()
            operation, args, varies = self.steps[node]
            if not varies:
                sound = sound & (self.ranges[node] >= 0)
            elif operation == "add" or (operation == "mul" and not self.steps[args[0]][2]):
                pending += args
            elif operation == "pow" and self.affine[args[0]]:
                sound = sound & (self.ranges[args[1]] == 2)
            else:
                return np.False_
        return sound
