"""The IEEE 30-bus electricity market of J. Contreras, M. Klusch and J. B. Krawczyk (2004).

Three firms own one, two and three plants with quadratic costs. The numbers follow the
transcription of problem A15 in github.com/andrespty/GNEProblems.
"""

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

PLANTS = {1: [1], 2: [2, 3], 3: [4, 5, 6]}
CAPACITY = {1: 80, 2: 80, 3: 50, 4: 55, 5: 30, 6: 40}
LINEAR = {1: 2, 2: 1.75, 3: 1, 4: 3.25, 5: 3, 6: 3}
QUADRATIC = {1: 0.04, 2: 0.035, 3: 0.125, 4: 0.0166, 5: 0.05, 6: 0.05}

PUBLISHED = (46.661507, 32.152939, 15.004195, 22.104858, 12.340766, 12.340766)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Contreras, Klusch and Krawczyk")
    m.firms = pyo.Set(initialize=list(PLANTS))
    m.plants = pyo.Set(initialize=list(CAPACITY))
    m.q = pyo.Var(m.plants, bounds=lambda m, p: (0, CAPACITY[p]))
    m.game = CournotBlock(
        firms=m.firms,
        sales=lambda m, f: sum(m.q[p] for p in PLANTS[f]),
        price=lambda m, Q: 378.4 - 2 * Q,
        cost=lambda m, f: sum(
            LINEAR[p] * m.q[p] + 0.5 * QUADRATIC[p] * m.q[p] ** 2 for p in PLANTS[f]
        ),
    )
    return m


model = build()
