"""Private, shared and nonlinear constraints, and the signs of their duals."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock
from tests.support.small_games import declare, duopoly, two_markets, undeclared_duopoly
from tests.support.solving import levels, solve

CONSTRAINTS = {
    "shared cap": (lambda m: m.q[1] + m.q[2] <= 8, (5.5, 2.5), 4.5),
    "cap on the total": (lambda m: m.game.total <= 8, (5.5, 2.5), 4.5),
    "cap with a scale": (lambda m: 1e4 * m.q[1] + 1e4 * m.q[2] <= 8e4, (5.5, 2.5), 4.5e-4),
    "negated cap": (lambda m: -m.q[1] - m.q[2] >= -8, (5.5, 2.5), -4.5),
    "floor on the price": (lambda m: m.game.price >= 12, (5.5, 2.5), -4.5),
    "top of a range": (lambda m: (1, m.q[1] + m.q[2], 8), (5.5, 2.5), 4.5),
    "bottom of a range": (lambda m: (14, m.q[1] + m.q[2], 30), (8.5, 5.5), -4.5),
    "equation": (lambda m: m.q[1] + m.q[2] == 14, (8.5, 5.5), -4.5),
    "slack": (lambda m: m.q[1] + m.q[2] <= 15, (7, 4), 0),
    "private cap": (lambda m: m.q[1] <= 5, (5, 5), 3),
    "private floor": (lambda m: m.q[2] >= 6, (6, 6), -3),
    "private nonlinear": (lambda m: m.q[1] ** 2 <= 25, (5, 5), 0.3),
    "shared nonlinear": (lambda m: 7 / 8 * m.q[1] ** 2 + 5 / 6 * m.q[2] ** 2 <= 21.5, (4, 3), 1),
}


@pytest.mark.parametrize(("rule", "sales", "dual"), CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_a_dual_is_the_marginal_profit_of_the_right_hand_side(rule, sales, dual):
    m = duopoly()
    m.limit = pyo.Constraint(rule=rule)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    eq = solve(m)
    assert eq.kind == "global"
    assert eq.variational
    assert levels(m.q) == pytest.approx(sales)
    assert m.dual[m.limit] == eq.duals["limit"] == pytest.approx(dual, rel=1e-6, abs=1e-9)


def test_a_production_function_as_a_nonlinear_equation():
    m = undeclared_duopoly()
    m.labour = pyo.Var(bounds=(0, 100))
    m.technology = pyo.Constraint(expr=m.labour == m.q[1] ** 2)
    eq = solve(declare(m, cost={1: m.labour, 2: 5 * m.q[2]}))
    assert eq.sales == pytest.approx({1: 25 / 7, 2: 40 / 7})
    assert m.labour.value == pytest.approx((25 / 7) ** 2)


def test_a_line_limit_prices_one_market_only():
    m = two_markets()
    m.line = pyo.Constraint(expr=m.game.total["away"] <= 4)
    assert solve(m).sales == pytest.approx(
        {(1, "home"): 7, (2, "home"): 4, (1, "away"): 3.5, (2, "away"): 0.5}
    )
    assert m.dual[m.line] == pytest.approx(4.5)


def two_periods():
    m = pyo.ConcreteModel()
    m.firms = pyo.Set(initialize=["a", "b"])
    m.periods = pyo.RangeSet(0, 1)
    m.q = pyo.Var(m.firms, m.periods, within=pyo.NonNegativeReals)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def solve_periods(m, intercepts, cost):
    m.game = CournotBlock(
        firms=m.firms,
        markets=m.periods,
        sales=m.q,
        price=lambda m, t, Q: intercepts[t] - Q[t],
        cost=cost,
    )
    solve(m)
    return levels(m.q)


def test_ramping_pulls_the_periods_together():
    m = two_periods()
    m.ramp = pyo.Constraint(m.firms, rule=lambda m, f: m.q[f, 1] - m.q[f, 0] <= 4)
    sales = solve_periods(m, (10, 30), lambda m, f: 2 * sum(m.q[f, :]))
    assert sales == pytest.approx([4, 8] * 2)
    assert m.dual[m.ramp["a"]] == pytest.approx(4)


def test_storage_carries_cheap_output_forward():
    m = two_periods()
    m.make = pyo.Var(m.firms, m.periods, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.first = pyo.Constraint(m.firms, rule=lambda m, f: m.make[f, 0] == m.q[f, 0] + m.stock[f])
    m.second = pyo.Constraint(m.firms, rule=lambda m, f: m.make[f, 1] + m.stock[f] == m.q[f, 1])
    sales = solve_periods(
        m, (20, 20), lambda m, f: 2 * m.make[f, 0] + 10 * m.make[f, 1] + m.stock[f]
    )
    assert sales == pytest.approx([6, 17 / 3] * 2)
    assert levels(m.stock) == pytest.approx([17 / 3] * 2)


def test_the_peak_pays_for_investment():
    m = two_periods()
    m.capacity = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.use = pyo.Constraint(m.firms, m.periods, rule=lambda m, f, t: m.q[f, t] - m.capacity[f] <= 0)
    sales = solve_periods(m, (11, 29), lambda m, f: 2 * sum(m.q[f, :]) + 6 * m.capacity[f])
    assert sales == pytest.approx([3, 7] * 2)
    assert [m.dual[c] for c in m.use.values()] == pytest.approx([0, 6] * 2, abs=1e-6)
