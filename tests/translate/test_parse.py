"""Many costs read in step give what Pyomo itself evaluates, whatever their mix of structures."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock
from tests.support import expressions

FORMS = [
    lambda x, y, a, p: a * x**2 - x**3 / 7 + p * y,
    lambda x, y, a, p: x * y + a,
    lambda x, y, a, p: x * x + a,
    lambda x, y, a, p: -(a * pyo.log(3 + x + p * y)),
    lambda x, y, a, p: a * pyo.exp(x) * pyo.sin(y),
    lambda x, y, a, p: a * pyo.exp(x) * pyo.cos(x),
    lambda x, y, a, p: (2 + x) ** a + (2 + y) ** p,
    lambda x, y, a, p: pyo.Expr_if(IF=x > 0, THEN=a, ELSE=y),
    lambda x, y, a, p: pyo.Expr_if(IF=x >= 0, THEN=a, ELSE=y),
    lambda x, y, a, p: 3,
]


@pytest.mark.parametrize("forms", [1, 3, len(FORMS)])
def test_each_firms_cost_has_pyomos_value(forms):
    rng, firms = np.random.default_rng(forms), range(600)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        firms, [0, 1], bounds=(-1, 1), initialize=lambda m, f, k: rng.choice([0, 0.3, -0.6])
    )
    m.p = pyo.Param(firms, mutable=True, initialize=lambda m, f: rng.uniform(0.5, 1))
    m.inner = pyo.Expression(firms, rule=lambda m, f: m.x[f, 1] / 2)
    for f in firms[::7]:
        m.x[f, 0].fix()

    def cost(m, f):
        y = m.inner[f] if f % 2 else m.x[f, 1]
        return FORMS[rng.integers(forms)](m.x[f, 0], y, float(rng.choice([1.5, 2, 2.7])), m.p[f])

    m.game = CournotBlock(
        firms=firms, sales=lambda m, f: m.x[f, 0] + m.x[f, 1], price=lambda m, Q: 9 - Q, cost=cost
    )
    game, x = expressions.compiled(m)
    expected = [pyo.value(m.game.cost[f]) for f in firms]
    assert game.cost.value(game.expand(x)) == pytest.approx(expected, abs=1e-14)
