"""Steep curves, guards, empty markets and misleading sizes: the loop must still find the point."""

import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq
from scipy.special import expit

from pyomo_cournot import verify
from tests.support.small_games import market
from tests.support.solving import levels, place, run, solve

FREE = (0, None)


def when(condition, a, b=0):
    return pyo.Expr_if(IF=condition, THEN=a, ELSE=b)


@pytest.mark.parametrize("steepness", [10, 100, 10_000])
def test_a_softplus_cost(steepness):
    def cost(q):
        return 2 * q + 5 * pyo.log(1 + pyo.exp(steepness * (q - 3))) / steepness

    m = market([cost] * 2, lambda m, Q: 31 - Q, bounds=(0, 10))
    assert solve(m, target="stationary").iterations < 20
    assert levels(m.q) == pytest.approx([8, 8])


@pytest.mark.parametrize("k", [0.01, 0.1, 1, 10])
@pytest.mark.parametrize(
    "share", [lambda u: 1 / (1 + pyo.exp(u)), lambda u: (1 - pyo.tanh(u / 2)) / 2]
)
def test_logistic_demand(k, share):
    def margin(q):
        s = expit(-k * (2 * q - 100))
        return 100 * s * (1 - k * q * (1 - s)) - 2

    m = market([lambda q: 2 * q] * 2, lambda m, Q: 100 * share(k * (Q - 100)), bounds=FREE)
    assert solve(m, target="stationary").iterations < 40
    assert levels(m.q) == pytest.approx([brentq(margin, 0, 1000)] * 2)


@pytest.mark.parametrize(
    "cost",
    [lambda q: when(q > 0, q * (2 + 30 / q)), lambda q: when(q == 0, 0, q * (2 + 30 / q))],
)
def test_a_firm_rests_at_zero_behind_a_guard(cost):
    m = market([cost] * 3, bounds=FREE)
    solve(m)
    assert sorted(levels(m.q)) in (pytest.approx([0, 0, 9]), pytest.approx([0, 6, 6]))


def entry(exponent):
    def cost(q):
        return 2 * q + when(q > 0, 60)

    return market([cost] * 2, lambda m, Q: 20 * Q**-exponent, bounds=FREE)


def test_nobody_enters_at_an_infinite_price():
    m = entry(0.5)  # a monopolist would earn 50
    solve(m)
    assert levels(m.q) == [0, 0]


def test_an_empty_market_is_not_stationary_if_the_least_sale_pays_the_fee():
    m = entry(1.25)
    place(m.q, [0, 0])
    assert verify(m).kind == "none"


@pytest.mark.parametrize("exponent", [0.1, 0.02])
def test_very_elastic_demand(exponent):
    m = market([lambda q: 2 * q] * 2, lambda m, Q: 100 * Q**-exponent, bounds=FREE)
    solve(m)
    assert levels(m.q) == pytest.approx([(50 * (1 - exponent / 2)) ** (1 / exponent) / 2] * 2)


@pytest.mark.parametrize("slope", [1e-12, 1e-18])
def test_costs_set_the_size_under_nearly_flat_demand(slope):
    m = market([lambda q: q**2 + when(q > 0, 2000)] * 2, lambda m, Q: 100 - slope * Q, bounds=FREE)
    solve(m)
    assert levels(m.q) == pytest.approx([50, 50])


def test_a_small_firm_beside_a_giant_is_not_taken_to_be_on_its_bound():
    m = market([lambda q: 2 * q, lambda q: 60 * q], lambda m, Q: 100 - 1e-8 * Q, bounds=FREE)
    place(m.q, [(98e8 - 100) / 2, 100])  # the small firm loses 9 on each unit
    solve(m, target="stationary")
    assert levels(m.q) == [pytest.approx(49e8), 0]


def test_vanishing_revenue_is_not_stationary():
    m = market([lambda q: 0 * q] * 3, lambda m, Q: 100 / (1 + Q) ** 2, bounds=FREE)
    place(m.q, [3e9] * 3)  # marginal revenue is a third of the price
    assert verify(m).residual > 0.1


@pytest.mark.parametrize("target", ["stationary", "global"])
def test_a_steep_constraint_is_met(target):
    m = market([lambda q: 20 * q, lambda q: 90 * q], lambda m, Q: 100 - 0.01 * Q, bounds=FREE)
    m.q[2].setlb(1e-6)
    m.average = pyo.Constraint(expr=1000 / m.q[2] <= 5)
    place(m.q, [4000, 1e-6])
    solve(m, target=target, warmstart=True)
    assert levels(m.q) == pytest.approx([3900, 200])


def test_a_start_on_a_discount_survives_the_rounding_of_its_cap():
    m = market([lambda q: 19.9 * q - when(q >= 3, 50)], bounds=FREE)
    m.cap = pyo.Constraint(expr=0.7 * m.q[1] <= 0.7 * 3)  # whose quotient is just under 3
    place(m.q, [3])
    run(m, target="stationary")
    assert levels(m.q) == [3]
