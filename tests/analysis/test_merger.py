"""`merger` against closed forms, and against the merged game written out."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cournot import CournotBlock, CournotError, merger, piecewise_linear
from tests.support import small_games as games
from tests.support.solving import levels, place, snapshot, solve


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
        *(([1, 2], {"cost_saving": bad}, "share") for bad in (-0.1, 1, 5, math.nan, "0.1", None)),
        ([1, 2], {"tols": 1}, "Did you mean 'tol'"),
    ],
)
def test_bad_arguments(firms, keywords, words):
    with pytest.raises(CournotError, match=words):
        merger(triopoly(), firms, **keywords)


def test_an_infeasible_game_is_refused():
    with pytest.raises(CournotError, match=r"before the merger.*constraints"):
        merger(games.infeasible_game(), [1, 2])


def entrants():
    """Three of five firms with a fee of 300 fit in the market, or at a pinch two."""
    costs = [lambda q, c=c: pyo.Expr_if(q > 0, 300 + c * q, 0) for c in range(10, 15)]
    return games.market(costs, lambda m, Q: 100 - Q, bounds=(0, 100))


def test_buying_an_idle_dearer_rival_changes_nothing_and_says_that_it_might():
    found = merger(entrants(), [3, 4])
    assert found.before.sales[4] == 0 and found.after.kind == "global"
    assert (found.price_change, found.welfare_change) == approx((0, 0), abs=1e-7)
    assert "which equilibrium" in found.notes[-1]


def test_an_equilibrium_in_the_model_is_the_one_before_and_any_other_point_is_ignored():
    m = entrants()
    solved = solve(m).price
    price = (100 + 12 + 13 + 14) / 4
    place(m.q, [0, 0, price - 12, price - 13, price - 14])
    found = merger(m, [1, 2])
    assert found.before.price == approx(price) != solved
    assert f"before the merger, with a price of {solved:g}" in found.notes[-1]
    place(m.q, [0, 0, 0, 0, 43])  # stationary, but the others would enter
    assert merger(m, [1, 2]).before.price == approx(solved)


@pytest.mark.parametrize(
    ("cost", "price", "noted"),
    [
        (lambda q: 2 * q, games.linear_price, False),
        (lambda q: q**1.5 + pyo.exp(q / 9), games.linear_price, False),
        (lambda q: (q + 1) * pyo.log(q + 1), games.linear_price, False),
        (lambda q: piecewise_linear(q, [(0, 0), (3, 3), (5, 9)]), games.linear_price, False),
        (lambda q: 2 * q, lambda m, Q: 10 / pyo.sqrt(Q + 1), False),
        (lambda q: piecewise_linear(q, [(0, 0), (3, 9), (5, 11)]), games.linear_price, True),
        (lambda q: 2 * q + pyo.log(1 + q), games.linear_price, True),
    ],
)
def test_only_a_game_that_may_have_other_equilibria_gets_a_note(cost, price, noted):
    assert bool(merger(games.market([cost] * 3, price), [1, 2]).notes) == noted


def test_tied_price_takers_and_a_shared_cap_get_a_note():
    assert "another was found" in merger(triopoly(conduct=0), [1, 2]).notes[-1]
    m = triopoly()
    m.cap = pyo.Constraint(expr=m.game.total <= 6)
    assert "shared constraint" in merger(m, [1, 2]).notes[-1]


def test_a_cost_saving_lowers_the_whole_cost_and_counts_as_welfare():
    """After it, the merged firm's cost is 1 + 2 q, against a rival's 1 + 4 q: (20/3, 14/3)."""
    found = merger(games.market([lambda q: 1 + 4 * q] * 3), [1, 2], cost_saving=0.5)
    assert found.after.kind == "global" and not found.notes
    assert found.after.profit == approx({"1+2": 400 / 9 - 1, 3: 196 / 9 - 1})
    assert found.profit_change == approx(400 / 9 - 1 - 30)
    assert found.consumer_surplus_change == approx(((34 / 3) ** 2 - 12**2) / 2)
    assert found.welfare_change == approx(found.consumer_surplus_change + 596 / 9 - 2 - 45)
    assert "saving 50%" in str(found)


def test_a_cost_saving_matches_the_game_written_out():
    def cost(q):
        return pyo.Expr_if(q > 0, 6, 0) + 4 * pyo.sqrt(q) + 0.3 * q**2

    found = merger(games.market([cost] * 2, bounds=(0, 20)), [1, 2], cost_saving=0.2)
    m = games.undeclared_duopoly()
    m.q.setub(20)
    plants = list(m.q.values())
    games.declare(m, firms=[0], sales={0: sum(plants)}, cost={0: 0.8 * sum(map(cost, plants))})
    assert found.after.kind == "global"
    assert found.after.profit["1+2"] == approx(solve(m).profit[0])


def test_the_frame_has_the_headline_figures():
    (row,) = merger(triopoly(), [1, 2]).to_frame().to_dict("records")
    assert list(row)[:3] == ["price_before", "price_after", "price_change"]
    assert (row["profit_change"], row["welfare_change"]) == approx((-4.5, -7.875))
    assert row["consumer_surplus_change"] + row["producer_surplus_change"] == approx(-7.875)
    assert row["kind_after"] == "global"
