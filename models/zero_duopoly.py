"""The duopoly in the tutorial of ZERO, by G. Dragotto, S. Sankaranarayanan, M. Carvalho and
A. Lodi (github.com/ds4dm/ZERO).

The tutorial's second output is off in its fifth decimal.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

LINEAR = {1: 10, 2: 5}
QUADRATIC = {1: 0.1, 2: 0.2}

PUBLISHED = (28.271028, 27.803728)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("ZERO tutorial")
    m.firms = pyo.Set(initialize=list(LINEAR))
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: 100 - Q,
        cost=lambda m, f: LINEAR[f] * m.q[f] + QUADRATIC[f] * m.q[f] ** 2,
    )
    return m


model = build()
