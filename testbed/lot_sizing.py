"""The lot-sizing games of Carvalho, Lodi and Pedroso, and exact best responses to check them."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock
from testbed.variables import levels, place


def load(folder):
    """The games by name."""
    return json.loads((Path(folder) / "lot_sizing.json").read_text(encoding="utf-8"))["games"]


def draw(firms, periods, seed=0):
    """A game of the same form that needs no file, and has holding costs."""
    rng = np.random.default_rng(seed)
    return {
        "firms": firms,
        "periods": periods,
        "intercept": rng.uniform(20, 30, periods).tolist(),
        "slope": rng.uniform(1, 2, periods).tolist(),
        "setup_cost": rng.uniform(10, 20, (firms, periods)).tolist(),
        "unit_cost": rng.uniform(5, 10, (firms, periods)).tolist(),
        "holding_cost": rng.uniform(0, 1, (firms, periods)).tolist(),
    }


def build(game):
    intercept, slope = game["intercept"], game["slope"]
    most = sum(a / b for a, b in zip(intercept, slope, strict=True))
    m = pyo.ConcreteModel("lot sizing")
    m.firms = pyo.RangeSet(0, game["firms"] - 1)
    m.periods = pyo.RangeSet(0, game["periods"] - 1)
    m.setup = pyo.Var(m.firms, m.periods, within=pyo.Binary)
    m.make = pyo.Var(m.firms, m.periods, within=pyo.NonNegativeReals)
    m.sell = pyo.Var(m.firms, m.periods, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.firms, m.periods, within=pyo.NonNegativeReals)
    m.stock[:, m.periods.last()].fix(0)

    @m.Constraint(m.firms, m.periods)
    def balance(m, f, t):
        return (m.stock[f, t - 1] if t else 0) + m.make[f, t] == m.sell[f, t] + m.stock[f, t]

    @m.Constraint(m.firms, m.periods)
    def needs_setup(m, f, t):
        return m.make[f, t] <= most * m.setup[f, t]

    m.game = CournotBlock(
        firms=m.firms,
        markets=m.periods,
        sales=m.sell,
        price=lambda m, t, Q: intercept[t] - slope[t] * Q[t],
        cost=lambda m, f: sum(
            game["setup_cost"][f][t] * m.setup[f, t]
            + game["unit_cost"][f][t] * m.make[f, t]
            + game["holding_cost"][f][t] * m.stock[f, t]
            for t in m.periods
        ),
    )
    return m


def place_published(game, m):
    """Write the authors' equilibrium into the model."""
    setup, make, sell = (np.array(game["published"][k]) for k in ("setup", "production", "sales"))
    stock = np.maximum(np.cumsum(make - sell, axis=1), 0)
    stock[:, -1] = 0
    for var, values in ((m.setup, setup), (m.make, make), (m.sell, sell), (m.stock, stock)):
        place(var, values.ravel())


def gains(game, m):
    """Each firm's exact regret at the values in the model."""
    setup, make, sell, stock = (
        np.reshape(levels(var), (game["firms"], -1)) for var in (m.setup, m.make, m.sell, m.stock)
    )
    slope = np.array(game["slope"])
    price = game["intercept"] - slope * sell.sum(axis=0)
    cost = setup * game["setup_cost"] + make * game["unit_cost"] + stock * game["holding_cost"]
    best = [best_profit(game, f, price + slope * sell[f]) for f in range(game["firms"])]
    return best - (price * sell - cost).sum(axis=1)


def best_profit(game, firm, intercept):
    """Wagner and Whitin's recursion, against the demand `intercept - slope q` that rivals leave.

    Some best plan produces only when its stock is empty, so each set-up serves a run of periods.
    """
    slope, periods = np.array(game["slope"]), game["periods"]
    carried = np.concatenate([[0], np.cumsum(game["holding_cost"][firm])])
    onward = np.zeros(periods + 1)  # the best profit from a period on, starting without stock
    for t in reversed(range(periods)):
        unit_cost = game["unit_cost"][firm][t] + carried[t:-1] - carried[t]
        earned = np.maximum(intercept[t:] - unit_cost, 0) ** 2 / (4 * slope[t:])
        with_setup = (np.cumsum(earned) + onward[t + 1 :]).max() - game["setup_cost"][firm][t]
        onward[t] = max(onward[t + 1], with_setup)
    return onward[0]
