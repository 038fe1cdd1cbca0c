"""Intervals that also carry bounds on the logarithm of their magnitude.

In a steep logistic or softplus curve exp overflows, and a plain interval then knows only that it is
large. The logarithms of products, powers and sums follow from those of their arguments, and stay in
range. Each of the two bounds is valid alone, and narrows the other.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.intervals import INTERVALS, ROUNDING, TINY, Interval, add, mul, pair


class _Logged(NamedTuple):
    value: Interval
    log: Interval  # of the magnitude


def plain(u: Any) -> Any:
    """The interval, or the constant, without its logarithm."""
    return u.value if isinstance(u, _Logged) else u


def _log(u: Any) -> Interval:
    return u.log if isinstance(u, _Logged) else INTERVALS["log"](INTERVALS["abs"](pair(u)))


def _narrowed(value: Interval, log: Interval, valid: Any = True) -> _Logged:
    own = _log(value)
    log = (
        np.where(valid, np.fmax(log[0], own[0]), own[0]),
        np.where(valid, np.fmin(log[1], own[1]), own[1]),
    )
    least, most = INTERVALS["exp"](log)
    low = np.maximum(value[0], np.where(value[0] >= 0, least, -most))
    return _Logged((low, np.minimum(value[1], np.where(value[1] <= 0, -least, most))), log)


def _exp(u: Any) -> _Logged:
    return _Logged(INTERVALS["exp"](plain(u)), add(plain(u), (-TINY, TINY)))


def _add(a: Any, b: Any) -> _Logged:
    """|a + b| <= |a| + |b|, with equality if they have one sign."""
    (p, q), (r, s) = pair(plain(a)), pair(plain(b))
    low, high = (np.logaddexp(*ends) for ends in zip(_log(a), _log(b), strict=True))
    low, high = add((low, high), (-ROUNDING, ROUNDING))
    alike = ((p >= 0) & (r >= 0)) | ((q <= 0) & (s <= 0))
    return _narrowed(add(plain(a), plain(b)), (np.where(alike, low, -np.inf), high))


def _mul(a: Any, b: Any) -> _Logged:
    return _narrowed(mul(pair(plain(a)), pair(plain(b))), add(_log(a), _log(b)))


def _pow(u: Any, exponent: Any) -> _Logged:
    value = INTERVALS["pow"](plain(u), exponent)
    return _narrowed(value, mul(exponent, _log(u)), plain(u)[0] >= 0)


def _inverse(u: Any) -> _Logged:
    low, high = _log(u)
    return _narrowed(INTERVALS["inverse"](plain(u)), (-high, -low), plain(u)[0] >= 0)


def _logarithm(u: Any) -> Interval:
    (low, high), (least, most) = INTERVALS["log"](plain(u)), _log(u)
    positive = plain(u)[0] >= 0
    return np.where(positive, np.fmax(low, least), low), np.fmin(high, most)


def _plainly(operation: Callable[..., Interval]) -> Callable[..., Any]:
    return lambda *args: operation(*map(plain, args))


WITH_LOGARITHMS: dict[str, Callable[..., Any]] = {
    **{name: _plainly(operation) for name, operation in INTERVALS.items()},
    "exp": _exp,
    "add": _add,
    "mul": _mul,
    "pow": _pow,
    "inverse": _inverse,
    "log": _logarithm,
}
