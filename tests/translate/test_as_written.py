"""Data and conditions have the values that Pyomo gives them, to the last bit."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, SumExpression
from pyomo.core.expr.relational_expr import NotEqualExpression

from pyomo_cournot import CournotBlock, CournotError, piecewise_linear
from pyomo_cournot.algebra import literal
from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.translate.compile_game import compile_game
from tests.support.small_games import duopoly, market
from tests.support.solving import solve

pytestmark = pytest.mark.usefixtures("quiet_numpy")
DECIMALS = [0.1, 0.2, 0.3, 0.7, 1.1, 2.5, 3, 5, 7]


@pytest.fixture
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def neumaier(summands):
    """Python's `sum` of floats from version 3.12."""
    total, lost = summands[0], 0.0
    for x in summands[1:]:
        new = total + x
        lost += (total - new) + x if abs(total) >= abs(x) else (x - new) + total
        total = new
    return total + lost if math.isfinite(lost) else total


@pytest.fixture(params=["this Python's sum", "a compensated sum"])
def any_sum(request, monkeypatch):
    if request.param == "a compensated sum":
        monkeypatch.setattr(literal, "COMPENSATED", True)
        monkeypatch.setattr(literal, "python_sum", neumaier)
        monkeypatch.setattr(SumExpression, "_apply_operation", lambda _, args: neumaier(args))


def monopolies(costs, size=1, bounds=(0, 10), within=pyo.Reals):
    """A firm for each cost rule, which gets its `size` variables."""
    m, firms = pyo.ConcreteModel(), range(len(costs))
    m.x = pyo.Var(firms, range(size), bounds=bounds, within=within, initialize=1)
    m.game = CournotBlock(
        firms=firms,
        sales=lambda m, f: sum(m.x[f, :]),
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: costs[f](*m.x[f, :]),
    )
    return m


def fee(condition):
    return pyo.Expr_if(IF=condition, THEN=1, ELSE=0)


def draw(rng, variables, depth):
    """An expression in decimal numbers that is defined wherever the variables are positive."""

    def number():
        return float(rng.choice(DECIMALS))

    if depth == 0:
        summands = [rng.choice([-1, 1]) * number() * variables[k] for k in rng.permutation(3)]
        summands = summands[: rng.integers(1, 4)] + [number()] * rng.integers(3)
        return sum(summands[k] for k in rng.permutation(len(summands)))
    u, v, c = draw(rng, variables, depth - 1), draw(rng, variables, 0), number()
    forms = [
        lambda: (u - c) / 7,
        lambda: c * (u + 0.1) - v,
        lambda: SumExpression([u, c, v, -0.3]),
        lambda: u * v,
        lambda: u / (abs(v) + c),
        lambda: u**2,
        lambda: u**3,
        lambda: (abs(u) + c) ** -0.3,
        lambda: (c + variables[0]) ** pyo.sin(u),
        lambda: pyo.sqrt(abs(u)),
        lambda: pyo.log10(c + abs(u)),
        lambda: pyo.log(c + abs(u)) + pyo.exp(pyo.cos(v)),
        lambda: pyo.tanh(u / 9) * pyo.atan(v) + pyo.asinh(u),
        lambda: MaxExpression((u, v)),
        lambda: MinExpression((u, c, v)),
        lambda: pyo.Expr_if(IF=v >= c, THEN=u / 3, ELSE=0.1 * (v + c)),
    ]
    return forms[rng.integers(len(forms))]()


RELATIONS = [
    lambda u, t: u > t,
    lambda u, t: u >= t,
    lambda u, t: u < t,
    lambda u, t: u <= t,
    lambda u, t: u == t,
    lambda u, t: NotEqualExpression((u, t)),
    lambda u, t: pyo.inequality(t, u, t + 1, strict=True),
    lambda u, t: pyo.inequality(t - 1, u, t),
    lambda u, t: u - t,
]


@pytest.mark.usefixtures("any_sum")
@pytest.mark.parametrize("fixed", [[], [1], [0, 1, 2]])
def test_conditions_at_and_next_to_their_thresholds(fixed):
    rng = np.random.default_rng(len(fixed))

    def cost(*x):
        for variable in x:
            variable.value = float(rng.choice(DECIMALS))
        u = draw(rng, x, rng.integers(3))
        return fee(RELATIONS[rng.integers(len(RELATIONS))](u, pyo.value(u)))

    m = monopolies([cost] * 120, size=3)
    for k in fixed:
        m.x[:, k].fix()
    reading = compile_game(m)
    game, on = reading.game, reading.point()
    for step in (0, 1, -1, 3):
        x = on + step * np.spacing(on) * rng.integers(2, size=len(on))
        for variable, value in zip(reading.variables, x.tolist(), strict=True):
            variable.value = value
        z = game.expand(x)
        assert game.cost.value(z).tolist() == [pyo.value(c) for c in m.game.cost.values()]
        for terms in game.cost.terms:  # a box that is one point is decided, and decided alike
            box = [(at, at) for at in z[terms.index]]
            ((low, high),) = terms.shape.value.enclose(box, terms.params)
            assert (low == terms.values(z)).all()
            assert (high == low).all()


SIDES = [
    lambda x, y: x / y,
    lambda x, y: x * y,
    lambda x, y: 3 / (x - y) + x,
    lambda x, y: SumExpression([x**2, -(y**3), 0.1]),
    lambda x, y: x**-1,
    lambda x, y: x**-2,
    lambda x, y: abs(x) ** 2.5,
    lambda x, y: abs(x) ** y,
    lambda x, y: 0.3**y,
    lambda x, y: pyo.sqrt(abs(x)) * pyo.exp(y),
    lambda x, y: pyo.log10(abs(x)),
    lambda x, y: pyo.tan(x) * pyo.sin(y),
]


@pytest.mark.usefixtures("any_sum")
@pytest.mark.parametrize("side", range(len(SIDES)))
def test_intervals_enclose_what_python_computes(side):
    m = monopolies([lambda x, y: fee(SIDES[side](x, y) >= 0)], size=2, bounds=(1, 1))
    m.x[0, 1].bounds = (2, 2)
    game = compile_game(m).game
    (terms,) = game.cost.terms
    condition = terms.shape.switches[-1].condition
    marks = [-1e200, -3, -1, -1e-200, 0, 5e-324, 1e-160, 0.5, 1, 1 + 2e-16, 2, 700, 1e200]
    ends = np.array(list(itertools.combinations_with_replacement([-np.inf, *marks, np.inf], 2))).T
    index, params = terms.index[condition.coordinates, 0], terms.params[condition.parameters]
    which = np.indices([ends.shape[1]] * len(index)).reshape(len(index), -1)
    ((low, high),) = condition.shape.value.enclose([tuple(ends[:, k]) for k in which], params)
    for point in itertools.product(map(float, marks), repeat=2):
        try:
            value = pyo.value(SIDES[side](*point))
        except (ArithmeticError, ValueError):
            continue
        at = game.expand(np.array(point))[index, None]
        inside = ((ends[0, which] <= at) & (at <= ends[1, which])).all(0)
        assert not np.isfinite(value) or ((low <= value) & (value <= high))[inside].all(), point


@pytest.mark.parametrize(
    ("condition", "count", "top"),
    [
        (lambda q: (q - 5) / 5 > 0.2, 1, np.inf),
        (lambda q: 0.1 * q + 1000 >= 1000.3, 1, np.inf),
        (lambda q: 7 - 0.3 * q < 0.1, 1, np.inf),
        (lambda q: q + 5 > 5, 1, np.inf),
        (lambda q: q**2 > 25, 1, 20),
        (lambda q: q**2 > 0, 1, 20),
        (lambda q: pyo.log(1 + q) >= 1, 1, 20),
        (lambda q: (q - 5.3) ** 2 > 0, 2, 20),
        (lambda q: (q - 3) * (q - 5) * (q - 6) > 0, 3, 1e9),
    ],
)
def test_a_root_is_the_float_at_which_pyomos_test_changes(condition, count, top):
    (terms,) = compile_game(monopolies([lambda q: fee(condition(q))])).game.cost.terms
    _, at, listed = roots(terms, terms.shape.switches[0], np.zeros(1), np.full(1, top))
    assert (len(at), listed.all()) == (count, True)
    for q in at.tolist():
        assert len({condition(math.nextafter(q, to)) for to in (-np.inf, q, np.inf)}) == 2


def test_an_integer_output_on_a_growth_threshold():
    m = monopolies([lambda q: 2 * q + 30 * fee((q - 5) / 5 > 0.2)], within=pyo.Integers)
    eq = solve(m)
    assert (eq.kind, eq.sales[0], eq.profit[0]) == ("global", 6, 72)


@pytest.mark.parametrize("sells", [lambda q: 0.1 * q > 0, lambda q: q / 20 > 0, lambda q: q**2 > 0])
def test_a_firm_that_avoids_a_fee_sells_exactly_nothing(sells):
    eq = solve(monopolies([lambda q: 2 * q + 90 * fee(sells(q))]))
    assert (eq.kind, eq.sales[0]) == ("global", 0)


def test_a_flat_sum_in_a_condition_is_the_link_of_the_sales():
    game = compile_game(monopolies([lambda *x: fee(sum(reversed(x)) > 3)], size=300)).game
    assert game.cost.terms[0].index.tolist() == [game.pairs.index.tolist()]


def test_a_long_nested_sum_in_a_condition_is_read():
    m = monopolies([lambda *x: fee(sum(0.5 * (2 - v) for v in x) > 149)], size=300)
    game = compile_game(m).game
    assert [game.cost.value(game.expand(np.full(300, x)))[0] for x in (1, 1.01)] == [1, 0]


@pytest.mark.parametrize(
    "surcharge",
    [
        lambda a, b: pyo.Expr_if(IF=a / b <= 0.35, THEN=0, ELSE=3),
        lambda a, b: 3 * (pyo.ceil(a / b * 100) - 35),
        lambda a, b: 3 * (pyo.floor(pyo.log10(b * 10)) - 3),
        lambda a, b: pyo.Expr_if(IF=a > 35, THEN=b / (a - 35), ELSE=0),
    ],
)
def test_a_ratio_of_params_is_pyomos_ratio(surcharge):
    m = duopoly()
    m.a, m.b = pyo.Param(initialize=35, mutable=True), pyo.Param(initialize=100, mutable=True)
    m.game.cost[1] = (2 + surcharge(m.a, m.b)) * m.q[1]
    assert solve(m).sales == pytest.approx({1: 7, 2: 4})


def test_an_undefined_branch_that_only_some_firms_avoid():
    m = duopoly()
    m.size = pyo.Param([1, 2], initialize={1: 0, 2: 2}, mutable=True)
    for f, size in m.size.items():
        m.game.cost[f] = pyo.Expr_if(IF=size > 0, THEN=10 / size * m.q[f], ELSE=2 * m.q[f])
    assert solve(m).sales == pytest.approx({1: 7, 2: 4})


def test_a_division_of_data_by_zero_in_a_condition_is_refused():
    m = duopoly()
    m.a = pyo.Param(initialize=0, mutable=True)
    m.game.cost[1] = (2 + fee(1 / m.a > 3)) * m.q[1]
    with pytest.raises(CournotError, match="1/a"):
        solve(m)


@pytest.mark.parametrize(
    "capacity",
    [
        lambda a, b: pyo.sqrt(144 + 0 * a + 0 * b),
        lambda a, b: pyo.sqrt(144 + 0 * a),
        lambda a, b: pyo.sqrt(144 + a - a),
        lambda a, b: 12 * pyo.exp(0 * pyo.log(1 + a + b)),
        lambda a, b: (3 + 0 * a) * (4 + 0 * b),
        lambda a, b: MaxExpression((12 + a + b, a + b)) - a - b,
        lambda a, b: 12 * fee(0 * a + 0 * b >= 0),
    ],
)
def test_a_term_with_zero_coefficients_keeps_its_value(capacity):
    m = market([lambda q: piecewise_linear(q, [(0, 0), (6, 72), (12, 72)]), lambda q: 14 * q])
    m.i = pyo.Var([1, 2], bounds=(0, 5))
    m.game.cost[1] = m.game.cost[1].expr + m.i[1] + m.i[2]
    m.cap = pyo.Constraint(expr=m.q[1] <= capacity(m.i[1], m.i[2]))
    assert not compile_game(m).game.rows.terms
    assert solve(m).sales == pytest.approx({1: 10, 2: 0})


def test_zero_coefficients_of_only_some_firms():
    pairs = [(0, 0), (1, 0), (2, 3), (0, 0)]
    m = monopolies([lambda x, y, a=a, b=b: pyo.sqrt(4 + a * x + b * y) for a, b in pairs], size=2)
    game = compile_game(m).game
    assert sorted(row for terms in game.cost.terms for row in terms.row) == [1, 2]
    assert game.cost.value(game.expand(np.ones(8))) == pytest.approx([2, 5**0.5, 3, 2])


def test_the_size_of_what_cancels_in_a_constant():
    m = duopoly()
    m.stock, m.loss = pyo.Var(initialize=1e6), pyo.Param(initialize=2, mutable=True)
    m.stock.fix()
    m.balance = pyo.Constraint(expr=m.q[1] + m.loss * (m.stock - 5e5) - m.stock <= 3)
    rows = compile_game(m).game.rows
    assert (rows.constant[0], rows.folded()[0]) == (0, 4e6)
