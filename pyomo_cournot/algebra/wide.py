"""The operations of a tape on numbers whose exponent has no limit.

A steep logistic or softplus curve has ordinary values and slopes, but exp overflows on the way.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.points import POINTS
from pyomo_cournot.algebra.shape import Plan, Rows

_BEYOND = 4096  # a binary exponent at which every float has overflowed or vanished
_LOG_2 = np.log(2.0)


class _Wide(NamedTuple):
    """mantissa 2^exponent. The exponent is a whole float, and minus infinity for zero."""

    mantissa: Any
    exponent: Any


def _normal(mantissa: Any, exponent: Any) -> _Wide:
    mantissa, more = np.frexp(mantissa)
    return _Wide(mantissa, np.where(mantissa == 0, -np.inf, exponent + more))


def _wide(u: Any) -> _Wide:
    return u if isinstance(u, _Wide) else _normal(u, 0.0)


def _float(u: Any) -> Any:
    if not isinstance(u, _Wide):
        return u
    exponent = np.clip(np.nan_to_num(u.exponent), -_BEYOND, _BEYOND)
    return np.ldexp(u.mantissa, exponent.astype(np.intc))


def _add(a: Any, b: Any) -> _Wide:
    a, b = _wide(a), _wide(b)
    top = np.maximum(a.exponent, b.exponent)
    return _normal(sum(_float(_Wide(u.mantissa, u.exponent - top)) for u in (a, b)), top)


def _mul(a: Any, b: Any) -> _Wide:
    a, b = _wide(a), _wide(b)
    return _normal(a.mantissa * b.mantissa, a.exponent + b.exponent)


def _two_to(power: Any) -> _Wide:
    whole = np.where(np.isfinite(power), np.floor(power), 0.0)
    return _normal(np.exp2(power - whole), whole)


def _pow(u: Any, exponent: Any) -> _Wide:
    u = _wide(u)
    return _mul(POINTS["pow"](u.mantissa, exponent), _two_to(u.exponent * exponent))


def _exp(u: Any) -> _Wide:
    return _two_to(_float(u) / _LOG_2)


def _log(u: Any) -> Any:
    u = _wide(u)
    return POINTS["log"](u.mantissa) + u.exponent * _LOG_2


def _inverse(u: Any) -> _Wide:
    u = _wide(u)
    return _normal(POINTS["inverse"](u.mantissa), -u.exponent)


def _hyperbolic(sign: float) -> Callable[[Any], _Wide]:
    return lambda u: _mul(0.5, _add(_exp(u), _mul(sign, _exp(-_float(u)))))


def _on_floats(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: operation(*map(_float, args))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _on_floats(operation) for name, operation in POINTS.items()},
    "add": _add,
    "mul": _mul,
    "pow": _pow,
    "exp": _exp,
    "log": _log,
    "inverse": _inverse,
    "cosh": _hyperbolic(1.0),
    "sinh": _hyperbolic(-1.0),
}


def run_without_overflow(plan: Plan, z: Rows, p: Rows) -> list[Any]:
    """The plan's outputs, with those that an exponential overflowed computed again."""
    found = plan.run(z, p)
    if not any(step[0] in ("exp", "cosh", "sinh") for step in plan.steps):
        return found
    if all(np.isfinite(output).all() for output in found):
        return found
    again = plan.run(z, p, _OPERATIONS)
    return [np.where(np.isfinite(a), a, _float(b)) for a, b in zip(found, again, strict=True)]
