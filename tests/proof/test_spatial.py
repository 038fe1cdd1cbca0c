"""The search on nonconvex coordinates, against enumeration and dynamic programming."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, verify
from pyomo_cournot.proof import boxes, scip_bound
from tests.support.solving import solve

CURVES = {
    "concave": lambda lib, use: use**0.75,
    "s-shaped": lambda lib, use: 1.8 * use - 2.2 * use**2 + 1.4 * use**3,
    "ripple": lambda lib, use: use + 0.05 * lib.sin(14 * use),
    "fee": lambda lib, use: 0.7 * use + 0.3 * lib.positive(use),
}


class Pyomo:
    sin = staticmethod(pyo.sin)
    positive = staticmethod(lambda u: pyo.Expr_if(IF=u > 0, THEN=1, ELSE=0))


class NumPy:
    sin = staticmethod(np.sin)
    positive = staticmethod(lambda u: u > 0)


@pytest.fixture(autouse=True)
def _alone(monkeypatch):
    monkeypatch.setattr(boxes, "suits", lambda program: False)
    monkeypatch.setattr(scip_bound, "gain_bound", lambda *_: pytest.fail("SCIP was needed"))


@pytest.mark.parametrize("demand", [lambda Q: 20 - Q, lambda Q: 40 * (1 + Q) ** -0.6])
@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
@pytest.mark.parametrize("seed", range(2))
def test_plants_against_a_dynamic_programme(seed, curve, demand):
    rng, step = np.random.default_rng(seed), 1 / 128
    cap, unit = rng.integers(1, 4, 8).tolist(), rng.uniform(6, 12, 8).tolist()
    m = pyo.ConcreteModel()
    m.g = pyo.Var(range(8), bounds=lambda m, k: (0, cap[k]), initialize=0.5)
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sum(m.g.values()),
        price=lambda m, Q: demand(Q),
        cost=lambda m, f: sum(unit[k] * cap[k] * curve(Pyomo, m.g[k] / cap[k]) for k in m.g),
    )
    least = np.zeros(1)
    for top, rate in zip(cap, unit, strict=True):
        own = rate * top * curve(NumPy, np.arange(0, top + step, step) / top)
        table = np.full((len(own), len(least) + len(own) - 1), np.inf)
        for k, cost in enumerate(own):
            table[k, k : k + len(least)] = least + cost
        least = table.min(0)
    sales = step * np.arange(len(least))
    best = (demand(sales) * sales - least).max()

    eq = verify(m)
    assert eq.profit[1] + eq.regret[1] >= best - 1e-12
    assert eq.profit[1] + eq.regret[1] == pytest.approx(best, abs=5e-3)
    assert solve(m).profit[1] >= best - 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_substitutes_with_binaries_against_enumeration(seed):
    """The goods that are offered all sell, so each choice has a closed form."""
    rng, goods = np.random.default_rng(seed), range(5)
    slope = np.eye(5) + 0.15 * (1 - np.eye(5))
    choke, fixed = rng.uniform(15, 20, 5), rng.uniform(15, 45, 5)
    m = pyo.ConcreteModel()
    m.q, m.offer = pyo.Var(goods, bounds=(0, 12)), pyo.Var(goods, within=pyo.Binary)
    m.link = pyo.Constraint(goods, rule=lambda m, j: m.q[j] <= 12 * m.offer[j])
    m.game = CournotBlock(
        firms=[1],
        markets=goods,
        sales=lambda m, f, j: m.q[j],
        price=lambda m, j, Q: choke[j] - sum(slope[j, k] * Q[k] for k in goods),
        cost=lambda m, f: sum(fixed[j] * m.offer[j] for j in goods),
    )
    profits = [0.0]
    for on in map(np.array, product((False, True), repeat=5)):
        if on.any():
            q = np.linalg.solve(2 * slope[on][:, on], choke[on])
            profits.append(choke[on] @ q / 2 - fixed[on].sum())
    assert solve(m).profit[1] == pytest.approx(max(profits))


def test_capacity_at_concave_cost_is_built_in_one_technology():
    """With equal fuel costs, the cheaper technology alone is best, at K = the peak's output."""
    m, periods = pyo.ConcreteModel(), range(6)
    choke = np.array([10, 12, 14, 16, 18, 30.0])
    m.size = pyo.Var([0, 1], bounds=(0, 20))
    m.g = pyo.Var([0, 1], periods, within=pyo.NonNegativeReals)
    m.limit = pyo.Constraint([0, 1], periods, rule=lambda m, k, t: m.g[k, t] <= m.size[k])
    m.game = CournotBlock(
        firms=[1],
        markets=periods,
        sales=lambda m, f, t: m.g[0, t] + m.g[1, t],
        price=lambda m, t, Q: choke[t] - Q[t],
        cost=lambda m, f: 31 * m.size[0] ** 0.7 + 30 * m.size[1] ** 0.7,
    )
    size = np.linspace(0, 20, 400_001)
    sold = np.minimum(size[:, None], choke / 2)
    profit = ((choke - sold) * sold).sum(1) - 30 * size**0.7
    eq = solve(m)
    assert eq.profit[1] == pytest.approx(profit.max())
    assert eq.values["size[0]"] == 0


def test_a_cell_without_a_bound_rules_out_no_other(monkeypatch):
    """The logarithm has no lower bound next to zero, where a least output keeps the plant from."""
    monkeypatch.undo()
    m = pyo.ConcreteModel()
    m.g = pyo.Var(range(4), bounds=(0, 40), initialize=lambda m, k: 80 / 12 if k else 0)
    m.on = pyo.Var(within=pyo.Binary, initialize=0)
    m.least = pyo.Constraint(expr=m.g[0] >= 5 * m.on)
    m.most = pyo.Constraint(expr=m.g[0] <= 40 * m.on)
    big = pyo.Expr_if(IF=m.g[0] > 0, THEN=300 + 50 * pyo.log(m.g[0]) + 20 * m.g[0], ELSE=0)
    m.game = CournotBlock(
        firms=[1],
        sales=lambda m, f: sum(m.g.values()),
        price=lambda m, Q: 100 - Q,
        cost=lambda m, f: big + sum(20 * m.g[k] + 3 * m.g[k] ** 2 for k in (1, 2, 3)),
    )
    eq = verify(m, time_limit=3)
    assert eq.kind != "global"
    assert eq.profit[1] + eq.regret[1] >= 60 * 40 - (300 + 50 * np.log(40) + 20 * 40)
