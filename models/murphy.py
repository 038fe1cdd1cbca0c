"""The five-firm market of F. H. Murphy, H. D. Sherali and A. L. Soyster (1982).

Demand is isoelastic, so the price is undefined at zero sales. The joint capacity is that of
Facchinei and Kanzow's problem A16. The numbers follow the transcription in
github.com/andrespty/GNEProblems; those without a capacity are good to one decimal only.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

DEMAND_ELASTICITY = 1.1
UNIT_COST = {1: 10, 2: 8, 3: 6, 4: 4, 5: 2}
SUPPLY_ELASTICITY = {1: 1.2, 2: 1.1, 3: 1.0, 4: 0.9, 5: 0.8}

PUBLISHED = (36.912, 41.842, 43.705, 42.665, 39.182)
PUBLISHED_BY_CAPACITY = {
    75: (10.403965, 13.035817, 15.407354, 17.381556, 18.771308),
    150: (23.588799, 28.684248, 32.021533, 33.287258, 32.418182),
}


def build(capacity: float | None = None) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Murphy, Sherali and Soyster")
    m.firms = pyo.Set(initialize=list(UNIT_COST))
    m.q = pyo.Var(m.firms, within=pyo.NonNegativeReals)

    @m.Expression(m.firms)
    def cost(m: pyo.ConcreteModel, f: int) -> object:
        e = SUPPLY_ELASTICITY[f]
        return UNIT_COST[f] * m.q[f] + e / (e + 1) * 5 ** (-1 / e) * m.q[f] ** ((e + 1) / e)

    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: (5000 / Q) ** (1 / DEMAND_ELASTICITY),
        cost=m.cost,
    )
    if capacity is not None:
        m.capacity = pyo.Constraint(expr=m.game.total <= capacity)
    return m


model = build()
