"""The independent checks are themselves held against known answers. No solver runs here."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from testbed import brute_force, fleet, lot_sizing, random_games, valve_point
from testbed.families import FAMILIES, family
from testbed.search import maximise, maximise_each
from tests.support import cases
from tests.support.enumeration import all_equilibria
from tests.support.solving import place


def test_searches_find_the_deviation_of_the_square_root_game():
    def profit(q):
        return (7 - q) * q - 4 * np.sqrt(q)

    root = (1 + np.sqrt(2)) / np.sqrt(2)  # solves 7 - 2 s² - 2 / s = 0
    where, value = maximise_each(profit, 0, 20)
    assert where == pytest.approx([root**2], abs=1e-6)
    assert value == pytest.approx([profit(root**2)], abs=1e-12)
    both = maximise(lambda a, b: profit(a) + profit(b), [np.linspace(0, 20, 101)] * 2)
    assert both == pytest.approx(2 * profit(root**2), abs=1e-12)


def test_enumeration_finds_the_three_equilibria():
    found = sorted(map(tuple, all_equilibria((18, 18), (0.75, 0.75))))
    np.testing.assert_allclose(found, [(0, 4), (4 / 3, 4 / 3), (4, 0)])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_gain_is_the_gain_in_its_model(name):
    game, x = family(name, 4), np.array([0, 1.5, 6, 10])
    m = game.build(quantity=1e3, money=1e-2)

    def profit(y):
        place(m.q, 1e3 * np.array([y, *x[1:]]))
        m.game.total.value = 1e3 * (y + x[1:].sum())
        return pyo.value(m.game.profit[0]) / 1e-2

    best = max(map(profit, np.linspace(0, 10, 2001)))
    assert game.gains(x)[0] == pytest.approx(best - profit(0), abs=1e-4)


@pytest.mark.parametrize("name", cases.CASES)
def test_a_verified_point_is_feasible_in_the_model_built_for_it(cases_folder, name):
    case = cases.load(cases_folder, name)
    m = cases.build(case)
    m.x.set_values(case["verified"], skip_validation=True)
    assert len(m.limit) == len(case["constraints"])
    assert all(c.slack() > -1e-6 for c in m.limit.values())
    for pair, sold in cases.sales_by_firm(case, case["verified"]).items():
        assert pyo.value(m.game.sales[pair]) == pytest.approx(sold)


def test_the_lot_sizing_recursion_gives_the_published_regrets(data_folder):
    games = lot_sizing.load(data_folder)
    assert len(games) == 60
    for game in games.values():
        m = lot_sizing.build(game)
        lot_sizing.place_published(game, m)
        assert lot_sizing.gains(game, m).max() == pytest.approx(game["published_regret"], abs=1e-8)


def test_the_valve_point_search_matches_a_grid_on_two_units(data_folder):
    units = valve_point.load(data_folder, 13).units[2:4]
    market = valve_point.ValveMarket(units, 1, 13, 0.01)
    m = market.build()
    place(m.p, [20, 70])

    def profit(a, b):
        cost = valve_point.unit_cost(np, units[0], a) + valve_point.unit_cost(np, units[1], b)
        return (13 - 0.01 * (a + b)) * (a + b) - cost

    best = maximise(profit, [np.linspace(u["p_min"], u["p_max"], 400) for u in units], peaks=20)
    assert market.gains(m) == pytest.approx([best - profit(20, 70)], abs=1e-4)


@pytest.mark.parametrize("intercept", [25, 32, 45, 130])
def test_the_fleet_branch_and_bound_matches_enumeration(data_folder, intercept):
    units = fleet.load(data_folder, "rts_gmlc").units[2:60:13]
    # With outputs at breakpoints but for one unit, which takes any output, every optimum is met.
    choices = [[(0, 0), *unit["cost_points"]] for unit in units]
    best = -np.inf
    for k, unit in enumerate(units):
        points = np.transpose(unit["cost_points"])
        p = np.union1d(np.linspace(points[0, 0], points[0, -1], 500), [0, *points[0]])
        others = np.sum(list(product(*choices[:k], *choices[k + 1 :])), axis=1)
        total = others[:, :1] + p
        cost = others[:, 1:] + np.interp(p, *points) * (p > 0)
        best = max(best, ((intercept - 0.02 * total) * total - cost).max())
    assert fleet.best_profit(units, intercept, 0.02) == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("seed", range(0, 200, 50))
def test_a_random_game_means_the_same_in_pyomo_and_numpy(seed):
    for spec in map(random_games.draw, range(seed, seed + 50)):
        m = random_games.build(spec)
        x = np.random.default_rng(seed).uniform(1, 5, len(spec.plants)) * spec.quantity
        modules = dict.fromkeys(m.modular, 1)
        place(m.x, x)
        m.n.set_values(modules)
        place(m.game.total, [sum(spec.sales(f, t, x) for f in spec.firms) for t in m.game.total])
        for f in spec.firms:
            expected = brute_force.expected_profit(spec, f, x, x, modules)
            assert pyo.value(m.game.profit[f]) == pytest.approx(expected, abs=1e-10 * spec.money)


def claim(q1, q2, kind="global", regret=0.0, condition=pyo.TerminationCondition.optimal, **changes):
    """The faults of a claim about the duopoly whose equilibrium is (7, 4)."""
    plant = random_games.Plant(0, 0, 0, None, 2, "linear", 1, 1, 0, None, 0)
    plants = (plant, replace(plant, firm=1, unit_cost=5))
    markets = (random_games.Market("linear", 20, 1, 0),)
    spec = random_games.Spec(0, markets, plants, (1, 1), (0, 0), (), True, 1, 1)
    eq = SimpleNamespace(
        kind=kind,
        variational=True,
        values={"x[0]": q1, "x[1]": q2},
        profit={0: (18 - q1 - q2) * q1, 1: (15 - q1 - q2) * q2},
        regret={0: regret, 1: regret},
        regret_threshold={0: 6e-6, 1: 5e-6},
        deviation={},
        notes=[],
    )
    results = SimpleNamespace(
        equilibrium=eq, solver=SimpleNamespace(termination_condition=condition)
    )
    return " ".join(brute_force.faults(replace(spec, **changes), results))


def test_the_checker_accepts_the_truth_and_refutes_each_falsehood():
    feasible = pyo.TerminationCondition.feasible
    assert claim(7, 4) == ""
    assert claim(7, 5, "none", 1.0, feasible) == ""
    assert "called global" in claim(7, 4.01)
    assert "above its regret" in claim(7, 5, "none", 0.999, feasible)
    assert "the condition is optimal" in claim(7, 4, "local")
    assert "breaks a constraint" in claim(7, -1)
    assert "infeasible" in claim(7, 4, feasible=False)
