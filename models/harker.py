"""P. T. Harker's two-player game (1991), read as a market for two differentiated goods.

The cross-price slopes differ, so the game has no potential. The numbers follow the transcription
in github.com/andrespty/GNEProblems. The published point is the variational equilibrium.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

GOOD = {1: "a", 2: "b"}
SUBSTITUTE = {"a": "b", "b": "a"}
INTERCEPT = {"a": 34, "b": 24.25}
CROSS_SLOPE = {"a": 8 / 3, "b": 5 / 4}

PUBLISHED = (5, 9)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Harker")
    m.firms = pyo.Set(initialize=list(GOOD))
    m.goods = pyo.Set(initialize=list(INTERCEPT))
    m.q = pyo.Var(m.firms, bounds=(0, 10))
    m.joint = pyo.Constraint(expr=m.q[1] + m.q[2] <= 15)
    m.game = CournotBlock(
        firms=m.firms,
        markets=m.goods,
        sales=lambda m, f, t: m.q[f] if GOOD[f] == t else 0,
        price=lambda m, t, Q: INTERCEPT[t] - Q[t] - CROSS_SLOPE[t] * Q[SUBSTITUTE[t]],
        cost=lambda m, f: 0,
    )
    return m


model = build()
