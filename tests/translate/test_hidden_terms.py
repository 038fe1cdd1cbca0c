"""Idle branches, walls, look-alike constraints and late entries must not change the game."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot import CournotBlock, CournotError, piecewise_linear, verify


def duopoly(q=6, cost=lambda q: 2 * q, rival_cost=2):
    m = pyo.ConcreteModel()
    m.q = pyo.Var([0, 1], bounds=(0, 20), initialize={0: q, 1: (18 - q) / 2})
    m.game = CournotBlock(
        firms=[0, 1],
        sales=m.q,
        price=lambda m, Q: 20 - Q,
        cost={0: cost(m.q[0]), 1: rival_cost * m.q[1]},
    )
    return m


def solve(m):
    return pyo.SolverFactory("cournot_prox").solve(m, time_limit=5).equilibrium


# Each is q itself up to 10.
WALLS = {
    "max": lambda q: MaxExpression((q, 1e9 * (q - 10))),
    "min": lambda q: MinExpression((q, 1e9 * (21 - q))),
    "parallel": lambda q: MaxExpression((q, q - 1e18)),
    "table": lambda q: piecewise_linear(q, [(0, 0), (10, 10), (11, 1e9)]),
    "step": lambda q: piecewise_linear(q, [(0, 0), (10, 10), (10.0001, 110), (20, 120)]),
    "left": lambda q: piecewise_linear(q, [(0, 1e9), (1, 1), (10, 10)]),
    "abs": lambda q: 1e6 * (abs(q - 10) + q - 10) + q,
}


@pytest.mark.parametrize("wall", WALLS)
def test_a_distant_wall_excuses_no_violation(wall):
    m = duopoly()
    m.c = pyo.Constraint(expr=WALLS[wall](m.q[0]) <= 4)
    assert verify(m, time_limit=5).kind == "none"
    assert solve(m).kind == "global"
    assert [m.q[0].value, m.q[1].value] == pytest.approx([4, 7])


@pytest.mark.parametrize("wall", ["max", "table", "abs"])
def test_the_foot_of_a_wall_excuses_no_violation(wall):
    m = duopoly(10 + 1e-7, cost=lambda q: -4 * q)
    m.q[0].setub(10 + 1e-7)
    m.c = pyo.Constraint(expr=WALLS[wall](m.q[0]) <= 9.5)
    assert verify(m, time_limit=5).kind == "none"


@pytest.mark.parametrize("wall", ["max", "min", "parallel", "table", "left"])
def test_a_cost_with_a_distant_wall_is_proved(wall):
    m = duopoly(1, cost=lambda q: 2.3 * WALLS[wall](q), rival_cost=2.3)
    eq = solve(m)
    assert eq.kind == "global"
    assert eq.profit[0] == pytest.approx(5.9**2, rel=1e-9)


def test_a_big_m_in_a_min_excuses_no_violation():
    m = duopoly(4.5)
    m.y = pyo.Var(within=pyo.Binary, initialize=1)
    m.k = pyo.Var(bounds=(0, 4), initialize=4)
    m.game.cost[0] = 2 * m.q[0] + m.y + 0.1 * m.k
    m.c = pyo.Constraint(expr=m.q[0] <= MinExpression((m.k, 1e7 * m.y)))
    eq = verify(m, time_limit=5)
    assert eq.kind == "none"
    assert all(move.values["q[0]"] <= move.values["k"] + 1e-3 for move in eq.deviation.values())


def test_tables_match_interpolation_wherever_their_least_cost_lies():
    rng = np.random.default_rng(0)
    for _ in range(200):
        places = np.cumsum(rng.choice([1e-7, 1, 3], 5))
        costs = rng.normal(size=5) * rng.choice([1, 1, 1e9], 5)
        for x in (places[1:] + places[:-1]) / 2:
            found = pyo.value(piecewise_linear(float(x), zip(places, costs, strict=True)))
            assert found == pytest.approx(np.interp(x, places, costs), abs=1e-9 * max(abs(costs)))


BALANCES = {
    "balance": lambda gas: gas["sold"] <= gas["pipe"] + gas["ship"],
    "contract": lambda gas: gas["pipe"] + gas["ship"] >= 2,
    "chain": lambda gas: gas["pipe"] + gas["store"] >= 2,
}


@pytest.mark.parametrize("balance", BALANCES)
def test_a_private_row_on_one_var_is_not_taken_for_the_shared_one(balance):
    m = pyo.ConcreteModel()
    m.gas = pyo.Var(["sold", "pipe", "ship", "store"], bounds=(0, 20), initialize=2)
    m.q = pyo.Var(bounds=(0, 20), initialize=8)
    m.balance = pyo.Constraint(expr=BALANCES[balance](m.gas))
    m.stock = pyo.Constraint(expr=m.gas["store"] <= m.gas["ship"])
    m.cap = pyo.Constraint(expr=m.gas["pipe"] + m.q <= 15)
    m.game = CournotBlock(
        firms=["a", "b"],
        sales={"a": m.gas["sold"], "b": m.q},
        price=lambda m, Q: 20 - Q,
        cost={"a": 2 * m.gas["sold"] + 6 * m.gas["ship"], "b": 2 * m.q},
    )
    with pytest.raises(CournotError, match="claimed by two firms"):
        verify(m)


def test_a_fixed_firm_does_not_lose_its_permits():
    m = duopoly(4)
    m.q[0].fix()
    m.e = pyo.Var(bounds=(0, 20), initialize=6)
    m.cover = pyo.Constraint(expr=m.e >= m.q[0])
    m.cap = pyo.Constraint(expr=m.e + m.q[1] <= 10)
    with pytest.raises(CournotError, match="e is claimed by two firms"):
        verify(m)


def sparse_game(cost, sliced=False):
    m = pyo.ConcreteModel()
    m.q = pyo.Var(["a", "b"], [1, 2], dense=False, within=pyo.NonNegativeReals)
    m.cap = pyo.Constraint(expr=m.q["a", 1] + m.q["a", 2] <= 30)
    m.game = CournotBlock(
        firms=["a", "b"],
        markets=[1, 2],
        sales=m.q[:, :] if sliced else m.q,
        price=lambda m, t, Q: 20 - Q[t],
        cost=cost,
    )
    return m


def test_entries_that_the_cost_rule_creates_are_sold():
    m = sparse_game(lambda m, f: 2 * (m.q[f, 1] + m.q[f, 2]))
    assert solve(m).kind == "global"
    assert m.q["b", 1].value == pytest.approx(6)


@pytest.mark.parametrize("sliced", [False, True])
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_an_entry_created_later_is_refused_until_it_is_sold(copy, sliced):
    m = copy(sparse_game(0, sliced))
    assert solve(m).sales["a", 1] == pytest.approx(10)
    m.late = pyo.Constraint(expr=m.q["b", 1] <= 30)
    with pytest.raises(CournotError, match=r"q\[b,1\] was created after"):
        solve(m)
    m.game.sales["b", 1] = m.q["b", 1]
    assert solve(m).sales["b", 1] == pytest.approx(20 / 3)
