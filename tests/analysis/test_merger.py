"""`merger` against closed forms, and against the merged game written out."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cournot import CournotBlock, CournotError, merger
from tests.support import small_games as games
from tests.support.solving import levels, snapshot, solve


def triopoly(**arguments):
    return games.market([lambda q: 2 * q] * 3, **arguments)


def test_two_of_three_equal_firms_lose_by_merging():
    m = triopoly()
    before = snapshot(m)
    found = merger(m, [3, 1])
    assert snapshot(m) == before
    assert found.before.sales == approx({1: 4.5, 2: 4.5, 3: 4.5})
    assert found.after.sales == approx({"1+3": 6, 2: 6})
    assert found.after.kind == "global"
    assert (found.price_change, found.hhi_change) == approx((1.5, 5000 - 1e4 / 3))
    assert found.profit_change == approx(36 - 40.5)
    assert found.consumer_surplus_change == approx((12**2 - 13.5**2) / 2)
    assert found.welfare_change == approx((4.5**2 - 6**2) / 2)


def test_the_merged_firm_keeps_every_plant_and_bound():
    m = games.duopoly(bounds=(0, 6))
    found = merger(m, [1, 2], name="both")
    assert found.after.sales == approx({"both": 7.5})
    found.after.load(m)
    assert levels(m.q) == approx([6, 1.5])


def test_a_constraint_between_the_merging_firms_becomes_private():
    m = games.market([lambda q: 4 * q, lambda q: 12 * pyo.sqrt(q), lambda q: 2 * q], bounds=(0, 9))
    m.site = pyo.Constraint(expr=m.q[1] + m.q[2] <= 4)
    found = merger(m, [1, 2])
    assert found.after.sales == approx({"1+2": 4, 3: 7})
    assert found.after.duals["site"] == approx(1)

    # Neither firm alone could give up one plant for the other.
    m = games.duopoly(lambda q: 4 * q, lambda q: 5 * pyo.sqrt(q), bounds=(0, 9))
    m.site = pyo.Constraint(expr=m.q[1] + m.q[2] <= 4)
    assert merger(m, [1, 2]).after.profit == approx({"1+2": 54})


def test_several_markets_match_the_merged_game_written_out():
    def game(owner):
        m = pyo.ConcreteModel()
        m.q = pyo.Var([("a", 1), ("a", 2), ("b", 2), ("c", 1), ("c", 2), ("d", 1)], bounds=(0, 20))

        def made(plant):
            return sum(q for (p, _), q in m.q.items() if p == plant)

        m.game = CournotBlock(
            firms=list(dict.fromkeys(owner.values())),
            markets=[1, 2],
            sales=lambda m, f, t: sum(
                0.9 * q + 0.1 for (p, s), q in m.q.items() if owner[p] == f and s == t
            ),
            price=lambda m, t, Q: 15 + 5 * t - Q[t] - 0.3 * Q[3 - t],
            cost=lambda m, f: sum(
                1 + k * made(p) + 0.2 * made(p) ** 2 for k, p in enumerate(owner) if owner[p] == f
            ),
        )
        return m

    separate = {p: p for p in "abcd"}
    found = merger(game(separate), ["b", "c"])
    expected = solve(game(separate | {"b": "b+c", "c": "b+c"}))
    assert found.after.sales == approx(expected.sales)
    assert found.after.profit == approx(expected.profit)
    assert list(found.price_change) == list(found.hhi_change) == [1, 2]


def test_welfare_changes_by_a_finite_amount_where_the_surplus_diverges():
    found = merger(triopoly(price=lambda m, Q: 12 / Q, bounds=(0.01, None)), [1, 2])
    assert found.price_change == approx(4 - 3)
    assert found.consumer_surplus_change == approx(12 * math.log(3 / 4))


def test_unequal_cross_slopes_leave_welfare_undefined():
    m = games.two_markets(price=lambda m, t, Q: 20 - Q[t] - (t == "home") * 0.3 * Q["away"])
    found = merger(m, [1, 2])
    assert found.welfare_change is None and "unequal" in found.notes[0]


def test_conduct_is_the_largest_unless_it_is_given():
    m = triopoly(conduct={1: 0.5, 2: 1, 3: 1})
    found = merger(m, [1, 2])
    assert found.after.price == approx(8) and "conduct" in found.notes[0]
    assert merger(m, [1, 2], conduct=0.5).after.price == approx(6.5)


@pytest.mark.parametrize(
    ("firms", "keywords", "words"),
    [
        ([1], {}, "two or more"),
        ([1, 1], {}, "each once"),
        (1, {}, "two or more"),
        ([1, 7], {}, "no firm 7"),
        ([1, 2], {"name": 3}, "no other firm"),
        ([1, 2], {"conduct": -1}, "conduct"),
        ([1, 2], {"tols": 1}, "Did you mean 'tol'"),
    ],
)
def test_bad_arguments(firms, keywords, words):
    with pytest.raises(CournotError, match=words):
        merger(triopoly(), firms, **keywords)


def test_an_infeasible_game_is_refused():
    with pytest.raises(CournotError, match=r"before the merger.*constraints"):
        merger(games.infeasible_game(), [1, 2])
