"""Generators with rectified-sine costs as a market, and a search for better dispatches."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock
from testbed.search import maximise_each
from testbed.variables import levels

DEMAND = {13: (27, 0.01), 40: (42, 1 / 375)}
STEP = 0.5  # MW between the outputs that the dynamic programme tries


def unit_cost(lib, unit, p):
    ripple = unit["e"] * lib.sin(unit["f"] * (unit["p_min"] - p))
    return unit["a"] + unit["b"] * p + unit["c"] * p**2 + abs(ripple)


@dataclass(frozen=True)
class ValveMarket:
    """Price `intercept - slope Q`. Unit k belongs to firm k mod `owners`."""

    units: list
    owners: int
    intercept: float
    slope: float

    def build(self):
        units = self.units
        m = pyo.ConcreteModel("valve points")
        m.p = pyo.Var(range(len(units)), bounds=lambda m, k: (units[k]["p_min"], units[k]["p_max"]))
        m.game = CournotBlock(
            firms=range(self.owners),
            sales=lambda m, f: sum(m.p[k] for k in self.fleet(f)),
            price=lambda m, Q: self.intercept - self.slope * Q,
            cost=lambda m, f: sum(unit_cost(pyo, units[k], m.p[k]) for k in self.fleet(f)),
        )
        return m

    def fleet(self, firm):
        return range(firm, len(self.units), self.owners)

    def gains(self, m):
        """For each firm, the largest gain found over all its units, from the model's values."""
        p = np.array(levels(m.p))
        found = []
        for firm in range(self.owners):
            own, units = p[self.fleet(firm)], [self.units[k] for k in self.fleet(firm)]
            residual = self.intercept - self.slope * (p.sum() - own.sum())
            starts = (own, self._dispatch(units, residual, own.sum()))
            best = max(
                self._profit(units, residual, self._polish(units, residual, s)) for s in starts
            )
            found.append(max(best - self._profit(units, residual, own), 0))
        return np.array(found)

    def _profit(self, units, residual, outputs):
        total = sum(outputs)
        cost = sum(unit_cost(np, u, p) for u, p in zip(units, outputs, strict=True))
        return (residual - self.slope * total) * total - cost

    def _dispatch(self, units, residual, current_total):
        """The best dispatch on a grid, by dynamic programming over the firm's total output."""
        marginal_revenue = residual - 2 * self.slope * current_total
        cheapest, stages = np.zeros(1), []
        for unit in units:
            grid = np.arange(unit["p_min"], unit["p_max"] + STEP / 2, STEP)
            # Best outputs are mostly valve points, so each replaces its nearest grid point.
            outputs = np.minimum(grid, unit["p_max"])
            valves = np.arange(unit["p_min"], unit["p_max"], np.pi / unit["f"])
            outputs[np.abs(grid - valves[:, None]).argmin(axis=1)] = valves
            costs = unit_cost(np, unit, outputs) - marginal_revenue * (outputs - grid)
            table = np.full((len(grid), len(cheapest) + len(grid) - 1), np.inf)
            for i, cost in enumerate(costs):
                table[i, i : i + len(cheapest)] = cheapest + cost
            cheapest = table.min(axis=0)
            stages.append((outputs, table.argmin(axis=0)))
        totals = sum(u["p_min"] for u in units) + STEP * np.arange(len(cheapest))
        state = ((residual - self.slope * totals) * totals - cheapest).argmax()
        dispatch = []
        for outputs, choice in reversed(stages):
            dispatch.append(outputs[choice[state]])
            state -= choice[state]
        return dispatch[::-1]

    def _polish(self, units, residual, outputs):
        outputs = list(outputs)
        for k, unit in enumerate(units):

            def profit(p, k=k):
                return self._profit(units, residual, [*outputs[:k], p, *outputs[k + 1 :]])

            outputs[k] = maximise_each(profit, unit["p_min"], unit["p_max"])[0][0]
        return outputs


def load(folder, size, owners=None):
    """The market of 13 or 40 units. Without `owners`, each unit is a firm."""
    data = json.loads((Path(folder) / "valve_point.json").read_text(encoding="utf-8"))
    return ValveMarket(data["systems"][str(size)]["generators"], owners or size, *DEMAND[size])
