"""The symmetric linear duopoly of J. B. Krawczyk and S. Uryasev (2000).

The numbers follow the examples of the R package GNE.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

PUBLISHED = (16 / 3, 16 / 3)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Krawczyk and Uryasev")
    m.firms = pyo.RangeSet(2)
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: 4 * m.q[f],
    )
    return m


model = build()
