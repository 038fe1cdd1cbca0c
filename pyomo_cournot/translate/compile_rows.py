"""From parsed rows and the present values to a `Function`: constants folded, terms by shape.

Whatever has no free variable gets the value that Pyomo gives it, and conditions are compiled as
written. Only the smooth part of a term is rearranged.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra import literal
from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, scatter
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.shape import cut
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate import nodes as kinds
from pyomo_cournot.translate.arithmetic import AsWritten, Rearranged
from pyomo_cournot.translate.forms import Builder, Form, MixedError, agreed
from pyomo_cournot.translate.links import Links
from pyomo_cournot.translate.parse import Batch, ParsedRows

MOST_COUPLED = 200  # coordinates in one nonlinear term; a linear sum inside it counts as one
MOST_STEPS = 100_000  # operations in one nonlinear term


def compile_rows(
    parsed: ParsedRows,
    column: Indices,
    fixed: Vector,
    links: Links | None,
    subject: Callable[[int], str],
    smooth: type[Rearranged] = Rearranged,
) -> Function:
    """The parsed expressions as a function of coordinates.

    The variable at roster position k is coordinate column[k], or the constant fixed[k] where that
    is -1. Sums inside nonlinear terms become `links`, if these are given. `smooth` is the
    arithmetic outside conditions.
    """
    count, plain = len(parsed.constant), parsed.linear
    free = column[plain.col] >= 0
    held = plain.where(~free)
    constant = parsed.constant + held.dot(fixed, count)
    size = parsed.constant_size + held.having(np.abs(held.value)).dot(np.abs(fixed), count)
    linear = [Entries(plain.row, column[plain.col], plain.value).where(free)]
    groups = []
    for key, batch in parsed.batches.items():
        params = _values(batch.params).reshape(len(batch.rows), -1).T
        pending = list(_alike(key, batch, column))[::-1]
        while pending:
            pick = pending.pop()
            rows, weights = batch.rows[pick], batch.weights[pick]
            variables = batch.variables[:, pick]
            folder = _BatchCompiler(column[variables], fixed[variables], links, smooth)
            try:
                form = folder.run(key, batch.numbers[:, pick], params[:, pick])
                groups += [folder.terms(rows, weights * w, node) for w, node in form.nonlinear]
            except MixedError as mixed:
                every = np.arange(len(batch.rows))[pick]
                pending += [every[mixed.some], every[~mixed.some]]
                continue
            except _RefusedError as error:
                raise CournotError(f"{subject(rows[0])} {error}") from None
            constant += scatter(rows, weights * form.constant, count)
            size += scatter(rows, np.abs(weights) * form.folded(), count)
            linear += [
                Entries(rows, column[variables[k]], weights * c) for k, c in form.linear.items()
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


class _Test(NamedTuple):
    """It holds where g >= 0 or, if it is `negated`, where g < 0."""

    g: Form
    negated: bool = False


_Condition = list[_Test]  # all of them hold
_ARITY = {kinds.NEGATION: 1, kinds.FUNCTION: 1, kinds.IF: 3, kinds.RANGED: 3}
_RELATIONS = (kinds.INEQUALITY, kinds.RANGED, kinds.EQUAL, kinds.UNEQUAL)


class _Step(NamedTuple):
    """A token of a batch's key."""

    kind: Any
    detail: Any
    arity: int
    in_condition: bool


def _steps(key: tuple[Any, ...]) -> list[_Step]:
    """The key's tokens, each after its arguments."""
    steps, awaited = [], [False]
    for token in key:
        kind, detail = token if token.__class__ is tuple else (token, None)
        inside = awaited.pop()
        if kind.__class__ is int or kind in (kinds.NUMBER, kinds.PARAM):
            arity = 0
        else:
            arity = detail if kind in (kinds.SUM, kinds.MAX, kinds.MIN) else _ARITY.get(kind, 2)
        if kind == kinds.IF:
            awaited += [True, inside, inside]
        else:
            awaited += [inside or kind in _RELATIONS] * arity
        steps.append(_Step(kind, detail, arity, inside))
    return steps[::-1]


class _BatchCompiler:
    """Evaluates one batch's key on forms, for all its summands at once."""

    def __init__(
        self, columns: Indices, fixed: Vector, links: Links | None, smooth: type[Rearranged]
    ) -> None:
        self.columns, self.fixed = columns, fixed
        self.builder = Builder(columns, links)
        self.tape = self.builder.tape
        self.smooth, self.written = smooth(self.builder), AsWritten(self.builder)

    def run(self, key: tuple[Any, ...], numbers: Vector, params: Vector) -> Form:
        leaves = {kinds.NUMBER: list(numbers), kinds.PARAM: list(params)}
        stack: list[Any] = []
        for step in _steps(key):
            if step.kind.__class__ is int:
                free = self.columns[step.kind, 0] >= 0
                stack.append(Form(0.0, {step.kind: 1.0}) if free else Form(self.fixed[step.kind]))
            elif step.kind in leaves:
                stack.append(Form(leaves[step.kind].pop()))
            else:
                first = len(stack) - step.arity
                stack[first:] = [self._apply(step, stack[first:])]
        return self._numeric(stack[0])

    def terms(self, rows: Indices, weight: Any, node: int) -> Terms:
        if len(self.tape.nodes) > MOST_STEPS and len(self.tape.reachable([node])) > MOST_STEPS:
            trouble = f"more than {MOST_STEPS:,} operations"
        else:
            part = cut(self.tape, node)
            if part.shape.arity <= MOST_COUPLED:
                return Terms.of(part, rows, weight, self.builder.index, self.builder.params)
            trouble = f"more than {MOST_COUPLED} variables that enter it nonlinearly"
        raise _RefusedError(
            f"has a term with {trouble}. "
            "Give the sum inside it a variable of its own, and define that with a Constraint."
        )

    def _apply(self, step: _Step, args: list[Any]) -> Form | _Condition:
        kind, rules = step.kind, self.written if step.in_condition else self.smooth
        if kind == kinds.IF:
            a, b = (self._numeric(branch).pruned() for branch in args[1:])
            return self._choose(args[0], a, b, rules)
        args = [self._numeric(arg) for arg in args]
        if rules is self.written or not _is_linear(kind, args):
            args = [arg.pruned() for arg in args]
        if kind in _RELATIONS:
            return self._relation(step, args)
        if kind == kinds.NEGATION:
            return args[0].times(-1.0)
        if not any(arg.varies for arg in args):
            return _constant(step, args)
        if kind == kinds.SUM:
            return rules.sum(args)
        if kind in (kinds.PRODUCT, kinds.MONOMIAL):
            return rules.product(*args)
        if kind == kinds.DIVISION:
            return rules.quotient(*args)
        if kind == kinds.POWER:
            return rules.power(*args)
        if kind == kinds.MAX:
            return rules.max(args)
        if kind == kinds.MIN:
            return rules.max([arg.times(-1.0) for arg in args]).times(-1.0)
        if step.detail == "abs":
            return rules.abs(args[0])
        if step.detail in literal.FUNCTIONS:
            return rules.function(step.detail, args[0])
        raise _RefusedError(
            f"applies {step.detail} to a variable, which is not supported. "
            "Write a step with an integer variable, Expr_if or piecewise_linear."
        )

    def _relation(self, step: _Step, args: list[Form]) -> Form | _Condition:
        if step.kind in (kinds.EQUAL, kinds.UNEQUAL):
            equal = _is_zero(self._gap(*args))
            if step.kind == kinds.EQUAL:
                return equal
            return self._choose(equal, Form(0.0), Form(1.0), self.smooth)
        strict = step.detail if step.kind == kinds.RANGED else (step.detail,)
        return [
            _Test(self._gap(a, b), negated=True) if sharp else _Test(self._gap(b, a))
            for a, b, sharp in zip(args, args[1:], strict, strict=False)
        ]

    def _gap(self, a: Form, b: Form) -> Form:
        """A number with the sign of a - b."""
        if a.varies or b.varies:
            return self.written.difference(a, b)
        return Form(np.where(a.constant == b.constant, 0.0, a.constant - b.constant))

    def _numeric(self, item: Form | _Condition) -> Form:
        if isinstance(item, Form):
            return item
        return self._choose(item, Form(1.0), Form(0.0), self.smooth)

    def _choose(self, condition: Form | _Condition, a: Form, b: Form, rules: Rearranged) -> Form:
        if isinstance(condition, Form):  # a number is true unless it is zero
            return self._choose(_is_zero(condition.pruned()), b, a, rules)
        for g, negated in condition:
            a = self._select(g, b, a, rules) if negated else self._select(g, a, b, rules)
        return a

    def _select(self, g: Form, a: Form, b: Form, rules: Rearranged) -> Form:
        """a where g >= 0, and b elsewhere."""
        if g.varies:
            return Form.of(self.tape.push("if", self.written.node(g), rules.node(a), rules.node(b)))
        if agreed(np.isnan(g.constant)):
            return g
        if a.varies or b.varies:
            return a if agreed(g.constant >= 0) else b
        return Form(np.where(g.constant >= 0, a.constant, b.constant))


def _is_zero(g: Form) -> _Condition:
    return [_Test(g), _Test(g.times(-1.0))]


def _is_linear(kind: str, args: list[Form]) -> bool:
    """Whether the operation only adds and scales, so that zero coefficients may stay for now."""
    if kind in (kinds.PRODUCT, kinds.MONOMIAL):
        return not (args[0].varies and args[1].varies)
    return kind in (kinds.SUM, kinds.NEGATION) or (kind == kinds.DIVISION and not args[1].varies)


def _constant(step: _Step, args: list[Form]) -> Form:
    """An operation on data, as Pyomo does it."""
    kind, values = step.kind, [arg.constant for arg in args]
    if kind == kinds.SUM:
        size = sum(arg.folded() for arg in args)
        return Form(literal.total(*values) if values else 0.0, constant_size=size)
    if kind in (kinds.PRODUCT, kinds.MONOMIAL):
        return Form(values[0] * values[1], constant_size=args[0].folded() * args[1].folded())
    if kind == kinds.DIVISION:
        return args[0].times(np.where(values[1] == 0, np.nan, values[1]), np.divide)
    if kind in (kinds.MAX, kinds.MIN):
        return Form(reduce(np.maximum if kind == kinds.MAX else np.minimum, values))
    if kind == kinds.POWER or step.detail in literal.FUNCTIONS:
        return Form(literal.constant(step.detail or "pow", *values))
    if step.detail in ("abs", "floor", "ceil"):
        return Form(getattr(np, step.detail)(values[0]))
    raise _RefusedError(f"uses {step.detail}, which is not supported. Use Pyomo's functions.")
