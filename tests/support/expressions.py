"""Seeded random Pyomo expressions that are defined for all real values of their variables."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot import CournotBlock
from pyomo_cournot.translate.compile_game import compile_game

# Pyomo's own `differentiate` knows these.
ELEMENTARY = [
    pyo.sin,
    pyo.cos,
    pyo.atan,
    lambda u: u**2 / 4,
    lambda u: u**3 / 9,
    lambda u: pyo.exp(-(u**2)),
    lambda u: pyo.log(1 + u**2),
    lambda u: pyo.log10(2 + pyo.sin(u)),
    lambda u: pyo.sqrt(0.5 + u**2),
    lambda u: (1.5 + pyo.cos(u)) ** -0.7,
    lambda u: 1 / (1 + u**2),
    lambda u: pyo.tan(1.2 * pyo.sin(u)),
    lambda u: pyo.asin(0.9 * pyo.sin(u)),
    lambda u: pyo.acos(0.9 * pyo.cos(u)),
    lambda u: 2 ** pyo.sin(u),
    lambda u: (2 + pyo.sin(u)) ** pyo.cos(u),
]
SMOOTH = [
    *ELEMENTARY,
    pyo.tanh,
    pyo.asinh,
    lambda u: pyo.sinh(2 * pyo.sin(u)),
    lambda u: pyo.cosh(2 * pyo.cos(u)),
    lambda u: pyo.acosh(1.5 + u**2),
    lambda u: pyo.atanh(0.9 * pyo.sin(u)),
]
KINKED = [
    *SMOOTH,
    *[
        abs,
        lambda u: MaxExpression((u, 0.3, -2 * u)),
        lambda u: MinExpression((u, u**2)),
        lambda u: pyo.sqrt(abs(u)),
        lambda u: pyo.Expr_if(IF=u >= 0.5, THEN=u - 1, ELSE=2 * u),
        lambda u: pyo.Expr_if(IF=u > 0, THEN=1 + u / 2, ELSE=0),
    ]
    * 3,
]


def draw(rng, variables, functions, depth=3):
    """A sum, product or function of smaller expressions, down to lines in the variables."""
    if depth == 0:
        chosen = rng.choice(len(variables), rng.integers(1, 3))
        return sum(float(rng.uniform(-1.5, 1.5)) * variables[k] for k in chosen) + float(
            rng.normal()
        )
    first = draw(rng, variables, functions, depth - 1)
    if rng.random() < 0.6:
        return float(rng.uniform(-2, 2)) * functions[rng.integers(len(functions))](first)
    second = draw(rng, variables, functions, int(rng.integers(depth)))
    return first + second if rng.random() < 0.5 else first * second


def monopoly(seed, size, functions, depth=3):
    """One firm whose `m.cost` is a random expression in `m.x`, each between -2 and 2."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-2, 2))
    m.cost = pyo.Expression(expr=draw(rng, list(m.x.values()), functions, depth))
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sum(m.x.values()),
        price=lambda m, Q: 1 - 0.1 * Q,
        cost=lambda m, f: m.cost,
    )
    for x in m.x.values():
        x.value = rng.uniform(-2, 2)
    return m


def compiled(m):
    """The model's game, and its point."""
    reading = compile_game(m)
    return reading.game, reading.point()


def on_arrays(expression, values):
    """The expression with NumPy, for arrays of values by the id of each variable."""
    if id(expression) in values:
        return values[id(expression)]
    if not hasattr(expression, "args"):
        return expression
    args = [on_arrays(arg, values) for arg in expression.args]
    name = expression.getname() if expression.is_numeric_type() else "a condition"
    if name == "Expr_if":
        return np.where(*args)
    if name in ("max", "min"):
        return getattr(np, name)(np.broadcast_arrays(*args), axis=0)
    if hasattr(expression, "_fcn"):
        return getattr(np, name)(*args)
    return expression._apply_operation(args)
