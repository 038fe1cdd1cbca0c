"""Judge the claims of a result by Pyomo's own evaluation of a model with one market.

A point is a dict of values by variable name. Nothing here uses the solver's arrays.
"""

import itertools
import math
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes

from testbed.trial import withdrawals

MATERIAL = 1e-4  # of its own revenue or cost: what no firm may gain at a point called global
ROUNDING = 1e-11  # of the figures that make up a profit
SAME_PROFIT = 1e-9  # likewise, between a reported profit or gain and Pyomo's
POINT_TOL = 2e-6  # of a constraint's terms; `verify` allows 1e-6
DEVIATION_TOL = 1e-9  # likewise
DUST = 1e-10  # of a variable's typical size: as good as zero, where all terms vanish
NOISE = 1e-14  # of the figures in a profit: the rounding of a difference between two


class Accounts(NamedTuple):
    profit: float
    stake: float  # the larger of revenue and cost
    figures: float  # the size of the numbers whose rounding is in the profit


def constraints(model, variables=None):
    """The user's active constraints, or those on some of these variables."""
    found = model.component_data_objects(pyo.Constraint, active=True)
    found = [c for c in found if c is not model.game.clearing]
    if variables is None:
        return found
    wanted = {id(v) for v in (*variables, model.game.total)}
    return [c for c in found if wanted & {id(v) for v in nodes.identify_variables(c.expr)}]


def _terms(node):
    """The sum of the sizes of the terms of an expression or a relation."""
    if isinstance(
        node, nodes.SumExpression | nodes.NegationExpression | nodes.RelationalExpression
    ):
        return sum(_terms(a) for a in node.args)
    return abs(pyo.value(node))


def listing(model):
    """The game in a few lines."""
    game = model.game
    lines = [
        f"{v.name} in {v.bounds}{', whole' * v.is_integer()}{f', fixed at {v.value!r}' * v.fixed}"
        for v in model.component_data_objects(pyo.Var)
        if v is not game.total
    ]
    lines += [f"{p.name} = {p.value!r}" for p in model.component_data_objects(pyo.Param)]
    lines.append(f"price: {game.price.expr}")
    for f in game.firms:
        lines.append(f"firm {f} sells {game.sales[f].expr} at the cost {game.cost[f].expr}")
    return "\n".join(lines + [f"{c.name}: {c.expr}" for c in constraints(model)])


class Referee:
    """`owned` has each firm's variables, and `sizes` a typical value for each by name.

    `challengers(firm, point)` gives points to which the firm might move. They count if they break
    no constraint by more than `leeway` times its terms.
    """

    def __init__(self, model, owned, sizes, challengers, leeway=0.0):
        self.model, self.game, self.owned = model, model.game, owned
        self.sizes, self.challengers, self.leeway = sizes, challengers, leeway
        self.variables = {v.name: v for own in owned.values() for v in own}
        self.limits = {f: constraints(model, own) for f, own in owned.items()}
        self.game.total.set_value(0)
        self.top_price = pyo.value(self.game.price)
        self.put({name: 1 if v.is_binary() else sizes[name] for name, v in self.variables.items()})
        self.typical_sales = {f: pyo.value(self.game.sales[f]) for f in owned}
        self.dust = {c.name: DUST * self._continuous_terms(c) for c in constraints(model)}
        for v in self.variables.values():
            if not v.fixed:
                v.set_value(None)
        self.game.total.set_value(None)

    def _continuous_terms(self, constraint):
        """How far the body moves as each continuous variable doubles, so that no big M counts."""
        body, total = pyo.value(constraint.body), 0.0
        for v in nodes.identify_variables(constraint.body):
            if not v.is_binary():
                value = v.value
                v.set_value(2 * value, skip_validation=True)
                total += abs(pyo.value(constraint.body) - body)
                v.set_value(value, skip_validation=True)
        return total

    def put(self, point):
        for name, v in self.variables.items():
            if not v.fixed:
                v.set_value(point[name], skip_validation=True)
        self.game.total.set_value(sum(pyo.value(s) for s in self.game.sales.values()))

    def point(self):
        """The values now in the model."""
        return {name: v.value for name, v in self.variables.items()}

    def accounts(self, firm, point):
        self.put(point)
        sales, cost = pyo.value(self.game.sales[firm]), pyo.value(self.game.cost[firm])
        stake = max(abs(sales * pyo.value(self.game.price)), abs(cost))
        figures = max(stake, self.top_price * max(abs(sales), self.typical_sales[firm]))
        return Accounts(pyo.value(self.game.profit[firm]), stake, figures)

    def violations(self, point, tol, firm=None, dust=True):
        """By name, how far the point breaks a bound or a constraint: any, or one of this firm's."""
        self.put(point)
        found = {}
        for v in self.variables.values() if firm is None else self.owned[firm]:
            excess = _excess(v.lb, v.value, v.ub)
            if v.is_integer():
                excess = max(excess, abs(v.value - round(v.value)))
            allowed = 0 if v.is_integer() else tol * abs(v.value) + dust * DUST * self.sizes[v.name]
            if not excess <= allowed:
                found[v.name] = excess
        for c in constraints(self.model) if firm is None else self.limits[firm]:
            excess = _excess(c.lb, pyo.value(c.body), c.ub)
            if excess and not excess <= tol * _terms(c.expr) + dust * self.dust[c.name]:
                found[c.name] = excess
        return found

    def moves(self, firm, point):
        """The feasible challengers of a firm, each with its accounts."""
        return [
            (move, self.accounts(firm, move))
            for move in self.challengers(firm, point)
            if not self.violations(move, self.leeway, firm, dust=False)
        ]

    def faults(self, eq, point):
        """A sentence for each claim about this point that is false."""
        yield from withdrawals(eq.notes)
        broken = self.violations(point, POINT_TOL)
        if broken:
            if eq.kind != "none":
                yield f"a point called {eq.kind} breaks {broken}"
            return
        for firm in self.owned:
            found = [*self._bound_faults(eq, point, firm), *self._deviation_faults(eq, point, firm)]
            # What is no gain at a global point is none at a local one. The bound is tried above.
            if eq.kind == "local" and eq.regret[firm] > eq.regret_threshold[firm]:
                found += self._local_faults(point, firm)
            yield from (f"firm {firm} {fault}" for fault in found)

    def _bound_faults(self, eq, point, firm):
        now, regret = self.accounts(firm, point), eq.regret[firm]
        if not abs(eq.profit[firm] - now.profit) <= SAME_PROFIT * now.figures:
            yield f"earns {now.profit!r}, not {eq.profit[firm]!r}"
        if eq.kind == "global" and not regret <= eq.regret_threshold[firm]:
            yield f"has a regret of {regret:.6g}, above its threshold, at a point called global"
        for move, then in sorted(self.moves(firm, point), key=lambda pair: -pair[1].profit):
            gain = then.profit - now.profit
            certain = gain - ROUNDING * max(now.figures, then.figures)
            where = {v.name: move[v.name] for v in self.owned[firm]}
            if eq.kind == "global" and certain > MATERIAL * max(now.stake, then.stake):
                yield f"gains {gain:.6g} at a point called global, by {where}"
                return
            if not certain <= regret:
                yield f"gains {gain:.6g}, above its regret of {regret:.6g}, by {where}"
                return

    def _deviation_faults(self, eq, point, firm):
        if firm not in eq.deviation:
            return
        deviation, own = eq.deviation[firm], {v.name for v in self.owned[firm]}
        move = point | {name: x for name, x in deviation.values.items() if name in point}
        taken = [name for name in point if name not in own and move[name] != point[name]]
        if taken:
            yield f"is given a deviation that moves its rivals' {taken}"
            return
        before = self.violations(point, 0, firm)
        after = self.violations(move, DEVIATION_TOL, firm)
        broken = {name: by for name, by in after.items() if by > 1.01 * before.get(name, 0)}
        if broken:
            yield f"is given the deviation {deviation.values}, which breaks {broken}"
            return
        now, then = self.accounts(firm, point), self.accounts(firm, move)
        gain = then.profit - now.profit
        if not abs(gain - deviation.gain) <= SAME_PROFIT * max(now.figures, then.figures):
            yield f"gains {gain:.9g}, not {deviation.gain:.9g}, by its deviation {deviation.values}"

    def _local_faults(self, point, firm):
        """A gain that lasts as a move shrinks: a jump, a slope, or an upward bend."""
        now = self.accounts(firm, point)
        names = [v.name for v in self.owned[firm] if v.is_continuous() and not v.fixed]
        directions = [{name: sign} for name in names for sign in (1, -1)]
        directions += [{a: 1, b: -1} for a, b in itertools.permutations(names, 2)]

        def gain(direction, step):
            shift = {n: point[n] + sign * step * self.sizes[n] for n, sign in direction.items()}
            if self.violations(point | shift, 0, firm, dust=False):
                return -math.inf
            return self.accounts(firm, point | shift).profit - now.profit - NOISE * now.figures

        least_slope = 1e-3 * self.top_price * self.typical_sales[firm]
        for direction in directions:
            rises = all(gain(direction, s) > least_slope * s for s in (1e-6, 1e-8, 1e-10))
            far, near, nearest = (gain(direction, s) for s in (1e-3, 1e-4, 1e-5))
            if rises or far > 30 * near > 900 * nearest > 0:
                yield f"gains by ever smaller moves along {direction} at a point called local"
                return


def _excess(low, value, high):
    if math.isnan(value):
        return math.inf
    return max(0.0, 0.0 if low is None else low - value, 0.0 if high is None else value - high)
