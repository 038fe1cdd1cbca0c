"""A game keeps its equilibria and verdicts however it is written.

`python -m benchmarks.respellings --show SEED` prints one game in both spellings.
"""

import random

import pytest

from testbed import respellings
from testbed.trial import quiet

TURNS = len(respellings.TURNS)


def test_respelt_games_keep_their_equilibria_and_verdicts():
    # A step of one more than a game's turns takes each way to several different games.
    trials = {k: respellings.play(k, time_limit=10) for k in range(0, 54 * (TURNS + 1), TURNS + 1)}
    assert {seed: trial.faults for seed, trial in trials.items() if trial.faults} == {}
    with_potential = {seed: trial for seed, trial in trials.items() if trial.shares}
    assert {trial.group for trial in with_potential.values()} == set(respellings.TURNS)
    unproved = {seed: trial.ending for seed, trial in with_potential.items() if not trial.settled}
    assert len(unproved) <= 0.01 * len(with_potential), unproved


@pytest.mark.parametrize("seed", range(2 * TURNS))
def test_a_respelling_is_the_same_game(seed):
    _, ways, game = respellings.draw(seed)
    pair = respellings.Comparison(game, ways, {}, seed, None, quiet)
    levels = pair.feasible_levels(random.Random(seed), None)
    point, plain_point = pair.other.carry(levels), pair.plain.carry(levels)
    assert pair.referee.violations(point, respellings.CARRYING, dust=False) == {}
    for firm in range(game.firms):
        profit = pair.plain_referee.accounts(firm, plain_point).profit
        assert pair.referee.accounts(firm, point).profit == pytest.approx(profit, abs=1e-12)


@pytest.mark.parametrize(
    "seed, ways", [(3239, {"fixed", "chain into a shared constraint"}), (3470, {"GDP, big M"})]
)
def test_a_shared_constraint_leaves_a_plain_owner_in_no_doubt(seed, ways):
    """One chain starts at a fixed variable; the other game limits a sum of GDP's indicators."""
    assert ways <= set(respellings.draw(seed)[1])
    trial = respellings.play(seed, time_limit=10)
    assert (trial.ending, trial.faults) == ("optimal, global", [])
