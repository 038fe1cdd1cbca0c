"""Five families of one-market games with nonconvex costs, and their regrets by brute force."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock
from testbed.search import maximise_each

INTERCEPT = 10.0
CAPACITY = 10.0

# Each cost takes NumPy or Pyomo as `lib`, so the model and the check use the same formula.
COSTS = {
    "log": lambda lib, x, r: 2 + 1.5 * lib.log(1 + r * x),
    "exp": lambda lib, x, r: 4 - 2 * lib.exp(-r * x),
    "power": lambda lib, x, k, e: k * x**e,
    "cubic": lambda lib, x, a, b, c: a * x - b * x**2 + c * x**3,
    "ripple": lambda lib, x, a, e, w: a * x + 0.1 * x**2 + e * lib.sin(w * x),
}
RANGES = {
    "log": [(1, 2)],
    "exp": [(0.1, 0.2)],
    "power": [(6, 12), (0.4, 0.8)],
    "cubic": [(6, 12), (1, 1.6), (0.08, 0.12)],
    "ripple": [(2, 4), (0.5, 1.5), (1.5, 3)],
}
FAMILIES = tuple(COSTS)


@dataclass(frozen=True)
class Family:
    """One game: price `INTERCEPT - slope Q`, and a row of cost parameters for each firm."""

    name: str
    slope: float
    parameters: np.ndarray

    def reordered(self, order):
        return replace(self, parameters=self.parameters[order])

    def build(self, quantity=1, money=1):
        """The model, with firms 0 to n - 1 selling `m.q`, and every figure times its unit."""
        cost, rows = COSTS[self.name], self.parameters.tolist()
        unit_price = money / quantity
        m = pyo.ConcreteModel(self.name)
        m.firms = pyo.RangeSet(0, len(rows) - 1)
        m.q = pyo.Var(m.firms, bounds=(0, CAPACITY * quantity))
        m.game = CournotBlock(
            firms=m.firms,
            sales=m.q,
            price=lambda m, Q: unit_price * INTERCEPT - unit_price * self.slope / quantity * Q,
            cost=lambda m, f: money * cost(pyo, m.q[f] / quantity, *rows[f]),
        )
        return m

    def costs(self, x):
        return COSTS[self.name](np, np.asarray(x, float), *self.parameters.T)

    def price(self, x):
        return INTERCEPT - self.slope * np.sum(x)

    def potential(self, x):
        x = np.asarray(x, float)
        quadratic = self.slope / 2 * (x.sum() ** 2 + x @ x)
        return float(quadratic - INTERCEPT * x.sum() + self.costs(x).sum())

    def gains(self, x, radius=np.inf):
        """For each firm, the largest gain that a search finds within `radius` of its output."""
        x = np.asarray(x, float)
        blocks = np.array_split(np.arange(len(x)), -(-len(x) // 500))
        best = np.concatenate([self._best_profits(x, firms, radius) for firms in blocks])
        return np.maximum(best - (self.price(x) * x - self.costs(x)), 0)

    def thresholds(self, x, regret_tol=1e-7):
        """The regret that each firm may have at an equilibrium where some firm sells."""
        x = np.asarray(x, float)
        revenue = np.abs(self.price(x) * x)
        return regret_tol * np.maximum(revenue, revenue[x > 0].mean())

    def _best_profits(self, x, firms, radius):
        residual = (self.price(x) + self.slope * x[firms])[:, None]
        columns = self.parameters[firms].T[:, :, None]
        return maximise_each(
            lambda y: (residual - self.slope * y) * y - COSTS[self.name](np, y, *columns),
            np.maximum(x[firms] - radius, 0),
            np.minimum(x[firms] + radius, CAPACITY),
        )[1]


def family(name, n, seed=0):
    """The game of `n` firms that `seed` draws from the family `name`."""
    rng = np.random.default_rng(seed)
    parameters = np.column_stack([rng.uniform(low, high, n) for low, high in RANGES[name]])
    slope = {"power": 2 / n, "cubic": 2 / n, "ripple": 1 / n}.get(name, 0.1)
    return Family(name, slope, parameters)
