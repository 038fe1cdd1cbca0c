"""A model that was transformed, edited or oddly bounded is solved as it stands, or refused."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from pyomo_cournot import CournotError, piecewise_linear
from pyomo_cournot.translate.compile_game import compile_game
from pyomo_cournot.translate.loading import Loadable, write
from tests.support.small_games import duopoly, two_markets
from tests.support.solving import run, solve


@pytest.mark.parametrize("rename", [False, True])
def test_a_scaled_model_is_refused(rename):
    m = duopoly(bounds=(0, 20))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.q[1]] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)
    with pytest.raises(CournotError, match="scale_model"):
        run(scaled)


def replace_total(m):
    m.game.del_component("total")
    m.game.total = pyo.Var()


def reorder_costs(m):
    cost = m.game.cost[1].expr
    del m.game.cost[1]
    m.game.cost[1] = cost


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda m: m.game.clearing.deactivate(), "clearing"),
        (lambda m: m.game.clearing.set_value(m.game.total == m.q[1]), "clearing"),
        (lambda m: m.game.del_component("clearing"), "clearing"),
        (lambda m: m.game.profit[1].set_value(m.game.profit[1].expr - m.q[1]), "profit"),
        (lambda m: pyo.TransformationFactory("core.add_slack_variables").apply_to(m), "clearing"),
        (replace_total, "total"),
        (reorder_costs, "cost"),
    ],
)
def test_an_edit_of_the_blocks_own_components_is_refused_on_a_second_solve(edit, name):
    m, solver = duopoly(), pyo.SolverFactory("cournot_prox")
    solver.solve(m)
    edit(m)
    with pytest.raises(CournotError, match=rf"game\.{name} was changed"):
        solver.solve(m)


def test_one_markets_clearing_is_deactivated_and_restored():
    m = two_markets().clone()
    m.game.clearing["away"].deactivate()
    with pytest.raises(CournotError, match="clearing"):
        run(m)
    m.game.clearing["away"].activate()
    assert solve(m).price == pytest.approx({"home": 9, "away": 7})


def test_a_pickled_block_is_intact():
    assert solve(pickle.loads(pickle.dumps(duopoly()))).sales == pytest.approx({1: 7, 2: 4})


@pytest.mark.parametrize(
    "name",
    [
        "core.relax_integer_vars",
        "contrib.aggregate_vars",
        "contrib.constraints_to_var_bounds",
        "contrib.deactivate_trivial_constraints",
        "contrib.propagate_eq_var_bounds",
        "contrib.propagate_fixed_vars",
        "contrib.remove_zero_terms",
    ],
)
def test_a_transformation_that_keeps_the_game_is_solved_or_refused(name):
    m = duopoly(bounds=(0, 20))
    m.fuel, m.burnt = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 20))
    m.game.cost[1] = 2 * m.fuel
    m.same = pyo.Constraint(expr=m.fuel == m.burnt)
    m.need = pyo.Constraint(expr=m.burnt >= m.q[1])
    m.most = pyo.Constraint(expr=2 * m.burnt <= 10)
    pyo.TransformationFactory(name).apply_to(m)
    try:
        eq = solve(m)
    except CournotError as error:
        assert "transformation" in str(error)
    else:
        assert eq.sales == pytest.approx({1: 5, 2: 5})


def test_a_cost_on_another_games_total_is_refused():
    m = pyo.ConcreteModel()
    m.first, m.second = duopoly(), duopoly()
    m.first.game.cost[1] = 2 * m.first.q[1] + m.second.game.total**2
    with pytest.raises(CournotError, match=r"second\.game\.total"):
        run(m.first.game)


def with_a_disjunction():
    m = duopoly(bounds=(0, 10))
    m.on, m.off = Disjunct(), Disjunct()
    m.on.least, m.off.idle = pyo.Constraint(expr=m.q[2] >= 2), pyo.Constraint(expr=m.q[2] == 0)
    m.choice = Disjunction(expr=[m.on, m.off])
    m.game.cost[2] = 5 * m.q[2] + 30 * m.on.binary_indicator_var
    m.on.indicator_var = True
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m


def test_gdp_indicators_are_loaded():
    m = with_a_disjunction()
    solve(m)
    assert (m.on.indicator_var.value, m.off.indicator_var.value) == (False, True)


def test_a_failed_load_restores_the_indicators():
    m = with_a_disjunction()
    with pytest.raises(ValueError, match="longer"):
        two = np.zeros(2)
        write(m.game, Loadable([m.on.binary_indicator_var], two, two, [], np.zeros(0)))
    assert (m.on.indicator_var.value, m.on.binary_indicator_var.value) == (True, 1)


@pytest.mark.parametrize(
    ("declared", "good", "bad"),
    [
        ({"within": pyo.Binary}, 1 - 1e-9, 0.5),
        ({"within": pyo.Binary}, -1e-9, 2),
        ({"within": pyo.NonNegativeReals}, 0, -1e-7),
        ({"within": pyo.Integers}, 1e7, 1e7 + 0.5),
        ({"within": pyo.Set(initialize=[0, 2.5, 7])}, 2.5, 3),
        ({"bounds": (0, 1e-7)}, 1e-7, 5e-7),
        ({"bounds": (0, 1e9)}, -1e-8, -1),
        ({"bounds": (0, 1e7)}, 1e7 + 0.1, 1e7 + 5),
    ],
)
def test_a_variable_fixed_outside_its_domain_or_bounds(declared, good, bad):
    m = duopoly()
    m.level = pyo.Var(**declared)
    m.game.cost[1] = 2 * m.q[1] + m.level
    m.level.fix(good, skip_validation=True)
    assert compile_game(m).game.cost.constant[0] == good
    m.level.fix(bad, skip_validation=True)
    with pytest.raises(CournotError, match=r"level is fixed at .* outside its"):
        compile_game(m)


def test_a_total_fixed_outside_its_bounds():
    m = duopoly()
    m.game.total.setub(5)
    m.game.total.fix(8, skip_validation=True)
    with pytest.raises(CournotError, match="total is fixed at 8"):
        run(m)


@pytest.mark.parametrize("body", [lambda q: q[1], lambda q: q[1] + q[2], lambda q: q[1] ** 2])
def test_crossed_sides_of_a_range_are_infeasible(body):
    m = duopoly()
    m.low, m.high = pyo.Param(initialize=5, mutable=True), pyo.Param(initialize=3, mutable=True)
    m.range = pyo.Constraint(expr=(m.low, body(m.q), m.high))
    assert run(m).solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("body", [lambda q: 2e19 * q, lambda q: pyo.exp(10 * q)])
def test_a_huge_limit_within_reach_is_not_dropped(body):
    m = duopoly()
    m.loose = pyo.Constraint(expr=m.q[1] ** 2 + m.q[2] <= 1e30)
    assert solve(m).sales == pytest.approx({1: 7, 2: 4})
    m.tight = pyo.Constraint(expr=body(m.q[1]) <= 1e20)
    with pytest.raises(CournotError, match="tight has a limit"):
        run(m)


def test_a_huge_bound_within_reach_is_not_dropped():
    with pytest.raises(CournotError, match=r"q\[1\] has a limit"):
        run(duopoly(price=lambda m, Q: 20 - 1e-21 * Q, bounds=(0, 1e20)))


@pytest.mark.parametrize(
    "price",
    [
        lambda m, Q: 100 * (1 - Q**4 / (625 + Q**4)),
        lambda m, Q: 100 - 100 * pyo.exp(Q - 9) / (1 + pyo.exp(Q - 9)),
        lambda m, Q: 30 + Q - pyo.sqrt(Q**2 + 1) - 30 * Q / (1 + Q),
    ],
)
def test_rounding_does_not_make_a_price_rise(price):
    assert compile_game(duopoly(price=price)).game.price.terms


def test_a_steep_segment_of_a_table_leaves_the_others_their_digits():
    points = [(0, 0), (1e-9, 10), (4, 18.1), (4 + 1e-10, 20), (10, 33.3)]
    for x in (0, 5e-10, 1.7, 4, 7.3, 10):
        expected = np.interp(x, *zip(*points, strict=True))
        assert pyo.value(piecewise_linear(x, points)) == pytest.approx(expected, abs=1e-12)
    m = duopoly(cost2=lambda q: piecewise_linear(q, [(0, 0), (1e-9, 3), (10, 53)]))
    eq = solve(m)
    assert (eq.kind, eq.sales) == ("global", pytest.approx({1: 7, 2: 4}))
