"""No gain passes that is large for the firm itself, whatever its rivals or the demand's scale."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from tests.support.small_games import market
from tests.support.solving import levels, place, run, solve


def fee(q, amount):
    return pyo.Expr_if(IF=q > 0, THEN=amount, ELSE=0)


def beside_a_giant(cost, slope, top=None):
    """The giant sells its monopoly output at a price of 51, and the second firm nothing."""
    m = market([lambda q: 2 * q, cost], price=lambda m, Q: 100 - slope * Q, bounds=(0, None))
    m.q[2].setub(top)
    place(m.q, [49 / slope, 0])
    return m


SMALL_FIRMS = {
    "capacity": (lambda q: 5 * q, 10, 460),
    "rising cost": (lambda q: 5 * q + 2.3 * q**2, None, 230),
    "set-up cost": (lambda q: 5 * q + 2.3 * q**2 + fee(q, 200), None, 30),
    "sunk cost": (lambda q: 5 * q + 1000, 10, 460),
}


@pytest.mark.parametrize("slope", [1e-8, 1e-11, 1e-14])
@pytest.mark.parametrize(("cost", "top", "gain"), SMALL_FIRMS.values(), ids=SMALL_FIRMS)
def test_a_small_firm_is_not_judged_by_a_giants_revenue(cost, top, gain, slope):
    m = beside_a_giant(cost, slope, top)
    eq = verify(m)
    assert eq.kind != "global"
    assert eq.deviation[2].gain == pytest.approx(gain, rel=1e-3)
    assert solve(m).sales[2] == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize("plants", [2, 5])
@pytest.mark.parametrize(("set_up", "enters"), [(200, True), (240, False)])
def test_a_small_firm_with_plants_and_binaries(plants, set_up, enters):
    """Each plant that runs earns 230 before its set-up cost."""
    m = pyo.ConcreteModel()
    m.giant = pyo.Var(within=pyo.NonNegativeReals, initialize=4.9e9)
    m.g = pyo.Var(range(plants), within=pyo.NonNegativeReals, initialize=0)
    m.on = pyo.Var(range(plants), within=pyo.Binary, initialize=0)
    m.link = pyo.Constraint(range(plants), rule=lambda m, k: m.g[k] <= 1e4 * m.on[k])
    small = sum(5 * m.g[k] + 2.3 * m.g[k] ** 2 + set_up * m.on[k] for k in range(plants))
    m.game = CournotBlock(
        firms=[1, 2],
        sales={1: m.giant, 2: sum(m.g.values())},
        price=lambda m, Q: 100 - 1e-8 * Q,
        cost={1: 2 * m.giant, 2: small},
    )
    eq = verify(m)
    assert (eq.kind == "global") != enters
    assert eq.regret[2] >= plants * (230 - set_up) - 1e-3


def test_a_giant_does_not_hide_the_room_under_a_shared_cap():
    m = beside_a_giant(lambda q: 5 * q, 1e-8)
    m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= 4.9e9 + 10)
    assert verify(m).deviation[2].gain == pytest.approx(460, rel=1e-3)


@pytest.mark.parametrize("slope", [1e-9, 1e-12, 1e-15])
def test_nearly_flat_demand_does_not_inflate_the_threshold(slope):
    m = market([lambda q: q**2 + fee(q, 2000)] * 2, lambda m, Q: 100 - slope * Q, (0, None))
    assert solve(m).profit == pytest.approx({1: 500, 2: 500}, abs=1e-3)
    for outputs in ([500, 500], [0, 0], [50, 0]):
        place(m.q, outputs)
        assert verify(m).kind != "global"


def test_vanishing_revenue_does_not_hide_a_gain():
    """Each firm would sell 1 + its rivals' total, so there is no equilibrium."""
    m = market([lambda q: 0 * q] * 3, lambda m, Q: 100 / (1 + Q) ** 2, (0, None))
    assert run(m, time_limit=1).equilibrium.kind != "global"
    place(m.q, [2.8e9] * 3)
    eq = verify(m)
    assert eq.deviation[1].gain == pytest.approx(eq.profit[1] / 8, rel=1e-2)


IDLE_FIRMS = {
    "dear": lambda q: 15 * q,
    "at the price": lambda q: 11 * q,
    "breaking even": lambda q: 5 * q + fee(q, 9),
    "curved, at the price": lambda q: 10 * q + pyo.log(1 + q) + q**2,
    "root": lambda q: 9 * q + 4 * pyo.sqrt(q),
}


@pytest.mark.parametrize("cost", IDLE_FIRMS.values(), ids=IDLE_FIRMS)
def test_a_firm_that_rightly_stays_out_is_proved(cost):
    m = market([lambda q: 2 * q, cost])
    place(m.q, [9, 0])
    assert verify(m).kind == "global"


def test_the_crumbs_of_an_interior_point_solver_are_swept():
    m = market([lambda q: 2 * q, lambda q: 15 * q])
    m.on = pyo.Var(within=pyo.Binary, initialize=0)
    place(m.q, [9, 3e-9])
    assert verify(m).sales == {1: 9, 2: 0}
    m.link = pyo.Constraint(expr=m.q[2] <= 10 * m.on)
    eq = verify(m)
    assert (eq.kind, eq.sales) == ("global", {1: 9, 2: 0})
    assert levels(m.q) == [9, 3e-9]


def test_a_crumb_that_pays_a_fee_is_not_swept():
    m = market([lambda q: 2 * q, lambda q: 15 * q + fee(q, 3)])
    place(m.q, [9, 3e-9])
    assert verify(m).deviation[2].gain == pytest.approx(3)
