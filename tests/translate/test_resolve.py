"""One solver object sees every change made to a model between solves."""

import copy
import pickle

import pyomo.environ as pyo
import pytest

from tests.support.small_games import (
    capped_duopoly,
    declare,
    duopoly,
    subsidised_duopoly,
    undeclared_duopoly,
)
from tests.support.solving import levels


@pytest.fixture
def answer():
    solver = pyo.SolverFactory("cournot_prox")

    def outputs(m):
        pyo.assert_optimal_termination(solver.solve(m))
        return pytest.approx(levels(m.q))

    return outputs


def test_a_mutable_param_in_a_cost(answer):
    m = subsidised_duopoly()
    for subsidy, expected in [(0, [7, 4]), (3, [6, 6]), (5, [16 / 3, 22 / 3]), (0, [7, 4])]:
        m.s = subsidy
        assert answer(m) == expected


def test_a_param_that_switches_a_term_on(answer):
    m = undeclared_duopoly()
    m.k = pyo.Param(initialize=0, mutable=True)
    declare(m, cost={1: 2 * m.q[1] + m.k * m.q[1] ** 2, 2: 5 * m.q[2]})
    assert answer(m) == [7, 4]
    m.k = 1
    assert answer(m) == [3, 6]


def test_params_in_the_price_the_conduct_a_bound_and_a_constraint(answer):
    m = undeclared_duopoly()
    start = {"intercept": 20, "conduct": 1, "upper": 50, "cap": 50, "weight": 1}
    m.p = pyo.Param(list(start), initialize=start, mutable=True)
    m.q[1].setub(m.p["upper"])
    m.cap = pyo.Constraint(expr=m.p["weight"] * (m.q[1] + m.q[2]) <= m.p["cap"])
    declare(m, price=lambda m, Q: m.p["intercept"] - Q, conduct={1: 1, 2: m.p["conduct"]})
    for name, value, expected in [
        ("intercept", 14, [5, 2]),
        ("conduct", 0, [3, 12]),
        ("upper", 5, [5, 5]),
        ("cap", 8, [5.5, 2.5]),
        ("weight", 6.25, [5.5, 2.5]),
    ]:
        assert answer(m) == [7, 4]
        m.p[name] = value
        assert answer(m) == expected, name
        m.p[name] = start[name]


def test_bounds_and_domains(answer):
    m = duopoly()
    assert answer(m) == [7, 4]
    m.q[1].setub(5)
    assert answer(m) == [5, 5]
    m.q[2].setlb(10)
    assert answer(m) == [4, 10]
    m.q[1].domain = pyo.Binary
    assert answer(m) == [1, 10]


def test_fixing_refixing_and_unfixing(answer):
    m = duopoly()
    m.q[2].fix(2)
    assert answer(m) == [8, 2]
    m.q[2].value = 6
    assert answer(m) == [6, 6]
    m.q[2].unfix()
    assert answer(m) == [7, 4]
    m.q[1].fix(5)
    assert answer(m) == [5, 5]


def test_edited_expressions(answer):
    m = undeclared_duopoly()
    m.fuel = pyo.Expression(expr=5 * m.q[2])
    declare(m, cost={1: 2 * m.q[1], 2: m.fuel + 1})
    assert answer(m) == [7, 4]
    m.fuel.set_value(2 * m.q[2])
    assert answer(m) == [6, 6]
    m.game.price.set_value(14 - m.game.total)
    assert answer(m) == [4, 4]
    m.game.cost[1].set_value(5 * m.q[1])
    assert answer(m) == [2, 5]


def test_constraints_added_edited_deactivated_and_deleted(answer):
    m = duopoly()
    assert answer(m) == [7, 4]
    m.cuts = pyo.ConstraintList()
    cap = m.cuts.add(m.q[1] + m.q[2] <= 8)
    assert answer(m) == [5.5, 2.5]
    cap.set_value(m.q[1] <= 5)
    assert answer(m) == [5, 5]
    cap.deactivate()
    assert answer(m) == [7, 4]
    cap.activate()
    m.cuts.add(m.q[2] <= 1)
    assert answer(m) == [5, 1]
    m.del_component(m.cuts)
    assert answer(m) == [7, 4]


def test_duals_are_not_stale(answer):
    m = capped_duopoly()
    answer(m)
    m.cap.deactivate()
    answer(m)
    assert m.dual.get(m.cap, 0) == 0


def test_a_replaced_block(answer):
    m = declare(undeclared_duopoly())
    assert answer(m) == [7, 4]
    m.del_component(m.game)
    assert answer(declare(m, price=lambda m, Q: 14 - Q)) == [5, 2]


@pytest.mark.parametrize(
    "duplicate",
    [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)).clone()],
    ids=["clone", "deepcopy", "pickle"],
)
def test_a_copy_of_a_solved_model_is_independent(answer, duplicate):
    m = subsidised_duopoly()
    assert answer(m) == [7, 4]
    other = duplicate(m)
    other.s = 3
    assert answer(other) == [6, 6]
    assert levels(m.q) == pytest.approx([7, 4])
    assert answer(m) == [7, 4]
