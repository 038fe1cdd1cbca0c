"""The formulas of conditions, whose value is not the real one but the float that Pyomo computes."""

import math
import operator

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from testbed.exact import Undefined
from testbed.formulas import EXPONENTS, P, R, X, Y

CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")
FUNCTIONS = ("sqrt", "exp", "log", "log10", *CIRCULAR, *(name + "h" for name in CIRCULAR))
OPERATIONS = {
    **{"=" + name: getattr(math, name) for name in FUNCTIONS},
    "=sum": lambda *summands: pyo.value(SumExpression(list(summands))),
    "=mul": operator.mul,
    "=div": operator.truediv,
    "=pow": operator.pow,
    "line": lambda u, a, b: a * u + b,
    "abs": abs,
    "max": max,
}
NAMED = {
    **{f"={name}": ("=" + name, X) for name in FUNCTIONS},
    **{f"=pow(x, {exponent!r})": ("=pow", X, exponent) for exponent in EXPONENTS},
    "=pow(x, y)": ("=pow", X, Y),
    "=pow(p, x)": ("=pow", P, X),
    "=pow(x, p)": ("=pow", X, P),
    "=sum(x, y)": ("=sum", X, Y),
    "=sum(x, y, p)": ("=sum", X, Y, P),
    "=sum(p, x, r, 0.1)": ("=sum", P, X, R, 0.1),
    "=mul(x, y)": ("=mul", X, Y),
    "=mul(p, x)": ("=mul", P, X),
    "=div(x, y)": ("=div", X, Y),
    "=div(x, p)": ("=div", X, P),
    "=div(p, x)": ("=div", P, X),
    "growth": ("=sum", ("=div", ("=sum", X, -5.0), 5.0), -0.2),
    "share": ("=sum", ("=div", X, ("=sum", X, Y)), -0.35),
    "distance": ("=pow", ("line", X, 1.0, -5.3), 2.0),
}


def random_formula(rng, depth, leaves=(X,)):
    if depth == 0:
        return rng.choice(leaves)
    a, b = (random_formula(rng, d, leaves) for d in (depth - 1, rng.randrange(depth)))
    number = rng.choice([-1.0, 0.1, -3.0, 20.0, 1e-9, 1e9])
    return rng.choice(
        [
            *(("=" + rng.choice(FUNCTIONS), a) for _ in range(3)),
            ("=pow", a, rng.choice([2.0, 3.0, 0.5, -1.0, 2.5])),
            *(("=sum", a, b), ("=sum", a, number, b), ("=mul", a, b), ("=div", b, a)),
            *(("line", a, number, 0.3), rng.choice([("abs", a), ("max", a, b)])),
        ]
    )


def value(formula, z, p=()):
    if not isinstance(formula, tuple):
        return formula
    operation, *args = formula
    if operation in ("z", "p"):
        return (z if operation == "z" else p)[args[0]]
    try:
        found = OPERATIONS[operation](*(value(a, z, p) for a in args))
    except (ArithmeticError, ValueError):
        raise Undefined from None
    if isinstance(found, complex) or math.isnan(found):
        raise Undefined
    return found
