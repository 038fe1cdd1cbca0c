"""The search ends on a best response that the loop alone would slide off."""

import math

import pyomo.environ as pyo
import pytest

from tests.support.small_games import market
from tests.support.solving import levels, place, solve


def when(condition, a, b=0):
    return pyo.Expr_if(IF=condition, THEN=a, ELSE=b)


@pytest.mark.parametrize("dear", [lambda q: (q - 5.3) ** 2 > 0, lambda q: abs(q - 5.3) > 0])
def test_a_single_cheap_point(dear):
    m = market([lambda q: 2 * q + when(dear(q), 3), lambda q: 2 * q], bounds=(0, None))
    solve(m)
    assert levels(m.q) == [5.3, pytest.approx((18 - 5.3) / 2)]


def test_an_output_nearer_to_its_guard_than_the_loop_goes():
    m = market([lambda q: 2 * q, lambda q: when(q > 0, q * pyo.log(q) + 50 * q)], bounds=(0, None))
    solve(m)
    assert m.q[1].value == pytest.approx(9)
    assert math.log(m.q[2].value) == pytest.approx(11 - 51, abs=0.1)


@pytest.mark.parametrize(("cap", "rival", "threshold"), [(10, 7, 3), (10.1, 7, 3.1)])
def test_a_discount_exactly_at_the_room_left_by_a_shared_cap(cap, rival, threshold):
    m = market([lambda q: 0 * q, lambda q: 8.4 * q - when(q >= threshold, 5)], bounds=(0, rival))
    m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= cap)
    solve(m)
    assert levels(m.q) == [pytest.approx(rival), threshold]


@pytest.mark.parametrize(
    ("dear", "threshold"),
    [(lambda q: q**2 > 25, 5), (lambda q: pyo.exp(q) > 200, math.log(200))],
)
def test_an_optimum_on_a_jump_with_a_curved_condition(dear, threshold):
    m = market([lambda q: 2 * q + when(dear(q), 30)], bounds=(0, 20))
    assert solve(m).profit[1] == pytest.approx((18 - threshold) * threshold)


def test_a_condition_on_a_held_binary():
    m = market([lambda q: 2 * q] * 2, bounds=(0, None))
    m.on = pyo.Var([1, 2], within=pyo.Binary)
    for f in (1, 2):
        m.game.cost[f] = (2 + when(m.on[f] == 1, 0, 3)) * m.q[f]
    place(m.on, [1, 0])
    solve(m, target="stationary")
    assert levels(m.q) == pytest.approx([7, 4])
