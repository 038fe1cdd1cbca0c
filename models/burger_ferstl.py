"""A duopoly with capacities, from the electricity investment project of A. Burger and R. Ferstl.

The answer is that of a solver listing in their repository, github.com/r-forge/electricity.
Firm 1 is at its capacity.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

CAPACITY = {1: 40, 2: 60}

PUBLISHED = (40, 44.667)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Burger and Ferstl")
    m.firms = pyo.Set(initialize=list(CAPACITY))
    m.q = pyo.Var(m.firms, bounds=lambda m, f: (0, CAPACITY[f]))
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: 100 - 0.75 * Q,
        cost=lambda m, f: 3 * m.q[f],
    )
    return m


model = build()
