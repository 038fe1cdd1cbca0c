"""`sensitivity` against closed forms, and against differences of whole solves."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cournot import CournotBlock, CournotError, sensitivity
from tests.support import small_games as games
from tests.support.solving import place, snapshot, solve

pytestmark = pytest.mark.filterwarnings("error")


def with_param(value):
    m = games.undeclared_duopoly()
    m.p = pyo.Param(initialize=value, mutable=True)
    return m


def derive(m):
    solve(m)
    return sensitivity(m, m.p)


def first_cost(m, cost):
    return games.declare(m, cost={1: cost, 2: 5 * m.q[2]})


def test_a_subsidy_of_zero_has_exact_derivatives_and_the_model_is_untouched(monkeypatch):
    m = games.subsidised_duopoly()
    place(m.q, [7, 4])
    before = snapshot(m)
    monkeypatch.setattr(type(m.s), "set_value", None)
    found = sensitivity(m, m.s)
    assert found.sales == approx({1: -1 / 3, 2: 2 / 3}, rel=1e-13)
    assert found.price == approx(-1 / 3, rel=1e-13)
    assert found.profit == approx({1: -14 / 3, 2: 16 / 3}, rel=1e-13)
    assert not found.degenerate and snapshot(m) == before


def test_an_indexed_param_gives_a_dict_and_an_entry_one_result():
    m = games.declare(games.undeclared_duopoly())
    solve(m)
    found = sensitivity(m, m.c)
    assert isinstance(found, dict) and list(found) == [1, 2]
    assert found[1].sales == approx({1: -2 / 3, 2: 1 / 3})
    assert sensitivity(m, m.c[2]).sales == approx({1: 1 / 3, 2: -2 / 3})


def test_entries_that_only_have_a_default_are_not_created():
    m = games.undeclared_duopoly()
    m.tax = pyo.Param([1, 2], default=0, mutable=True)
    solve(first_cost(m, (2 + m.tax[1]) * m.q[1]))
    found = sensitivity(m, m.tax)
    assert (found[1].price, found[2].price) == approx((1 / 3, 0))
    assert list(m.tax.sparse_keys()) == [1]


@pytest.mark.parametrize("form", ["bound", "constraint", "range", "kink", "jump", "binary"])
def test_a_capacity_however_it_is_written(form):
    m = with_param(5)
    q, cost = m.q[1], 2 * m.q[1]
    if form == "bound":
        q.setub(m.p)
    elif form in ("constraint", "range"):
        m.cap = pyo.Constraint(expr=(None if form == "constraint" else m.p - 4, q, m.p))
    elif form == "binary":
        m.on = pyo.Var(within=pyo.Binary)
        m.cap, cost = pyo.Constraint(expr=q <= m.p * m.on), cost + m.on
    elif form == "kink":
        cost += 10 * (q - m.p + abs(q - m.p))
    else:
        cost += pyo.Expr_if(q > m.p, 50, 0)
    found = derive(first_cost(m, cost))
    assert found.sales == approx({1: 1, 2: -0.5})
    assert found.profit == approx({1: 5.5, 2: -5})


@pytest.mark.parametrize("on_total", [False, True])
def test_a_shared_cap(on_total):
    m = games.declare(with_param(8))
    if on_total:
        m.game.total.setub(m.p)
    else:
        m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= m.p)
    assert derive(m).sales == approx({1: 0.5, 2: 0.5})


def test_conduct():
    m = with_param(0.5)
    games.declare(m, conduct=m.p)
    assert derive(m).price == approx((2 * 20 - 7) / 2.5**2)


def test_a_firm_that_stays_out_does_not_move():
    for cost in (lambda m: m.p * pyo.sqrt(m.q[1]), lambda m: pyo.Expr_if(m.q[1] > 0, 3 * m.p, 0)):
        m = with_param(50)
        m.q.setub(20)
        found = derive(first_cost(m, cost(m)))
        assert found.sales == found.profit == {1: 0, 2: 0}


def test_a_plant_that_is_off_is_not_degenerate():
    m = with_param(5)
    m.on = pyo.Var(within=pyo.Binary)
    m.cap = pyo.Constraint(expr=m.q[1] <= m.p * m.on)
    assert derive(first_cost(m, 100 * m.on + m.q[1])).price == 0


def tangled():
    """A Param in every place, with nonlinear prices that depend on each other."""
    values = {"a": 30, "e": 0.9, "cross": 0.2, "loss": 0.9, "k": 0.7, "r": 1.4, "cap": 9, "w": 1.2}
    m = pyo.ConcreteModel()
    p = m.p = pyo.Param(list(values), initialize=values, mutable=True)
    m.x = pyo.Var([1, 2], ["n", "s"], bounds=(0.01, 20))
    m.extra = pyo.Var([1, 2], bounds=(0, 1))
    m.game = CournotBlock(
        firms=[1, 2],
        markets=["n", "s"],
        sales=lambda m, f, t: p["loss"] ** f * m.x[f, t] + (m.extra[f] + p["w"] / 9) / 2,
        price=lambda m, t, Q: (
            p["a"] - Q[t] ** p["e"] - p["cross"] * (Q["s"] if t == "n" else pyo.log(1 + Q["n"]))
        ),
        cost=lambda m, f: f * (m.x[f, "n"] + p["w"] * m.x[f, "s"]) ** p["r"] + m.extra[f],
        conduct={1: 1, 2: p["k"]},
    )
    m.cap = pyo.Constraint(expr=m.game.total["n"] + p["w"] * m.x[2, "s"] ** 2 / 9 <= p["cap"])
    return m


def test_every_place_at_once_matches_differences_of_solves():
    m, step = tangled(), 1e-4
    assert solve(m, target="stationary", tol=1e-12).duals["cap"] > 1
    for name, found in sensitivity(m, m.p).items():
        value, ends = m.p[name].value, []
        for moved in (value - step, value + step):
            m.p[name] = moved
            ends.append(solve(m, target="stationary", tol=1e-12))
        m.p[name] = value
        for figure in ("sales", "price", "profit"):
            low, high = (getattr(eq, figure) for eq in ends)
            slopes = {key: (high[key] - low[key]) / (2 * step) for key in low}
            assert getattr(found, figure) == approx(slopes, rel=1e-5, abs=1e-6), (name, figure)


def test_a_firm_on_the_verge_of_entry_is_degenerate():
    m = with_param(12.5)
    first_cost(m, m.p * m.q[1])
    place(m.q, [0, 7.5])
    with pytest.warns(UserWarning, match="degenerate.*left and to the right"):
        found = sensitivity(m, m.p)
    assert found.degenerate and found.sales == {1: 0, 2: 0}


@pytest.mark.parametrize("slopes", [(2, 9), (1, 2)])
@pytest.mark.parametrize("moving", [False, True])
def test_either_edge_of_a_kink_is_degenerate(slopes, moving):
    m, (low, high) = with_param(7 if moving else 20), slopes
    kink = abs(m.q[1] - (m.p if moving else 7))
    cost = {1: (low + high) / 2 * m.q[1] + (high - low) / 2 * kink, 2: 5 * m.q[2]}
    games.declare(m, cost=cost, price=lambda m, Q: (20 if moving else m.p) - Q)
    place(m.q, [7, 4])
    with pytest.warns(UserWarning, match="degenerate"):
        sensitivity(m, m.p)


def test_a_capacity_of_zero_has_the_value_of_its_first_unit():
    m = games.declare(with_param(0))
    m.q[1].setub(m.p)
    with pytest.warns(UserWarning, match="one direction only"):
        found = derive(m)
    assert found.sales == approx({1: 1, 2: -0.5})
    assert found.profit[1] == approx(12.5 - 2)


def test_tied_plants_matter_only_to_a_param_that_breaks_the_tie():
    m = with_param(2)
    m.other = pyo.Var(bounds=(0, None))
    games.declare(
        m,
        sales={1: m.q[1] + m.other, 2: m.q[2]},
        cost={1: 2 * m.q[1] + m.p * m.other, 2: m.c[2] * m.q[2]},
    )
    place(m.q, [3, 4])
    m.other.value = 4
    assert sensitivity(m, m.c[2]).sales == approx({1: 1 / 3, 2: -2 / 3})
    with pytest.warns(UserWarning, match="no derivative"):
        assert math.isnan(sensitivity(m, m.p).price)


def test_tied_price_takers_have_no_unique_sales():
    m = with_param(20)
    m.c[2] = 2
    games.declare(m, price=lambda m, Q: m.p - Q, conduct=0)
    place(m.q, [9, 9])
    with pytest.warns(UserWarning, match="not unique"):
        assert sensitivity(m, m.p).price == approx(0, abs=1e-9)


def test_refusals_name_the_remedy():
    m = games.subsidised_duopoly()
    m.frozen = pyo.Param(initialize=1)
    m.table = pyo.Param([1], initialize=1)
    other = games.subsidised_duopoly()
    place(m.q, [6, 4])
    for param, words in [
        (m.s, "no stationary point.*Solve the model"),
        (m.frozen, "frozen is immutable.*mutable=True"),
        (m.table, "table is immutable.*mutable=True"),
        (m.table[1], "mutable=True"),
        (m.q, "q is a IndexedVar"),
        (other.s, "not part of this model"),
    ]:
        with pytest.raises(CournotError, match=words):
            sensitivity(m, param)


def test_a_param_inside_floor_is_refused():
    m = with_param(2.5)
    with pytest.raises(CournotError, match=r"differentiated by p.*floor"):
        derive(first_cost(m, pyo.floor(m.p) * m.q[1]))


def fee(q, size):
    return pyo.Expr_if(q > 0, size, 0)


@pytest.mark.parametrize(
    ("value", "cost", "profit"),
    [
        (5, lambda q, p: pyo.Expr_if(q > 0, p + 2 * q, 0), -1),
        (0, lambda q, p: pyo.Expr_if(q > 0, p + 2 * q, 0), -1),
        (2, lambda q, p: 2 * q + fee(q, p**2), -4),
        (1, lambda q, p: 2 * q + pyo.Expr_if(q > 3, p, 0), -1),
        (1, lambda q, p: 2 * q + pyo.Expr_if(q > 9, p, 0), 0),
        (9, lambda q, p: 2 * q + pyo.Expr_if(q > p, 1, 0), 0),
    ],
)
def test_a_fixed_cost_moves_only_the_profit_of_its_payer(value, cost, profit):
    m = with_param(value)
    found = derive(first_cost(m, cost(m.q[1], m.p)))
    assert (found.price, *found.sales.values()) == approx((0, 0, 0), abs=1e-12)
    assert found.profit == approx({1: profit, 2: 0}, abs=1e-12)


@pytest.mark.parametrize("cap", [False, True])
@pytest.mark.parametrize(
    ("value", "cost"),
    [
        (0.5, lambda q, p: 90 * q**p),
        (0.05, lambda q, p: 900 * q**p),
        (2, lambda q, p: 90 * (q / p) ** (1 / p)),
        (2, lambda q, p: fee(p * q, 500)),
        (2, lambda q, p: fee(q, 500 + p * q * pyo.log(q))),
    ],
)
def test_the_cost_of_an_idle_firm_moves_nothing(value, cost, cap):
    m = with_param(value)
    m.q.setub(20)
    first_cost(m, cost(m.q[1], m.p))
    if cap:
        m.cap = pyo.Constraint(expr=m.game.total <= 6)
    found = derive(m)
    assert (found.price, *found.sales.values(), *found.profit.values()) == (0,) * 5


def test_an_idle_firm_follows_a_minimum_that_rises_from_zero():
    m = with_param(0)
    m.least = pyo.Constraint(expr=m.q[1] >= m.p)
    with pytest.warns(UserWarning, match="one direction only"):
        derive(first_cost(m, 15 * m.q[1]))


def test_a_param_at_its_own_kink_has_the_figures_of_a_rise():
    m = with_param(0)
    first_cost(m, (2 + abs(m.p)) * m.q[1])
    with pytest.warns(UserWarning, match="kink of its own"):
        assert derive(m).price == approx(1 / 3)
    m.p = -1
    assert derive(m).price == approx(-1 / 3)


@pytest.mark.parametrize("where", ["cost", "price", "root", "limit"])
def test_a_param_at_its_own_jump_or_pole_has_no_derivative(where):
    m = with_param(3)
    step = pyo.Expr_if(m.p >= 3, 1, 0)
    if where == "price":
        games.declare(m, price=lambda m, Q: 20 + step - Q)
    elif where == "limit":
        games.declare(m).q[1].setub(5 + pyo.sqrt(m.p - 3))
    else:
        first_cost(m, (2 + (step if where == "cost" else pyo.sqrt(m.p - 3))) * m.q[1])
    with pytest.warns(UserWarning, match="no derivative"):
        assert math.isnan(derive(m).price)


def test_a_jump_in_a_param_that_changes_nothing_is_harmless():
    m = with_param(3)
    assert derive(first_cost(m, pyo.Expr_if(m.p >= 3, 20, 30) * m.q[1])).price == 0
