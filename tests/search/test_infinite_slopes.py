"""Infinite slopes that pull against each other do not cancel."""

import pyomo.environ as pyo
import pytest
from pyomo.environ import sqrt

from pyomo_cournot import CournotBlock, verify
from tests.support.solving import run


def idle(sales, cost, rule=None):
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(0, 20), initialize=0) for _ in range(2))
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sales(m.x, m.y),
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: cost(m.x, m.y),
    )
    if rule:
        m.rule = pyo.Constraint(expr=rule(m.x, m.y))
    return m


# Along x = y = t the first two profits have the terms 28 sqrt(t) and 0.46 sqrt(t). The third is
# 18 x - x^2 along x = sqrt(y).
RISING = {
    "tied": (lambda x, y: x, lambda x, y: x - 30 * sqrt(x) + 2 * sqrt(y), lambda x, y: x <= y),
    "sum": (lambda x, y: x + y, lambda x, y: x + y - 2 * (sqrt(x) + sqrt(y)) + 2.5 * sqrt(x + y)),
    "production": (lambda x, y: x, lambda x, y: 2 * sqrt(y), lambda x, y: x <= sqrt(y)),
}


@pytest.mark.parametrize("game", RISING.values(), ids=RISING)
def test_a_profit_that_rises_from_zero_is_not_stationary(game):
    assert verify(idle(*game), time_limit=5).kind == "none"
    m = idle(*game)
    results = run(m, target="stationary", time_limit=5)
    assert m.x.value > 0 or not pyo.check_optimal_termination(results)


def test_the_stronger_slope_may_hold_a_firm_at_zero():
    """Profit is at most 19 t - t^2 - 28 sqrt(t), which is negative up to t = 2."""
    m = idle(lambda x, y: x, lambda x, y: x - 2 * sqrt(x) + 30 * sqrt(y), lambda x, y: x <= y)
    assert verify(m, time_limit=5).kind in ("local", "global")
