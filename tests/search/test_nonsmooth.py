"""Kinks, jumps and discrete choices, in the ways that Pyomo authors write them."""

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cournot import piecewise_linear, verify
from tests.support.small_games import declare, duopoly, market, undeclared_duopoly
from tests.support.solving import levels, place, run, solve

CONVEX_KINK = {
    "abs": lambda q: 2 * q + 2 * abs(q - 6),
    "Expr_if": lambda q: 2 * q + 2 * pyo.Expr_if(IF=q >= 6, THEN=q - 6, ELSE=6 - q),
    "max": lambda q: MaxExpression((12, 4 * q - 12)),
    "min": lambda q: 12 - MinExpression((0, 24 - 4 * q)),
    "piecewise_linear": lambda q: piecewise_linear(q, [(0, 12), (6, 12), (20, 68)]),
}
CONCAVE_KINK = {
    "abs": lambda q: 6.5 * q + 3 - 1.5 * abs(q - 2),
    "Expr_if": lambda q: pyo.Expr_if(IF=q <= 2, THEN=8 * q, ELSE=5 * q + 6),
    "min": lambda q: MinExpression((8 * q, 5 * q + 6)),
    "piecewise_linear": lambda q: piecewise_linear(q, [(0, 0), (2, 16), (20, 106)]),
}


@pytest.mark.parametrize("cost", CONVEX_KINK.values(), ids=CONVEX_KINK)
def test_a_firm_rests_on_a_convex_kink(cost):
    m = duopoly(cost1=cost)
    eq = solve(m, cross_check=True)
    assert eq.sales == pytest.approx({1: 6, 2: 4.5})
    assert eq.cross_check.agrees
    assert verify(m).kind == "global"


@pytest.mark.parametrize("start", [0, 12])
def test_the_loop_alone_reaches_a_kink_from_either_side(start):
    m = duopoly(cost1=CONVEX_KINK["abs"])
    place(m.q, [start, 1])
    assert solve(m, target="stationary").sales == pytest.approx({1: 6, 2: 4.5})


@pytest.mark.parametrize("cost", CONCAVE_KINK.values(), ids=CONCAVE_KINK)
def test_a_concave_kink_is_not_stationary_though_one_side_is_flat(cost):
    m = duopoly(cost2=cost)
    place(m.q, [8, 2])
    eq = verify(m)
    assert eq.kind == "none"
    assert eq.deviation[2].gain == pytest.approx(2.25)
    assert solve(m, warmstart=True).sales == pytest.approx({1: 7, 2: 4})


@pytest.mark.parametrize("representation", ["SOS2", "CC", "DCC", "INC", "MC"])
@pytest.mark.parametrize(
    ("firm", "breaks", "values", "sales"),
    [(1, [0, 6, 20], [12, 12, 68], (6, 4.5)), (2, [0, 2, 20], [0, 16, 106], (7, 4))],
    ids=["convex", "concave"],
)
def test_pyomos_piecewise(representation, firm, breaks, values, sales):
    m = undeclared_duopoly()
    m.q.setub(20)
    m.bill = pyo.Var()
    m.curve = pyo.Piecewise(
        m.bill, m.q[firm], pw_pts=breaks, f_rule=values, pw_constr_type="EQ", pw_repn=representation
    )
    solve(declare(m, cost=lambda m, f: m.bill if f == firm else m.c[f] * m.q[f]))
    assert levels(m.q) == pytest.approx(sales)


def fee_by_jump(fee):
    return duopoly(cost2=lambda q: 5 * q + pyo.Expr_if(IF=q > 0, THEN=fee, ELSE=0))


def fee_by_binary(fee, minimum=0):
    m = undeclared_duopoly()
    m.enter = pyo.Var(within=pyo.Binary)
    m.at_most = pyo.Constraint(expr=m.q[2] <= 20 * m.enter)
    m.at_least = pyo.Constraint(expr=m.q[2] >= minimum * m.enter)
    return declare(m, cost={1: 2 * m.q[1], 2: 5 * m.q[2] + fee * m.enter})


@pytest.mark.parametrize("build", [fee_by_jump, fee_by_binary])
@pytest.mark.parametrize(("fee", "sales", "profit"), [(5, (7, 4), 11), (20, (9, 0), 0)])
def test_a_firm_enters_only_if_it_covers_its_fixed_cost(build, fee, sales, profit):
    m = build(fee)
    assert solve(m).profit[2] == pytest.approx(profit)
    assert levels(m.q) == pytest.approx(sales)


def test_staying_out_is_only_local_when_entry_pays():
    m = fee_by_jump(5)
    place(m.q, [9, 0])
    eq = verify(m)
    assert eq.kind == "local"
    assert eq.deviation[2].gain == pytest.approx(4)


def test_a_minimum_output_binds():
    m = fee_by_binary(1, minimum=5)
    assert solve(m, cross_check=True).cross_check.agrees
    assert levels(m.q) == pytest.approx([6.5, 5])
    assert m.enter.value == 1


def test_the_loop_alone_holds_the_discrete_variables():
    m = fee_by_binary(5)
    m.enter.value = 0
    assert solve(m, target="stationary").sales == pytest.approx({1: 9, 2: 0})


def test_a_fractional_binary_is_no_equilibrium():
    m = fee_by_binary(5)
    place(m.q, [7, 4])
    m.enter.set_value(0.2, skip_validation=True)
    assert verify(m).kind == "none"


def test_integer_outputs_match_enumeration():
    m = duopoly(lambda q: 2.2 * q, lambda q: 5.7 * q, bounds=(0, 15))
    m.q.domain = pyo.Integers
    solve(m)
    a, b = levels(m.q)
    assert a == max(range(16), key=lambda y: (17.8 - b - y) * y)
    assert b == max(range(16), key=lambda y: (14.3 - a - y) * y)


def test_a_best_output_at_a_jump_is_attained_on_the_closed_side():
    m = market([lambda q: 2 * q + pyo.Expr_if(IF=q > 6, THEN=30, ELSE=0)])
    eq = solve(m)
    assert eq.profit[1] == pytest.approx(72)
    assert not any("not attained" in note for note in eq.notes)


def test_a_supremum_that_is_not_attained_is_reported():
    m = market([lambda q: 2 * q + pyo.Expr_if(IF=q >= 6, THEN=30, ELSE=0)])
    results = run(m)
    eq = results.equilibrium
    assert any("not attained" in note for note in eq.notes)
    assert "not attained" in str(eq)
    assert "not attained" in results.solver.message
    assert eq.regret[1] >= 72 - eq.profit[1] - 1e-11
