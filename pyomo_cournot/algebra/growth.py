"""The operations of a tape on leading terms: how a value behaves as a parameter t goes to infinity.

Each result holds for all large t, so nothing rests on a horizon. None stands for "unknown".
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra import intervals
from pyomo_cournot.algebra.intervals import INTERVALS, Interval


class Order(NamedTuple):
    """t^power log(t)^logs. An infinite power outgrows every finite one, and says nothing more."""

    power: Fraction | float
    logs: Fraction | float = 0


CONSTANT = Order(0)
_EXPONENTIAL = Order(np.inf)
_NEGLIGIBLE = Order(-1000)  # an order that a decaying exponential is known to fall below


class Growth(NamedTuple):
    """Divided by its order, the value stays bounded, and its limit points lie in [low, high]."""

    order: Order
    low: Any
    high: Any

    @property
    def sign(self) -> int:
        """+1 or -1 if the value has that sign for all large t, and otherwise 0."""
        return int(self.low > 0) - int(self.high < 0)

    @property
    def limit(self) -> Interval:
        """Bounds on the limit points of the value itself."""
        return _at(self, CONSTANT)


ZERO = Growth(Order(-np.inf), np.float64(0), np.float64(0))  # exactly, for all large t


def constant(low: Any, high: Any) -> Growth:
    """Some finite number between these two."""
    return ZERO if low == high == 0 else Growth(CONSTANT, np.float64(low), np.float64(high))


def _at(u: Growth, order: Order) -> Interval:
    """Bounds on the limit points of u divided by an order."""
    if u.order == order:
        return u.low, u.high
    if u.order < order:
        return ZERO.low, ZERO.high
    endless = np.float64(np.inf)
    return (u.sign * endless,) * 2 if u.sign else (-endless, endless)


def _exponential(sign: int) -> Growth | None:
    return Growth(_EXPONENTIAL, np.float64(sign), np.float64(sign)) if sign else None


def _add(a: Growth, b: Growth) -> Growth | None:
    if a.order != b.order or a is ZERO:
        return max(a, b, key=lambda u: u.order)
    if a.order == _EXPONENTIAL:
        return a if a.sign == b.sign else None
    return Growth(a.order, *intervals.add((a.low, a.high), (b.low, b.high)))


def _mul(a: Growth, b: Growth) -> Growth | None:
    if a is ZERO or b is ZERO:
        return ZERO
    if _EXPONENTIAL in (a.order, b.order):
        return _exponential(a.sign * b.sign)
    order = Order(a.order.power + b.order.power, a.order.logs + b.order.logs)
    return Growth(order, *intervals.mul((a.low, a.high), (b.low, b.high)))


def _pow(u: Growth, exponent: Growth) -> Growth | None:
    e = exponent.low
    if e != exponent.high or exponent.order not in (CONSTANT, ZERO.order):
        return None
    if e == 0:
        return constant(1, 1)
    if u is ZERO:
        return ZERO if e > 0 else None
    if (e % 1 and u.sign <= 0) or (e < 0 and not u.sign):
        return None
    if u.order == _EXPONENTIAL:
        return _exponential(u.sign if e % 2 else 1) if e > 0 else Growth(_NEGLIGIBLE, *ZERO[1:])
    order = Order(u.order.power * Fraction(e), u.order.logs * Fraction(e))
    return Growth(order, *INTERVALS["pow"]((u.low, u.high), e))


def _continuous(name: str, u: Growth) -> Growth | None:
    """A function of a value that stays bounded, and inside the function's domain."""
    if u.order > CONSTANT or intervals.may_fail(name, [u.limit]):
        return None
    return Growth(CONSTANT, *INTERVALS[name](u.limit))


def _bounded(name: str, u: Growth) -> Growth | None:
    """A function whose values are bounded, whatever its argument does."""
    if u.order > CONSTANT and name in ("sin", "cos"):
        return constant(-1, 1)
    return Growth(CONSTANT, *INTERVALS[name](u.limit))


def _exp(u: Growth) -> Growth | None:
    if u.order.power > 0 and u.sign:
        return _exponential(1) if u.sign > 0 else Growth(_NEGLIGIBLE, *ZERO[1:])
    return _continuous("exp", u)


def _log(u: Growth) -> Growth | None:
    if u.sign > 0 and u.order.power not in (0, np.inf):
        power = np.float64(u.order.power)
        return Growth(Order(0, 1), *intervals.widen(power, power))
    return _continuous("log", u)


def _either(a: Growth | None, b: Growth | None) -> Growth | None:
    """A value that for each t is one of the two."""
    if a is None or b is None or _EXPONENTIAL in (a.order, b.order):
        return None
    order = max(a.order, b.order)
    ends = [*_at(a, order), *_at(b, order)]
    return a if a is b else Growth(order, min(ends), max(ends))


def _choose(g: Growth | None, a: Growth | None, b: Growth | None) -> Growth | None:
    if g is ZERO or (g and g.sign):
        return b if g.sign < 0 else a
    return _either(a, b)


def _growth(u: Any) -> Growth | None:
    if u is None or isinstance(u, Growth):
        return u
    return constant(u, u) if np.isfinite(u) else None


def _known(operation: Callable[..., Growth | None]) -> Callable[..., Growth | None]:
    """The operation on numbers or leading terms, unknown if one of them is."""

    def apply(*args: Any) -> Growth | None:
        known = [_growth(u) for u in args]
        return None if any(u is None for u in known) else operation(*known)

    return apply


add, mul = _known(_add), _known(_mul)

GROWTH: dict[str, Callable[..., Growth | None]] = {
    **{name: lambda *args: None for name in INTERVALS},
    **{
        name: _known(partial(_continuous, name))
        for name in ("tan", "asin", "acos", "sinh", "cosh", "asinh", "acosh", "atanh")
    },
    **{name: _known(partial(_bounded, name)) for name in ("sin", "cos", "atan", "tanh")},
    "add": add,
    "mul": mul,
    "pow": _known(_pow),
    "exp": _known(_exp),
    "log": _known(_log),
    "abs": _known(lambda u: _choose(u, u, mul(-1, u))),
    "max": _known(lambda a, b: _choose(add(a, mul(-1, b)), a, b)),
    "if": lambda *args: _choose(*map(_growth, args)),
    "line": lambda z, a, b: add(mul(a, z), b),
}
GROWTH |= {
    **{"=" + name: GROWTH[name] for name in ("mul", "pow", "exp", "log", "sin", "cos", "tanh")},
    "=sum": lambda *summands: reduce(add, summands),
    "=div": lambda a, b: mul(a, GROWTH["pow"](b, -1.0)),
    "=sqrt": lambda u: GROWTH["pow"](u, 0.5),
}
