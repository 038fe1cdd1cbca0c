"""Formulas with their first and second derivatives in mpmath, from closed forms.

A formula is a tuple `(operation, *arguments)`. Its leaves are numbers, `("z", k)` and `("p", k)`.
"""

import math
import sys
from functools import lru_cache
from typing import NamedTuple

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.prec = 2300  # the sum of any two floats is exact in 2,100 bits
TRUSTED_BITS = 2200  # the rest absorbs mpmath's own rounding
HUGE = mp.ldexp(1, 1100)  # no exponential or wave is taken of more
ZERO, ONE = mp.mpf(0), mp.mpf(1)


class Undefined(Exception):
    """The formula has no real value at the point."""


class OutOfReach(Exception):
    """The formula has a value that even mpmath cannot hold."""


class Jet(NamedTuple):
    """A value, and NumPy arrays of its derivatives, which are None where there are none."""

    value: object
    gradient: object
    hessian: object


def _need(condition):
    if not condition:
        raise Undefined


def _in_reach(u):
    if abs(u) > HUGE:
        raise OutOfReach
    return u


@lru_cache(maxsize=4096)
def _exp(u):
    return mp.exp(_in_reach(u))


@lru_cache(maxsize=4096)
def _log(u):
    _need(u > 0)
    return mp.log(u)


@lru_cache(maxsize=4096)
def _cos_sin(u):
    return mp.cos_sin(_in_reach(u))


def _arc(value, square, sign, u):
    """An inverse function whose slope is 1 / sqrt(square), where square' = 2 sign u."""
    if not square:
        return value, None, None
    slope = 1 / mp.sqrt(square)
    return value, slope, -sign * u * slope**3


@lru_cache(maxsize=4096)
def _function(name, u):
    """f(u), f'(u) and f''(u)."""
    if name == "exp":
        return (_exp(u),) * 3
    if name == "log":
        return _log(u), 1 / u, -1 / u**2
    if name == "inverse":
        _need(u > 0)
        return 1 / u, -1 / u**2, 2 / u**3
    if name == "abs":
        return (abs(u), mp.sign(u), ZERO) if u else (ZERO, None, None)
    if name in ("sin", "cos", "tan"):
        c, s = _cos_sin(u)
        return {"sin": (s, c, -s), "cos": (c, -s, -c), "tan": (s / c, c**-2, 2 * s / c**3)}[name]
    if name in ("sinh", "cosh", "tanh"):
        c, s = (_exp(u) + 1 / _exp(u)) / 2, mp.sinh(u)
        return {"sinh": (s, c, s), "cosh": (c, s, c), "tanh": (s / c, c**-2, -2 * s / c**3)}[name]
    if name == "asin":
        _need(abs(u) <= 1)
        return _arc(mp.asin(u), 1 - u * u, -1, u)
    if name == "acos":
        value, slope, bend = _function("asin", u)
        return (mp.pi / 2 - value, -slope, -bend) if slope else (mp.acos(u), None, None)
    if name == "asinh":
        return _arc(mp.asinh(u), 1 + u * u, 1, u)
    if name == "acosh":
        _need(u >= 1)
        return _arc(mp.acosh(u), u * u - 1, 1, u)
    if name == "atan":
        return mp.atan(u), 1 / (1 + u * u), -2 * u / (1 + u * u) ** 2
    if name == "atanh":
        _need(abs(u) < 1)
        return mp.atanh(u), 1 / (1 - u * u), 2 * u / (1 - u * u) ** 2
    raise KeyError(name)


def _power(u, e):
    whole = mp.isint(e)
    _need((u >= 0 or whole) and (u or e >= 0))
    if not u:
        if not whole and e < 2:
            return ZERO, None, None
        return ONE * (e == 0), ONE * (e == 1), 2 * ONE * (e == 2)
    if whole and abs(e) < 100:
        value = u ** int(e)
    else:
        value = _exp(e * _log(abs(u))) * (-1 if u < 0 and int(e) % 2 else 1)
    return value, e * value / u, e * (e - 1) * value / u**2


def _chain(outer, inner):
    value, slope, bend = outer
    if slope is None or inner.gradient is None:
        return Jet(value, None, None)
    square = np.outer(inner.gradient, inner.gradient)
    return Jet(value, inner.gradient * slope, inner.hessian * slope + square * bend)


def _sum(a, b):
    if a.gradient is None or b.gradient is None:
        return Jet(a.value + b.value, None, None)
    return Jet(a.value + b.value, a.gradient + b.gradient, a.hessian + b.hessian)


def _product(a, b):
    if a.gradient is None or b.gradient is None:
        return Jet(a.value * b.value, None, None)
    cross = np.outer(a.gradient, b.gradient)
    hessian = a.hessian * b.value + b.hessian * a.value + cross + cross.T
    return Jet(a.value * b.value, a.gradient * b.value + b.gradient * a.value, hessian)


def _flat(value, width):
    return Jet(mp.mpf(value), np.full(width, ZERO), np.full((width, width), ZERO))


def jet(formula, z, p=()):
    """The formula at the coordinates z and the parameters p."""
    if not isinstance(formula, tuple):
        return _flat(formula, len(z))
    operation, *args = formula
    if operation == "p":
        return _flat(p[args[0]], len(z))
    if operation == "z":
        leaf = _flat(z[args[0]], len(z))
        leaf.gradient[args[0]] = ONE
        return leaf
    first = jet(args[0], z, p)
    if operation == "if":
        taken = jet(args[1] if first.value >= 0 else args[2], z, p)
        return taken if first.value and first.gradient is not None else Jet(taken.value, None, None)
    rest = [jet(a, z, p) for a in args[1:]]
    if operation == "add":
        return _sum(first, *rest)
    if operation == "mul":
        return _product(first, *rest)
    if operation == "max":
        larger = max(first, *rest, key=lambda side: side.value)
        return Jet(larger.value, None, None) if first.value == rest[0].value else larger
    if operation == "pow":
        return _chain(_power(first.value, rest[0].value), first)
    if operation == "line":
        a, b = (float(side.value) for side in rest)
        return _chain((mp.mpf(a * float(first.value) + b), mp.mpf(a), ZERO), first)
    return _chain(_function(operation, first.value), first)


def bracket(number):
    """The nearest floats below and above a number, or the number twice if it is a float."""
    number = mp.fadd(number, 0, prec=TRUSTED_BITS)
    if mp.isinf(number):  # what floating point computes may overflow
        return float(number), float(number)
    if abs(number) > sys.float_info.max:
        return (sys.float_info.max, math.inf) if number > 0 else (-math.inf, -sys.float_info.max)
    near = float(number) if abs(number) * HUGE > 1 else 0.0
    below = near if near <= number else math.nextafter(near, -math.inf)
    return below, near if near >= number else math.nextafter(near, math.inf)
