"""The river basin pollution game of A. Haurie and J. B. Krawczyk (1997).

Three firms share the limits of two monitoring stations. The first binds, with a published
multiplier of 0.574. The numbers follow the transcriptions in the R package GNE and in
github.com/andrespty/GNEProblems (problem A13).
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

LINEAR = {1: 0.10, 2: 0.12, 3: 0.15}
QUADRATIC = {1: 0.01, 2: 0.05, 3: 0.01}
POLLUTION = {1: {1: 3.25, 2: 1.25, 3: 4.125}, 2: {1: 2.2915, 2: 1.5625, 3: 2.8125}}

PUBLISHED = (21.144802, 16.027853, 2.725971)


def build(limit: float = 100) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Haurie and Krawczyk")
    m.firms = pyo.Set(initialize=list(LINEAR))
    m.stations = pyo.Set(initialize=list(POLLUTION))
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.pollution = pyo.Constraint(
        m.stations, rule=lambda m, s: sum(POLLUTION[s][f] * m.q[f] for f in m.firms) <= limit
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: 3 - 0.01 * Q,
        cost=lambda m, f: LINEAR[f] * m.q[f] + QUADRATIC[f] * m.q[f] ** 2,
    )
    return m


model = build()
