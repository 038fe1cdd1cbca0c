"""The terms of a function as SCIP expressions.

SCIP lacks most trigonometric and hyperbolic functions, and all conditions. They are rewritten with
further variables. A condition's two branches both hold on its boundary, unless integers keep the
two sides apart. So the model's minimum is never above the true one.

SCIP silently drops the points at which a subexpression is undefined or beyond its infinity, and
cannot tell values apart that differ by less than its epsilon. Where that could happen to a point
that matters, the translation records a `doubt`, and proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyscipopt as scip

from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.algebra.function import Terms
from pyomo_cournot.algebra.intervals import INTERVALS, may_fail, pair
from pyomo_cournot.algebra.points import POINTS, STRICT
from pyomo_cournot.algebra.shape import branch
from pyomo_cournot.subsolvers.scip_rows import UNITS, Rows, Value, is_linear

_DEEPEST = 30  # operations in one expression; deeper ones are cut with a variable
_MOST_FACTORS = 3  # of one operand of a product; more would put its coefficient below epsilon
_SPAN = 1e8  # from the least to the greatest value of a power or an exp, or of a log's argument
_LARGEST_EXPONENT = 700.0  # of an exp that floating point holds
_FINEST = 1e-4  # the least share of its operands' size that a result needs, to be told from noise
_BIGGEST_M = 1e5  # beyond it an indicator constraint takes over, since a binary is off by 1e-7
_MOST_VALUES = 10_000  # of an integer at which a condition is tried
_EXACT = 2.0**52  # whole numbers up to this are added and multiplied without rounding
_KEEP_WHOLE = frozenset(["add", "mul", "line", "abs", "max", "=sum", "=mul"])
_DECADES = 4.0  # that a scaled power may span
_ABSURD = 1e100  # a size that is of no use as a unit
_LOST = 1e-8  # of a scaled variable: SCIP may take a smaller value, or product, for zero


class _Test(NamedTuple):
    """What is known of a condition g >= 0 beyond the range of g."""

    name: int  # equal for equal formulas of the same coordinates
    holding: float  # where it holds, g is at least this
    failing: float  # and where it fails, at most this
    idle: tuple[Any, bool] | None = None  # a binary expression, and its truth where that is 0


class TermWriter:
    """Adds to a model what the terms need."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._names: dict[Any, int] = {}
        self._sides: dict[int, Any] = {}
        self._coordinates: list[Value] = []  # kept, so that no other object takes their ids
        self._guarded = False  # the term in hand may be undefined in a branch that it does not take

    def term(self, term: Terms, z: list[Value], minimised: bool) -> Value:
        """One term's shape at its coordinates `z`. If it is `minimised`, a convex kink is cheap."""
        shape = term.shape
        guarded = shape.partial and any(switch.may_jump for switch in shape.switches)
        if guarded and shape.arity == 1 and (pieces := self._by_pieces(term, z[0])) is not None:
            return pieces
        return self._value(term, z, minimised, guarded)

    def _value(self, term: Terms, z: list[Value], minimised: bool, guarded: bool) -> Value:
        steps, params = term.shape.value.steps, term.params[:, 0]
        self._coordinates += z
        self._guarded = guarded
        found: list[Value] = []
        depth: list[int] = []
        names: list[int] = []
        uses: list[frozenset[int]] = []
        for step, (operation, args, _) in enumerate(steps):
            key: Any
            if operation == "z":
                value, level, key, used = z[args[0]], 0, ("z", id(z[args[0]])), frozenset(args)
            elif operation in ("c", "p"):
                value = Value.number(float(args[0] if operation == "c" else params[args[0]]))
                level, key, used = 0, value.expr, frozenset()
            else:
                operands = [found[a] for a in args]
                level, key = 1 + max(depth[a] for a in args), (operation, *(names[a] for a in args))
                used = frozenset().union(*(uses[a] for a in args))
                if operation == "if":
                    g = args[0]
                    value = self._if(_test(term, z, g, uses[g], found[g], names[g]), *operands)
                else:
                    value = self._step(
                        operation, *operands, last=minimised and step == len(steps) - 1
                    )
                if level > _DEEPEST:
                    value, level = value._replace(expr=self._named(value)), 0
            found.append(value)
            depth.append(level)
            names.append(self._names.setdefault(key, len(self._names)))
            uses.append(used)
        return self._finite(found[-1])

    def _finite(self, value: Value) -> Value:
        """The value, unless it is a number that SCIP cannot take."""
        if isinstance(value.expr, float) and not math.isfinite(value.expr):
            self.rows.doubt = "a term that is undefined at an end of its range"
            return Value.number(0.0)
        return value

    def _by_pieces(self, term: Terms, z: Value) -> Value | None:
        """A choice among the branches, each on a copy of z that stays where it is defined.

        That takes linear conditions, whose every change of side is known.
        """
        local, cuts = replace(term, index=0 * term.index), {z.low, z.high}
        for switch in (switch for switch in term.shape.switches if switch.may_jump):
            if switch.condition.shape.pairs or switch.condition.shape.switches:
                return None
            _, at, listed = roots(local, switch, np.array([z.low]), np.array([z.high]))
            if not listed.all():
                return None
            cuts.update(at[(at > z.low) & (at < z.high)].tolist())
        ends = sorted(cuts)
        spans = [*pairwise(ends), *((end, end) for end in ends if np.isfinite(end))]
        if z.whole:
            inner = [(float(np.floor(a) + 1), float(np.ceil(b) - 1)) for a, b in pairwise(ends)]
            spans = [(a, b) for a, b in inner if a <= b] + [(e, e) for e in ends if e.is_integer()]
        pieces = []
        for low, high in spans:
            near = min(max(0.0, low), high)
            inside = np.array([(max(low, near - z.size) + min(high, near + z.size)) / 2])
            if not np.isfinite(term.shape.value.run(inside, term.params, STRICT)[0]).all():
                return None
            piece = Terms.of(
                branch(term.shape, inside, term.params), term.row, 1.0, term.index, term.params
            )
            copy = self._variable(Value(None, low, high, min(z.size, max(-low, high))))
            pieces.append((copy, self._value(piece, [copy] * piece.shape.arity, False, False)))
        size = max(value.size for _, value in pieces)
        least, most = min(v.low for _, v in pieces), max(v.high for _, v in pieces)
        chosen = self._variable(Value(None, least, most, size))
        flags = [self.rows.binary() for _ in pieces]
        for flag, (copy, value) in zip(flags, pieces, strict=True):
            self._equal_unless(1 - flag, z, copy)
            self._equal_unless(1 - flag, chosen, value)
        self.rows.require(flags, 1.0, 1.0)
        return chosen

    def _variable(self, value: Value, unit: float | None = None) -> Value:
        """A new variable with this range, scaled to its size."""
        if value.low == value.high:
            return Value.number(value.low)
        unit = unit or value.size / UNITS
        return value._replace(expr=unit * self.rows.variable(value.low / unit, value.high / unit))

    def _copy(self, value: Value, unit: float) -> Any:
        """A variable that equals the value, in this unit."""
        variable = self.rows.variable(value.low / unit, value.high / unit)
        nearest = max(value.low, -value.high, 0.0)
        self.rows.require([value, -unit * variable], 0.0, 0.0, nearest / UNITS or math.inf)
        return variable

    def _named(self, value: Value) -> Any:
        """The value as a linear expression."""
        unit = value.size / UNITS
        return value.expr if is_linear(value.expr) else unit * self._copy(value, unit)

    def _step(self, operation: str, *args: Value, last: bool = False) -> Value:
        """One operation. If it is the `last` of a minimised term, nothing needs it from below."""
        if all(isinstance(arg.expr, float) for arg in args):
            return Value.number(float(POINTS[operation](*(np.float64(arg.expr) for arg in args))))
        result = _enclosure(operation, args)
        if result.low == result.high:
            return Value.number(result.low)
        args = tuple(map(self._finite, args))
        if self._guarded and may_fail(operation, [_range(arg) for arg in args]):
            self.rows.doubt = f"{operation} inside an Expr_if"
        if operation.startswith("="):
            return result._replace(expr=self._ordinary(operation[1:], *args).expr)
        return result._replace(expr=self._apply(operation, args, result, last))

    def _ordinary(self, name: str, *args: Value) -> Value:
        """An operation as written, in real arithmetic."""
        step, u, number = self._step, args[0], Value.number
        if name == "sum":
            return reduce(lambda a, b: step("add", a, b), args)
        if name == "div":
            return step("mul", u, step("pow", args[1], number(-1.0)))
        if name == "sqrt":
            return step("pow", u, number(0.5))
        if name == "log10":
            return step("mul", number(1 / math.log(10)), step("log", u))
        if name == "pow" and not isinstance(args[1].expr, float):
            return step("exp", step("mul", args[1], step("log", u)))
        return step(name, *args)

    def _apply(self, operation: str, args: tuple[Value, ...], result: Value, last: bool) -> Any:
        u, exprs = args[0], [arg.expr for arg in args]
        if operation in ("add", "line"):
            expr = exprs[0] + exprs[1] if operation == "add" else exprs[1] * exprs[0] + exprs[2]
            if not is_linear(expr) and result.size < _FINEST * args[-1].size:
                self.rows.doubt = "a small difference of large terms"
            return expr
        if operation == "mul":
            a, b = (self._named(v) if _factors(v.expr) > _MOST_FACTORS else v.expr for v in args)
            return a * b
        if operation == "pow":
            return self._power(u, exprs[1], last)
        if operation == "abs":
            return self._max(u, u.times(-1.0), result, last)
        if operation == "max":
            return self._max(u, args[1], result, last)
        if operation == "exp":
            return self._exp(u, last)
        if result.size < _FINEST:  # no unit can be taken out of the other functions
            self.rows.doubt = f"{operation} with only tiny values"
        if operation == "log":
            unit = self._middle(u, 1.0, "log near zero")
            return scip.log(self._copy(u, unit)) + math.log(unit)
        if operation == "tanh":
            return self._tanh(u)
        if _is_steep(operation, u):
            self.rows.doubt = f"{operation} of an extreme argument"
        if operation in _IMPLICIT:
            root = self._variable(result).expr
            self.rows.model.addCons(_IMPLICIT[operation](root, u.expr) == 0)
            return root
        return _EXPLICIT[operation](u.expr)

    def _exp(self, u: Value, last: bool) -> Any:
        """A factor is taken out, so that SCIP's own exponential is of ordinary size."""
        top = min(u.high, u.size)
        shift = top - math.log(UNITS) if last else min(max(0.0, u.low), u.high)
        shift = min(max(shift, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        if u.high - shift > math.log(_SPAN):
            self.rows.doubt = "exp of a large argument"
        return math.exp(shift) * scip.exp(u.expr - shift)

    def _middle(self, u: Value, steepness: float, doubt: str) -> float:
        """A unit for a value whose small magnitudes matter as much as its large ones."""
        nearest = max(u.low, -u.high, 0.0)
        if nearest < u.size * _SPAN ** (-1 / steepness):
            self.rows.doubt = doubt
            return u.size / UNITS
        return math.sqrt(nearest) * math.sqrt(u.size)

    def _power(self, u: Value, exponent: float, minimised: bool) -> Any:
        """The base gets a scaled variable, which also keeps a square from being multiplied out."""
        if exponent < 0:
            unit = self._middle(u, max(1.0, -exponent), f"a power of {exponent:g}")
        else:
            unit = u.size / UNITS ** (_DECADES / max(exponent, _DECADES))
        base = self._copy(u, unit)
        factor = self._finite(Value.number(float(np.float64(unit) ** exponent))).expr
        if 0 < exponent < 1 and u.low < _LOST * unit and not (minimised or self.rows.guessed):
            return factor * self._root(base, exponent, u.high / unit)
        return factor * (
            base * base if exponent == 2 else scip.scip.buildGenExprObj(base) ** exponent
        )

    def _root(self, base: Any, exponent: float, top: float) -> Any:
        """A variable between base^e and (base + _LOST)^e.

        A root magnifies a base that SCIP takes for zero, and the true point must not be cut off.
        """
        model, root = self.rows.model, self.rows.variable(0.0, (top + _LOST) ** exponent)
        model.addCons(scip.scip.buildGenExprObj(base) ** exponent - root <= 0)
        model.addCons(root - scip.scip.buildGenExprObj(base + _LOST) ** exponent <= 0)
        return root

    def _tanh(self, u: Value) -> Any:
        """From the positive and negative parts of u, so that no exponential is large."""
        if u.size > 1 / _FINEST:
            self.rows.doubt = "tanh of an extreme argument"
        top = Value(None, max(u.low, 0.0), max(u.high, 0.0), u.size)
        above = self._max(u, Value.number(0.0), top, False)
        rest, unit = Value(above - u.expr, 0.0, -u.low, u.size), u.size / UNITS
        below = unit * self._copy(rest, unit) if u.low < 0 else 0.0
        halves = [
            1.0 if isinstance(v, float) else 2 / (1 + scip.exp(-2 * v)) for v in (above, below)
        ]
        return halves[0] - halves[1]

    def _max(self, a: Value, b: Value, result: Value, minimised: bool) -> Any:
        if a.low >= b.high or b.low >= a.high:
            return a.expr if a.low >= b.high else b.expr
        top = self._variable(result)
        for value in (a, b):
            self.rows.require([value, -top.expr], -math.inf, 0.0)
        if not minimised:
            first = self.rows.binary()
            self._unless(1 - first, [top, a.times(-1.0)], b.high - a.low)
            self._unless(first, [top, b.times(-1.0)], a.high - b.low)
        return top.expr

    def _unless(self, excused: Any, parts: list[Value], most: float) -> None:
        """The parts' sum is at most 0 unless the binary expression is 1, and never over `most`."""
        unit = max(part.size for part in parts) / UNITS
        if most < _BIGGEST_M * unit:
            self.rows.require([*parts, -max(most, 0.0) * excused], -math.inf, 0.0)
            return
        slack, flag = self.rows.variable(0.0, most / unit), self.rows.binary()
        self.rows.require([*parts, -unit * slack], -math.inf, 0.0)
        self.rows.require([flag, excused], 1.0, 1.0)
        self.rows.model.addConsIndicator(slack <= 0, flag)

    def _equal_unless(self, excused: Any, a: Value, b: Value) -> None:
        self._unless(excused, [a, b.times(-1.0)], a.high - b.low)
        self._unless(excused, [b, a.times(-1.0)], b.high - a.low)

    def _if(self, test: _Test, g: Value, a: Value, b: Value) -> Value:
        if test.failing == -math.inf or test.holding == math.inf:
            return a if test.failing == -math.inf else b
        if test.name not in self._sides:
            holds = self._sides[test.name] = self.rows.binary()
            g = g._replace(expr=self._named(g))
            least, most = Value.number(test.holding), Value.number(-test.failing)
            self._unless(1 - holds, [least, g.times(-1.0)], test.holding - g.low)
            self._unless(holds, [g, most], g.high - test.failing)
            if test.idle:
                switch, truth = test.idle
                self.rows.require([1 - holds if truth else holds, -switch], -math.inf, 0.0)
        holds, a, b = self._sides[test.name], self._finite(a), self._finite(b)
        result = _enclosure("if", (g, a, b))._replace(whole=a.whole and b.whole)
        if isinstance(a.expr, float) and isinstance(b.expr, float):
            return result._replace(expr=b.expr + (a.expr - b.expr) * holds)
        chosen = self._variable(result)
        self._equal_unless(1 - holds, chosen, a)
        self._equal_unless(holds, chosen, b)
        return chosen


def _range(value: Value, reach: float = math.inf) -> Any:
    """The value as an operand in interval arithmetic, kept within `reach` of zero if it can be."""
    if isinstance(value.expr, float):
        return np.float64(value.expr)
    low, high = value.low, value.high
    return np.float64(min(max(-reach, low), high)), np.float64(max(min(reach, high), low))


def _enclosure(operation: str, args: tuple[Value, ...]) -> Value:
    """The range and size of an operation's result, without its expression."""
    low, high = usual = pair(INTERVALS[operation](*map(_range, args)))
    if any(arg.size < max(-arg.low, arg.high) for arg in args):
        usual = pair(INTERVALS[operation](*(_range(arg, arg.size) for arg in args)))
    size = max(abs(float(end)) for end in usual)
    whole = operation in _KEEP_WHOLE and all(arg.whole for arg in args)
    whole = whole and max(-low, high, *(arg.size for arg in args)) < _EXACT
    return Value(None, float(low), float(high), size if 0 < size < _ABSURD else 1.0, bool(whole))


def _test(
    term: Terms, z: list[Value], step: int, uses: frozenset[int], g: Value, name: int
) -> _Test:
    """The condition at this step. One of a single integer is tried at each of its values."""
    test = _Test(name, 0.0 if g.high >= 0 else math.inf, -1.0 * g.whole if g.low < 0 else -math.inf)
    if len(uses) != 1 or isinstance(g.expr, float):
        return test
    own = z[min(uses)]

    def values(at: Any) -> Any:
        return term.shape.value.trace([at] * len(z), term.params[:, 0], POINTS)[step]

    if own.whole and own.high - own.low <= _MOST_VALUES:
        found = values(np.arange(np.ceil(own.low), np.floor(own.high) + 1))
        holding = float(found[found >= 0].min(initial=np.inf))
        failing = float(found[found < 0].max(initial=-np.inf))
        return test._replace(holding=holding, failing=failing) if np.isfinite(found).all() else test
    if own.switch is not None:
        return test._replace(idle=(own.switch, bool(values(np.float64(own.low)) >= 0)))
    return test


def _factors(expr: Any) -> int:
    """The number of factors in a product, or in the longest one of a polynomial."""
    if isinstance(expr, scip.Expr):
        return int(expr.degree())
    return len(expr.children) if isinstance(expr, scip.scip.ProdExpr) else 1


def _is_steep(operation: str, u: Value) -> bool:
    """Whether SCIP's error in u, or an exponential or a quotient on the way, would be large."""
    reach = max(-u.low, u.high)
    if operation in ("sinh", "cosh"):
        return reach > math.log(_SPAN)
    if operation == "atanh":
        return reach > 1 - 1 / _SPAN
    if operation == "tan":
        return max(map(abs, INTERVALS["tan"](_range(u)))) > 1 / _FINEST or reach > 1 / _FINEST
    return reach > 1 / _FINEST


_EXPLICIT: dict[str, Callable[[Any], Any]] = {
    "sin": scip.sin,
    "cos": scip.cos,
    "tan": lambda u: scip.sin(u) / scip.cos(u),
    "sinh": lambda u: (scip.exp(u) - scip.exp(-u)) / 2,
    "cosh": lambda u: (scip.exp(u) + scip.exp(-u)) / 2,
    "atanh": lambda u: (scip.log(1 + u) - scip.log(1 - u)) / 2,
}
# An inverse function's value v is the root of these. Its bounds leave only the one root.
_IMPLICIT: dict[str, Callable[[Any, Any], Any]] = {
    "asin": lambda v, u: scip.sin(v) - u,
    "acos": lambda v, u: scip.cos(v) - u,
    "atan": lambda v, u: scip.sin(v) - u * scip.cos(v),
    "asinh": lambda v, u: _EXPLICIT["sinh"](v) - u,
    "acosh": lambda v, u: _EXPLICIT["cosh"](v) - u,
}
