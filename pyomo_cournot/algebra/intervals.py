"""The operations of a tape on arrays of intervals, rounded outwards.

An interval is a pair (low, high) of arrays; any other argument is a constant. Each result
encloses the function on the part of its argument where the function is defined.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pyomo_cournot.algebra import literal
from pyomo_cournot.algebra.points import DOMAINS, POINTS, base_of, power

Interval = tuple[Any, Any]

EPSILON = 2.0**-52  # one unit in the last place, at most, as a share of the number
ROUNDING = 8 * EPSILON  # covers any one operation; NumPy's functions are good to four units
TINY = 2.0**-1022  # below this, floats have no relative accuracy, and end in a false zero
HUGE = 1e300  # lower bounds are cut to this before they are summed, so that no sum overflows
_LARGEST = 1e308


def widen(low: Any, high: Any) -> Interval:
    """Cover the rounding of an operation that cannot underflow, so that its zeros are true.

    A result that overflowed is only known to be large, so no interval is infinite alone.
    """
    low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
    return low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high)


def _widen_tiny(low: Any, high: Any, negative: Any, positive: Any) -> Interval:
    """The same for one that can, given whether its true result may be negative or positive."""
    low = np.where(np.abs(low) < TINY, 0.0 - TINY * negative, low)
    return widen(low, np.where(np.abs(high) < TINY, TINY * positive, high))


def pair(u: Any) -> Interval:
    """An interval, whether `u` is one or a constant."""
    return u if u.__class__ is tuple else (u, u)


def add(a: Any, b: Any) -> Interval:
    """The sum."""
    a, b = pair(a), pair(b)
    return widen(a[0] + b[0], a[1] + b[1])


def mul(a: Any, b: Any) -> Interval:
    """The product, in which zero times infinity is zero."""
    if b.__class__ is not tuple:
        a, b = b, a
    if a.__class__ is np.float64 and a == -1:
        return -b[1], -b[0]
    corners = [(p, q) for p in (a if a.__class__ is tuple else (a,)) for q in b]
    products = [p * q for p, q in corners]
    low, high = reduce(np.minimum, products), reduce(np.maximum, products)
    small = np.minimum(np.abs(low), np.abs(high))
    if not small.size or small.min() >= TINY:
        return widen(low, high)
    if np.isnan(small).any():
        products = [np.where((p == 0) | (q == 0), 0.0, p * q) for p, q in corners]
        low, high = reduce(np.minimum, products), reduce(np.maximum, products)
        low, high = _unknown(low != low, low, high)
    signs = [np.sign(p) * np.sign(q) for p, q in corners]
    return _widen_tiny(low, high, reduce(np.fmin, signs) < 0, reduce(np.fmax, signs) > 0)


def product(a: Any, b: Any) -> Any:
    """The product of two constants: an interval if it underflows or overflows, else a constant.

    Its rounding is covered by the operation that uses it, which has room to spare.
    """
    found = a * b
    size = np.abs(found)
    if (((size >= TINY) & (size < np.inf)) | (a == 0) | (b == 0)).all():
        return found
    return mul(a, (b, b))


def _unknown(outside: Any, low: Any, high: Any) -> Interval:
    """Nothing can be said of a slope on an interval that crosses the edge of a root's domain.

    Otherwise a function could pass for monotone or concave across the edge, where it is neither.
    """
    return np.where(outside, -np.inf, low), np.where(outside, np.inf, high)


def _pow(u: Interval, exponent: Any) -> Interval:
    left, right = base_of(u[0], exponent), base_of(u[1], exponent)
    a, b = power(left, exponent), power(right, exponent)
    low, high = np.minimum(a, b), np.maximum(a, b)
    negative, positive = False, (right > 0) | (exponent <= 0)
    if (left < 0).any():
        through_zero, even = (left < 0) & (right >= 0), exponent % 2 == 0
        pole = through_zero & (exponent < 0)
        low = np.where(through_zero & even & (exponent > 0), 0.0, low)
        low, high = np.where(pole & ~even, -np.inf, low), np.where(pole, np.inf, high)
        negative, positive = (left < 0) & ~even, (right > 0) | ((left < 0) & even)
        # From here on, a derivative's exponent e - 1 is rounded to an even number.
        low, high = _unknown((left < 0) & (np.abs(exponent) >= 1 / EPSILON), low, high)
    if (2 * exponent % 1 != 0).any():
        # A derivative's exponent e - 1 is itself rounded, which costs the result its logarithm.
        low, high = low * (1 - _exponent_error(low)), high * (1 + _exponent_error(high))
    if (u[0] < 0).any():
        low, high = _unknown((u[0] < 0) & (exponent < 0) & (exponent % 1 != 0), low, high)
    return _widen_tiny(low, high, negative, positive)


def _exponent_error(result: Any) -> Any:
    return EPSILON * np.abs(np.frexp(result)[1]) * np.sign(result)


def _rising(name: str) -> Callable[[Interval], Interval]:
    """For a rising function whose values are never tiny."""
    function = POINTS[name]
    return lambda u: widen(function(u[0]), function(u[1]))


def _odd(name: str) -> Callable[[Interval], Interval]:
    """For a rising function with the sign of its argument."""
    function = POINTS[name]
    return lambda u: _widen_tiny(function(u[0]), function(u[1]), u[0] < 0, u[1] > 0)


def _exp(u: Interval) -> Interval:
    return _widen_tiny(np.exp(u[0]), np.exp(u[1]), False, True)


def _inverse(u: Interval) -> Interval:
    function = POINTS["inverse"]
    return _unknown(u[0] < 0, *_widen_tiny(function(u[1]), function(u[0]), False, True))


def _acos(u: Interval) -> Interval:
    return widen(POINTS["acos"](u[1]), POINTS["acos"](u[0]))


def _abs(u: Interval) -> Interval:
    return np.maximum(np.maximum(u[0], -u[1]), 0.0), np.maximum(-u[0], u[1])


def _meets(u: Interval, phase: float, period: float) -> Any:
    """Whether the interval may hold phase + k period for a whole k."""
    low, high = (u[0] - phase) / period, (u[1] - phase) / period
    margin = ROUNDING * (1 + np.maximum(np.abs(low), np.abs(high)))
    return ~(np.floor(high + margin) < low - margin)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def enclose(u: Interval) -> Interval:
        a, b = function(u[0]), function(u[1])
        low, high = np.minimum(a, b), np.maximum(a, b)
        low, high = _widen_tiny(low, high, low < 0, high > 0)
        low = np.where(_meets(u, crest + np.pi, 2 * np.pi), -1.0, low)
        return low, np.where(_meets(u, crest, 2 * np.pi), 1.0, high)

    return enclose


def _tan(u: Interval) -> Interval:
    pole = _meets(u, np.pi / 2, np.pi)
    low, high = np.tan(u[0]), np.tan(u[1])
    return _unknown(pole, *_widen_tiny(low, high, low < 0, high > 0))


def _max(a: Any, b: Any) -> Interval:
    a, b = pair(a), pair(b)
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


def _if(g: Any, a: Any, b: Any) -> Interval:
    g, a, b = pair(g), pair(a), pair(b)
    yes, no = g[0] >= 0, g[1] < 0
    low = np.where(yes, a[0], np.where(no, b[0], np.minimum(a[0], b[0])))
    return low, np.where(yes, a[1], np.where(no, b[1], np.maximum(a[1], b[1])))


def _line(z: Interval, a: Any, b: Any) -> Interval:
    # Floating-point operations are monotone, so this is exactly the range of what they compute.
    p, q = np.where(a == 0, b, a * z[0] + b), np.where(a == 0, b, a * z[1] + b)
    return np.minimum(p, q), np.maximum(p, q)


def _delta(g: Interval) -> Interval:
    high = np.where((g[0] >= 0) | (g[1] < 0), 0.0, np.inf)
    return np.zeros_like(high), high


def _doublet(g: Interval) -> Interval:
    high = _delta(g)[1]
    return -high, high


INTERVALS: dict[str, Callable[..., Interval]] = {
    "add": add,
    "mul": mul,
    "max": _max,
    "pow": _pow,
    "if": _if,
    "line": _line,
    "delta": _delta,
    "doublet": _doublet,
    "abs": _abs,
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "cosh": lambda u: _rising("cosh")(_abs(u)),
    "acos": _acos,
    "exp": _exp,
    "inverse": _inverse,
    **{name: _rising(name) for name in ("log", "acosh")},
    **{name: _odd(name) for name in ("asin", "atan", "sinh", "tanh", "asinh", "atanh")},
}
INTERVALS |= literal.on_intervals(INTERVALS, POINTS)


def may_fail(operation: str, args: list[Any]) -> Any:
    """Where the operation may be undefined on its interval."""
    if operation == "tan":
        return _meets(args[0], np.pi / 2, np.pi)
    low, high = pair(args[0])
    if operation == "pow":
        fractional = args[1] != np.floor(args[1])
        return (fractional & (low < 0)) | ((args[1] < 0) & (low <= 0) & (high >= 0))
    if operation in DOMAINS:
        least, most = DOMAINS[operation]
        return (low <= least) | ((high >= most) & (most < np.inf))
    return False
