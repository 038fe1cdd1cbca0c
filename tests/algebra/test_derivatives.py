"""Values and symbolic derivatives of shapes against Pyomo and against finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_cournot.translate.compile_game import compile_game
from testbed.families import family
from tests.support import expressions
from tests.support.small_games import market
from tests.support.solving import place


def gradient(game, x):
    return game.collapse(game.cost.gradient(game.expand(x)))


def hessian(game, x):
    by_coordinate = game.cost.hessian(game.expand(x))
    by_variable = game.in_variables(game.in_variables(by_coordinate).transposed())
    return by_variable.dense(game.size, game.size)


@pytest.mark.parametrize("seed", range(40))
def test_both_derivatives_match_pyomos(seed):
    m = expressions.monopoly(seed, 3, expressions.ELEMENTARY)
    game, x = expressions.compiled(m)
    variables = list(m.x.values())
    first = differentiate(m.cost.expr, wrt_list=variables, mode="reverse_symbolic")
    second = [differentiate(slope + 0 * m.x[0], wrt_list=variables) for slope in first]
    assert gradient(game, x) == pytest.approx([pyo.value(e) for e in first], rel=1e-10, abs=1e-12)
    assert hessian(game, x) == pytest.approx(np.array(second), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("seed", range(60))
def test_value_and_derivatives_match_finite_differences(seed):
    m = expressions.monopoly(seed, 2, expressions.SMOOTH if seed % 2 else expressions.KINKED)
    game, x = expressions.compiled(m)

    def cost(at):
        return expressions.on_arrays(m.cost.expr, dict(zip(map(id, m.x.values()), at, strict=True)))

    h, steps = 1e-4, np.eye(2)
    first = [(cost(x + 1e-6 * e) - cost(x - 1e-6 * e)) / 2e-6 for e in steps]
    second = [
        [
            sum(s * t * cost(x + h * (s * e + t * f)) for s in (1, -1) for t in (1, -1))
            / (4 * h * h)
            for f in steps
        ]
        for e in steps
    ]
    assert game.cost.value(game.expand(x))[0] == pytest.approx(pyo.value(m.cost), abs=1e-12)
    assert gradient(game, x) == pytest.approx(first, rel=1e-6, abs=1e-7)
    assert hessian(game, x) == pytest.approx(np.array(second), rel=1e-4, abs=1e-5)


def test_costs_that_differ_only_in_numbers_share_one_shape():
    (terms,) = compile_game(family("power", 500).build()).game.cost.terms
    assert len(terms.row) == 500


@pytest.mark.parametrize(
    ("cost", "slope"),
    [(lambda q: q * pyo.sqrt(q), 0), (pyo.sqrt, np.inf), (lambda q: q**1.5 + 3 * q, 3)],
)
def test_the_slope_at_zero_is_the_limit(cost, slope):
    m = market([cost])
    place(m.q, [0])
    with np.errstate(all="ignore"):
        assert gradient(*expressions.compiled(m)) == pytest.approx([slope], abs=1e-12)
