"""Idle firms whose gains hide behind a large plant, an infinite slope or two jumps at once."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify


def when(condition, a, b):
    return pyo.Expr_if(IF=condition, THEN=a, ELSE=b)


def game(tops, sales, cost, rows=None, binary=(), price=lambda Q: 20 - Q, rival=4):
    """Firm 0 is idle. Its rival has no cost and sells its capacity."""
    m, n = pyo.ConcreteModel(), range(len(tops))
    m.x = pyo.Var(
        n,
        bounds=lambda m, i: (0, tops[i]),
        initialize=0,
        within=lambda m, i: pyo.Binary if i in binary else pyo.Reals,
    )
    m.r = pyo.Var(bounds=(0, rival), initialize=rival)
    v = [m.x[i] for i in n]
    m.game = CournotBlock(
        firms=[0, 1],
        sales=lambda m, f: m.r if f else sales(*v),
        price=lambda m, Q: price(Q),
        cost=lambda m, f: 0 * m.r if f else cost(*v),
    )
    m.c = pyo.ConstraintList()
    for row in rows(*v) if rows else []:
        m.c.add(row)

    def profit(point):
        old = [u.value for u in v]
        for u, a in zip(v, point, strict=True):
            u.value = a
        assert all(c.slack() >= 0 for c in m.c.values())
        value = pyo.value(sales(*v) * price(sales(*v) + m.r) - cost(*v))
        for u, a in zip(v, old, strict=True):
            u.value = a
        return value

    return m, profit


def solve(m, **options):
    return pyo.SolverFactory("cournot_prox").solve(m, time_limit=3, **options).equilibrium


def verified(m):
    return verify(m, time_limit=3)


def solved_locally(m):
    return solve(m, target="local")


def check(m, profit, move, least, forbidden, call):
    """The move gains over `least`, so idling is not `forbidden`; and a solve does not stay idle."""
    assert profit(move) - profit([0] * len(move)) > least
    eq = call(m)
    assert eq.kind not in forbidden if call is verified else eq.profit[0] > least


def giant(s):
    return {"price": lambda Q: 20 - 10 * Q / s, "rival": s}


@pytest.mark.parametrize("call", [verified, solve], ids=["verify", "solve"])
@pytest.mark.parametrize(("s", "fee"), [(1e11, 45), (1e8, 49.9)])
def test_small_plant_next_to_an_unbuilt_giant(s, fee, call):
    def cost(x, y):
        return 9 * x + when(x > 0, fee, 0) + 2 * y + when(y > 0, 1.7 * s, 0)

    m, profit = game([50, s], lambda x, y: x + y, cost, **giant(s))
    check(m, profit, [50, 0], 1e-4 * 500, ["global"], call)


@pytest.mark.parametrize("call", [verified, solve], ids=["verify", "solve"])
@pytest.mark.parametrize("s", [1e11])
def test_research_next_to_an_unbuilt_giant(s, call):
    def cost(q, k, y):
        return q * (9 + 3 / (1 + k)) + k + 2 * y + when(y > 0, 1.7 * s, 0)

    m, profit = game([15, 20, s], lambda q, k, y: q + y, cost, **giant(s))
    check(m, profit, [15, 5.7, 0], 1e-4 * 150, ["global"], call)


@pytest.mark.parametrize("call", [verified, solved_locally], ids=["verify", "solve"])
def test_production_function_steeper_than_the_input_cost(call):
    m, profit = game([10, 10], lambda q, k: q, lambda q, k: 3 * k**0.8, lambda q, k: [q <= k**0.5])
    check(m, profit, [0.99e-6, 1e-12], 1e-5, ["local"], call)


@pytest.mark.parametrize("call", [verified, solved_locally], ids=["verify", "solve"])
def test_gains_from_specialising(call):
    m, profit = game(
        [10] * 3,
        lambda q, k, w: q,
        lambda q, k, w: 13 * (k + w),
        lambda q, k, w: [q <= pyo.sqrt(k**2 + w**2)],
    )
    check(m, profit, [2**-20, 2**-20, 0], 1e-6, ["local"], call)


@pytest.mark.parametrize("call", [verified, solved_locally], ids=["verify", "solve"])
def test_grant_for_running_both_plants(call):
    def cost(x, y):
        return 18 * (x + y) - when(x > 0, when(y > 0, 5, 0), 0)

    m, profit = game([10, 10], lambda x, y: x + y, cost)
    check(m, profit, [1e-9, 1e-9], 4.99, ["local"], call)


@pytest.mark.parametrize("call", [verified, solve], ids=["verify", "solve"])
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_subsidy_under_a_price_that_ends(power, call):
    m, _ = game([200], lambda x: x, lambda x: -20 * x, price=lambda Q: 10 * (1 - Q / 100) ** power)
    eq = call(m)
    reached = [eq.values["x[0]"], *(d.values.get("x[0]", 0) for d in eq.deviation.values())]
    assert eq.kind == "none" or max(reached) <= 96 + 1e-9


def test_clashing_infinite_slopes_are_not_stationary():
    """The slope of sqrt(k) + 20/(1 + sqrt(k)) at 0 is minus infinity."""
    m, _ = game([10, 10], lambda q, k: q, lambda q, k: 6 * q + k**0.5 + 20 / (1 + k**0.5))
    m.x[0].value = 5
    assert verified(m).kind == "none"
    assert solve(m).values["x[1]"] == pytest.approx(10)


def test_small_power_is_not_infeasible():
    m = pyo.ConcreteModel()
    m.g = pyo.Var(range(4), bounds=(0, 100))
    g, m.c = list(m.g.values()), pyo.ConstraintList()
    for row in (g[0] ** 0.1 * g[1] == 1, g[1] * g[2] >= 900, g[2] <= 10, g[3] * g[2] >= 1):
        m.c.add(row)
    m.game = CournotBlock(
        firms=[0],
        sales=lambda m, f: sum(g),
        price=lambda m, Q: 30 - Q,
        cost=lambda m, f: sum((2 + i) * g[i] for i in range(4)),
    )
    assert abs(1e-20**0.1 * 100 - 1) < 1e-14  # so (1e-20, 100, 10, 1) is feasible
    result = pyo.SolverFactory("cournot_prox").solve(m, time_limit=1)
    assert str(result.solver.termination_condition) != "infeasible"


@pytest.mark.parametrize(("slope", "wage"), [(0.01, 0.1), (1, 0.001)])
def test_workshop_with_a_geometric_mean(slope, wage):
    m = pyo.ConcreteModel()
    m.q = pyo.Var(bounds=(0, None), initialize=30 / slope)
    m.w = pyo.Var(bounds=(0, 1), initialize=0)
    m.k = pyo.Var(range(4), bounds=(0, None), initialize=0)
    m.y = pyo.Var(within=pyo.Binary, initialize=0)
    m.make = pyo.Constraint(expr=m.w == pyo.prod(m.k.values()) ** 0.25)
    m.open = pyo.Constraint(expr=m.w <= m.y)
    m.game = CournotBlock(
        firms=[0],
        sales=lambda m, f: m.q + m.w,
        price=lambda m, Q: 100 - slope * Q,
        cost=lambda m, f: 40 * m.q + wage * sum(m.k.values()) + 10 * m.y,
    )
    eq = verify(m, time_limit=1)
    gain = 40 - 10 - 4 * wage  # y = w = k = 1 and q one less: the same revenue
    assert eq.regret[0] >= gain - 1e-6
