"""Example 2 of Tran Dinh Quoc and Le Dung Muu: firms with concave exponential costs.

From "A splitting proximal point method for Nash-Cournot equilibrium models involving nonconvex
cost functions". The paper draws its rates at random and prints no equilibrium.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock


def build(firms: int = 10, seed: int = 0) -> pyo.ConcreteModel:
    rate = np.random.default_rng(seed).uniform(0.1, 0.2, firms).tolist()
    m = pyo.ConcreteModel("Quoc and Muu, Example 2")
    m.firms = pyo.RangeSet(0, firms - 1)
    m.q = pyo.Var(m.firms, bounds=(0, 10))
    m.game = CournotBlock(
        firms=m.firms,
        sales=m.q,
        price=lambda m, Q: 10 - 0.1 * Q,
        cost=lambda m, f: 4 - 2 * pyo.exp(-rate[f] * m.q[f]),
    )
    return m


model = build()
