"""A term of several coordinates that depend on each other, and its domain."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, CournotError
from tests.support.solving import solve

TERMS = {"root": pyo.sqrt, "log": lambda u: pyo.log(1 + u)}


def investing(term, top):
    m = pyo.ConcreteModel()
    m.q, m.k = pyo.Var([1], bounds=(0, top)), pyo.Var(bounds=(0, top))
    m.game = CournotBlock(
        firms=[1], sales=m.q, price=lambda m, Q: 40 - Q, cost={1: 2 * m.q[1] + m.k}
    )
    m.slack = pyo.Constraint(expr=term((m.k + 1) * (m.k - m.q[1])) <= 200)
    return m


@pytest.mark.parametrize("top", [100, None])
@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_hole_behind_a_sum_is_refused(term, top):
    with pytest.raises(CournotError, match=r"slack contains .* undefined"):
        solve(investing(term, top))


def test_a_linear_constraint_closes_the_hole():
    m = investing(TERMS["log"], 100)
    m.capacity = pyo.Constraint(expr=m.q[1] <= m.k)
    assert solve(m).profit[1] == pytest.approx(18.5**2)
