"""The operations of a tape on arrays of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_cournot.algebra import literal

# Where a function is defined. Rounding can put an argument a hair outside; it is pulled back.
DOMAINS = {
    "log": (0.0, np.inf),
    "inverse": (0.0, np.inf),
    "asin": (-1.0, 1.0),
    "acos": (-1.0, 1.0),
    "acosh": (1.0, np.inf),
    "atanh": (-1.0, 1.0),
}

_PRODUCTS: dict[float, Callable[[Any], Any]] = {
    2.0: np.square,
    3.0: lambda u: u * u * u,
    4.0: lambda u: np.square(u * u),
    0.5: np.sqrt,
}


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent, by multiplication where that is many times faster. -0 counts as 0."""
    quick = _PRODUCTS.get(float(exponent)) if np.ndim(exponent) == 0 else None
    return quick(base) if quick else (base + np.float64(0)) ** exponent


# As the mathematics has them: undefined values come out as NaN or infinite.
STRICT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "max": np.maximum,
    "pow": power,
    "if": lambda g, a, b: np.where(g >= 0, a, np.where(g < 0, b, np.nan)),
    "line": lambda z, a, b: a * z + b,
    "delta": np.zeros_like,
    "doublet": np.zeros_like,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "inverse": lambda u: 1 / (u + np.float64(0)),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
}
STRICT |= literal.on_points(STRICT)


def base_of(base: Any, exponent: Any) -> Any:
    """The base of a power, pulled back to zero where a fractional exponent needs that."""
    fractional = exponent != np.floor(exponent)
    if fractional.all():
        return np.maximum(base, 0.0)
    return np.where(fractional, np.maximum(base, 0.0), base) if fractional.any() else base


def _inside(name: str) -> Callable[[Any], Any]:
    function, (low, high) = STRICT[name], DOMAINS[name]
    if high == np.inf:
        return lambda u: function(np.maximum(u, low))
    return lambda u: function(np.minimum(np.maximum(u, low), high))


POINTS: dict[str, Callable[..., Any]] = {
    **STRICT,
    **{name: _inside(name) for name in DOMAINS},
    "pow": lambda base, exponent: power(base_of(base, exponent), exponent),
}
POINTS |= literal.on_points(POINTS)
# The same, with zero times infinity taken as zero.
ZERO_WINS = {**POINTS, "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b)}
# NaN outside a function's domain, and never for an infinite value.
UNDEFINED_OUTSIDE = {
    **STRICT,
    "add": lambda a, b: np.where(np.isinf(a) & np.isinf(b), a, a + b),
    "mul": ZERO_WINS["mul"],
}
