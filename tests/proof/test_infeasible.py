"""'Infeasible' is said of games that have no feasible point, and of no others."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot.clock import Clock
from pyomo_cournot.game.epigraph import epigraph
from pyomo_cournot.proof.infeasible import Infeasibility
from pyomo_cournot.translate.compile_game import compile_game
from tests.support.small_games import duopoly
from tests.support.solving import run

INFEASIBLE = pyo.TerminationCondition.infeasible


def game_with(constraints, bounds=(None, None), within=pyo.Reals):
    """The duopoly, in which firm 1 also has the variables y under these constraints."""
    m = duopoly()
    m.y = pyo.Var(range(3), bounds=bounds, within=within)
    m.game.cost[1] = m.game.cost[1].expr + 1e-30 * sum(y**2 for y in m.y.values())
    m.rules = pyo.ConstraintList()
    for constraint in constraints(*m.y.values()):
        m.rules.add(constraint)
    return m


def proofs(m):
    """Whether our own arithmetic proves the game infeasible, and whether SCIP does."""
    with np.errstate(all="ignore"):
        game = epigraph(compile_game(m).game).game
        found = Infeasibility(game, np.zeros(game.size), Clock())
        return found.is_plain(), found.is_proved_by_scip(Clock())


PLAIN = {
    "parallel rows": (lambda a, b, c: [a - b >= 1, a - b <= 0],),
    "a cycle": (
        lambda a, b, c: [0.3 * a >= 0.7 * b + 1, 7 * b >= 0.1 * c, 0.1 * c >= 3.1 * a, a >= 0],
    ),
    "a ray that needs mending": (
        lambda a, b, c: [
            0.3 * a + 0.7 * b >= 1,
            0.11 * a <= 0.13 * c,
            0.17 * b <= -0.19 * c,
            c >= 0,
        ],
    ),
    "in huge units": (lambda a, b, c: [1e-12 * a - b >= 1, 1e-12 * a - b <= 0], (0, 1e19)),
    "a curve": (lambda a, b, c: [a**2 + b**2 <= 1, a + b >= 3],),
    "no integer": (lambda a, b, c: [(0.2, a, 0.8)], (0, 5), pyo.Integers),
}


@pytest.mark.parametrize("name", PLAIN)
def test_our_own_arithmetic_proves_it(name):
    m = game_with(*PLAIN[name])
    assert proofs(m)[0]
    assert run(m).solver.termination_condition == INFEASIBLE


@pytest.mark.parametrize(
    "game",
    [
        (lambda a, b, c: [a + b == 1, b + c == 1, a + c == 1], (0, 1), pyo.Binary),
        (lambda a, b, c: [a**2 + b**2 + c**2 <= 1, a + b + c >= 1.74],),
    ],
)
def test_scip_proves_it(game):
    assert run(game_with(*game)).solver.termination_condition == INFEASIBLE


@pytest.mark.parametrize("target", ["global", "local", "stationary"])
def test_crossed_sides_of_a_range(target):
    m = duopoly()
    m.low = pyo.Param(initialize=5, mutable=True)
    m.range = pyo.Constraint(expr=(m.low, m.q[1], 3))
    assert run(m, target=target).solver.termination_condition == INFEASIBLE


FEASIBLE = {
    "by rounding": (lambda a, b, c: [a >= 0.1, b >= 0.2, a + b <= 0.3],),
    "by rounding, in integers": (lambda a, b, c: [0.1 * a + 0.2 * b <= 0.3], (1, 5), pyo.Integers),
    "within the tolerance": (lambda a, b, c: [a >= 1e6, b <= 1e6, a - b <= -1e-3],),
    "far away": (lambda a, b, c: [a - b >= 1, a - (1 + 1e-13) * b <= 0],),
    "through a faint coefficient": (lambda a, b, c: [a + 1e-14 * b >= 2, a <= 1, b <= c],),
    "through a faint curve": (
        lambda a, b, c: [(1e-12 * a) ** 2 + (1e-12 * b) ** 2 >= 1.9],
        (0, 1e12),
    ),
    "bounds that cross by rounding": (lambda a, b, c: [a <= b], (0.1 + 0.2, 0.3)),
}


@pytest.mark.parametrize("name", FEASIBLE)
def test_a_feasible_game_is_not_called_infeasible(name):
    m = game_with(*FEASIBLE[name])
    assert proofs(m) == (False, False)
    assert run(m, time_limit=0.5).solver.termination_condition != INFEASIBLE


@pytest.mark.parametrize(("cap", "infeasible"), [(0.3, False), (0.29, True)])
def test_a_game_with_every_variable_fixed(cap, infeasible):
    m = duopoly()
    m.cap = pyo.Constraint(expr=m.q[1] + m.q[2] <= cap)
    m.q[1].fix(0.1)
    m.q[2].fix(0.2)
    assert (run(m).solver.termination_condition == INFEASIBLE) == infeasible
