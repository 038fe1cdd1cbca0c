"""A game without markets as a SCIP model, in scaled variables.

SCIP lacks most trigonometric and hyperbolic functions, and all conditions. They are rewritten with
further variables. A condition's two branches both hold on its boundary, so the model's minimum is
never above the true one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt as scip

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.intervals import INTERVALS, pair
from pyomo_cournot.algebra.points import POINTS
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game

_DEEPEST = 30  # operations in one expression; deeper ones are cut with a variable


def _bound(value: float) -> float | None:
    return float(value) if abs(value) < 1e15 else None


class Translation:
    """The model, and its variable for each of the program's."""

    def __init__(self, program: Game, money: float | None) -> None:
        """The objective is in units of `money`; without that, any feasible point will do."""
        self.model = model = scip.Model()
        model.hideOutput()
        self.low, self.high = implied_box(program)
        self.unit = program.scale.size / 10
        self.unit[: program.size][program.integer] = 1.0
        self.variables = [
            model.addVar(
                lb=_bound(self.low[j] / self.unit[j]),
                ub=_bound(self.high[j] / self.unit[j]),
                vtype="I" if j < program.size and program.integer[j] else "C",
            )
            for j in range(program.width)
        ]
        self.z = [float(u) * v for u, v in zip(self.unit, self.variables, strict=True)]
        self._sides: dict[Any, Any] = {}
        for k, (link, _) in enumerate(self._rows(program.links)):
            j = program.size + k
            model.addCons(link * (1 / float(self.unit[j])) == self.variables[j])
        a = program.rows.linear
        for i, (linear, terms) in enumerate(self._rows(program.rows)):
            mine = a.row == i
            smooth = (
                mine & ~np.concatenate([program.integer, np.zeros(len(program.links), bool)])[a.col]
            )
            unit = float(
                np.abs(a.value * self.unit[a.col])[smooth if smooth.any() else mine].max(
                    initial=0.0
                )
            )
            unit = (
                unit
                or max((_bound(abs(s)) or 0.0 for s in (program.row_low[i], program.row_high[i])))
                / 10
                or 1.0
            )
            body = scip.quicksum([linear, *(self._term(t, k, 1.0, 0) for t, k in terms)]) * (
                1 / unit
            )
            sides = _bound(program.row_low[i] / unit), _bound(program.row_high[i] / unit)
            if sides != (None, None):
                model.addCons(scip.scip.ExprCons(body, lhs=sides[0], rhs=sides[1]))
        if money is not None:
            self._objective(program.cost, money)

    def _rows(self, function: Function) -> list[tuple[Any, list[tuple[Terms, int]]]]:
        """Each row's linear expression, and its terms."""
        parts: list[list[Any]] = [[float(c)] for c in function.constant]
        for i, j, value in zip(*(a.tolist() for a in function.linear), strict=True):
            parts[i].append(value * self.z[j])
        rows: list[tuple[Any, list[tuple[Terms, int]]]] = [(scip.quicksum(p), []) for p in parts]
        for terms in function.terms:
            for k, i in enumerate(terms.row):
                rows[i][1].append((terms, k))
        return rows

    def _objective(self, cost: Function, money: float) -> None:
        """Terms on the same coordinates share one epigraph, so that SCIP sees their sum's shape."""
        ((linear, terms),) = self._rows(cost)
        summands, curved = [linear * (1 / money)], {}
        for group, k in terms:
            term = self._term(group, k, 1 / money, 1)
            if isinstance(term, scip.Expr) and term.degree() <= 1:
                summands.append(term)
            else:
                key = (
                    ()
                    if group.shape.quadratic and group.shape.arity > 1
                    else tuple(group.index[:, k])
                )
                curved.setdefault(key, []).append(term)
        coupled = {
            j for g, k in terms if g.shape.quadratic and g.shape.arity > 1 for j in g.index[:, k]
        }
        for key in [key for key in curved if len(key) == 1 and key[0] in coupled]:
            curved.setdefault((), []).extend(curved.pop(key))
        for parts in curved.values():
            above = self.model.addVar(lb=None)
            self.model.addCons(scip.quicksum(parts) <= above)
            summands.append(above)
        self.model.setObjective(scip.quicksum(summands))

    def _term(self, terms: Terms, k: int, factor: float, sense: int) -> Any:
        """One term. With a `sense` of 1 it is being minimised, which makes a convex kink cheap."""
        plan, index, params = terms.shape.value, terms.index[:, k], terms.params[:, k]
        weight = factor * float(terms.weight[k])
        ranges = plan.trace([(self.low[j], self.high[j]) for j in index], params, INTERVALS)
        found: list[Any] = []
        depth: list[int] = []
        for step, (operation, args, varies) in enumerate(plan.steps):
            level = 0
            if not varies:
                value = float(ranges[step])
            elif operation == "z":
                value = self.z[index[args[0]]]
            else:
                inputs, bounds = [found[a] for a in args], [pair(ranges[a]) for a in args]
                relaxable = sense * weight > 0 and step == len(plan.steps) - 1
                value = self._apply(operation, inputs, bounds, pair(ranges[step]), relaxable)
                level = 1 + max(depth[a] for a in args)
                if level > _DEEPEST:
                    value, level = self._named(value, pair(ranges[step])), 0
            found.append(value)
            depth.append(level)
        return weight * found[-1]

    def _variable(self, low: float, high: float) -> Any:
        """A new variable, scaled to its range."""
        reach = max(abs(low), abs(high))
        unit = float(reach) / 10 if 0 < reach < 1e12 and not 1 <= reach <= 100 else 1.0
        return unit * self.model.addVar(lb=_bound(low / unit), ub=_bound(high / unit))

    def _equate(self, left: Any, right: Any, reach: float) -> None:
        scale = 10 / float(reach) if 0 < reach < 1e12 else 1.0
        self.model.addCons((left - right) * scale == 0)

    def _named(self, value: Any, bounds: tuple[float, float]) -> Any:
        """The value as a linear expression."""
        if isinstance(value, float) or (isinstance(value, scip.Expr) and value.degree() <= 1):
            return value
        name = self._variable(*bounds)
        self._equate(name, value, max(abs(bounds[0]), abs(bounds[1])))
        return name

    def _apply(
        self, operation: str, args: list[Any], bounds: list[Any], result: Any, relaxable: bool
    ) -> Any:
        if all(isinstance(a, float) for a in args):
            return float(POINTS[operation](*map(np.float64, args)))
        if operation == "add":
            return args[0] + args[1]
        if operation == "line":
            return args[1] * args[0] + args[2]
        if operation == "mul":
            if any(isinstance(a, scip.Expr) and a.degree() > 3 for a in args):
                args = [
                    scip.scip.buildGenExprObj(a) for a in args
                ]  # a product is not multiplied out
            return args[0] * args[1]
        if operation == "pow":
            base = args[0]
            if isinstance(base, scip.Expr) and base.degree() <= 1 and len(base.terms) > 1:
                name = self._variable(
                    *bounds[0]
                )  # keeps a shifted square from being multiplied out
                self._equate(name, base, max(abs(bounds[0][0]), abs(bounds[0][1])))
                base = name
            return (
                base * base
                if args[1] == 2 and isinstance(base, scip.Expr) and base.degree() <= 1
                else scip.scip.buildGenExprObj(base) ** args[1]
            )
        if operation == "abs":
            return self._max(
                args[0], -args[0], (2 * bounds[0][0], 2 * bounds[0][1]), result, relaxable
            )
        if operation == "max":
            gap = bounds[0][0] - bounds[1][1], bounds[0][1] - bounds[1][0]
            return self._max(args[0], args[1], gap, result, relaxable)
        if operation == "if":
            return self._if(args, bounds, result)
        if operation in _IMPLICIT:
            angle = self._variable(*result)
            self.model.addCons(_IMPLICIT[operation](angle, args[0]) == 0)
            return angle
        return _EXPLICIT[operation](args[0])

    def _max(self, a: Any, b: Any, gap: tuple[float, float], result: Any, relaxable: bool) -> Any:
        """max(a, b), given the range of a - b."""
        if gap[0] >= 0 or gap[1] <= 0:
            return a if gap[0] >= 0 else b
        top, reach = self._variable(*result), max(-gap[0], gap[1])
        scale = 10 / float(reach) if reach < 1e12 else 1.0
        for value in (a, b):
            self.model.addCons((value - top) * scale <= 0)
        if not relaxable:
            first = self.model.addVar(vtype="B")
            self._unless(1 - first, (top - a) * scale, -gap[0] * scale)
            self._unless(first, (top - b) * scale, gap[1] * scale)
        return top

    def _unless(self, excused: Any, value: Any, most: float) -> None:
        """value <= 0 unless the binary expression is 1. The value never exceeds `most`."""
        if most < 1e5:
            self.model.addCons(value <= float(most) * (1 + 1e-12) * excused)
            return
        slack, flag = self.model.addVar(lb=0, ub=_bound(most)), self.model.addVar(vtype="B")
        self.model.addCons(value <= slack)
        self.model.addCons(flag == 1 - excused)
        self.model.addConsIndicator(slack <= 0, flag)

    def _if(self, args: list[Any], bounds: list[Any], result: Any) -> Any:
        (g, a, b), (least, most) = args, bounds[0]
        if least >= 0 or most < 0:
            return a if least >= 0 else b
        g = self._named(g, bounds[0])
        key = tuple(sorted((tuple(v.ptr() for v in t.vartuple), c) for t, c in g.terms.items()))
        if key not in self._sides:
            holds = self._sides[key] = self.model.addVar(vtype="B")
            scale = 10 / float(max(-least, most)) if max(-least, most) < 1e12 else 1.0
            self._unless(1 - holds, -g * scale, -least * scale)
            self._unless(holds, g * scale, most * scale)
        holds = self._sides[key]
        if isinstance(a, float) and isinstance(b, float):
            return b + (a - b) * holds
        chosen, reach = self._variable(*result), max(abs(result[0]), abs(result[1]))
        scale = 10 / float(reach) if 0 < reach < 1e12 else 1.0
        for excused, value, (low, high) in ((1 - holds, a, bounds[1]), (holds, b, bounds[2])):
            self._unless(excused, (chosen - value) * scale, (result[1] - low) * scale)
            self._unless(excused, (value - chosen) * scale, (high - result[0]) * scale)
        return chosen

    def point(self, solution: Any, size: int) -> Vector:
        """The program's variables in a solution."""
        return np.array([solution[v] for v in self.variables[:size]]) * self.unit[:size]


_EXPLICIT: dict[str, Callable[[Any], Any]] = {
    "exp": scip.exp,
    "log": scip.log,
    "sin": scip.sin,
    "cos": scip.cos,
    "tan": lambda u: scip.sin(u) / scip.cos(u),
    "sinh": lambda u: (scip.exp(u) - scip.exp(-u)) / 2,
    "cosh": lambda u: (scip.exp(u) + scip.exp(-u)) / 2,
    "tanh": lambda u: 1 - 2 / (scip.exp(2 * u) + 1),
    "atanh": lambda u: (scip.log(1 + u) - scip.log(1 - u)) / 2,
}
# An inverse function's value v is the root of these, within its interval bounds.
_IMPLICIT: dict[str, Callable[[Any, Any], Any]] = {
    "asin": lambda v, u: scip.sin(v) - u,
    "acos": lambda v, u: scip.cos(v) - u,
    "atan": lambda v, u: scip.sin(v) - u * scip.cos(v),
    "asinh": lambda v, u: _EXPLICIT["sinh"](v) - u,
    "acosh": lambda v, u: _EXPLICIT["cosh"](v) - u,
}
