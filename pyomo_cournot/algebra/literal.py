"""Operations "as written": they give, to the last bit, the float that Pyomo's evaluation gives.

A condition is made of these, and of `line`, `abs`, `max` and `if`, which round as Python does too.
So a jump lies exactly where the user's model has it. Their names begin with "=".

The interval of such an operation is the range of what floating point computes, not of the real
function. On a single point it is that one float, so a condition there is always decided.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Vector

Table = Mapping[str, Callable[..., Any]]
Ends = tuple[Any, Any]

COMPENSATED = sum([1e100, 1.0, -1e100]) == 1  # from Python 3.12, `sum` carries its rounding along
_SLACK = 2.0**-50  # four units in the last place; the C library's functions are good to two
_SMALLEST_NORMAL = 2.0**-1022  # below it, rounding is no longer relative

_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")
FUNCTIONS = ("sqrt", "exp", "log", "log10", *_CIRCULAR, *(name + "h" for name in _CIRCULAR))
_LIBRARY = ("pow", *FUNCTIONS)


def python_sum(summands: list[float]) -> float:
    """The sum as a Pyomo SumExpression forms it."""
    return sum(summands[1:], summands[0])


def total(*summands: Any) -> Any:
    """`python_sum` of arrays."""
    if len(summands) < 3 or not COMPENSATED:
        return reduce(np.add, summands)
    return _each(lambda *numbers: python_sum(list(numbers)), *summands)


def constant(name: str, *args: Any) -> Any:
    """A function of data: NaN where Python finds it undefined, and infinite where it overflows."""
    function = getattr(math, name)

    def apply(*numbers: float) -> float:
        try:
            return function(*numbers)
        except OverflowError:
            return float(getattr(np, "power" if name == "pow" else name)(*numbers))

    return _each(apply, *args)


def _each(function: Callable[..., float], *args: Any) -> Vector:
    """A Python function on each entry, with NaN where it raises. NumPy's own may differ a bit."""
    arrays = np.broadcast_arrays(*args)
    columns = [array.ravel().tolist() for array in arrays]

    def guarded(*numbers: float) -> float:
        try:
            return function(*numbers)
        except (ArithmeticError, ValueError):
            return math.nan

    try:
        found = list(map(function, *columns))
    except (ArithmeticError, ValueError):
        found = list(map(guarded, *columns))
    return np.array(found, float).reshape(arrays[0].shape)[()]


def on_points(ordinary: Table) -> dict[str, Callable[..., Any]]:
    """The operations on numbers. Where Python would raise, they are as in the `ordinary` table."""

    def call(name: str, *args: Any) -> Any:
        found = _each(getattr(math, name), *args)
        lost = np.isnan(found)
        return np.where(lost, _real(ordinary, name, *args), found) if lost.any() else found

    return {
        "=sum": total,
        "=mul": np.multiply,
        "=div": lambda a, b: a / (b + np.float64(0)),
        **{"=" + name: partial(call, name) for name in _LIBRARY},
    }


def _real(ordinary: Table, name: str, u: Any, exponent: Any = None) -> Any:
    """A function of the C library in ordinary operations, on numbers or on intervals."""
    if name == "sqrt":
        return ordinary["pow"](u, np.float64(0.5))
    if name == "log10":
        return ordinary["mul"](np.float64(1 / math.log(10)), ordinary["log"](u))
    if name != "pow":
        return ordinary[name](u)
    if exponent.__class__ is not tuple:
        return ordinary["pow"](u, exponent)
    low, high = ordinary["exp"](ordinary["mul"](exponent, ordinary["log"](_ends(u))))
    negative = _ends(u)[0] < 0  # its powers take either sign, at the whole exponents
    return np.where(negative, -np.inf, low), np.where(negative, np.inf, high)


def on_intervals(ordinary: Table, points: Table) -> dict[str, Callable[..., Ends]]:
    """The operations on intervals, from the `ordinary` ones and from those on `points`."""

    def call(name: str, *args: Any) -> Ends:
        low, high = _loosened(*_real(ordinary, name, *args))
        if name == "pow" and args[1].__class__ is not tuple:
            low, high = _steep_power(points["=pow"], args[0], args[1], low, high)
            # A base that has overflowed to minus infinity has a power for every exponent.
            overflowed = args[0][0] == -np.inf
            high = np.where(overflowed & (args[1] > 0), np.inf, high)
        single = reduce(np.logical_and, [np.equal(*_ends(u)) for u in args])
        if not single.any():
            return low, high
        value = points["=" + name](*[np.where(single, _ends(u)[0], 1.0) for u in args])
        single = single & ~np.isnan(value)
        return np.where(single, value, low), np.where(single, value, high)

    return {
        **{"=" + name: partial(call, name) for name in _LIBRARY},
        "=sum": _sum,
        "=mul": partial(_corners, np.multiply),
        "=div": _quotient,
        "=sqrt": lambda u: (np.sqrt(np.maximum(u[0], 0.0)), np.sqrt(np.maximum(u[1], 0.0))),
    }


def _ends(u: Any) -> Ends:
    return u if u.__class__ is tuple else (u, u)


def _known(low: Any, high: Any) -> Ends:
    """An end that came out as NaN says nothing."""
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _loosened(low: Any, high: Any) -> Ends:
    """Cover the C library's error, given bounds on the real function. It gets every sign right."""
    below = low - _SLACK * (np.abs(low) + _SMALLEST_NORMAL)
    above = high + _SLACK * (np.abs(high) + _SMALLEST_NORMAL)
    return _known(
        np.where(low >= 0, np.maximum(below, 0.0), below),
        np.where(high <= 0, np.minimum(above, 0.0), above),
    )


def _steep_power(power: Callable[..., Any], u: Ends, exponent: Any, low: Any, high: Any) -> Ends:
    """The exact range of u ** exponent for exponents from 2 up, and (low, high) for the others.

    Such powers of neighbouring floats have a float between them, so an error below one unit in the
    last place keeps their order on each side of zero.
    """
    steep = (exponent >= 2) & ((u[0] >= 0) | (exponent % 1 == 0))
    if not steep.any():
        return low, high
    a, b = power(u[0], exponent), power(u[1], exponent)
    nearest_zero = np.where((u[0] < 0) & (u[1] > 0), 0.0, a)
    least, most = np.minimum(np.minimum(a, b), nearest_zero), np.maximum(a, b)
    return np.where(steep, least, low), np.where(steep, most, high)


def _sum(*summands: Any) -> Ends:
    """Rounding is monotone, so plain sums of the ends are exact. A compensated sum need not be."""
    lows, highs = zip(*map(_ends, summands), strict=True)
    low, high = total(*lows), total(*highs)
    if len(summands) < 3 or not COMPENSATED:
        return _known(low, high)
    # A sum is within `share` of its summands' magnitudes, and x - share |x| rises with x.
    single = reduce(np.logical_and, map(np.equal, lows, highs))
    share = np.where(single, 0.0, _SLACK * len(summands))
    return _known(low - share * sum(map(np.abs, lows)), high + share * sum(map(np.abs, highs)))


def _corners(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Ends:
    """The range of an operation that is monotone in each argument.

    A corner such as 0 * inf or 0 / 0 is left out: near it, the values lie between those along its
    two edges, which the neighbouring corners give.
    """
    values = [operation(x, y) for x in _ends(a) for y in _ends(b)]
    return _known(reduce(np.fmin, values), reduce(np.fmax, values))


def _quotient(a: Any, b: Any) -> Ends:
    least, most = (end + np.float64(0) for end in _ends(b))
    low, high = _corners(np.divide, a, (least, most))
    pole = (least < 0) & (most >= 0)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)
