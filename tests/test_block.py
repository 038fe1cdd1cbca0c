"""What `CournotBlock` and `piecewise_linear` offer before any solve."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, CournotError, piecewise_linear
from tests.support.small_games import declare, duopoly, two_markets, undeclared_duopoly
from tests.support.solving import place


def values(component):
    return {key: pyo.value(entry) for key, entry in component.items()}


def test_the_components_of_one_market():
    m = duopoly()
    place(m.q, [7, 4])
    m.game.total.value = 11
    assert (m.game.total.ctype, m.game.clearing.ctype) == (pyo.Var, pyo.Constraint)
    assert m.game.clearing.slack() == 0
    assert pyo.value(m.game.price) == 9
    assert values(m.game.sales) == {1: 7, 2: 4}
    assert values(m.game.cost) == {1: 14, 2: 20}
    assert values(m.game.profit) == {1: 49, 2: 16}


def test_the_components_of_sparse_markets():
    m = two_markets(absent=[(2, "away")])
    m.q.set_values({(1, "home"): 7, (2, "home"): 4, (1, "away"): 6})
    m.game.total.set_values({"home": 11, "away": 6})
    assert [c.slack() for c in m.game.clearing.values()] == [0, 0]
    assert values(m.game.price) == {"home": 9, "away": 8}
    assert pyo.value(m.game.sales[2, "away"]) == 0
    assert values(m.game.profit) == {1: 85, 2: 16}


def test_rules_get_the_parent_block_and_flattened_indices():
    m = pyo.ConcreteModel()
    m.region = pyo.Block()
    m.region.q = pyo.Var(["a"], [1], ["north"], [7], initialize=3)
    m.region.game = CournotBlock(
        firms=iter([("a", 1)]),
        markets=[("north", 7)],
        sales=lambda b, owner, site, node, hour: b.q[owner, site, node, hour],
        price=lambda b, node, hour, Q: hour - Q[node, hour],
        cost=lambda b, owner, site: site * b.q[owner, site, "north", 7],
    )
    m.region.game.total["north", 7].value = 3
    assert values(m.region.game.profit) == {("a", 1): 9}


def test_a_block_declared_with_lambdas_pickles():
    m = pickle.loads(pickle.dumps(duopoly(price=lambda m, Q: 30 - Q)))
    place(m.q, [1, 2])
    m.game.total.value = 3
    assert values(m.game.profit) == {1: 25, 2: 44}


def test_marginal_cost_is_an_expression_for_each_of_the_firms_variables():
    m = undeclared_duopoly()
    m.effort = pyo.Var(bounds=(0, 5))
    declare(m, cost={1: m.c[1] * pyo.log(1 + m.q[1]) + m.q[1] * m.effort**2, 2: 5 * m.q[2]})
    marginal = m.game.marginal_cost(1)
    assert {v.name for v in marginal} == {"q[1]", "effort"}
    for q, effort in [(1, 2), (3, 0.5)]:
        m.q[1].value, m.effort.value = q, effort
        assert pyo.value(marginal[m.q[1]]) == pytest.approx(2 / (1 + q) + effort**2)
        assert pyo.value(marginal[m.effort]) == pytest.approx(2 * q * effort)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"price": None}, "price"),
        ({"price": 20}, "price"),
        ({"price": lambda m, Q: math.exp(-Q)}, "price"),
        ({"firms": []}, "firms"),
        ({"firms": [1, 1]}, "twice"),
        ({"cost": {1: 0}}, "firm 2"),
        ({"cost": lambda m, f: None}, "firm 1"),
        ({"conduct": {1: 1}}, "conduct"),
        ({"markets": ["a"]}, "sales"),
    ],
)
def test_a_faulty_declaration_is_refused_and_leaves_no_block(changes, named):
    m = undeclared_duopoly()
    with pytest.raises(CournotError, match=named):
        declare(m, **changes)
    assert m.component("game") is None


def test_piecewise_linear_interpolates():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    points = [(1, 3), (2, 7), (5, 8), (9, 20)]
    cost = piecewise_linear(m.x, points)
    for x in np.linspace(1, 9, 33):
        m.x.value = x
        assert pyo.value(cost) == pytest.approx(np.interp(x, *np.transpose(points)))


@pytest.mark.parametrize("points", [[], [(2, 1), (1, 3)], [(0, 0), (1, math.nan)]])
def test_piecewise_linear_refuses_faulty_points(points):
    with pytest.raises(CournotError, match="piecewise_linear"):
        piecewise_linear(undeclared_duopoly().q[1], points)
