"""The shadow prices of bounds, against marginal profits worked out by hand."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, piecewise_linear, verify


def monopoly(cost, bounds, **more):
    """Plants that sell at 100 - Q, so the marginal revenue is 100 - 2 Q."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(len(bounds)), bounds=lambda m, k: bounds[k], **more)
    m.on = pyo.Var(within=pyo.Binary)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.game = CournotBlock(
        firms=["f"],
        sales=lambda m, f: sum(m.q.values()),
        price=lambda m, Q: 100 - Q,
        cost=lambda m, f: cost(*m.q.values()) + m.on,
    )
    return m


def solve(m, **options):
    return pyo.SolverFactory("cournot_prox").solve(m, **options)


def steps(q):
    """Slopes of 10 below 20 and of 30 above."""
    return piecewise_linear(q, [(0, 0), (20, 200), (30, 500)])


def fee(q):
    return pyo.Expr_if(IF=q > 0, THEN=5000, ELSE=0)


CASES = {
    "capacity": (lambda q: 10 * q, [(0, 20)], [50]),
    "slack": (lambda q: 10 * q, [(0, 80)], [0]),
    "minimum": (lambda q: 10 * q, [(60, 80)], [-30]),
    "equal bounds": (lambda q: 10 * q, [(20, 20)], [50]),
    "merit": (lambda a, b, c: 10 * a + 20 * b + 50 * c, [(0, 5), (0, 90), (0, 5)], [10, 0, -30]),
    "capacity on a kink": (steps, [(0, 20)], [30]),
    "capacity below a kink": (steps, [(0, 10)], [70]),
    "minimum on a kink": (lambda q: steps(q) + 55 * q, [(20, 40)], [-25]),
    "kink that holds by itself": (lambda q: steps(q) + 40 * q, [(0, 20)], [0]),
    "sum on a kink": (lambda a, b: steps(a + b) + 35 * a + 42 * b, [(0, 5), (0, 90)], [7, 0]),
    "full plants on a kink": (lambda a, b: steps(a + b) + 2 * b, [(0, 5), (0, 15)], [30, 28]),
    "ramp between idle plants": (
        lambda a, b: 110 * a + 120 * b + 3 * abs(a - b), [(0, 9), (0, 9)], [-13, -23]
    ),
    "fee": (lambda q: fee(q) + 110 * q, [(0, 20)], [0]),
    "fee on a sum": (lambda a, b: fee(a + b) + a + b, [(0, 9), (0, 9)], [0, 0]),
    "infinite slope": (lambda q: 900 * pyo.sqrt(q), [(0, 20)], [0]),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_rc_is_the_marginal_profit_of_raising_the_bound(case):
    cost, bounds, expected = CASES[case]
    m = monopoly(cost, bounds)
    solve(m, suffixes=["rc", "dual"])
    assert [m.rc[q] for q in m.q.values()] == pytest.approx(expected, abs=1e-6)
    assert m.rc[m.on] == m.rc[m.game.total] == 0
    m.rc.clear()
    verify(m).load(m)
    assert [m.rc[q] for q in m.q.values()] == pytest.approx(expected, abs=1e-6)


def test_a_domain_is_a_bound():
    m = monopoly(lambda q: 110 * q, [(None, None)], within=pyo.NonNegativeReals)
    solve(m)
    assert m.rc[m.q[0]] == pytest.approx(-10)


@pytest.mark.parametrize(("most", "dual", "rc"), [(10, 70, 0), (20, 50, 0), (30, 0, 50)])
@pytest.mark.parametrize("switched", [False, True])
def test_a_constraint_on_one_variable_keeps_its_own_dual(most, dual, rc, switched):
    m = monopoly(lambda q: 10 * q, [(0, 20)])
    m.cap = pyo.Constraint(expr=m.q[0] <= most * (m.on if switched else 1))
    solve(m)
    assert (m.dual[m.cap], m.rc[m.q[0]]) == pytest.approx((dual, rc))


def test_the_dual_of_a_constraint_comes_off_the_price_of_a_bound():
    m = monopoly(lambda a, b: 10 * a + 25 * b, [(0, 5), (0, 90)])
    m.cap = pyo.Constraint(expr=m.q[0] + m.q[1] <= 20)
    solve(m)
    assert (m.dual[m.cap], m.rc[m.q[0]]) == pytest.approx((35, 15))


@pytest.mark.parametrize("route", ["solve", "load", "load_from"])
def test_every_way_of_loading_renews_every_import_suffix(route):
    m = monopoly(lambda a, b: 10 * a, [(0, 20), (0, 5)])
    m.q[1].fix(0)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.ipopt_zU_out[m.q[0]] = m.rc[m.q[1]] = m.scaling_factor[m.q[0]] = 3
    results = solve(m, load_solutions=route == "solve")
    if route == "load":
        results.equilibrium.load(m)
    elif route == "load_from":
        m.solutions.load_from(results)
    assert m.rc[m.q[0]] == pytest.approx(50)
    assert not m.rc.get(m.q[1]) and not len(m.ipopt_zU_out) and m.scaling_factor[m.q[0]] == 3


def test_each_entry_of_the_point_knows_its_firm():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(["a", "b", "c"], bounds=(0, 9))
    m.wage = pyo.Var()
    m.game = CournotBlock(
        firms=["a", "b", "c"],
        sales=m.q,
        price=lambda m, Q: 100 - Q,
        cost=lambda m, f: m.wage * m.q[f],
    )
    m.q["b"].fix(1)
    m.wage.fix(2)
    found = solve(m).equilibrium
    owners = dict(zip(found.values, found._owners.tolist(), strict=True))
    assert owners == {"q[a]": 0, "q[b]": 1, "q[c]": 2, "wage": -1, "game.total": -1}
