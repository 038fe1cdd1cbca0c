"""Games on which a careless proof would be false, or a careless loop would stall."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_cournot import CournotBlock, equilibria, verify
from tests.support.small_games import market
from tests.support.solving import levels, place, run, solve


def duopoly_with(extra_cost, bounds=(0, None)):
    """Price 20 - Q and unit costs 2 and 5, at (7, 4); firm 1 also chooses `m.y`, now 0."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], within=pyo.NonNegativeReals, initialize={1: 7, 2: 4})
    m.y = pyo.Var(bounds=bounds, initialize=0)
    costs = {1: 2 * m.q[1] + extra_cost(m.y), 2: 5 * m.q[2]}
    m.game = CournotBlock(firms=[1, 2], sales=m.q, price=lambda m, Q: 20 - Q, cost=costs)
    return m


def plants(costs, capacity=10):
    """A monopolist with four plants, too many for the search on boxes, and price 20 - Q."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, capacity), initialize=0)
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sum(m.x.values()),
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: sum(cost(x) for cost, x in zip(costs, m.x.values(), strict=True)),
    )
    return m


@pytest.mark.parametrize("big", [1e6, 1e9])
def test_a_big_m_that_is_switched_off_excuses_no_violation(big):
    m = duopoly_with(lambda y: 0 * y)
    m.y.domain, m.y.value = pyo.Binary, 1
    m.link = pyo.Constraint(expr=m.q[1] <= 6.9 + big * (1 - m.y))
    eq = verify(m)
    assert eq.kind == "none"
    assert "link" in eq.notes[0]


@pytest.mark.usefixtures("by_scip")
def test_a_steep_tanh_hides_no_deviation_from_scip():
    """The first plant alone earns (18/2)^2 - 12; the second, where the firm is, (16/2)^2."""
    m = plants([lambda x: 2 * x + 12 * pyo.tanh(10 * x), *[lambda x: 4 * x] * 3])
    place(m.x, [0, 8, 0, 0])
    eq = verify(m)
    assert eq.deviation[1].gain == pytest.approx(69 - 64)
    assert eq.regret[1] == pytest.approx(5, abs=1e-4)


@pytest.mark.usefixtures("by_scip")
def test_scip_proves_nothing_where_it_would_overflow():
    m = plants([lambda x: 2 * x + 24 / (1 + pyo.exp(10 * x - 20)), *[lambda x: 4 * x] * 3])
    m.ramp = pyo.Constraint(expr=m.x[0] - m.x[1] <= 30)
    place(m.x, [0, 8, 0, 0])
    assert verify(m).regret[1] >= 81 - (64 - 24) - 1e-6


@pytest.mark.parametrize("root", [pyo.sqrt, lambda u: u**1.5, lambda u: pyo.log(u + 1)])
@pytest.mark.usefixtures("by_scip")
def test_an_untaken_branch_does_not_restrict_scip(root):
    """Closing the dear first plant is best, although its root is undefined there."""

    def guarded(x):
        return 9 * x + pyo.Expr_if(IF=x >= 4, THEN=root(x - 4) - 5, ELSE=0)

    m = plants([guarded, *[lambda x: 4 * x] * 3])
    place(m.x, [4, 4, 0, 0])
    eq = verify(m)
    assert eq.deviation[1].gain == pytest.approx(64 - (12 * 8 - 31 - 16))
    assert eq.regret[1] == pytest.approx(15, abs=1e-4)


def test_a_lone_seller_under_isoelastic_demand_may_close():
    """Open, it would earn at most 25 on price 10 / sqrt(Q), which is less than its fixed cost."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 30), initialize=6.25)
    m.on = pyo.Var(within=pyo.Binary, initialize=1)
    m.link = pyo.Constraint(range(4), rule=lambda m, k: m.x[k] <= 30 * m.on)
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sum(m.x.values()),
        price=lambda m, Q: 10 * Q**-0.5,
        cost=lambda m, f: sum(m.x.values()) + 30 * m.on,
    )
    assert verify(m).deviation[1].gain == pytest.approx(5)


def test_a_small_slope_counts_over_a_long_bounded_range():
    eq = verify(duopoly_with(lambda y: -1e-12 * y, (0, 1e15)))
    assert eq.deviation[1].gain == pytest.approx(1000)


def test_a_small_slope_counts_up_to_a_curved_constraint():
    m = duopoly_with(lambda y: -1e-8 * y)
    m.limit = pyo.Constraint(expr=(1e-8 * m.y) ** 2 <= 1e4)
    assert verify(m).deviation[1].gain == pytest.approx(100)
    assert solve(m).values["y"] == pytest.approx(1e10)


def test_an_unsold_variable_in_its_own_units():
    """The cost 4 / (1 + k y) + k y is least at k y = 1."""
    m = duopoly_with(lambda y: 4 / (1 + 1e-9 * y) + 1e-9 * y)
    assert solve(m).values["y"] == pytest.approx(1e9)


def test_a_profit_that_grows_slowly_without_limit_is_unbounded():
    results = run(duopoly_with(lambda y: -pyo.log(1 + y)))
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded


def test_equilibria_says_when_there_can_be_none():
    with pytest.warns(UserWarning, match="without limit"):
        assert equilibria(duopoly_with(lambda y: -y)) == []


def test_joint_products_with_a_nonlinear_cross_price():
    def price(lib, t, Q):
        return 18 - Q[0] + 3 * lib.sin(Q[1]) if t == 0 else 20 - Q[1]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 12), initialize=3)
    m.game = CournotBlock(
        firms=[1],
        markets=[0, 1],
        sales=lambda m, f, t: m.x,
        price=lambda m, t, Q: price(pyo, t, Q),
        cost=lambda m, f: 2 * m.x,
    )
    x = np.linspace(0, 12, 120_001)
    profit = (price(np, 0, [x, x]) + price(np, 1, [x, x]) - 2) * x
    assert verify(m).deviation[1].gain == pytest.approx(profit.max() - profit[30_000])


@pytest.mark.parametrize("condition", [lambda x: x[0] * x[1] >= 1, lambda x: x[0] + x[1] >= 2])
def test_a_step_off_a_jump_in_several_variables_is_found(condition):
    m = plants([lambda x: 2 * x] * 4, capacity=1)
    m.game.cost[1] = m.game.cost[1].expr + pyo.Expr_if(IF=condition(m.x), THEN=10, ELSE=0)
    place(m.x, [1] * 4)
    assert verify(m).deviation[1].gain == pytest.approx(10)
    assert "not attained" in " ".join(solve(m).notes)
    assert pyo.value(m.game.profit[1]) == pytest.approx(14 * 4)


def test_valve_points_without_an_upper_bound():
    m = market([lambda q: 2 * q + abs(3 * pyo.sin(1.1 * q))])
    m.q[1].setub(None)
    solve(m)
    assert levels(m.q) == pytest.approx([3 * np.pi / 1.1])


def test_a_constraint_that_is_flat_at_the_start():
    m = duopoly_with(lambda y: y)
    m.odd = pyo.Constraint(
        expr=pyo.tanh(10 * m.q[1]) + pyo.Expr_if(IF=m.q[1] >= 9, THEN=1, ELSE=0) >= 1.5
    )
    assert solve(m).sales == pytest.approx({1: 9, 2: 3})


def alternating(extra_cost, periods=24):
    """A monopolist with unit cost 2, and prices 14 - Q and 20 - Q in turn."""
    m = pyo.ConcreteModel()
    m.g = pyo.Var(range(periods), bounds=(0, 20))
    m.game = CournotBlock(
        firms=[1],
        markets=range(periods),
        sales=lambda m, f, t: m.g[t],
        price=lambda m, t, Q: 14 + 6 * (t % 2) - Q[t],
        cost=lambda m, f: 2 * sum(m.g.values()) + extra_cost(list(m.g.values())),
    )
    return m


@pytest.mark.parametrize(("charge", "outputs"), [(1, [7, 8]), (2, [7.5, 7.5])])
def test_ramping_costs_are_proved_by_convexity(charge, outputs):
    """Each output has two neighbours, so the charge moves it by that much until the two meet."""
    m = alternating(lambda g: charge * sum(abs(g[t] - g[t - 1]) for t in range(24)))
    assert solve(m).searches == 0
    assert levels(m.g) == pytest.approx(outputs * 12)
    eq = verify(m)
    assert (eq.kind, eq.variational, eq.searches) == ("global", True, 0)
    assert verify(m, radius=0.1).kind == "local"


def test_a_peak_charge_over_a_week():
    m = alternating(lambda g: 168 * MaxExpression(g), periods=168)
    assert solve(m).searches == 0
    assert levels(m.g) == pytest.approx([6, 8] * 84)


def test_a_ramp_limit_written_with_abs():
    m = alternating(lambda g: 0)
    m.ramp = pyo.Constraint(range(24), rule=lambda m, t: abs(m.g[t] - m.g[(t + 1) % 24]) <= 1)
    eq = solve(m)
    assert levels(m.g) == pytest.approx([7, 8] * 12)
    assert sum(eq.duals[f"ramp[{t}]"] for t in range(24)) == pytest.approx(24)


def test_a_held_big_m_does_not_swamp_its_constraint():
    m = duopoly_with(lambda y: -y, (0, 1))
    m.on = pyo.Var(within=pyo.Binary)
    m.game.cost[1] = m.game.cost[1].expr - 60 * m.on
    m.link = pyo.Constraint(expr=m.q[1] + m.y <= 3 + 1e9 * (1 - m.on))
    assert solve(m).sales == pytest.approx({1: 3, 2: 6})


def test_a_point_where_the_price_is_undefined_is_nothing():
    m = market([lambda q: 0 * q] * 2, price=lambda m, Q: pyo.sqrt(20 - Q))
    place(m.q, [25, 25])
    assert verify(m).kind == "none"


def test_equilibria_finds_both_mirror_images_with_a_fixed_cost():
    m = market([lambda q: 2 * q + pyo.Expr_if(IF=q > 0, THEN=30, ELSE=0)] * 2)
    found = {tuple(np.round(list(eq.sales.values()), 6)) for eq in equilibria(m, starts=20)}
    assert found == {(9, 0), (0, 9), (6, 6)}


@pytest.mark.usefixtures("by_scip")
def test_a_prohibitive_penalty_does_not_reach_scip():
    m = plants([lambda x: x + pyo.Expr_if(IF=x > 9, THEN=1e21, ELSE=0), *[pyo.sqrt] * 3])
    assert verify(m).regret[1] >= 100 - np.sqrt(10)


def test_a_capacity_cost_that_is_convex_by_its_form():
    """24 K + sum(g^2) / K is least at K = rms(g), so each g is in proportion to its margin."""
    m = alternating(lambda g: 0)
    m.size = pyo.Var(bounds=(0.1, None))
    m.game.cost[1] = m.game.cost[1].expr + 24 * m.size + sum(g**2 / m.size for g in m.g.values())
    assert solve(m).searches == 0
    margins = np.array([12, 18] * 12)
    assert levels(m.g) == pytest.approx(margins / 2 * (1 - 2 / np.sqrt(np.mean(margins**2))))


@pytest.mark.parametrize(("exponent", "convex"), [(0.5, True), (0.6, False)])
def test_cobb_douglas_is_convex_only_without_increasing_returns(exponent, convex):
    """With both inputs at z, the cost of q = z^(2 exponent) is 2 z."""
    m = market([lambda q: 0 * q])
    m.z = pyo.Var([0, 1], bounds=(0, 50), initialize=5)
    m.game.cost[1] = m.z[0] + m.z[1]
    m.technology = pyo.Constraint(expr=m.q[1] <= m.z[0] ** exponent * m.z[1] ** exponent)
    eq, q = solve(m), np.linspace(0, 20, 200_001)
    assert eq.profit[1] == pytest.approx(((20 - q) * q - 2 * q ** (0.5 / exponent)).max())
    assert (eq.searches == 0) == convex


@pytest.mark.parametrize("elasticity", [0.5, 0.8, 0.99])
def test_a_lone_seller_under_inelastic_demand_has_no_limit(elasticity):
    def price(m, Q):
        return 100 * Q ** (-1 / elasticity)

    one, several = market([lambda q: 2 * q], price=price), plants([lambda x: 2 * x] * 4)
    several.game.price = price(several, several.game.total)
    for m in (one, several):
        assert run(m).solver.termination_condition == pyo.TerminationCondition.unbounded


def test_a_lone_seller_under_unit_elasticity_has_no_best_output():
    eq = run(market([lambda q: 2 * q], price=lambda m, Q: 100 / Q)).equilibrium
    assert eq.profit[1] == pytest.approx(100)
    assert "not attained" in " ".join(eq.notes)


def test_equilibria_says_when_time_ran_out():
    with pytest.warns(UserWarning, match="time limit"):
        assert equilibria(duopoly_with(lambda y: y), time_limit=1e-9) == []
