"""`fixed_step` and `line_search` against the paper's formulas and theorems."""

import numpy as np
import pyomo.environ as pyo
import pytest

from testbed.families import family
from tests.support.small_games import capped_duopoly
from tests.support.solving import levels, place, run, solve

START = np.linspace(0.5, 9.5, 10)


def transcription(r, x, c, steps, alpha=10, beta=0.1):
    """The iterates of Algorithm 1 on Example 1."""
    iterates = [x]
    for _ in range(steps):
        y = x - c * (beta * (x.sum() - x) - alpha + 1.5 * r / (1 + r * x))
        x = np.clip(y / (1 + 2 * beta * c), 0, 10)
        iterates.append(x)
    return np.array(iterates)


def paper_step(game):
    r = game.parameters[:, 0]
    return 1 / (1.5 * r.max() ** 2 + (len(r) - 1) * game.slope)


def iterate(game, **options):
    m = game.build()
    place(m.q, START)
    return m, run(m, target="stationary", **options).equilibrium


@pytest.mark.parametrize("subsolver", ["highs", "exact"])
@pytest.mark.parametrize("steps", [1, 2, 40])
def test_fixed_step_gives_the_iterates_of_the_formulas(subsolver, steps):
    game = family("log", 10)
    c = paper_step(game)
    expected = transcription(game.parameters[:, 0], START, c, steps)
    m, eq = iterate(
        game, method="fixed_step", subsolver=subsolver, step_size=c, max_iterations=steps
    )
    assert eq.subsolver == subsolver
    assert levels(m.q) == pytest.approx(expected[-1], abs=1e-8)
    moves = np.linalg.norm(np.diff(expected, axis=0), axis=1)
    assert [record.step for record in eq.history] == pytest.approx(moves, abs=1e-8)
    potentials = [game.potential(x) for x in expected[1:]]
    assert [record.potential for record in eq.history] == pytest.approx(potentials, abs=1e-7)


def test_the_default_step_comes_from_the_lipschitz_bound():
    game = family("log", 10)
    _, eq = iterate(game, method="fixed_step", max_iterations=3)
    assert [record.step_size for record in eq.history] == pytest.approx([paper_step(game)] * 3)


@pytest.mark.parametrize("method", ["fixed_step", "line_search"])
@pytest.mark.parametrize("name", ["log", "exp", "cubic", "ripple"])
def test_every_step_descends_and_meets_the_complexity_bound(method, name):
    game = family(name, 10)
    _, eq = iterate(game, method=method, subsolver="exact", max_iterations=200)
    assert len(eq.history) > 3
    potential = np.array([game.potential(START), *(record.potential for record in eq.history)])
    decrease = np.array([record.step**2 / (2 * record.step_size) for record in eq.history])
    rounding = 1e-12 * np.abs(potential).max()
    assert np.all(potential[1:] <= potential[:-1] - decrease + rounding)
    # The least potential seen is at least the infimum, so this is stricter than the theorem.
    bound = (potential[0] - potential.min()) / np.arange(1, len(decrease) + 1)
    assert np.all(np.minimum.accumulate(decrease) <= bound + rounding)


def test_line_search_shrinks_a_step_that_is_too_long():
    game = family("ripple", 10)
    m, eq = iterate(game, method="line_search", step_size=1e3, max_iterations=5)
    assert eq.history[0].step_size < 1e3
    assert game.potential(levels(m.q)) < game.potential(START)


@pytest.mark.parametrize("method", ["fixed_step", "line_search", "metric"])
def test_every_method_converges_under_a_shared_constraint(method):
    m = capped_duopoly()
    assert solve(m, method=method).sales == pytest.approx({1: 5.5, 2: 2.5})
    assert m.dual[m.cap] == pytest.approx(4.5)


def test_the_papers_rule_stops_at_the_first_short_step_and_proves_nothing():
    game = family("log", 10)
    _, eq = iterate(game, method="fixed_step", subsolver="exact", stop="step", tol=1e-3)
    steps = [record.step for record in eq.history]
    assert steps[-1] <= 1e-3 < min(steps[:-1])
    assert eq.kind in ("none", "stationary")


def test_a_short_step_far_from_a_solution_is_not_success():
    m = family("log", 10).build()
    place(m.q, START)
    results = run(m, target="stationary", method="fixed_step", stop="step", step_size=1e-12)
    assert results.equilibrium.kind == "none"
    assert not pyo.check_optimal_termination(results)
