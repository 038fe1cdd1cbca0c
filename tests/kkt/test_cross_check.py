"""Every point here is worked out by hand or by NumPy, so no test leans on our own solver."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cournot import CournotBlock, CournotError, cross_check, piecewise_linear
from testbed.families import COSTS, FAMILIES, family
from testbed.search import maximise_each
from tests.support import cases
from tests.support.small_games import (
    capped_duopoly,
    concave_quadratic_game,
    declare,
    duopoly,
    market,
    square_root_game,
    two_markets,
    undeclared_duopoly,
)
from tests.support.solving import place, snapshot


def opinion(m, point, **options):
    place(m.q, point)
    return cross_check(m, **options)


def changed(m, change):
    change(m)
    return m


def constrained(m, rule):
    m.extra = pyo.Constraint(rule=rule)
    return m


def twice_capped():
    return constrained(capped_duopoly(), lambda m: 2 * m.game.total <= 16)


def entry_cost(q):
    return 5 * q + pyo.Expr_if(q > 0, 30, 0)


# name: (game, a solution of the KKT system, a point that is none)
GAMES = {
    "linear": (duopoly, (7, 4), (7.001, 4)),
    "shared cap": (capped_duopoly, (5.5, 2.5), (6, 2)),
    "infeasible": (capped_duopoly, (5.5, 2.5), (7, 4)),
    "cap that just binds": (lambda: capped_duopoly(11), (7, 4), (7.5, 3.5)),
    "redundant caps": (twice_capped, (5.5, 2.5), (5, 3)),
    "bound on total": (
        lambda: changed(duopoly(), lambda m: m.game.total.setub(8)),
        (5.5, 2.5),
        (7, 4),
    ),
    "fixed total": (
        lambda: changed(duopoly(), lambda m: m.game.total.fix(13)),
        (8, 5),
        (7, 4),
    ),
    "nonlinear constraint": (
        lambda: constrained(duopoly(), lambda m: m.q[1] ** 2 <= 25),
        (5, 5),
        (4, 5.5),
    ),
    "fixed rival": (lambda: changed(duopoly(), lambda m: m.q[2].fix(2)), (8, 2), (7, 2)),
    "price taker": (lambda: duopoly(conduct={1: 1, 2: 0}), (3, 12), (7, 4)),
    "capped price taker": (
        lambda: constrained(duopoly(conduct={1: 1, 2: 0}), lambda m: m.game.total <= 8),
        (3, 5),
        (5.5, 2.5),
    ),
    "tied price takers": (lambda: market([lambda q: 5 * q] * 2, conduct=0), (1, 14), (1, 13)),
    "isoelastic": (
        lambda: duopoly(lambda q: q, lambda q: 2 * q, price=lambda m, Q: 36 / Q),
        (8, 4),
        (8, 5),
    ),
    "steep price": (
        lambda: duopoly(lambda q: 11 * q, lambda q: 12 * q, price=lambda m, Q: 10 - Q**0.5),
        (0, 0),
        (1, 0),
    ),
    "two markets": (two_markets, (7, 5, 4, 2), (7, 5, 4, 2.1)),
    "saddle": (concave_quadratic_game, (4 / 3, 4 / 3), (1.3, 1.4)),
    "indifferent outsider": (lambda: duopoly(cost2=lambda q: 11 * q), (9, 0), (8.9, 0.2)),
    "outsider who would enter": (duopoly, (7, 4), (9, 0)),
    "outside the bounds": (lambda: duopoly(bounds=(0, 6)), (6, 4.5), (7, 4.5)),
    "nobody sells": (lambda: market([lambda q: 25 * q] * 2), (2e-9, 1e-9), (0.1, 0)),
    "interior-point noise": (square_root_game, (9, 1e-9), (9, 0.01)),
    "infinite slope": (square_root_game, (9, 0), (8, 0)),
    "infinite slope of the wrong sign": (
        lambda: duopoly(cost2=lambda q: 6 * q - 4 * pyo.sqrt(q)),
        (7, 4),
        (9, 0),
    ),
    "zero times infinity": (
        lambda: duopoly(cost2=lambda q: 12 * q + q * pyo.sqrt(q)),
        (9, 0),
        (8.5, 1),
    ),
    "infinite curvature": (lambda: duopoly(cost2=lambda q: 11 * q + q**1.5), (9, 0), (8, 0)),
    "inverse hyperbolic": (
        lambda: duopoly(cost2=lambda q: math.sqrt(17) * 5 * pyo.asinh(q)),
        (7, 4),
        (7, 4.1),
    ),
    "abs": (lambda: duopoly(lambda q: 2 * q + 2 * abs(q - 6)), (6, 4.5), (5.9, 4.55)),
    "Expr_if": (
        lambda: duopoly(lambda q: pyo.Expr_if(q <= 6, 12, 4 * q - 12)),
        (6, 4.5),
        (6.1, 4.45),
    ),
    "max": (lambda: duopoly(lambda q: MaxExpression((12, 4 * q - 12))), (6, 4.5), (5, 5)),
    "min": (lambda: duopoly(lambda q: MinExpression((10 * q, 2 * q + 24))), (7, 4), (3, 6)),
    "kink to be left downwards": (
        lambda: duopoly(lambda q: piecewise_linear(q, [(0, 0), (8, 16), (9, 26)])),
        (7, 4),
        (8, 3.5),
    ),
    "kink to be left upwards": (
        lambda: duopoly(lambda q: pyo.Expr_if(q <= 5, 5, 2 * q - 5)),
        (7, 4),
        (5, 5),
    ),
    "jump": (lambda: duopoly(cost2=entry_cost), (9, 0), (8.5, 1)),
    "jump at an equality": (
        lambda: duopoly(cost2=lambda q: pyo.Expr_if(q == 0, 0, 30 + 5 * q)),
        (9, 0),
        (8.5, 1),
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_it_agrees_at_a_solution_and_nowhere_else(name, capfd):
    build, solution, other = GAMES[name]
    assert opinion(build(), solution).agrees is True
    assert opinion(build(), other).agrees is False
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["shared cap", "saddle", "infinite slope", "abs"])
def test_another_solver_gives_the_same_opinions(name):
    pytest.importorskip("pyomo_pounce", reason="pounce is the other solver")
    build, solution, other = GAMES[name]
    check = opinion(build(), solution, nlp_solver="pounce")
    assert (check.agrees, check.solver) == (True, "pounce")
    assert opinion(build(), other, nlp_solver=pyo.SolverFactory("pounce")).agrees is False


def test_the_distance_is_the_way_to_the_solution():
    check = opinion(duopoly(), (8, 4))
    assert check.distance == pytest.approx(1 / 8, rel=1e-6)
    assert check.residual < 1e-7


@pytest.mark.parametrize("name", cases.CASES)
def test_published_games(name, cases_folder):
    case = cases.load(cases_folder, name)
    m = cases.build(case)
    m.x.set_values(case["verified"], skip_validation=True)
    assert cross_check(m).agrees is True
    m.x[max(case["verified"], key=case["verified"].get)].value *= 0.999
    assert cross_check(m).agrees is False


def settle(game):
    """Best responses in turn, each polished by bisection on a complex-step derivative."""
    x = np.zeros(len(game.parameters))
    for _ in range(200):
        before = x.copy()
        for f, row in enumerate(game.parameters):
            left = 10 - game.slope * (x.sum() - x[f])

            def profit(y, left=left, row=row):
                return (left - game.slope * y) * y - COSTS[game.name](np, y, *row)

            x[f] = maximise_each(profit, np.zeros(1), np.full(1, 10.0))[0][0]
            low, high = x[f] - 1e-4, x[f] + 1e-4
            while low > 0 and high < 10 and high - low > 1e-13:
                x[f] = (low + high) / 2
                low, high = (x[f], high) if profit(x[f] + 1e-20j).imag > 0 else (low, x[f])
        if abs(x - before).max() < 1e-9:
            return x
    raise AssertionError("the best responses did not settle")


@pytest.mark.parametrize("name", FAMILIES)
def test_nonconvex_families_in_any_units(name):
    game = family(name, 10)
    x = settle(game)
    moved = x - 0.01 * (x == x.max())
    distances = []
    for quantity, money in [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1e6, 1e-6)]:
        assert opinion(game.build(quantity, money), x * quantity).agrees is True
        check = opinion(game.build(quantity, money), moved * quantity)
        assert check.agrees is False
        distances.append(check.distance)
    assert distances == pytest.approx([distances[0]] * 5, rel=1e-4)


def two_plants(second_cost):
    m = pyo.ConcreteModel()
    m.q = pyo.Var(["old", "new", "rival"], bounds=(0, 10))
    m.game = CournotBlock(
        firms=[1, 2],
        sales={1: m.q["old"] + m.q["new"], 2: m.q["rival"]},
        price=lambda m, Q: 20 - Q,
        cost={1: second_cost * m.q["old"] + 2 * m.q["new"], 2: 5 * m.q["rival"]},
    )
    return m


@pytest.mark.parametrize("old", [0, 1, 7])
def test_tied_plants_may_share_in_any_way(old):
    assert opinion(two_plants(2), (old, 7 - old, 4)).agrees is True


def test_the_right_sales_from_the_wrong_plant_are_no_solution():
    assert opinion(two_plants(2.5), (1, 6, 4)).agrees is False


def on_off(on):
    m = undeclared_duopoly()
    m.on = pyo.Var(within=pyo.Binary)
    m.on.set_value(on, skip_validation=True)
    m.link = pyo.Constraint(expr=m.q[2] <= 1e6 * m.on)
    return declare(m, cost={1: 2 * m.q[1], 2: 6 * m.q[2] - 4 * pyo.sqrt(m.q[2]) + 30 * m.on})


def test_discrete_values_are_held_and_it_says_so():
    check = opinion(on_off(0), (9, 0))
    assert check.agrees is True
    assert "1 discrete variable" in str(check)
    assert opinion(on_off(1), (7, 4)).agrees is True
    assert opinion(on_off(1), (9, 0)).agrees is False
    assert opinion(on_off(0), (7, 4)).agrees is False
    assert opinion(on_off(0.9), (7, 4)).agrees is False


def test_it_says_what_it_held():
    assert "1 kink" in str(opinion(GAMES["abs"][0](), (6, 4.5)))
    assert "1 jump" in str(opinion(GAMES["jump"][0](), (9, 0)))
    assert "infinite slope" in str(opinion(square_root_game(), (9, 0)))
    assert opinion(duopoly(), (7, 4)).notes == ()


@pytest.mark.parametrize(
    ("point", "weights", "agrees"),
    [((7, 4), (0, 0.6, 0.4), True), ((6, 4.5), (0, 0.8, 0.2), False)],
)
def test_the_segment_of_an_sos2_cost_is_held(point, weights, agrees):
    m = undeclared_duopoly()
    m.q.setub(10)
    m.spent = pyo.Var(initialize=25 + 2 * (point[0] - 5))
    m.curve = pyo.Piecewise(
        m.spent, m.q[1], pw_pts=[0, 5, 10], f_rule=[0, 25, 35], pw_constr_type="EQ", pw_repn="SOS2"
    )
    place(m.curve.SOS2_y, weights)
    check = opinion(declare(m, cost={1: m.spent, 2: 5 * m.q[2]}), point)
    assert check.agrees is agrees
    assert "SOS" in str(check)


def test_an_undefined_price_is_no_solution():
    check = opinion(GAMES["isoelastic"][0](), (0, 0))
    assert check.agrees is False
    assert "undefined" in str(check)


def test_deep_nesting():
    def cost(q):
        for _ in range(1000):
            q = pyo.log(1 + pyo.exp(q) - 1)
        return 2 * q

    assert opinion(duopoly(cost, bounds=(0, 10)), (7.5, 4)).distance == pytest.approx(1 / 15)


def test_a_firm_with_many_coupled_plants():
    n = 400
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(n), bounds=(0, None))
    output = sum(m.q.values())
    cost = output**2 + n * sum(q**2 for q in m.q.values())
    m.game = CournotBlock(firms=[1], sales={1: output}, price=lambda m, Q: 18 - Q, cost={1: cost})
    assert opinion(m, [3 / n] * n).agrees is True
    assert opinion(m, [4 / n] * n).distance == pytest.approx(1 / 4, rel=1e-4)


class Interrupted:
    def solve(self, model, **keywords):
        raise KeyboardInterrupt


class Broken:
    def solve(self, model, **keywords):
        raise RuntimeError("no licence")


def test_the_model_is_left_as_it_was():
    m = capped_duopoly()
    place(m.q, (6, 1))
    StaleFlagManager.mark_all_as_stale()
    m.q[1].stale = False
    StaleFlagManager.mark_all_as_stale(delayed=True)  # as after any solve
    before = snapshot(m)
    cross_check(m)
    with pytest.raises(KeyboardInterrupt):
        cross_check(m, nlp_solver=Interrupted())
    assert snapshot(m) == before
    assert (m.q[1].stale, m.q[2].stale) == (False, True)


def test_a_failure_or_the_time_limit_is_no_opinion():
    broken = opinion(duopoly(), (7, 4), nlp_solver=Broken())
    late = opinion(duopoly(), (7, 4), time_limit=0)
    assert broken.agrees is late.agrees is None
    assert "not checked" in str(broken)
    assert "no licence" in str(broken)
    assert "time limit" in str(late)


@pytest.mark.parametrize("options", [{"nlp_solver": "no_such_solver"}, {"time_limit": "long"}])
def test_bad_options_are_refused(options):
    with pytest.raises(CournotError, match=next(iter(options))):
        opinion(duopoly(), (7, 4), **options)


def test_threads_and_pickling():
    points = [(7, 4), (8, 4)] * 3
    with ThreadPoolExecutor(3) as pool:
        checks = list(pool.map(lambda point: opinion(duopoly(), point), points))
    assert [check.agrees for check in checks] == [True, False] * 3
    assert pickle.loads(pickle.dumps(checks)) == checks
