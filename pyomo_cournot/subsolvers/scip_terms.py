"""The terms of a function as SCIP expressions.

SCIP lacks most trigonometric and hyperbolic functions, and all conditions. They are rewritten with
further variables. A condition's two branches both hold on its boundary, so the model's minimum is
never above the true one.

SCIP silently drops the points at which a subexpression is undefined or beyond its infinity. Where
that could happen to a point that matters, the translation records a `doubt`, and proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyscipopt as scip

from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.intervals import INTERVALS, may_fail, pair
from pyomo_cournot.algebra.points import POINTS
from pyomo_cournot.algebra.shape import branch

_DEEPEST = 30  # operations in one expression; deeper ones are cut with a variable
_LARGEST_EXPONENT = 30.0  # of exp
_LARGEST_POWER = 1e12


class Value(NamedTuple):
    """A SCIP expression or a number, with its range and a typical magnitude."""

    expr: Any
    low: float
    high: float
    size: float


def bound(value: float) -> float | None:
    """A bound as SCIP takes it."""
    return float(value) if abs(value) < 1e15 else None


def _linear(expr: Any) -> bool:
    return isinstance(expr, float) or (isinstance(expr, scip.Expr) and expr.degree() <= 1)


class TermWriter:
    """Adds to a model what the terms need."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.doubt: str | None = None
        self._sides: dict[Any, Any] = {}

    def term(self, term: Terms, z: list[Value], minimised: bool) -> Any:
        """One term's shape at its coordinates `z`. If it is `minimised`, a convex kink is cheap."""
        shape = term.shape
        guarded = shape.partial and any(switch.may_jump for switch in shape.switches)
        if guarded and shape.arity == 1 and (pieces := self._by_pieces(term, z[0])) is not None:
            return pieces
        return self._value(term, z, minimised, guarded).expr

    def _value(self, term: Terms, z: list[Value], minimised: bool, guarded: bool) -> Value:
        plan, params = term.shape.ordinary, term.params[:, 0]
        boxes = [(np.float64(v.low), np.float64(v.high)) for v in z]
        usual = [(np.clip(-v.size, *b), np.clip(v.size, *b)) for v, b in zip(z, boxes, strict=True)]
        ranges, typical = plan.trace(boxes, params, INTERVALS), plan.trace(usual, params, INTERVALS)
        found: list[Value] = []
        depth: list[int] = []
        for step, (operation, args, varies) in enumerate(plan.steps):
            size = max(abs(float(end)) for end in pair(typical[step]))
            low, high = map(float, pair(ranges[step]))
            value, level = Value(low, low, high, size if 0 < size < 1e100 else 1.0), 0
            if operation == "z":
                value = z[args[0]]
            elif varies:
                if guarded and may_fail(operation, [ranges[a] for a in args]):
                    self.doubt = f"{operation} inside an Expr_if"
                last = minimised and step == len(plan.steps) - 1
                value = value._replace(
                    expr=self._apply(operation, [found[a] for a in args], value, last)
                )
                level = 1 + max(depth[a] for a in args)
                if level > _DEEPEST:
                    value, level = value._replace(expr=self._named(value)), 0
            found.append(value)
            depth.append(level)
        return found[-1]

    def _by_pieces(self, term: Terms, z: Value) -> Any:
        """A choice among the smooth pieces, each on a copy of z that stays where it is defined."""
        local, cuts = replace(term, index=0 * term.index), {z.low, z.high}
        for switch in term.shape.switches:
            _, at, listed = roots(local, switch, np.array([z.low]), np.array([z.high]))
            if not listed.all():
                return None
            cuts.update(at[(at > z.low) & (at < z.high)].tolist())
        ends = sorted(cuts)
        spans = [*pairwise(ends), *((end, end) for end in ends if np.isfinite(end))]
        pieces = []
        for low, high in spans:
            near = min(max(0.0, low), high)
            inside = np.array([(max(low, near - z.size) + min(high, near + z.size)) / 2])
            piece = Terms.of(
                branch(term.shape, inside, term.params), term.row, 1.0, term.index, term.params
            )
            copy = Value(low, low, high, z.size)
            if low < high:
                copy = copy._replace(expr=self._variable(copy))
            pieces.append((copy, self._value(piece, [copy] * piece.shape.arity, False, False)))
        size = max(value.size for _, value in pieces)
        least, most = min(v.low for _, v in pieces), max(v.high for _, v in pieces)
        chosen = Value(self._variable(Value(None, least, most, size)), least, most, size)
        flags = [self.model.addVar(vtype="B") for _ in pieces]
        for flag, (copy, value) in zip(flags, pieces, strict=True):
            self._equal_unless(1 - flag, z, copy)
            self._equal_unless(1 - flag, chosen, value)
        self.model.addCons(scip.quicksum(flags) == 1)
        return chosen.expr

    def _variable(self, value: Value) -> Any:
        """A new variable with this range, scaled to its size."""
        unit = value.size / 10
        return unit * self.model.addVar(lb=bound(value.low / unit), ub=bound(value.high / unit))

    def _copy(self, value: Value) -> Any:
        """A variable that equals the value in units of a tenth of its size."""
        unit = value.size / 10
        variable = self.model.addVar(lb=bound(value.low / unit), ub=bound(value.high / unit))
        self.model.addCons(value.expr * (1 / unit) - variable == 0)
        return variable

    def _named(self, value: Value) -> Any:
        """The value as a linear expression."""
        return value.expr if _linear(value.expr) else value.size / 10 * self._copy(value)

    def _apply(self, operation: str, args: list[Value], result: Value, minimised: bool) -> Any:
        u, exprs = args[0], [arg.expr for arg in args]
        if all(isinstance(expr, float) for expr in exprs):
            return float(POINTS[operation](*map(np.float64, exprs)))
        if operation == "add":
            return exprs[0] + exprs[1]
        if operation == "line":
            return exprs[1] * exprs[0] + exprs[2]
        if operation == "mul":
            if any(isinstance(e, scip.Expr) and e.degree() > 3 for e in exprs):
                exprs = [scip.scip.buildGenExprObj(e) for e in exprs]  # so as not to multiply out
            return exprs[0] * exprs[1]
        if operation == "pow":
            return self._power(u, exprs[1])
        if operation == "abs":
            return self._max(u, Value(-u.expr, -u.high, -u.low, u.size), result, minimised)
        if operation == "max":
            return self._max(u, args[1], result, minimised)
        if operation == "if":
            return self._if(u, args[1], args[2], result)
        if operation == "tanh":
            return self._tanh(u)
        if operation == "log":
            if u.low < 1e-8 * u.size:
                self.doubt = "log near zero"
            return scip.log(self._copy(u)) + float(np.log(u.size / 10))
        if operation in _IMPLICIT:
            root = self._variable(result)
            self.model.addCons(_IMPLICIT[operation](root, u.expr) == 0)
            return root
        largest = {"exp": u.high, "sinh": max(u.high, -u.low), "cosh": max(u.high, -u.low)}
        if largest.get(operation, 0) > _LARGEST_EXPONENT and not (
            minimised and operation != "sinh"
        ):
            self.doubt = f"{operation} of a large argument"
        return _EXPLICIT[operation](u.expr)

    def _power(self, u: Value, exponent: float) -> Any:
        """The base gets a scaled variable, which also keeps a square from being multiplied out."""
        unit, base = u.size / 10, self._copy(u)
        nearest = max(u.low, -u.high, 0.0) / unit if exponent < 0 else 10.0
        if np.float64(nearest) ** exponent > _LARGEST_POWER:
            self.doubt = f"a power of {exponent:g}"
        return unit**exponent * (
            base * base if exponent == 2 else scip.scip.buildGenExprObj(base) ** exponent
        )

    def _tanh(self, u: Value) -> Any:
        """From the positive and negative parts of u, so that no exponential is large."""
        top = Value(None, max(u.low, 0.0), max(u.high, 0.0), u.size)
        above = self._max(u, Value(0.0, 0.0, 0.0, u.size), top, False)
        below = (
            u.size / 10 * self._copy(Value(above - u.expr, 0.0, -u.low, u.size))
            if u.low < 0
            else 0.0
        )
        halves = [
            1.0 if isinstance(v, float) else 2 / (1 + scip.exp(-2 * v)) for v in (above, below)
        ]
        return halves[0] - halves[1]

    def _max(self, a: Value, b: Value, result: Value, minimised: bool) -> Any:
        if a.low >= b.high or b.low >= a.high:
            return a.expr if a.low >= b.high else b.expr
        top, scale = self._variable(result), 10 / max(a.size, b.size)
        for value in (a, b):
            self.model.addCons((value.expr - top) * scale <= 0)
        if not minimised:
            first = self.model.addVar(vtype="B")
            self._unless(1 - first, (top - a.expr) * scale, (b.high - a.low) * scale)
            self._unless(first, (top - b.expr) * scale, (a.high - b.low) * scale)
        return top

    def _unless(self, excused: Any, value: Any, most: float) -> None:
        """value <= 0 unless the binary expression is 1. The value never exceeds `most`."""
        if most < 1e5:
            self.model.addCons(value - most * (1 + 1e-12) * excused <= 0)
            return
        slack, flag = self.model.addVar(lb=0, ub=bound(most)), self.model.addVar(vtype="B")
        self.model.addCons(value - slack <= 0)
        self.model.addCons(flag == 1 - excused)
        self.model.addConsIndicator(slack <= 0, flag)

    def _equal_unless(self, excused: Any, a: Value, b: Value) -> None:
        scale = 10 / a.size
        self._unless(excused, (a.expr - b.expr) * scale, (a.high - b.low) * scale)
        self._unless(excused, (b.expr - a.expr) * scale, (b.high - a.low) * scale)

    def _if(self, g: Value, a: Value, b: Value, result: Value) -> Any:
        if g.low >= 0 or g.high < 0:
            return a.expr if g.low >= 0 else b.expr
        test = self._named(g)
        key = tuple(sorted((tuple(v.ptr() for v in t.vartuple), c) for t, c in test.terms.items()))
        if key not in self._sides:
            holds = self._sides[key] = self.model.addVar(vtype="B")
            self._unless(1 - holds, test * (-10 / g.size), -g.low * 10 / g.size)
            self._unless(holds, test * (10 / g.size), g.high * 10 / g.size)
        holds = self._sides[key]
        if isinstance(a.expr, float) and isinstance(b.expr, float):
            return b.expr + (a.expr - b.expr) * holds
        chosen = result._replace(expr=self._variable(result))
        self._equal_unless(1 - holds, chosen, a)
        self._equal_unless(holds, chosen, b)
        return chosen.expr


_EXPLICIT: dict[str, Callable[[Any], Any]] = {
    "exp": scip.exp,
    "sin": scip.sin,
    "cos": scip.cos,
    "tan": lambda u: scip.sin(u) / scip.cos(u),
    "sinh": lambda u: (scip.exp(u) - scip.exp(-u)) / 2,
    "cosh": lambda u: (scip.exp(u) + scip.exp(-u)) / 2,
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
