"""A big M that is switched off neither moves the cap beside it nor excuses a violation."""

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from tests.support.solving import place, solve


def capped(cap, big, switch):
    """Firm 1 would sell 7, so its cap binds."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 20))
    m.game = CournotBlock(
        firms=[1, 2], sales=m.q, price=lambda m, Q: 20 - Q, cost={1: 2 * m.q[1], 2: 5 * m.q[2]}
    )
    m.on = pyo.Var(within=pyo.Binary if switch != "continuous" else pyo.UnitInterval, initialize=1)
    if switch == "fixed":
        m.on.fix()
    else:
        m.must = pyo.Constraint(expr=m.on == 1)
    m.cap = pyo.Constraint(expr=m.q[1] <= cap + big * (1 - m.on))
    return m


@pytest.mark.parametrize(
    "big, cap, switch",
    [(1e12, 0.01, "fixed"), (1e15, 5.3, "fixed"), (1e17, 5, "fixed"), (1e6, 0.1, "binary")],
)
def test_the_cap_is_kept(big, cap, switch):
    m = capped(cap, big, switch)
    assert solve(m).kind == "global"
    assert m.q[1].value == pytest.approx(cap, rel=1e-9)


@pytest.mark.parametrize("switch", ["fixed", "binary", "continuous"])
@pytest.mark.parametrize("big, output", [(1e15, 7), (1e12, 5.005), (1e7, 7), (1e7, 5.0001)])
def test_no_violation_is_excused(big, output, switch):
    m = capped(5, big, switch)
    place(m.q, [output, (15 - output) / 2])
    eq = verify(m, time_limit=5)
    assert eq.kind == "none"
    assert not any("audit" in note for note in eq.notes)
    assert any("cap" in note for note in eq.notes)
