"""Check a result for a game of `random_games` against a search in NumPy.

spec = random_games.draw(seed)
check(spec, run(random_games.build(spec)))
"""

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from testbed.search import maximise
from testbed.trial import notes_of, withdrawals

REACH = 60  # how far the search follows a variable that has no upper bound, in plain units
FEASIBILITY = 1e-6  # in plain units
ROUNDING = 1e-11  # relative to the largest revenue
SHORT_OF_TARGET = (Condition.feasible, Condition.maxIterations, Condition.maxTimeLimit)


def check(spec, results):
    """Raise an AssertionError if the results of a solve for target "global" claim a falsehood."""
    found = list(faults(spec, results))
    assert not found, f"random game {spec.seed}: " + "; ".join(found)


def faults(spec, results):
    """A sentence for each claim of the results that the search refutes."""
    condition, eq = results.solver.termination_condition, results.equilibrium
    yield from withdrawals(notes_of(results))
    if not spec.feasible:
        if condition != Condition.infeasible or eq is not None:
            yield f"the game is infeasible, but the condition is {condition}"
        return
    if eq is None:
        yield f"the game is feasible and bounded, but the condition is {condition}"
        return

    reached = eq.kind == "global" and eq.variational
    if condition not in ((Condition.optimal,) if reached else SHORT_OF_TARGET):
        yield f"the condition is {condition}, with kind {eq.kind}, variational {eq.variational}"
    x, modules = _point(spec, eq.values)
    if not violation(spec, x, modules) <= FEASIBILITY:
        # A limit may stop the loop before it has met the nonlinear constraints.
        if eq.kind != "none" or condition == Condition.feasible:
            yield f"the point breaks a constraint by {violation(spec, x, modules):.3g}"
        return

    scale = max(10 * spec.money, *(abs(_revenue(spec, f, x, x)) for f in spec.firms))
    for firm in spec.firms:
        for fault in _firm_faults(spec, eq, firm, scale):
            yield f"firm {firm} {fault}"


def _firm_faults(spec, eq, firm, scale):
    x, modules = _point(spec, eq.values)
    profit = expected_profit(spec, firm, x, x, modules)
    if not abs(eq.profit[firm] - profit) <= 1e-9 * scale:
        yield f"earns {profit:.12g}, not {eq.profit[firm]:.12g}"

    gain = best_profit(spec, firm, x) - profit
    regret, threshold = eq.regret[firm], eq.regret_threshold[firm]
    slack = ROUNDING * scale + _flat_allowance(spec, firm)
    if not gain <= regret + slack:
        yield f"gains {gain:.6g}, above its regret of {regret:.6g}"
    if eq.kind == "global" and not gain <= min(threshold, 1e-6 * scale) + slack:
        yield f"gains {gain:.6g} at a point called global"
    if eq.kind == "global" and not regret <= threshold:
        yield f"has a regret of {regret:.6g}, above its threshold, at a point called global"

    if firm in eq.deviation:
        deviation = eq.deviation[firm]
        y, new_modules = _point(spec, {**eq.values, **deviation.values})
        real = expected_profit(spec, firm, x, y, new_modules) - profit
        if not violation(spec, y, new_modules) <= 10 * FEASIBILITY:
            yield "is given a deviation that is not feasible"
        elif not abs(real - deviation.gain) <= 1e-6 * max(scale, abs(real)):
            yield f"gains {real:.6g} by its deviation, not {deviation.gain:.6g}"


def _flat_allowance(spec, firm):
    """A price taker's slope within `tol` counts as zero along an unbounded linear direction."""
    plants = [spec.plants[k] for k in spec.owned(firm)]
    flat = sum(p.upper is None and p.curve == "linear" for p in plants if not spec.conduct[firm])
    return flat * 1e-8 * max(market.level for market in spec.markets) * REACH * spec.money


def _point(spec, values):
    x = [np.float64(values[f"x[{k}]"]) for k in range(len(spec.plants))]
    return x, {k: values[f"n[{k}]"] for k, plant in enumerate(spec.plants) if plant.modules}


def violation(spec, x, modules):
    """The most by which the point breaks a bound, a domain or a constraint, in plain units."""
    excess = [(spec.usage(c, x) - c.limit) / max(1, abs(c.limit)) for c in spec.limits]
    for k, plant in enumerate(spec.plants):
        z = x[k] / spec.quantity
        excess += [plant.lower - z, z - (plant.upper or np.inf)]
        if plant.modules:
            n = modules[k]
            excess += [abs(n - round(n)), -n, n - plant.modules]
            excess += [n - z, z - plant.upper / plant.modules * n]
    return np.max(excess)


def _revenue(spec, firm, x, y):
    """What the firm expects to take in when it moves the point from x to y."""
    markets = range(len(spec.markets))
    totals = [
        sum(spec.sales(f, t, x) for f in spec.firms)
        + spec.conduct[firm] * (spec.sales(firm, t, y) - spec.sales(firm, t, x))
        for t in markets
    ]
    revenue = 0
    with np.errstate(all="ignore"):
        for t in markets:
            sales = spec.sales(firm, t, y)
            # Selling nothing brings in nothing, even where the price is undefined.
            revenue = revenue + np.where(sales > 0, sales * spec.price(np, t, totals), 0)
    return revenue


def expected_profit(spec, firm, x, y, modules):
    return _revenue(spec, firm, x, y) - spec.cost(np, firm, y, modules)


def best_profit(spec, firm, x):
    """The best profit found among the firm's feasible strategies, with its rivals held at x."""
    own = spec.owned(firm)
    limits = [limit for limit in spec.limits if set(limit.plants) & set(own)]

    def profit(*outputs):
        y, modules, allowed = list(x), {}, True
        for k, output in zip(own, outputs, strict=True):
            y[k], plant = output, spec.plants[k]
            if plant.modules:
                z = output / spec.quantity
                modules[k] = np.minimum(np.ceil(z * plant.modules / plant.upper), plant.modules)
                allowed = allowed & (z >= modules[k])
        for limit in limits:
            allowed = allowed & (spec.usage(limit, y) <= limit.limit)
        value = expected_profit(spec, firm, x, y, modules)
        return np.where(allowed & np.isfinite(value), value, -np.inf)

    points = 2001 if len(own) == 1 else 121
    return maximise(profit, [_axis(spec, spec.plants[k], x[k], points) for k in own])


def _axis(spec, plant, current, points):
    lower, upper = plant.lower * spec.quantity, (plant.upper or REACH) * spec.quantity
    corners = [current, *(z * spec.quantity for z in (1, plant.knee, plant.jump or 0))]
    grid = lower + (upper - lower) * np.linspace(0, 1, points) ** (1 if plant.upper else 2)
    return np.unique(np.clip([*grid, *corners], lower, upper))
