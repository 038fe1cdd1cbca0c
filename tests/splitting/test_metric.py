"""The default method, and the choice of subsolver."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotError
from testbed.families import family
from tests.support.small_games import capped_duopoly, market
from tests.support.solving import levels, solve

MARGINAL_COST = {
    "log": lambda x, r: 1.5 * r / (1 + r * x),
    "exp": lambda x, r: 2 * r * np.exp(-r * x),
}


@pytest.mark.parametrize("name", ["log", "exp"])
@pytest.mark.parametrize("n", [10, 100, 1000, 10_000, 100_000])
def test_the_papers_examples_take_at_most_25_iterations(name, n):
    game = family(name, n)
    m = game.build()
    eq = solve(m, target="stationary")
    assert eq.iterations <= 25
    assert eq.kind == "stationary"
    x = np.array(levels(m.q))
    marginal = game.price(x) - game.slope * x - MARGINAL_COST[name](x, game.parameters[:, 0])
    assert np.abs(np.clip(x + marginal, 0, 10) - x).max() <= 1e-7


def spread_costs(n):
    """A game with costs `a q + q²`, and its closed form: each firm sells (price - a) / 2.01."""
    a = np.linspace(1, 2, n)
    m = market([lambda q, a=a: a * q + q**2 for a in a], lambda m, Q: 100 - 0.01 * Q)
    price = (100 + 0.01 * a.sum() / 2.01) / (1 + 0.01 * n / 2.01)
    return m, (price - a) / 2.01


@pytest.mark.parametrize(("n", "subsolver"), [(2, "highs"), (200, "highs"), (201, "exact")])
def test_auto_leaves_highs_only_for_large_simple_games(n, subsolver):
    m, expected = spread_costs(n)
    assert solve(m, target="stationary").subsolver == subsolver
    assert levels(m.q) == pytest.approx(expected)


def test_auto_keeps_highs_for_a_large_game_with_a_constraint():
    m, expected = spread_costs(250)
    m.slack = pyo.Constraint(expr=m.q[1] + m.q[2] <= 1000)
    assert solve(m, target="stationary").subsolver == "highs"
    assert levels(m.q) == pytest.approx(expected)


def test_highs_stays_accurate_beyond_the_reach_of_its_active_set_solver():
    m, expected = spread_costs(3000)
    assert solve(m, target="stationary", subsolver="highs").subsolver == "highs"
    assert levels(m.q) == pytest.approx(expected)


def test_the_exact_subsolver_is_refused_where_it_would_ignore_a_constraint():
    with pytest.raises(CournotError, match="exact"):
        solve(capped_duopoly(), subsolver="exact")
