"""From parsed rows and the present values to a `Function`: constants folded, terms by shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, scatter, scatter_max, scatter_min
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.sums import Summands
from pyomo_cournot.errors import CournotError
from pyomo_cournot.game.bounds import CANCELLING
from pyomo_cournot.translate import nodes as kinds
from pyomo_cournot.translate.arithmetic import Rearranged
from pyomo_cournot.translate.compile_batch import BatchCompiler, RefusedError
from pyomo_cournot.translate.forms import Form, MixedError, always
from pyomo_cournot.translate.links import Links
from pyomo_cournot.translate.parse import Numbers, ParsedRows
from pyomo_cournot.translate.summands import Batch, Key

_ROUND_EXPONENT = 4  # up to this size, a multiple of 1/2 is common enough for a shape of its own
_OTHER_EXPONENT = np.pi  # stands for all the rest, which share a shape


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
    total = _compiled(parsed, column, fixed, links, subject, smooth)
    return total.function(total.numbers())


def compile_constraints(
    parsed: ParsedRows, column: Indices, fixed: Vector, links: Links, subject: Callable[[int], str]
) -> tuple[Function, Vector]:
    """The same for bodies of constraints, and by row a number that is left for their sides.

    That is the sum of the numbers that are small beside another, such as `cap` in
    q <= cap + M (1 - on). One constant could not hold both without rounding the cap.
    """
    total = _compiled(parsed, column, fixed, links, subject, Rearranged)
    numbers = total.numbers()
    largest = scatter_max(numbers.row, numbers.size, total.count)
    small = CANCELLING * numbers.size < largest[numbers.row]
    function = total.function(Numbers(*(array[~small] for array in numbers)))
    aside = scatter(numbers.row[small], numbers.value[small], total.count)
    return function, aside + _lost_at_one(Entries.join(total.linear), function)


def _lost_at_one(written: Entries, function: Function) -> Vector:
    """By row, what rounding took from the coefficients that cancel its constant.

    In q <= cap on + M (1 - on) the coefficient of `on` is a rounded M - cap. With the loss on its
    side the row is exact at on = 1, where M cancels. At 0 it errs by a rounding of M, beside M.
    """
    constant, kept = function.constant, function.linear
    if len(written.row) == len(kept.row):
        return np.zeros(len(function))
    both = Entries.join([written, kept.having(-kept.value)])
    keys = both.row * (both.col.max() + 1) + both.col
    place = np.unique(keys, return_inverse=True)[1]
    count, of_kept = place.max() + 1, place[len(written.row) :]
    lost = Summands(place, both.value, count).totals()[of_kept]
    least = scatter_min(place, np.abs(both.value), count)[of_kept]
    cancels = np.abs(constant[kept.row] + kept.value) < np.abs(constant[kept.row])
    cancels &= CANCELLING * least < np.abs(kept.value)
    return scatter(kept.row[cancels], lost[cancels], len(function))


def _compiled(
    parsed: ParsedRows,
    column: Indices,
    fixed: Vector,
    links: Links | None,
    subject: Callable[[int], str],
    smooth: type[Rearranged],
) -> _Total:
    total = _Total(parsed, column, fixed)
    for key, batch in parsed.batches.items():
        params = _values(batch.params).reshape(len(batch.rows), -1).T
        whole = _Selection(batch.rows, batch.weights, batch.variables, batch.numbers, params)
        pending = [whole.where(some) for some in _alike(key, batch, column)][::-1]
        while pending:
            part = pending.pop()
            compiler = BatchCompiler(column[part.variables], fixed[part.variables], links, smooth)
            try:
                total.add(part, compiler.run(key, part.numbers, part.params), compiler)
            except MixedError as mixed:
                pending += [part.where(mixed.some), part.where(~mixed.some)]
            except RefusedError as error:
                raise CournotError(f"{subject(part.rows[0])} {error}") from None
    return total


class _Selection(NamedTuple):
    """Some summands of a batch, with the present values of its Params. The last axis is theirs."""

    rows: Indices
    weights: Vector
    variables: Indices
    numbers: Vector
    params: Vector

    def where(self, some: Any) -> _Selection:
        return _Selection(*(array[..., some] for array in self))


class _Total:
    """The sum of what has been compiled. It starts as the rows' numbers and linear summands."""

    def __init__(self, parsed: ParsedRows, column: Indices, fixed: Vector) -> None:
        self.count, plain = len(parsed.roots), parsed.linear
        free = column[plain.col] >= 0
        held = plain.where(~free)
        products = held.value * fixed[held.col]
        self._numbers = [parsed.numbers, Numbers(held.row, products, np.abs(products))]
        self.linear = [Entries(plain.row, column[plain.col], plain.value).where(free)]
        self.terms: list[Terms] = []

    def add(self, part: _Selection, form: Form, compiler: BatchCompiler) -> None:
        """Add the summands, whose value the compiler found to be this form."""
        rows, weights = part.rows, part.weights
        self.terms += [compiler.terms(rows, weights * w, node) for w, node in form.nonlinear]
        for summand in form.summands():
            if not always(summand.folded(), 0):
                size = np.abs(weights) * summand.folded()
                self._numbers.append(Numbers(rows, weights * summand.constant, size))
            for slot, coefficient in summand.linear.items():
                self.linear.append(Entries(rows, compiler.columns[slot], weights * coefficient))

    def numbers(self) -> Numbers:
        return Numbers(*map(np.concatenate, zip(*self._numbers, strict=True)))

    def function(self, numbers: Numbers) -> Function:
        """The summands that vary, plus these numbers."""
        constant = scatter(numbers.row, numbers.value, self.count)
        size = scatter(numbers.row, numbers.size, self.count)
        linear = Entries.join(self.linear).summed()
        linear = linear.where(linear.value != 0)
        return Function(constant, linear, merged(self.terms), size)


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


def _alike(key: Key, batch: Batch, column: Indices) -> Iterator[Any]:
    """Selections of the summands with the same variables fixed, and the same round exponents."""
    traits = np.vstack([column[batch.variables] < 0, _round_exponents(key, batch)])
    traits = traits[(traits != traits[:, :1]).any(1)]  # those in which some summands differ
    if not len(traits):
        yield slice(None)
        return
    order = np.lexsort(traits)
    yield from np.split(order, np.flatnonzero(np.diff(traits[:, order]).any(0)) + 1)


def _round_exponents(key: Key, batch: Batch) -> Vector:
    """By summand, the exponents that are plain numbers. In a key, each follows its power."""
    places = [k for k, token in enumerate(key) if token == kinds.NUMBER]
    exponents = batch.numbers[[n for n, k in enumerate(places) if k and key[k - 1] == kinds.POWER]]
    is_round = (2 * exponents % 1 == 0) & (np.abs(exponents) <= _ROUND_EXPONENT)
    return np.where(is_round, exponents, _OTHER_EXPONENT)
