"""Underflow, rounded bounds, single floats and steep constraints make no claim false."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from tests.support.small_games import duopoly, market
from tests.support.solving import place, run, solve


def when(condition, amount):
    return pyo.Expr_if(IF=condition, THEN=amount, ELSE=0)


STEPS = {
    "exp over": lambda u: pyo.exp(u) / (1 + pyo.exp(u)),
    "one over": lambda u: 1 / (1 + pyo.exp(-u)),
    "one less": lambda u: 1 - 1 / (1 + pyo.exp(u)),
    "tanh": lambda u: (1 + pyo.tanh(u / 2)) / 2,
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_slope_that_underflows_is_not_zero(step):
    m = market([lambda q: 10 * q + 500 * step(q - 20)], lambda m, Q: 1000 - Q, (0, 700))
    place(m.q, [400])
    eq = verify(m)
    assert eq.deviation[1].gain == pytest.approx(95**2)
    assert eq.regret[1] == pytest.approx(95**2)
    assert solve(m).sales[1] == pytest.approx(495)


@pytest.mark.parametrize("rivals", [[7], [2.3, 4.7], [1.1, 2.2, 3.7]])
def test_a_discount_exactly_at_the_room_left_by_a_shared_cap(rivals):
    costs = [lambda q: 8.4 * q - when(q >= 3, 5), *[lambda q: 0 * q] * len(rivals)]
    m = market(costs, bounds=(0, 4))
    for q, top in zip(list(m.q.values())[1:], rivals, strict=True):
        q.setub(top)
    m.cap = pyo.Constraint(expr=sum(m.q.values()) <= 10)
    place(m.q, [2.3, *rivals])
    assert verify(m).regret[1] >= 9.8 - 5.29 - 1e-12
    assert solve(m).profit[1] == pytest.approx(9.8)


@pytest.mark.parametrize("limit", [lambda q: q >= 5, lambda q: 3 * q >= 15, lambda q: q / 5 >= 1])
def test_no_deviation_rests_on_the_rounding_of_a_constraint(limit):
    """Just below 5 the fee would be saved, but the constraint does not allow that."""
    m = market([lambda q: 12 * q + when(q >= 5, 30)])
    m.least = pyo.Constraint(expr=limit(m.q[1]))
    place(m.q, [5])
    for deviation in verify(m).deviation.values():
        m.q[1].value = deviation.values["q[1]"]
        assert pyo.value(m.least.expr)


@pytest.mark.parametrize("at", [5.3, 4.0, 5.999])
@pytest.mark.parametrize(
    "elsewhere", [lambda q, at: (q - at) ** 2 > 0, lambda q, at: abs(q - at) > 0]
)
def test_a_single_cheap_point_is_found(at, elsewhere):
    m = market([lambda q: 2 * q + when(elsewhere(q, at), 5)] * 2)
    place(m.q, [6, 6])
    assert verify(m).deviation[1].gain == pytest.approx(5 - (6 - at) ** 2)


def test_a_single_cheap_point_among_two_plants_is_in_the_bound():
    m = pyo.ConcreteModel()
    m.g = pyo.Var([0, 1], bounds=(0, 10), initialize={0: 9, 1: 0})
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: m.g[0] + m.g[1],
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: 2 * m.g[0] + 3 * m.g[1] - when(m.g[1] == 1.7, 5),
    )
    assert verify(m).deviation[1].gain == pytest.approx(5 - 1.7)
    assert solve(m).values["g[1]"] == 1.7


@pytest.mark.parametrize("slope", [1, 0.01, 1e-6])
def test_a_steep_constraint_excuses_no_violation(slope):
    m = market([lambda q: 20 * q, lambda q: 90 * q], lambda m, Q: 100 - slope * Q, (1e-6, None))
    m.average = pyo.Constraint(expr=(10 / slope) / m.q[2] <= 5)
    place(m.q, [40 / slope, 1e-6])
    eq = verify(m)
    assert eq.kind == "none"
    assert "average" in eq.notes[0]
    assert solve(m).sales == pytest.approx({1: 39 / slope, 2: 2 / slope})


def test_a_steep_step_in_a_constraint_excuses_no_violation():
    m = duopoly()
    m.switch = pyo.Constraint(expr=pyo.tanh(1e8 * (m.q[1] - 7)) <= -0.5)
    place(m.q, [7, 4])
    assert verify(m).kind == "none"


def test_a_guessed_size_excuses_no_violation_of_a_bound():
    m = market([lambda q: 2 * q, lambda q: 60 * q], lambda m, Q: 100 - 1e-8 * Q, (0, None))
    place(m.q, [4.9e9, -5])
    assert verify(m).kind == "none"


@pytest.mark.parametrize("exponent", [1.2, 1.5, 1.7])
def test_infinite_concavity_is_no_local_equilibrium(exponent):
    """The second firm gains q^exponent - q^2 > 0 at every q between 0 and 1."""
    m = market([lambda q: 2 * q, lambda q: 11 * q - q**exponent], bounds=(0, 10))
    place(m.q, [9, 0])
    assert verify(m).kind == "stationary"


def test_a_profit_that_levels_out_is_not_without_limit():
    m = duopoly()
    m.y = pyo.Var(within=pyo.NonNegativeReals, initialize=0)
    m.game.cost[1] = m.game.cost[1].expr - m.y / (1 + m.y)
    place(m.q, [7, 4])
    assert verify(m).deviation[1].gain == pytest.approx(1, abs=1e-5)


def test_a_period_can_be_fixed_at_the_solvers_own_answer():
    m, periods = pyo.ConcreteModel(), range(4)
    m.q, m.s, m.g = (pyo.Var([1, 2], periods, bounds=(0, top)) for top in (None, 8, 9))

    @m.Constraint([1, 2], periods)
    def balance(m, f, t):
        return m.s[f, t] == (0.95 * m.s[f, t - 1] if t else 0) + m.g[f, t] - m.q[f, t]

    m.game = CournotBlock(
        firms=[1, 2],
        markets=periods,
        sales=m.q,
        price=lambda m, t, Q: [14, 22, 17, 25][t] - Q[t],
        cost=lambda m, f: sum(f * m.g[f, t] + 0.3 * m.g[f, t] ** 2 for t in periods),
    )
    first = solve(m)
    for t in periods:
        for v in (m.q, m.s, m.g):
            v[:, t].fix()
        assert solve(m).sales == pytest.approx(first.sales)
    m.g[1, 0].value += 1e-3
    assert run(m).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_a_tiny_rival_is_not_rounded_away():
    """At price 100/Q² the first firm's revenue is largest where it sells what its rival does."""
    m = market([lambda q: 0 * q] * 2, lambda m, Q: 100 * Q**-2, (0, 1e8))
    m.q[2].setub(1e-8)
    place(m.q, [1e8, 1e-8])
    gain = verify(m).deviation[1].gain
    assert np.isfinite(gain)
    assert gain == pytest.approx(100 / 4e-8)


@pytest.mark.parametrize("steepness", [100, 5000])
@pytest.mark.parametrize("top", [10, None])
def test_a_softplus_is_proved_where_its_exponential_overflows(steepness, top):
    """Below 7.9 the marginal cost is 2, and at (7, 7) the exponential is still in range."""

    def cost(q):
        return 2 * q + 5 * pyo.log(1 + pyo.exp(steepness * (q - 7.9))) / steepness

    assert solve(market([cost] * 2, lambda m, Q: 23 - Q, (0, top))).sales[1] == pytest.approx(7)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_step_is_proved_where_its_exponential_overflows(step):
    """Going on to 9 would gain less than 2, and cost the fee of 5."""
    m = market([lambda q: 2 * q + 5 * step(1000 * (q - 8))])
    q = np.linspace(7.9, 8, 1_000_001)
    profit = (18 - q) * q - 2.5 * (1 + np.tanh(500 * (q - 8)))
    assert solve(m).profit[1] == pytest.approx(profit.max())


@pytest.mark.parametrize("test", [lambda q: 1 / (q - 5.25) > 1, lambda q: -pyo.tan(q - 3.7) > 1])
def test_a_condition_that_passes_through_a_pole_hides_no_discount(test):
    """The discount holds just beyond the pole, up to about 6; either side of it, none does."""
    m = pyo.ConcreteModel()
    m.g = pyo.Var([0, 1], bounds=(4, 7), initialize={0: 7, 1: 4})
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: m.g[0] + m.g[1],
        price=lambda m, Q: 40 - Q,
        cost=lambda m, f: 2 * m.g[0] + 25 * m.g[1] - when(test(m.g[0]), 50),
    )
    now = pyo.value(29 * 11 - m.game.cost[1])
    assert verify(m).regret[1] >= 30 * 10 - 12 - 100 + 50 - now


def test_a_term_that_is_switched_off_may_be_undefined():
    m = duopoly(cost2=lambda q: 15 * q)
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.game.cost[2] = m.game.cost[2].expr + m.weight * pyo.log(m.q[2])
    assert solve(m).sales == pytest.approx({1: 9, 2: 0})


def test_a_wall_on_a_sum_that_is_not_reached_excuses_no_violation():
    m = duopoly()
    total = m.q[1] + m.q[2]
    m.limit = pyo.Constraint(expr=1e6 * (abs(total - 20) + total - 20) + m.q[1] <= 6.9)
    place(m.q, [7, 4])
    assert "limit" in verify(m).notes[0]
    assert solve(m).sales == pytest.approx({1: 6.9, 2: 4.05})
