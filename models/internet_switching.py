"""The internet switching game of A. Kesselman, S. Leonardi and V. Bonifaci (2005).

Users share a buffer of size 1. A user who sends q of the total Q earns (q / Q)(1 - Q), which is
q times the price 1 / Q - 1. The numbers follow the transcription of Facchinei and Kanzow's
problem A14 in github.com/andrespty/GNEProblems.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

PUBLISHED = (0.08999992,) * 10


def build(users: int = 10) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Kesselman, Leonardi and Bonifaci")
    m.users = pyo.RangeSet(users)
    m.q = pyo.Var(m.users, bounds=(0.01, None))
    m.game = CournotBlock(
        firms=m.users,
        sales=m.q,
        price=lambda m, Q: 1 / Q - 1,
        cost=lambda m, f: 0,
    )
    m.buffer = pyo.Constraint(expr=m.game.total <= 1)
    return m


model = build()
