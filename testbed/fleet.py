"""Fleets of on/off units from pglib-uc as hourly markets, and exact best responses."""

import json
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock, piecewise_linear

OWNERS = {"rts_gmlc": 5, "california": 20}
INTERCEPT = 90


@dataclass(frozen=True)
class Fleet:
    """In hour t the price is 90 - 60 Q / demand[t]. Unit k belongs to firm k mod `owners`."""

    units: list
    owners: int
    demand: list

    @property
    def peak_hour(self):
        return int(np.argmax(self.demand))

    def owned(self, firm):
        return range(firm, len(self.units), self.owners)

    def slope(self, hour):
        return 60 / self.demand[hour]

    def build(self, hours=range(24)):
        points = [unit["cost_points"] for unit in self.units]
        m = pyo.ConcreteModel("fleet")
        m.units = pyo.RangeSet(0, len(points) - 1)
        m.hours = pyo.Set(initialize=list(hours))
        m.p = pyo.Var(m.units, m.hours, bounds=lambda m, k, t: (0, points[k][-1][0]))
        m.on = pyo.Var(m.units, m.hours, within=pyo.Binary)
        for k, unit in enumerate(self.units):
            if unit["must_run"]:
                m.on[k, :].fix(1)
        m.at_least = pyo.Constraint(
            m.units, m.hours, rule=lambda m, k, t: m.p[k, t] >= points[k][0][0] * m.on[k, t]
        )
        m.at_most = pyo.Constraint(
            m.units, m.hours, rule=lambda m, k, t: m.p[k, t] <= points[k][-1][0] * m.on[k, t]
        )

        def running_cost(k, t):
            at_minimum = points[k][0][1]
            above_minimum = [(0, 0)] + [(p, cost - at_minimum) for p, cost in points[k]]
            return at_minimum * m.on[k, t] + piecewise_linear(m.p[k, t], above_minimum)

        m.game = CournotBlock(
            firms=range(self.owners),
            markets=m.hours,
            sales=lambda m, f, t: sum(m.p[k, t] for k in self.owned(f)),
            price=lambda m, t, Q: INTERCEPT - self.slope(t) * Q[t],
            cost=lambda m, f: sum(running_cost(k, t) for k in self.owned(f) for t in m.hours),
        )
        return m

    def gains(self, m):
        """Each firm's exact regret at the values in the model, summed over the hours."""
        gains = np.zeros(self.owners)
        for t in m.hours:
            p = np.array([m.p[k, t].value for k in m.units])
            cost = np.array(
                [
                    m.on[k, t].value * np.interp(p[k], *np.transpose(unit["cost_points"]))
                    for k, unit in enumerate(self.units)
                ]
            )
            slope = self.slope(t)
            price = INTERCEPT - slope * p.sum()
            for f in range(self.owners):
                own = self.owned(f)
                sales = p[own].sum()
                best = best_profit([self.units[k] for k in own], price + slope * sales, slope)
                gains[f] += best - (price * sales - cost[own].sum())
        return gains


def load(folder, name):
    """The fleet "rts_gmlc" (73 units) or "california" (610 units)."""
    data = json.loads((Path(folder) / f"fleet_{name}.json").read_text(encoding="utf-8"))
    return Fleet(data["units"], OWNERS[name], data["demand"])


def best_profit(units, intercept, slope):
    """The most that these units earn at the price `intercept - slope q`, by branch and bound.

    The cost of a running unit must be convex. An undecided unit is relaxed to its convex envelope.
    """
    best = -np.inf
    nodes = [{k: True for k, unit in enumerate(units) if unit["must_run"]}]
    while nodes:
        decided = nodes.pop()
        bound, torn = _merit_order(units, decided, intercept, slope)
        if bound <= best:
            continue
        if torn is None:
            best = bound
        else:
            nodes += [decided | {torn: False}, decided | {torn: True}]
    return best


def _merit_order(units, decided, intercept, slope):
    """The relaxed profit, and the undecided unit that stops part of the way to running, if any."""
    output = cost = 0.0
    steps = []
    for k, unit in enumerate(units):
        points = unit["cost_points"]
        if k not in decided:
            efficient = min(range(len(points)), key=lambda i: points[i][1] / points[i][0])
            points = [(0, 0), *points[efficient:]]
        elif not decided[k]:
            continue
        output, cost = output + points[0][0], cost + points[0][1]
        steps += [((d - c) / (q - p), p, q - p, k) for (p, c), (q, d) in pairwise(points)]
    torn = None
    for marginal_cost, start, length, k in sorted(steps):
        taken = min(max((intercept - marginal_cost) / (2 * slope) - output, 0), length)
        output, cost = output + taken, cost + taken * marginal_cost
        if taken < length:
            torn = k if start == 0 and taken > 0 else None
            break
    return (intercept - slope * output) * output - cost, torn
