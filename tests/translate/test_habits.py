"""The duopoly (7, 4), written in the many ways that Pyomo allows."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units

from pyomo_cournot import CournotBlock, CournotError
from tests.support.small_games import (
    declare,
    duopoly,
    linear_price,
    market,
    two_markets,
    undeclared_duopoly,
)
from tests.support.solving import levels, place, solve

ANSWER = pytest.approx({1: 7, 2: 4})


@pytest.mark.parametrize(
    "labels", [("north", "far south"), (("a", 1), ("a", 2)), ("it's", "x[1],y"), (0, -1)]
)
def test_firms_keep_their_labels(labels):
    unit_cost = dict(zip(labels, (2, 5), strict=True))
    m = pyo.ConcreteModel()
    m.firms = pyo.Set(initialize=labels)
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    eq = solve(declare(m, cost={f: unit_cost[f] * m.q[f] for f in labels}))
    assert eq.sales == pytest.approx(dict(zip(labels, (7, 4), strict=True)))
    assert eq.values[m.q[labels[0]].name] == pytest.approx(7)


@pytest.mark.parametrize(
    "data",
    [
        np.array([0, 2, 5]),
        np.array([0, 2, 5], dtype=np.float32),
        pd.Series({1: 2.0, 2: 5.0}),
        pd.Series({1: 2, 2: 5}, dtype="Int64"),
    ],
    ids=["int64", "float32", "Series", "nullable Series"],
)
def test_numpy_and_pandas_numbers_are_data(data):
    m = undeclared_duopoly()
    m.q.setub(np.float64(50))
    declare(m, price=lambda m, Q: np.int64(20) - Q, cost=lambda m, f: data[f] * m.q[f])
    assert solve(m).sales == ANSWER


def test_nested_named_expressions():
    m = undeclared_duopoly()
    m.fuel = pyo.Expression(m.firms, rule=lambda m, f: (m.c[f] - 1) * m.q[f])
    m.bill = pyo.Expression(m.firms, rule=lambda m, f: m.fuel[f] + m.q[f])
    m.delivered = pyo.Expression(m.firms, rule=lambda m, f: m.q[f])
    assert solve(declare(m, sales=m.delivered, cost=m.bill)).sales == ANSWER


def test_references_into_a_block_for_each_firm():
    m = pyo.ConcreteModel()
    m.firms = pyo.RangeSet(2)

    @m.Block(m.firms)
    def firm(b, f):
        b.q = pyo.Var(within=pyo.NonNegativeReals)
        b.bill = pyo.Expression(expr={1: 2, 2: 5}[f] * b.q)
        b.capacity = pyo.Constraint(expr=b.q <= 5)

    m.q = pyo.Reference(m.firm[:].q)
    m.capacity = pyo.Reference(m.firm[:].capacity)
    eq = solve(declare(m, cost=pyo.Reference(m.firm[:].bill)))
    assert eq.values["firm[1].q"] == pytest.approx(5)
    assert eq.duals["firm[1].capacity"] == pytest.approx(3)


def test_a_game_in_a_nested_block_obeys_constraints_anywhere():
    m = pyo.ConcreteModel()
    m.region = pyo.Block()
    m.region.inner = duopoly()
    m.policy = pyo.Block()
    m.policy.cap = pyo.Constraint(expr=sum(m.region.inner.q.values()) <= 8)
    for target in (m, m.region.inner.game):
        assert solve(target).sales == pytest.approx({1: 5.5, 2: 2.5})
    m.policy.deactivate()
    assert solve(m).sales == ANSWER


def test_one_of_several_games():
    m = pyo.ConcreteModel()
    m.first, m.second = duopoly(), duopoly(price=lambda m, Q: 14 - Q)
    with pytest.raises(CournotError, match=r"first\.game.*second\.game"):
        solve(m)
    assert solve(m.second.game).sales == pytest.approx({1: 5, 2: 2})
    assert levels(m.first.q) == [None, None]
    m.second.game.deactivate()
    assert solve(m).sales == ANSWER


def test_units():
    m = pyo.ConcreteModel()
    m.firms = pyo.RangeSet(2)
    m.q = pyo.Var(m.firms, bounds=(0, None), units=units.MW)
    m.c = pyo.Param(m.firms, initialize={1: 2, 2: 5}, units=1 / units.MW, mutable=True)
    m.cap = pyo.Constraint(expr=units.convert(m.q[1] + m.q[2], units.kW) <= 8000 * units.kW)
    declare(m, price=lambda m, Q: 20 / units.MW - Q / units.MW**2)
    assert solve(m).sales == pytest.approx({1: 5.5, 2: 2.5})


@pytest.mark.parametrize("start", [(None, 3), (-5, 1e9), (float("nan"), 1)])
def test_starting_values_may_be_missing_or_outside_the_bounds(start):
    m = duopoly(cost2=lambda q: 2 * q + q**1.5, bounds=(0, 50))
    for q, value in zip(m.q.values(), start, strict=True):
        q.set_value(value, skip_validation=True)
    assert solve(m, warmstart=True).sales == ANSWER


def test_one_firm_is_a_monopoly():
    assert solve(market([lambda q: 2 * q])).sales == pytest.approx({1: 9})


def test_a_firm_that_is_too_dear_sells_nothing():
    assert solve(duopoly(cost2=lambda q: 15 * q)).sales == pytest.approx({1: 9, 2: 0})


def test_a_market_in_which_nobody_sells():
    eq = solve(duopoly(lambda q: 25 * q, lambda q: 30 * q))
    assert (eq.kind, eq.sales, eq.price) == ("global", {1: 0, 2: 0}, 20)


def test_a_firm_without_variables():
    m = undeclared_duopoly()
    declare(m, firms=[1, 2, 3], sales={**m.q, 3: 0}, cost={1: 2 * m.q[1], 2: 5 * m.q[2], 3: 1})
    assert solve(m).profit == pytest.approx({1: 49, 2: 16, 3: -1})


def test_every_variable_fixed():
    m = duopoly()
    m.q.fix(3)
    eq = solve(m)
    assert (eq.kind, eq.profit) == ("global", pytest.approx({1: 36, 2: 27}))


def test_sales_with_losses_and_a_constant():
    m = undeclared_duopoly()
    m.q.setub(50)
    declare(m, sales={1: 0.5 * m.q[1], 2: m.q[2] + 1}, cost={1: m.q[1], 2: 5 * m.q[2]})
    assert solve(m).sales == ANSWER
    assert levels(m.q) == pytest.approx([14, 3])


def test_variables_without_any_bound():
    m = duopoly(cost2=lambda q: 14 * q, bounds=(None, None))
    assert solve(m).sales == pytest.approx({1: 10, 2: -2})


def test_a_variable_that_only_one_firms_constraint_uses_is_that_firms():
    m = duopoly()
    m.spare = pyo.Var(within=pyo.NonNegativeReals)
    m.capacity = pyo.Constraint(expr=m.q[1] + m.spare == 10)
    assert solve(m).sales == ANSWER
    assert m.spare.value == pytest.approx(3)


def test_a_variable_that_nothing_uses_is_left_alone():
    m = duopoly()
    m.unrelated = pyo.Var([1, 2])
    place(m.unrelated, [3, 4])
    assert solve(m).sales == ANSWER
    assert levels(m.unrelated) == [3, 4]


def test_a_second_market():
    eq = solve(two_markets())
    assert eq.sales == pytest.approx(
        {(1, "home"): 7, (2, "home"): 4, (1, "away"): 5, (2, "away"): 2}
    )
    assert eq.price == pytest.approx({"home": 9, "away": 7})


def test_a_sparse_set_of_pairs():
    m = two_markets(absent=[(2, "away")])
    assert solve(m).sales.get((2, "away"), 0) == 0
    assert m.q.extract_values() == pytest.approx({(1, "home"): 7, (2, "home"): 4, (1, "away"): 6})


def test_a_price_on_the_users_own_total_is_refused_or_right():
    m = undeclared_duopoly()
    m.Q = pyo.Var()
    m.definition = pyo.Constraint(expr=m.q[1] + m.q[2] == m.Q)
    try:
        eq = solve(declare(m, price=lambda m, _: 20 - m.Q))
    except CournotError as error:
        assert "price" in str(error)
        assert "Q" in str(error)
    else:
        assert eq.sales == ANSWER


def abstract_duopoly():
    m = pyo.AbstractModel()
    m.firms = pyo.Set()
    m.c = pyo.Param(m.firms)
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.game = CournotBlock(
        firms=m.firms, sales=m.q, price=linear_price, cost=lambda m, f: m.c[f] * m.q[f]
    )
    return m


def test_an_abstract_model_with_a_data_file(tmp_path):
    data = tmp_path / "duopoly.dat"
    data.write_text("set firms := 1 2;\nparam c := 1 2  2 5;\n")
    abstract = abstract_duopoly()
    for _ in range(2):
        assert solve(abstract.create_instance(str(data))).sales == ANSWER


def test_an_abstract_model_without_data_is_refused():
    with pytest.raises(CournotError, match="create_instance"):
        solve(abstract_duopoly())


def regional_model():
    m = pyo.ConcreteModel()
    m.region = pyo.Block([1])
    b = m.region[1]
    b.firm = pyo.Block([1, 2], rule=lambda f, k: f.add_component("q", pyo.Var(bounds=(0, 20))))
    b.game = CournotBlock(
        firms=[1, 2],
        sales=b.firm[:].q,
        price=lambda b, Q: 20 - Q,
        cost={1: 2 * b.firm[1].q, 2: 5 * b.firm[2].q},
    )
    b.cap = pyo.Constraint(expr=b.game.total <= 8)
    b.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_slice_as_sales_and_a_suffix_on_a_sub_block():
    m = regional_model()
    b = m.region[1]
    assert solve(b).sales == pytest.approx({1: 5.5, 2: 2.5})
    assert b.dual[b.cap] == pytest.approx(4.5)
