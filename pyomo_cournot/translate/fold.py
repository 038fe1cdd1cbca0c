"""From an outline and today's values to a `Function`: constants folded, terms grouped by shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, scatter
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.points import STRICT
from pyomo_cournot.algebra.shape import cut
from pyomo_cournot.algebra.tape import SLOPES, Tape
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate import nodes as kinds
from pyomo_cournot.translate.links import Links
from pyomo_cournot.translate.outline import Batch, Outline

MOST_COUPLED = 200  # coordinates in one nonlinear term; a linear sum inside it counts as one
MOST_STEPS = 100_000  # operations in one nonlinear term


def fold(
    outline: Outline,
    column: Indices,
    fixed: Vector,
    links: Links | None,
    subject: Callable[[int], str],
) -> Function:
    """The outlined expressions as a function of coordinates.

    The variable at roster position k is coordinate column[k], or the constant fixed[k] where that
    is -1. Sums inside nonlinear terms become `links`, if these are given.
    """
    count, plain = len(outline.constant), outline.linear
    free = column[plain.col] >= 0
    held = plain.where(~free)
    constant = outline.constant + held.dot(fixed, count)
    size = outline.constant_size + held.having(np.abs(held.value)).dot(np.abs(fixed), count)
    linear = [Entries(plain.row, column[plain.col], plain.value).where(free)]
    groups = []
    for key, batch in outline.batches.items():
        params = _values(batch.params).reshape(len(batch.rows), -1).T
        for pick in _alike(key, batch, column):
            rows, weights, variables = (
                batch.rows[pick],
                batch.weights[pick],
                batch.variables[:, pick],
            )
            folder = _Folder(column[variables], fixed[variables], links)
            try:
                form = folder.run(key, batch.numbers[:, pick], params[:, pick])
                groups += [folder.terms(rows, weights * w, node) for w, node in form.nonlinear]
            except _RefusedError as error:
                raise CournotError(f"{subject(rows[0])} {error}") from None
            constant += scatter(rows, weights * form.constant, count)
            size += scatter(rows, np.abs(weights * form.constant), count)
            linear += [
                Entries(rows, folder.columns[k], weights * c) for k, c in form.linear.items()
            ]
    entries = Entries.join(linear).summed()
    return Function(constant, entries.where(entries.value != 0), merged(groups), size)


def _values(params: list[Any]) -> Vector:
    """The Params' values, with NaN for any that is missing or no number."""
    try:
        return np.array([param._value for param in params], float)
    except (AttributeError, TypeError, ValueError):
        return np.array([number(param) for param in params], float)


def number(item: Any) -> float:
    """The value of a number or of a Pyomo expression, and NaN if it has none."""
    try:
        return float(item(exception=False) if callable(item) else item)
    except (TypeError, ValueError, ArithmeticError):
        return np.nan


def _alike(key: tuple[Any, ...], batch: Batch, column: Indices) -> Iterator[Any]:
    """Selections of the summands with the same variables fixed, and the same round exponents."""
    numbers = [k for k, token in enumerate(key) if token == kinds.NUMBER]
    exponents = batch.numbers[[n for n, k in enumerate(numbers) if k and key[k - 1] == kinds.POWER]]
    rounded = np.where((2 * exponents % 1 == 0) & (np.abs(exponents) <= 4), exponents, np.pi)
    traits = np.vstack([column[batch.variables] < 0, rounded])
    traits = traits[(traits != traits[:, :1]).any(1)]
    if not len(traits):
        yield slice(None)
        return
    order = np.lexsort(traits)
    yield from np.split(order, np.flatnonzero(np.diff(traits[:, order]).any(0)) + 1)


class _RefusedError(Exception):
    """The text completes a sentence about the expression that was being folded."""


@dataclass
class _Form:
    """constant + sum of coefficient x[slot] + sum of weight node, each number by summand."""

    constant: Any = 0.0
    linear: dict[int, Any] = field(default_factory=dict)
    nonlinear: list[tuple[Any, int]] = field(default_factory=list)

    @property
    def varies(self) -> bool:
        return bool(self.linear or self.nonlinear)

    def times(self, factor: Any) -> _Form:
        return _Form(
            self.constant * factor,
            {slot: c * factor for slot, c in self.linear.items()},
            [(w * factor, node) for w, node in self.nonlinear],
        )

    def minus(self, other: _Form) -> _Form:
        return _total([self, other.times(-1.0)])


def _total(forms: list[_Form]) -> _Form:
    total = _Form()
    for form in forms:
        total.constant = total.constant + form.constant
        total.nonlinear += form.nonlinear
        for slot, c in form.linear.items():
            total.linear[slot] = total.linear[slot] + c if slot in total.linear else c
    return total


def _always(values: Any, value: float) -> bool:
    return bool(np.all(values == value))


# A condition holds where all of its forms are at least zero; the flag negates a form's test.
_Condition = list[tuple[_Form, bool]]
_ARITY = {kinds.NEGATION: 1, kinds.FUNCTION: 1, kinds.IF: 3, kinds.RANGED: 3}


class _Folder:
    """Evaluates one batch's key on forms, for all its summands at once."""

    def __init__(self, columns: Indices, fixed: Vector, links: Links | None) -> None:
        self.columns, self.fixed, self.links = columns, fixed, links
        self.tape = Tape()
        self.index: list[Indices] = []
        self.params: list[Any] = []
        self._known: dict[bytes, int] = {}

    def run(self, key: tuple[Any, ...], numbers: Vector, params: Vector) -> _Form:
        leaves = {kinds.NUMBER: list(numbers), kinds.PARAM: list(params)}
        stack: list[Any] = []
        for token in reversed(key):
            if token.__class__ is int:
                free = self.columns[token, 0] >= 0
                stack.append(_Form(0.0, {token: 1.0}) if free else _Form(self.fixed[token]))
            elif token in leaves:
                stack.append(_Form(leaves[token].pop()))
            else:
                kind, detail = token if token.__class__ is tuple else (token, None)
                many = kind in (kinds.SUM, kinds.MAX, kinds.MIN)
                first = len(stack) - (detail if many else _ARITY.get(kind, 2))
                stack[first:] = [self._apply(kind, detail, stack[first:])]
        return self._numeric(stack[0])

    def terms(self, rows: Indices, weight: Any, node: int) -> Terms:
        if len(self.tape.nodes) > MOST_STEPS and len(self.tape.reachable([node])) > MOST_STEPS:
            trouble = f"more than {MOST_STEPS:,} operations"
        else:
            part = cut(self.tape, node)
            if part.shape.arity <= MOST_COUPLED:
                return Terms.of(part, rows, weight, self.index, self.params)
            trouble = f"more than {MOST_COUPLED} variables that enter it nonlinearly"
        raise _RefusedError(
            f"has a term with {trouble}. "
            "Give the sum inside it a variable of its own, and define that with a Constraint."
        )

    def _apply(self, kind: str, detail: Any, args: list[Any]) -> Any:
        if kind == kinds.IF:
            return self._choose(args[0], self._numeric(args[1]), self._numeric(args[2]))
        args = [self._numeric(arg) for arg in args]
        if kind == kinds.SUM:
            return _total(args)
        if kind == kinds.NEGATION:
            return args[0].times(-1.0)
        if kind in (kinds.PRODUCT, kinds.MONOMIAL):
            return self._product(*args)
        if kind == kinds.DIVISION:
            return self._product(args[0], self._power(args[1], _Form(np.float64(-1))))
        if kind == kinds.POWER:
            return self._power(*args)
        if kind == kinds.FUNCTION:
            return self._function(detail, args[0])
        if kind == kinds.MAX:
            return self._max(args)
        if kind == kinds.MIN:
            return self._max([arg.times(-1.0) for arg in args]).times(-1.0)
        if kind in (kinds.EQUAL, kinds.UNEQUAL):
            equal = [(args[0].minus(args[1]), False), (args[1].minus(args[0]), False)]
            return equal if kind == kinds.EQUAL else self._choose(equal, _Form(0.0), _Form(1.0))
        strict = detail if kind == kinds.RANGED else (detail,)
        return [
            (a.minus(b), True) if sharp else (b.minus(a), False)
            for a, b, sharp in zip(args, args[1:], strict, strict=False)
        ]

    def _numeric(self, item: _Form | _Condition) -> _Form:
        return item if isinstance(item, _Form) else self._choose(item, _Form(1.0), _Form(0.0))

    def _product(self, a: _Form, b: _Form) -> _Form:
        if not a.varies or not b.varies:
            return a.times(b.constant) if a.varies else b.times(a.constant)
        (p, left), (q, right) = self._factored(a), self._factored(b)
        return _Form(nonlinear=[(p * q, self.tape.mul(left, right))])

    def _power(self, base: _Form, exponent: _Form) -> _Form:
        if exponent.varies:
            return self._function("exp", self._product(exponent, self._function("log", base)))
        power = exponent.constant
        if not base.varies:
            return _Form(STRICT["pow"](base.constant, power))
        first = float(np.ravel(power)[0])
        if not (_always(power, first) and (2 * first).is_integer()):
            return self._wrap(self.tape.pow(self._node(base), self._parameter(power)))
        if first in (0, 1):
            return base if first else _Form(1.0)
        return self._wrap(self.tape.power(self._node(base), first))

    def _function(self, name: str, u: _Form) -> _Form:
        if name == "sqrt":
            return self._power(u, _Form(np.float64(0.5)))
        if name == "log10":
            return self._function("log", u).times(1 / np.log(10))
        if name in SLOPES:
            if u.varies:
                return self._wrap(self.tape.push(name, self._node(u)))
            return _Form(STRICT[name](u.constant))
        if name in ("floor", "ceil") and not u.varies:
            return _Form(getattr(np, name)(u.constant))
        raise _RefusedError(
            f"applies {name} to a variable, which is not supported. "
            "Write a step with an integer variable, Expr_if or piecewise_linear."
        )

    def _max(self, args: list[_Form]) -> _Form:
        forms, numbers = [a for a in args if a.varies], [a.constant for a in args if not a.varies]
        if len(args) == len(forms) == 2 and not (forms[0].nonlinear or forms[1].nonlinear):
            # The kink then lies along one coordinate, the difference.
            return _total([forms[1], self._max([forms[0].minus(forms[1]), _Form(0.0)])])
        forms += [_Form(reduce(np.maximum, numbers))] if numbers else []
        if len(forms) == 1:
            return forms[0]
        return self._wrap(reduce(partial(self.tape.push, "max"), map(self._node, forms)))

    def _choose(self, condition: _Form | _Condition, a: _Form, b: _Form) -> _Form:
        if isinstance(condition, _Form):  # a number is true unless it is zero
            return self._choose([(condition, False), (condition.times(-1.0), False)], b, a)
        for g, negated in condition:
            a = self._select(g, b, a) if negated else self._select(g, a, b)
        return a

    def _select(self, g: _Form, a: _Form, b: _Form) -> _Form:
        if not g.varies:
            holds = g.constant >= 0
            if np.all(holds) or np.all(g.constant < 0):
                return a if np.all(holds) else b
            if not (a.varies or b.varies):
                return _Form(STRICT["if"](g.constant, a.constant, b.constant))
            if not (a.nonlinear or b.nonlinear) and not np.isnan(g.constant).any():
                return _total([a.times(holds * 1.0), b.times(1.0 - holds)])
        if g.linear and not g.nonlinear:
            slope, z = self._line(g)
            test = self.tape.push("line", z, self._parameter(slope), self._parameter(g.constant))
        else:
            test = self._node(g)
        return self._wrap(self.tape.push("if", test, self._node(a), self._node(b)))

    def _wrap(self, node: int) -> _Form:
        return _Form(nonlinear=[(1.0, node)])

    def _factored(self, form: _Form) -> tuple[Any, int]:
        """The form as a number times a node."""
        if _always(form.constant, 0):
            if not form.nonlinear:
                return self._line(form)
            if not form.linear and len(form.nonlinear) == 1:
                return form.nonlinear[0]
        return 1.0, self._node(form)

    def _node(self, form: _Form) -> int:
        """The whole form as one node."""
        parts = ([self._line(form)] if form.linear else []) + form.nonlinear
        nodes = [self._scaled(weight, node) for weight, node in parts]
        if not nodes or not _always(form.constant, 0):
            nodes.append(self._parameter(form.constant))
        return reduce(self.tape.add, nodes)

    def _scaled(self, weight: Any, node: int) -> int:
        if _always(weight, 1):
            return node
        factor = self.tape.number(-1) if _always(weight, -1) else self._parameter(weight)
        return self.tape.push("mul", factor, node)

    def _line(self, form: _Form) -> tuple[Any, int]:
        """The form's linear part as a number times a node, which is one coordinate if it can be."""
        parts = [(c, self.columns[slot]) for slot, c in form.linear.items()]
        if len(parts) == 1:
            return parts[0][0], self._coordinate(parts[0][1])
        if self.links is None:
            nodes = [self._scaled(c, self._coordinate(index)) for c, index in parts]
            return 1.0, reduce(self.tape.add, nodes)
        count = self.columns.shape[1]
        rows = np.arange(count)
        entries = Entries.join([Entries(rows, index, np.zeros(count) + c) for c, index in parts])
        index, scale = self.links.find(entries, count)
        return scale, self._coordinate(index)

    def _coordinate(self, index: Indices) -> int:
        number = self._known.setdefault(index.tobytes(), len(self.index))
        if number == len(self.index):
            self.index.append(index)
        return self.tape.push("z", number)

    def _parameter(self, values: Any) -> int:
        self.params.append(values)
        return self.tape.push("p", len(self.params) - 1)
