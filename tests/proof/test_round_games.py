"""Games in round numbers, judged by Pyomo's own evaluation.

`python -m benchmarks.round_games --show SEED` prints one game.
"""

from dataclasses import replace

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from testbed import round_games
from testbed.calls import plain_referee
from testbed.strategies import Output, Wall


@pytest.mark.parametrize("seed", [*range(48), 5180, 5388, 5953, 7617])
def test_no_claim_about_a_round_game_is_false(seed):
    assert round_games.play(seed, time_limit=2).faults == []


@pytest.fixture
def discounted():
    """At (6, 6) both earn 36. Firm 0 earns 37 at 8, where its discount starts."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var([0, 1], bounds=(0, 8), initialize=6)
    m.game = CournotBlock(
        firms=[0, 1],
        sales=m.q,
        price=lambda m, Q: 20 - Q,
        cost={0: 2 * m.q[0] - pyo.Expr_if(IF=m.q[0] >= 8, THEN=5, ELSE=0), 1: 2 * m.q[1]},
    )
    eq = verify(m)
    return eq, plain_referee(m, [Output(m.q[f], f) for f in m.q], [Wall({0: 1}, 8)])


@pytest.mark.parametrize(
    ("lie", "q", "sentence"),
    [
        ({"kind": "global"}, 6, "gains 1 at a point called global"),
        ({"regret": {0: 0.999999, 1: 0}}, 6, "above its regret"),
        ({"profit": {0: 36, 1: 36.00001}}, 6, "firm 1 earns 36"),
        ({"notes": ("The audit withdrew the claim.",)}, 6, "withdrew"),
        ({"kind": "local"}, 5.9, "ever smaller moves"),
        ({}, 5.9, "by its deviation"),
        ({}, 8.001, "breaks"),
    ],
)
def test_the_referee_catches_a_lie(discounted, lie, q, sentence):
    eq, referee = discounted
    assert list(referee.faults(eq, {"q[0]": 6, "q[1]": 6})) == []
    assert sentence in " ".join(referee.faults(replace(eq, **lie), {"q[0]": q, "q[1]": 6}))
