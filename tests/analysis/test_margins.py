"""Marginal costs under constraints, against closed forms and a linear program for each."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

from pyomo_cournot import CournotBlock, market_report
from pyomo_cournot.algebra.arrays import Entries
from pyomo_cournot.analysis.polyhedron import Polyhedron, least_values
from pyomo_cournot.clock import Clock
from tests.support.solving import solve

LEVEL = {"peak": 100, "off": 40}


def two_periods(m, sales, cost):
    m.game = CournotBlock(
        firms=["a"],
        markets=list(LEVEL),
        sales=lambda m, f, t: sales(t),
        price=lambda m, t, Q: LEVEL[t] - Q[t],
        cost={"a": cost},
    )
    solve(m)
    return m


def marginal_costs(m):
    report = market_report(m)
    return {t: (1 - lerner) * report.price[t] for (_, t), lerner in report.lerner.items()}


def full_capacity(as_bounds):
    """Plants with unit costs 10 and 12 can make 5 and 3. All goes to the peak; haulage costs 1."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var(list(LEVEL), within=pyo.NonNegativeReals)
    m.g = pyo.Var([0, 1], bounds=lambda m, k: (0, (5, 3)[k] if as_bounds else None))
    m.balance = pyo.Constraint(expr=m.q["peak"] + m.q["off"] == m.g[0] + m.g[1])
    if not as_bounds:
        m.cheap, m.both = pyo.Constraint(expr=m.g[0] <= 5), pyo.Constraint(expr=sum(m.g[:]) <= 8)
    return two_periods(m, m.q.__getitem__, 10 * m.g[0] + 12 * m.g[1] + m.q["off"])


@pytest.mark.parametrize("as_bounds", [False, True])
def test_a_market_that_a_full_firm_skips_has_the_cost_of_its_dearest_plant(as_bounds):
    assert marginal_costs(full_capacity(as_bounds)) == approx({"peak": 12, "off": 13})


def test_an_index_that_was_not_found_in_time_says_so():
    report = market_report(full_capacity(True), time_limit=1e-9)
    assert report.lerner["a", "peak"] is None
    assert any("not found in time" in note for note in report.notes)
    assert not any("index is not defined" in note for note in report.notes)


def test_stored_energy_costs_what_it_took_to_store():
    m = pyo.ConcreteModel()
    m.g = pyo.Var(bounds=(0, None))
    m.charge, m.release = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
    m.battery = pyo.Constraint(expr=m.release == 0.8 * m.charge)
    sales = {"peak": m.release, "off": m.g - m.charge}
    assert marginal_costs(two_periods(m, sales.get, 10 * m.g)) == approx({"peak": 12.5, "off": 10})


@pytest.mark.parametrize("balance", [False, True])
def test_a_shared_cap_that_holds_back_a_cheap_plant_leaves_the_dearest_to_set_the_cost(balance):
    m = pyo.ConcreteModel()
    m.coal, m.gas, m.q = (pyo.Var([1, 2], bounds=(0, None)) for _ in range(3))
    made = {f: m.coal[f] + m.gas[f] for f in (1, 2)}
    if balance:
        m.balance = pyo.Constraint([1, 2], rule=lambda m, f: m.q[f] == made[f])
    m.emissions = pyo.Constraint(expr=m.coal[1] + m.coal[2] <= 4)
    m.game = CournotBlock(
        firms=[1, 2],
        sales=m.q if balance else made,
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: m.coal[f] + 0.1 * m.coal[f] ** 2 + 5 * m.gas[f],
    )
    solve(m)
    assert market_report(m).lerner == approx({1: 0.5, 2: 0.5})


@pytest.mark.parametrize("seed", range(12))
def test_least_values_match_a_linear_program_for_each(seed):
    """Three blocks: a lattice, rows of two entries with any signs, and longer rows."""
    rng, width, rows = np.random.default_rng(seed), 5, 6
    a = np.zeros((3 * rows, 3 * width))
    for row in range(3 * rows):
        block = row // rows
        columns = block * width + rng.choice(width, 2 + (block == 2), replace=False)
        signs = rng.choice([-1, 1], len(columns)) if block else np.array([1, -1])
        a[row, columns] = signs * rng.uniform(0.5, 2, len(columns))
    (row_low, row_high), (low, high) = (
        rng.choice([0, 1, 2, np.inf, np.inf], (2, count)) * [[-1], [1]] for count in a.shape
    )
    region = Polyhedron(Entries(*np.nonzero(a), a[a != 0]), row_low, row_high, low, high)
    found = least_values(region.around(np.zeros(len(low))), np.ones(len(low), bool), Clock())

    sides = np.append(row_high, -row_low)
    limits = np.vstack([a, -a])[sides < np.inf], sides[sides < np.inf]
    results = [linprog(unit, *limits, bounds=np.c_[low, high]) for unit in np.eye(len(low))]
    assert found == approx([r.fun if r.success else -np.inf for r in results], abs=1e-6)
