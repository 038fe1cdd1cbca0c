"""The five nonconvex families end at true equilibria, by a search that shares no code."""

import numpy as np
import pytest

from pyomo_cournot import verify
from testbed.families import FAMILIES, family
from tests.support.small_games import identical_firms
from tests.support.solving import levels, place, solve

ROUNDING = 1e-12
SIZES = [(10, 0), (10, 1), (10, 2), (100, 0), (100, 1), (1000, 0), (1000, 1), (10_000, 0)]


def regrets(eq):
    return np.array([eq.regret[f] for f in range(len(eq.regret))])


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("n", "seed"), SIZES)
def test_the_answer_is_global_and_no_search_refutes_it(name, n, seed):
    game = family(name, n, seed)
    m = game.build()
    eq = solve(m)
    x = np.array(levels(m.q))
    gains = game.gains(x)
    assert eq.kind == "global"
    assert np.all((x >= 0) & (x <= 10))
    assert np.all(gains <= game.thresholds(x))
    assert np.all(gains <= regrets(eq) + ROUNDING)
    assert eq.potential == pytest.approx(game.potential(x))
    assert eq.potential_bound <= eq.potential + ROUNDING * abs(eq.potential)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("radius", [None, 0.5])
def test_regret_bounds_the_gain_at_an_arbitrary_point(name, radius):
    game, x = family(name, 50), np.random.default_rng(1).uniform(-3, 10, 50).clip(0)
    m = game.build()
    place(m.q, x)
    eq = verify(m, radius=radius)
    gains = game.gains(x, radius or np.inf)
    assert eq.kind == "none"
    assert np.all(gains <= regrets(eq) + ROUNDING)
    assert set(eq.deviation) >= set(np.flatnonzero(gains > 1e-3))


@pytest.mark.parametrize("name", ["power", "cubic", "ripple"])
def test_a_warm_start_escapes_from_a_stationary_point(name):
    game = family(name, 30)
    m = game.build()
    place(m.q, [0] * 30)
    solve(m, target="stationary")
    assert game.gains(levels(m.q)).max() > 0.01
    solve(m, warmstart=True)
    assert np.all(game.gains(levels(m.q)) <= game.thresholds(levels(m.q)))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_potential_bound_is_below_a_whole_grid(name):
    game = family(name, 2)
    grid = np.linspace(0, 10, 41)
    least = min(game.potential([a, b]) for a in grid for b in grid)
    assert solve(game.build()).potential_bound <= least + ROUNDING * abs(least)


def test_a_third_of_a_thousand_identical_firms_produce():
    m = identical_firms(1000)
    assert solve(m).kind == "global"
    x = np.array(levels(m.q))
    producers = int((x > 5).sum())
    assert np.sort(x) == pytest.approx([0] * (1000 - producers) + [10] * producers)
    # The last producer breaks even, and one more would not.
    assert 10 - 0.02 * (producers + 1) <= 9 * 10**-0.4 <= 10 - 0.02 * producers


@pytest.mark.parametrize("name", FAMILIES)
def test_the_same_model_gives_the_same_answer(name):
    game = family(name, 20)
    assert solve(game.build()).values == solve(game.build()).values


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("quantity", "money"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units_change_neither_the_point_nor_the_verdict(name, quantity, money):
    game = family(name, 12, seed=3)
    plain, scaled = game.build(), game.build(quantity, money)
    assert solve(plain).kind == solve(scaled).kind == "global"
    assert np.array(levels(scaled.q)) / quantity == pytest.approx(levels(plain.q), abs=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("target", ["stationary", "global"])
def test_order_and_units_change_no_verdict_of_verify(name, target):
    game, order = family(name, 12, seed=4), np.random.default_rng(0).permutation(12)
    m = game.build()
    place(m.q, [0] * 12)
    solve(m, target=target)
    x, original = np.array(levels(m.q)), verify(m)
    for quantity, money in [(1, 1), (1e6, 1e-6), (1e-6, 1e6)]:
        other = game.reordered(order).build(quantity, money)
        place(other.q, x[order] * quantity)
        eq = verify(other)
        assert eq.kind == original.kind
        assert {order[f] for f in eq.deviation} == set(original.deviation)
