"""`market_report` against closed forms and brute force."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cournot import CournotBlock, CournotError, market_report, piecewise_linear
from testbed.families import family
from testbed.search import maximise
from tests.support import small_games as games
from tests.support.solving import levels, place, snapshot, solve


def report(m, **options):
    solve(m)
    return market_report(m, **options)


def test_the_linear_duopoly():
    m = games.duopoly()
    solve(m)
    before = snapshot(m)
    found = market_report(m)
    assert snapshot(m) == before
    assert found.shares == approx({1: 7 / 11, 2: 4 / 11})
    assert found.hhi == approx(1e4 * 65 / 121)
    assert found.lerner == approx({1: 7 / 9, 2: 4 / 9})
    assert (found.consumer_surplus, found.producer_surplus) == approx((60.5, 65))
    assert found.deadweight_loss == approx(18**2 / 2 - 125.5)
    assert found.welfare_proved and not found.notes


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_change_of_units_changes_only_the_money(unit):
    m = games.duopoly(price=lambda m, Q: 20 - Q / unit)
    found = report(m)
    assert found.deadweight_loss == approx(36.5 * unit)
    assert found.lerner == approx({1: 7 / 9, 2: 4 / 9})
    assert found.welfare_proved


def test_figures_are_keyed_by_market_and_an_absent_firm_has_no_share():
    found = report(games.two_markets(absent=[(2, "away")]))
    assert found.hhi == approx({"home": 1e4 * 65 / 121, "away": 1e4})
    assert found.lerner == approx({(1, "home"): 7 / 9, (1, "away"): 6 / 8, (2, "home"): 4 / 9})
    assert found.shares[2, "away"] == 0
    assert found.deadweight_loss == approx(36.5 + 18)


def test_one_declared_market_is_still_a_key():
    m = games.declare(
        games.undeclared_duopoly(),
        markets=["only"],
        sales=lambda m, f, t: m.q[f],
        price=lambda m, t, Q: 20 - Q[t],
    )
    assert list(report(m).hhi) == ["only"]


def test_price_takers_with_convex_costs_lose_nothing():
    found = report(games.duopoly(lambda q: q**2, lambda q: 2 * q**2, conduct=0))
    assert found.lerner == approx({1: 0, 2: 0}, abs=1e-7)
    assert found.deadweight_loss == approx(0, abs=1e-9)
    assert found.welfare_proved


def test_the_planner_keeps_a_shared_constraint_whose_rent_is_no_cost():
    found = report(games.capped_duopoly())
    assert found.deadweight_loss == approx(2.5 * (5 - 2))
    assert found.lerner == approx({1: 10 / 12, 2: 7 / 12})


@pytest.mark.parametrize("elasticity", [2, 1.1, 1.01, 1, 0.8])
def test_isoelastic_demand(elasticity):
    power = 1 - 1 / elasticity
    m = games.market([lambda q: 2 * q] * 3, lambda m, Q: 10 * Q ** (-1 / elasticity), (1e-3, None))
    found, price = report(m), 2 / (1 - 1 / (3 * elasticity))
    total, best = (10 / price) ** elasticity, 5**elasticity
    area = 10 * ((best**power - total**power) / power if power else math.log(best / total))
    assert found.deadweight_loss == approx(area - 2 * (best - total))
    assert found.welfare_proved
    if elasticity > 1:
        assert found.consumer_surplus == approx(price * total / (elasticity - 1))
    else:
        assert found.consumer_surplus is None
        assert "diverges" in " ".join(found.notes)


def test_nonlinear_demand_with_nonconvex_costs_matches_a_grid():
    m = games.market(
        [lambda q: 6 * q, lambda q: 12 * pyo.log(1 + q)],
        lambda m, Q: 20 * pyo.exp(-Q / 8),
        bounds=(0, 30),
    )
    place(m.q, [5, 0])

    def welfare(a, b):
        return 160 * (1 - np.exp(-(a + b) / 8)) - 6 * a - 12 * np.log(1 + b)

    found = market_report(m)
    best = maximise(welfare, [np.linspace(0, 30, 121)] * 2)
    assert found.deadweight_loss == approx(best - welfare(5, 0))
    assert found.welfare_proved
    assert "no stationary point" in found.notes[0]


def test_equal_cross_slopes_have_a_surplus_and_unequal_ones_have_none():
    def game(effect):
        other = {"home": "away", "away": "home"}
        return games.two_markets(price=lambda m, t, Q: 20 - Q[t] - effect[t] * Q[other[t]])

    found = report(game({"home": 0.5, "away": 0.5}))
    assert found.consumer_surplus == approx(2 * 60.5 / 1.5)
    assert found.deadweight_loss == approx(2 * 36.5 / 1.5)
    found = report(game({"home": 0.5, "away": 0.1}))
    assert found.consumer_surplus is None and found.deadweight_loss is None
    assert "unequal" in " ".join(found.notes)


def test_nonlinear_prices_that_depend_on_each_other_are_not_proved():
    m = games.two_markets(price=lambda m, t, Q: 20 - Q[t] - 0.01 * (Q["home"] + Q["away"]) ** 2)
    found = report(m)
    each = pyo.value(m.game.total["home"])
    assert found.consumer_surplus == approx(each**2 + 0.02 / 3 * (2 * each) ** 3)
    assert found.deadweight_loss > 0 and not found.welfare_proved
    assert "not proved" in " ".join(found.notes)


def test_binaries_and_fixed_costs_match_an_enumeration():
    fixed, unit, capacity = [30, 4, 1], [1, 4, 7], [12, 5, 5]
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(3), bounds=(0, None))
    m.on = pyo.Var(range(3), within=pyo.Binary)
    m.run = pyo.Constraint(range(3), rule=lambda m, f: m.q[f] <= capacity[f] * m.on[f])
    m.game = CournotBlock(
        firms=range(3),
        sales=m.q,
        price=games.linear_price,
        cost=lambda m, f: fixed[f] * m.on[f] + unit[f] * m.q[f],
    )

    def dispatch(on):
        total = spent = 0
        for f in np.flatnonzero(on):
            more = np.clip(20 - unit[f] - total, 0, capacity[f])
            total, spent = total + more, spent + fixed[f] + unit[f] * more
        return 20 * total - total**2 / 2 - spent

    found = report(m)
    best = max(map(dispatch, product((0, 1), repeat=3)))
    assert found.consumer_surplus + found.producer_surplus + found.deadweight_loss == approx(best)
    assert found.welfare_proved


def test_a_jump_in_the_cost_is_paid_but_is_no_marginal_cost():
    found = report(games.duopoly(cost2=lambda q: 5 * q + pyo.Expr_if(q > 0, 10, 0), bounds=(0, 20)))
    assert found.lerner[2] == approx(4 / 9)
    assert found.producer_surplus == approx(55)
    assert found.deadweight_loss == approx(46.5)


def test_at_a_kink_the_marginal_cost_is_that_of_the_last_unit():
    m = games.duopoly(lambda q: piecewise_linear(q, [(0, 0), (5, 10), (6, 30)]))
    assert report(m).lerner == approx({1: 8 / 10, 2: 5 / 10})


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize(("second", "lerner"), [(10, 7 / 9), (2, 8 / 10)])
def test_the_dearest_running_plant_sets_the_marginal_cost(balance, second, lerner):
    m = games.undeclared_duopoly()
    m.g = pyo.Var(range(3), bounds=lambda m, k: (0, [3, second, 5][k]))
    made = sum(m.g.values())
    if balance:
        m.balance = pyo.Constraint(expr=m.q[1] == made)
    games.declare(
        m,
        sales={1: m.q[1] if balance else made, 2: m.q[2]},
        cost={1: m.g[0] + 2 * m.g[1] + 15 * m.g[2], 2: 5 * m.q[2]},
    )
    assert report(m).lerner[1] == approx(lerner)


def test_a_firm_that_sells_nothing_has_the_cost_of_its_first_unit():
    assert report(games.duopoly(cost2=lambda q: 15 * q)).lerner[2] == approx(-4 / 11)
    found = report(games.duopoly(cost2=lambda q: 50 * pyo.sqrt(q), bounds=(0, 20)))
    assert found.lerner[2] is None and "Lerner" in found.notes[0]


def test_sales_in_whole_units_have_the_slope_of_their_cost():
    m = games.duopoly()
    m.q[1].domain = pyo.NonNegativeIntegers
    place(m.q, [7, 4])
    assert market_report(m).lerner == approx({1: 7 / 9, 2: 4 / 9})


def test_an_empty_market_has_no_shares():
    found = report(games.duopoly(price=lambda m, Q: 1 - Q))
    assert found.hhi is None and found.shares == {1: None, 2: None}
    assert (found.consumer_surplus, found.deadweight_loss) == (0, 0)


def test_welfare_without_a_limit_is_no_number():
    m = games.market([lambda q: 18 * q - 0.75 * q**2])
    found = report(m)
    assert found.deadweight_loss is None and "keeps rising" in " ".join(found.notes)


def test_an_unproved_optimum_says_so_and_brackets_the_loss():
    game = family("ripple", 2)
    m = game.build()
    found, x = report(m, time_limit=1e-9), levels(m.q)
    assert not found.welfare_proved and "at least" in str(found)

    def welfare(a, b):
        return (
            10 * (a + b) - game.slope * (a + b) ** 2 / 2 - game.costs(np.stack([a, b], -1)).sum(-1)
        )

    loss = maximise(welfare, [np.linspace(0, 10, 201)] * 2) - welfare(*x)
    assert found.deadweight_loss - 1e-9 <= loss <= found.deadweight_loss_bound
    assert market_report(m).deadweight_loss == approx(loss)


def test_a_missing_or_infeasible_point_is_refused():
    m = games.capped_duopoly()
    with pytest.raises(CournotError, match=r"q\[1\] has no finite value"):
        market_report(m)
    place(m.q, [7, 4])
    with pytest.raises(CournotError, match=r"cap is violated.*Solve"):
        market_report(m)


def test_a_ramping_kink_ties_the_marginal_costs_and_leaves_welfare_convex():
    """At equal outputs, selling one unit less saves 2 and costs 5 in ramping, in either period."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 30), initialize=5)
    m.game = CournotBlock(
        firms=["a"],
        markets=[1, 2],
        sales=lambda m, f, t: m.q[t],
        price=lambda m, t, Q: {1: 15, 2: 9}[t] - Q[t],
        cost={"a": 2 * (m.q[1] + m.q[2]) + 5 * abs(m.q[1] - m.q[2])},
    )
    report = market_report(m)
    assert report.lerner == pytest.approx({("a", 1): 13 / 10, ("a", 2): 7 / 4})
    assert report.deadweight_loss == pytest.approx(25)
    assert report.welfare_proved


def test_a_stationary_point_that_is_no_equilibrium_is_called_so():
    m = games.square_root_game()
    place(m.q, [9, 0])
    assert "not an equilibrium: firm 2 gains 5.078" in market_report(m).notes[0]
    assert "not settled within time_limit" in market_report(m, time_limit=1e-9).notes[0]


def test_an_equilibrium_that_is_not_variational_is_still_one():
    m = games.capped_duopoly()
    place(m.q, [5, 3])
    assert not market_report(m).notes


def test_the_frame_has_the_headline_figures():
    table = report(games.duopoly()).to_frame()
    assert list(table)[:6] == ["firm", "sales", "share", "lerner", "price", "hhi"]
    assert table.iloc[1, 6:].tolist() == approx([60.5, 65, 36.5, 36.5, True])


def test_the_loss_is_right_where_demand_ends_in_a_cliff():
    m = games.market([lambda q: 3 * q], lambda m, Q: 10 - 8 * pyo.tanh(1000 * (Q - 10)), (0, 100))
    place(m.q, [4])
    beyond = math.atanh(7 / 8) / 1000
    loss = 7 * (6 + beyond) + 8 * 6 - 0.008 * math.log(2 * math.cosh(1000 * beyond))
    found = market_report(m)
    assert found.deadweight_loss == approx(loss, rel=1e-8) and found.welfare_proved


def test_a_price_that_rises_between_the_samples_leaves_no_false_bound():
    def price(m, Q):
        return 20 - Q + 3000 * pyo.exp(-(((Q - 23.1) / 0.02) ** 2))

    m = games.market([lambda q: 2 * q], price, (0, 40))
    place(m.q, [9])
    past_the_bump = 18 * 14.2 - (23.2**2 - 81) / 2 + 60 * math.sqrt(math.pi)
    assert market_report(m).deadweight_loss_bound >= past_the_bump


@pytest.mark.parametrize(
    "price",
    [lambda m, Q: 100 - 9 * Q + 3 * Q**2 - 0.4 * Q**3, lambda m, Q: (100 + Q) / (1 + Q)],
)
def test_a_price_whose_terms_cancel_is_proved_to_fall(price):
    m = games.market([lambda q: 2 * q], price)
    place(m.q, [3])
    assert market_report(m).welfare_proved
