"""The operations of a tape on arrays of intervals, rounded outwards.

An interval is a pair (low, high) of arrays; any other argument is a constant. Each result
encloses the function on the part of its argument where the function is defined.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_cournot.algebra.points import DOMAINS, POINTS, base_of, power

Interval = tuple[Any, Any]

ROUNDING = 2.0**-49  # eight units in the last place; NumPy's functions are good to four
_LARGEST = 1e308


def widen(low: Any, high: Any) -> Interval:
    """Cover one operation's rounding. Zeros stay zero, and no interval is infinite alone."""
    low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
    return low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high)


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
    if a.__class__ is tuple:
        p, q, r, s = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
        low, high = np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))
    else:
        p, q = a * b[0], a * b[1]
        low, high = np.fmin(p, q), np.fmax(p, q)
    lost = low != low
    if lost.any():
        low, high = np.where(lost, 0.0, low), np.where(lost, 0.0, high)
    return widen(low, high)


def _unknown(outside: Any, low: Any, high: Any) -> Interval:
    """Nothing can be said of a slope on an interval that crosses the edge of a root's domain.

    Otherwise a function could pass for monotone or concave across the edge, where it is neither.
    """
    return np.where(outside, -np.inf, low), np.where(outside, np.inf, high)


def _pow(u: Interval, exponent: Any) -> Interval:
    left, right = base_of(u[0], exponent), base_of(u[1], exponent)
    a, b = power(left, exponent), power(right, exponent)
    low, high = np.minimum(a, b), np.maximum(a, b)
    if (left < 0).any():
        through_zero, even = (left < 0) & (right >= 0), exponent % 2 == 0
        pole = through_zero & (exponent < 0)
        low = np.where(through_zero & even & (exponent > 0), 0.0, low)
        low, high = np.where(pole & ~even, -np.inf, low), np.where(pole, np.inf, high)
    if (u[0] < 0).any():
        low, high = _unknown((u[0] < 0) & (exponent < 0) & (exponent % 1 != 0), low, high)
    return widen(low, high)


def _rising(name: str) -> Callable[[Interval], Interval]:
    function = POINTS[name]
    return lambda u: widen(function(u[0]), function(u[1]))


def _falling(name: str) -> Callable[[Interval], Interval]:
    function = POINTS[name]
    return lambda u: widen(function(u[1]), function(u[0]))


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
        low, high = widen(np.minimum(a, b), np.maximum(a, b))
        low = np.where(_meets(u, crest + np.pi, 2 * np.pi), -1.0, low)
        return low, np.where(_meets(u, crest, 2 * np.pi), 1.0, high)

    return enclose


def _tan(u: Interval) -> Interval:
    pole = _meets(u, np.pi / 2, np.pi)
    return widen(np.where(pole, -np.inf, np.tan(u[0])), np.where(pole, np.inf, np.tan(u[1])))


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
    "acos": _falling("acos"),
    "inverse": lambda u: _unknown(u[0] < 0, *_falling("inverse")(u)),
    **{
        name: _rising(name)
        for name in ("exp", "log", "asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh")
    },
}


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
