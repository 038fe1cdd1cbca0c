"""A jump at the very limit of a strategy is seen, and no deviation ends on a pole."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from pyomo_cournot.game.point import Point
from pyomo_cournot.proof import local
from pyomo_cournot.translate.compile_game import compile_game
from tests.support.small_games import market
from tests.support.solving import place


def above(level, amount, q):
    return pyo.Expr_if(IF=q > level, THEN=amount, ELSE=0)


def at_a_shared_cap(at, jump):
    m = market([lambda q: 2 * q, lambda q: 2 * q + above(at[1], jump, q)], lambda m, Q: 30 - Q)
    m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= 10)
    place(m.q, at)
    return m


@pytest.mark.parametrize("without", ["refuted", "_jumps_at_a_limit"])
@pytest.mark.parametrize("at", [(5, 5), (10, 0)])
def test_a_rebate_one_float_away_is_not_local(at, without, monkeypatch):
    """The second-order test and the guard on the verdict each see it alone."""
    monkeypatch.setattr(local, without, lambda *_: False)
    assert at[0] + math.nextafter(at[1], math.inf) <= 10
    eq = verify(at_a_shared_cap(at, -10))
    assert eq.deviation[2].gain == pytest.approx(10)
    assert eq.kind == "stationary"


def test_a_rebate_just_inside_a_bound_is_not_local_beside_a_larger_gain():
    def cost(q):
        return 2 * q - above(5, 10, q) + above(1, 500, q)

    m = market([cost], lambda m, Q: 30 - Q, (0, 5 + 1e-12))
    place(m.q, [5])
    assert verify(m).kind in ("stationary", "none")


def test_a_fee_at_the_limit_leaves_a_point_local():
    def cost(q):
        return 2 * q + above(5, 10, q) + above(1, 500, q)

    m = market([cost], lambda m, Q: 30 - Q, (0, 5 + 1e-12))
    place(m.q, [5])
    assert verify(m).kind == "local"


def test_a_rebate_at_a_limit_that_a_constraint_implies_is_not_local():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(bounds=(0, 20), initialize=5)
    m.b = pyo.Var(bounds=(5, 20), initialize=5)
    cost = m.a + 3 * m.b - above(5, 10, m.a) + above(1, 500, m.a)
    m.game = CournotBlock(
        firms=[1], sales=lambda m, f: m.a + m.b, price=lambda m, Q: 30 - Q, cost=lambda m, f: cost
    )
    m.cap = pyo.Constraint(expr=m.a + m.b <= 10)
    assert verify(m).kind in ("stationary", "none")


@pytest.mark.parametrize("conduct", [2, 3, 1.7])
@pytest.mark.parametrize("at", [(6, 2), (5,), (6.1, 0.7)])
def test_no_deviation_ends_on_the_pole_of_an_expected_price(at, conduct):
    m = market([lambda q: q] * len(at), lambda m, Q: 100 / Q**2, conduct=conduct)
    place(m.q, at)
    eq = verify(m, time_limit=5)
    assert not any("withdrew" in note for note in eq.notes)
    q = eq.deviation[1].values["q[1]"]
    total = sum(at) + conduct * (q - at[0])
    assert 100 * q / total**2 - q > 1e6
    assert eq.regret[1] == math.inf


@pytest.mark.parametrize("conduct", [1.5, 2])
def test_a_price_that_is_undefined_beyond_its_pole_does_not_use_up_the_time(conduct):
    m = market([lambda q: q] * 2, lambda m, Q: 100 * Q**-0.5, conduct=conduct)
    place(m.q, [6, 2])
    eq = verify(m, time_limit=2)
    assert not any("withdrew" in note or "time limit" in note for note in eq.notes)
    assert eq.deviation[1].values["q[1]"] == pytest.approx(6 - 8 / conduct, rel=1e-4)
    assert eq.regret[1] == math.inf


@pytest.mark.parametrize(("bounds", "pinned"), [((0, 5), True), ((5, 9), False)])
def test_a_slope_pins_a_variable_only_against_its_bound(bounds, pinned):
    """Marginal profit at 5 is 30 - 10 - 2."""
    game = compile_game(market([lambda q: 2 * q], lambda m, Q: 30 - Q, bounds)).game
    assert local._pinned(Point(game, np.array([5.0]), None, 1e-8)).tolist() == [pinned]


@pytest.mark.parametrize(
    ("at", "power", "conduct"),
    [((8.5, 2.25457, 8.5), -2, 2.3), ((9.1, 8.34309), -3, 2), ((7.81914, 7.6), -1.5, 2)],
)
def test_no_deviation_ends_within_rounding_of_a_pole(at, power, conduct):
    m = market([lambda q: q] * len(at), lambda m, Q: 100 * Q**power, conduct=conduct)
    place(m.q, at)
    eq = verify(m, time_limit=5)
    assert not any("withdrew" in note for note in eq.notes)
    assert eq.deviation[1].gain > 1e6
