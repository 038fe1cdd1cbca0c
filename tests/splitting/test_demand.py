"""Nonlinear demand, linked goods, conduct, and badly scaled data."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

from testbed.search import maximise_each
from tests.support.small_games import duopoly, market, two_markets
from tests.support.solving import levels, solve

# Each price, and its slope worked out by hand.
DEMANDS = {
    "isoelastic": (lambda lib, Q: 40 * Q**-0.5, lambda Q: -20 * Q**-1.5),
    "exponential": (lambda lib, Q: 20 * lib.exp(-Q / 10), lambda Q: -2 * np.exp(-Q / 10)),
    "logarithmic": (lambda lib, Q: 20 - 5 * lib.log(Q), lambda Q: -5 / Q),
    "concave": (lambda lib, Q: 20 - 0.1 * Q**2, lambda Q: -0.2 * Q),
}


@pytest.mark.parametrize(("price", "slope"), DEMANDS.values(), ids=DEMANDS)
def test_a_symmetric_market_meets_its_first_order_condition(price, slope):
    m = market([lambda q: 4 * q] * 3, lambda m, Q: price(pyo, Q))
    eq = solve(m, cross_check=True)
    q = brentq(lambda q: price(np, 3 * q) + q * slope(3 * q) - 4, 0.1, 100, xtol=1e-12)
    assert levels(m.q) == pytest.approx([q] * 3)
    assert eq.potential is None
    assert eq.cross_check.agrees


def test_a_price_that_is_undefined_at_zero_needs_no_starting_point():
    eq = solve(duopoly(lambda q: q, lambda q: 2 * q, price=lambda m, Q: 36 / Q))
    assert eq.sales == pytest.approx({1: 8, 2: 4})
    assert eq.price == pytest.approx(3)


@pytest.mark.parametrize("demand", DEMANDS)
def test_nonlinear_demand_with_concave_costs_leaves_no_gain(demand):
    price, scale = DEMANDS[demand][0], np.array([[2.0], [3.0], [4.0]])
    costs = [lambda q, k=k: 2 * q + k * pyo.log(1 + q) for k in scale.ravel()]
    m = market(costs, lambda m, Q: price(pyo, Q), bounds=(0, 30))
    eq = solve(m)
    x = np.array(levels(m.q))[:, None]

    def profit(y):
        return price(np, x.sum() - x + y) * y - 2 * y - scale * np.log1p(y)

    gains = maximise_each(profit, [0] * 3, [30] * 3)[1] - profit(x).ravel()
    assert np.all(gains <= np.array(list(eq.regret.values())) + 1e-11)


@pytest.mark.parametrize(("to_home", "to_away"), [(0.2, 0.2), (0.3, 0.1), (-0.2, -0.2)])
def test_cross_prices_match_the_linear_system(to_home, to_away):
    def price(m, t, Q):
        if t == "home":
            return 20 - Q["home"] - to_home * Q["away"]
        return 14 - Q["away"] - to_away * Q["home"]

    m = two_markets(price=price)
    eq = solve(m)
    slopes = np.array([[1, to_home], [to_away, 1]])
    matrix = np.kron(np.ones((2, 2)), slopes) + np.kron(np.eye(2), slopes.T)
    assert levels(m.q) == pytest.approx(np.linalg.solve(matrix, [18, 12, 15, 9]))
    assert (eq.potential is not None) == (to_home == to_away)


@pytest.mark.parametrize(
    ("conduct", "sales"), [(1, (7, 4)), (0.5, (9.6, 3.6)), ({1: 1, 2: 0}, (3, 12)), (0, (18, 0))]
)
def test_conduct_runs_from_price_taking_to_cournot(conduct, sales):
    m = duopoly(conduct=conduct)
    assert solve(m).kind == "global"
    assert levels(m.q) == pytest.approx(sales, abs=1e-6)


def test_a_price_takers_flat_profit_is_mentioned():
    notes = " ".join(solve(duopoly(conduct={1: 1, 2: 0})).notes)
    assert "slope" in notes


def test_price_takers_sell_where_price_is_marginal_cost():
    m = duopoly(lambda q: 2 * q + q**2 / 2, lambda q: 5 * q + q**2 / 2, conduct=0)
    assert solve(m).sales == pytest.approx({1: 7, 2: 4})


def test_a_very_flat_price():
    assert solve(duopoly(price=lambda m, Q: 20 - 1e-6 * Q)).sales == pytest.approx({1: 7e6, 2: 4e6})


@pytest.mark.parametrize("quantity", [1e-6, 1e6])
@pytest.mark.parametrize("price", [1e-6, 1e6])
def test_answers_come_in_the_users_units(quantity, price):
    m = duopoly(
        lambda q: 2 * price * q,
        lambda q: 5 * price * q,
        price=lambda m, Q: price * (20 - Q / quantity),
    )
    m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= 8 * quantity)
    eq = solve(m)
    assert np.array(levels(m.q)) / quantity == pytest.approx([5.5, 2.5])
    assert eq.duals["cap"] / price == pytest.approx(4.5)
    assert eq.profit[1] / (price * quantity) == pytest.approx(55)
