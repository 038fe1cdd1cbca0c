import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot import CournotError
from pyomo_cournot.kkt.derivative import gradient
from tests.support.small_games import declare, duopoly, undeclared_duopoly

CIRCULAR = ["sin", "cos", "tan", "asin", "acos", "atan"]
SMOOTH = ["exp", "log", "log10", "sqrt", *CIRCULAR, *(name + "h" for name in CIRCULAR)]


def pair(x=0.6, y=1.7):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=x), pyo.Var(initialize=y)
    return m


def slope(expression, variable):
    return pyo.value(gradient(expression, {id(variable)}).get(id(variable), 0))


def difference(expression, variable, h=1e-6):
    middle, ends = variable.value, []
    for moved in (middle + h, middle - h):
        variable.value = moved
        ends.append(pyo.value(expression))
    variable.value = middle
    return (ends[0] - ends[1]) / (2 * h)


@pytest.mark.parametrize("name", SMOOTH)
def test_each_smooth_function_matches_finite_differences(name):
    m = pair()
    e = getattr(pyo, name)(m.y**2 if name == "acosh" else m.x / m.y)
    for v in (m.x, m.y):
        assert slope(e, v) == pytest.approx(difference(e, v), rel=1e-7)


def grow(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b = grow(rng, leaves, depth - 1), grow(rng, leaves, depth - 1)
    choices = [
        lambda: a - 2 * b,
        lambda: a * b,
        lambda: a / (1 + b**2),
        lambda: (1 + a**2) ** pyo.sin(b),
        lambda: 2 ** pyo.tanh(a) + b,
        lambda: abs(a - 0.123) * b,
        lambda: pyo.Expr_if(a >= 0.456, a * b, -b),
        lambda: MaxExpression((a, b + 0.01, 0.3)),
        lambda: MinExpression((a, b + 0.01)),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_match_finite_differences(seed):
    m = pair()
    m.p = pyo.Param(initialize=0.8, mutable=True)
    m.named = pyo.Expression(expr=m.p * m.x + m.y)
    e = grow(np.random.default_rng(seed), [m.x, m.y, m.p * m.x, m.named], 3)
    for v in (m.x, m.y):
        assert slope(e, v) == pytest.approx(difference(e, v), rel=1e-6, abs=1e-8)


def test_a_tie_in_max_counts_one_argument():
    m = pair(1, 1)
    e = MaxExpression((m.x, m.y))
    assert (slope(e, m.x), slope(e, m.y)) == (1, 0)


def test_deep_nesting_and_long_sums():
    m = pair()
    deep = m.x
    for _ in range(2000):
        deep = 1.001 * (deep + 1)
    assert slope(deep, m.x) == pytest.approx(1.001**2000)
    long = sum(k * m.x for k in range(100_000))
    assert slope(long, m.x) == 99_999 * 100_000 / 2


def test_marginal_cost_follows_a_mutable_param():
    m = undeclared_duopoly()
    declare(m, cost=lambda m, f: m.c[f] * pyo.log(1 + m.q[f]))
    marginal = m.game.marginal_cost(2)
    m.q[2].value, m.c[2] = 3, 8
    assert [v.name for v in marginal] == ["q[2]"]
    assert pyo.value(marginal[m.q[2]]) == pytest.approx(8 / 4)


def test_marginal_cost_lists_variables_that_cost_nothing():
    m = duopoly(cost1=lambda q: 7)
    m.stock = pyo.Var(bounds=(0, 5))
    m.limit = pyo.Constraint(expr=m.q[1] <= m.stock)
    marginal = m.game.marginal_cost(1)
    assert {v.name: pyo.value(e) for v, e in marginal.items()} == {"q[1]": 0, "stock": 0}


def test_marginal_cost_of_a_hyperbolic_cost():
    m = duopoly(cost1=pyo.sinh)
    m.q[1].value = 2
    assert pyo.value(m.game.marginal_cost(1)[m.q[1]]) == pytest.approx(math.cosh(2))


@pytest.mark.parametrize("firm", ["west", 3, {}])
def test_marginal_cost_refuses_an_unknown_firm(firm):
    with pytest.raises(CournotError, match="no firm"):
        duopoly().game.marginal_cost(firm)
