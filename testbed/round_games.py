"""Small games in round numbers, whose optima lie on thresholds, caps and steep steps.

A game is built around a round point, its anchor, at which the smooth part of every profit peaks.
Fees and discounts nearby are about as large as the profit that a firm gives up to reach them.
"""

import operator
import random
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_cournot import CournotBlock
from testbed.calls import Calls, plain_referee
from testbed.referee import listing
from testbed.strategies import Output, Wall
from testbed.trial import Trial, quiet

CHEAPER_SIDE = 0.85  # the share of jumps whose own point is on their cheaper side
LARGEST_EXPONENT = 700  # Pyomo cannot evaluate exp beyond 709
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def tidy(number):
    """The float that one would have typed."""
    return float(f"{number:.12g}")


@dataclass
class Plant:
    firm: int
    unit: float
    whole: bool
    anchor: float
    bend: float  # the coefficient of the square in its cost
    thresholds: list[float] = field(default_factory=list)


class RoundGame:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.model = m = pyo.ConcreteModel()
        self.walls = []
        self.setting = rng.choice(["ordinary"] * 7 + ["giant", "giant", "flat"])
        self.firms = range(rng.choice([2, 2, 3] if self.setting == "giant" else [1, 2, 2, 2, 3]))
        self.giant = rng.choice([1e3, 1e6, 1e8]) if self.setting == "giant" else 1.0
        self.slope = tidy(rng.choice([1, 1, 1, 0.5, 2, 0.1]) / self.giant)
        if self.setting == "flat":
            self.slope = rng.choice([1e-6, 1e-9, 1e-12])
        self.plants = [
            self._plant(f) for f in self.firms for _ in range(rng.choice([1, 1, 1, 1, 2]))
        ]
        self.price = rng.choice([2, 5, 10]) + round(max(map(self._markup, self.plants)) + 0.5)

        m.q = pyo.Var(range(len(self.plants)), bounds=(0, None))
        m.number = pyo.Param(pyo.Any, mutable=True)
        m.limit = pyo.ConstraintList()
        costs = dict.fromkeys(self.firms, 0)
        for k, plant in enumerate(self.plants):
            costs[plant.firm] += self._cost(k)
        for f in self.firms:
            costs[f] += self._joint_terms(f)
        m.game = CournotBlock(
            firms=self.firms,
            sales={f: sum(m.q[k] for k in self._own(f)) for f in self.firms},
            price=self._demand(),
            cost=costs,
        )
        self.least = [0.0] * len(self.plants)  # feasible if any point is
        self._share_a_cap()
        outputs = [Output(m.q[k], p.firm, p.unit) for k, p in enumerate(self.plants)]
        self.referee = plain_referee(m, outputs, self.walls)

    def _own(self, firm):
        return [k for k, plant in enumerate(self.plants) if plant.firm == firm]

    def _plant(self, firm):
        rng, unit = self.rng, self.giant if firm == 0 else 1.0
        whole = unit == 1 and rng.random() < 0.3
        parts = 1 if whole else rng.choice([1, 1, 2, 10])
        anchor = 0 if rng.random() < 0.15 else rng.randint(parts, 9 * parts) / parts
        bend = rng.choice([0, 0, 0, 0.5, 1] if self.slope * unit > 0.01 else [0, 0.5, 1])
        return Plant(firm, unit, whole, tidy(anchor * unit), tidy(bend / unit))

    def _markup(self, plant):
        sales = sum(self.plants[k].anchor for k in self._own(plant.firm))
        return self.slope * sales + 2 * plant.bend * plant.anchor

    def _demand(self):
        total = sum(plant.anchor for plant in self.plants)
        intercept = tidy(self.price + self.slope * total)
        if self.setting == "ordinary" and self.rng.random() < 0.08:
            return lambda m, Q: 20 * intercept / (20 + Q) - 0.1 * Q
        return lambda m, Q: intercept - self.slope * Q

    def _param(self, value):
        index = len(self.model.number)
        self.model.number[index] = value
        return self.model.number[index]

    def _near(self, anchor, plant):
        """A round level near the anchor, and what the firm gives up to go there, or about that."""
        rng = self.rng
        steps = [0, 1, 1, 2, 3] + ([0.5] if plant.whole else [0.5, 1.5, 0.1, 0.3, 0.7])
        distance = rng.choice(steps) * plant.unit
        level = tidy(max(anchor + rng.choice([-1, 1]) * distance, 0))
        loss = (self.slope + plant.bend) * (level - anchor) ** 2
        if loss < 1e-3 * plant.unit or rng.random() < 0.3:
            return level, rng.choice([0.5, 1, 3, 5, 30]) * plant.unit
        return level, tidy(loss * rng.choice([0.5, 1, 1, 1.1, 2, 4]))

    def _cost(self, k):
        rng, plant, q = self.rng, self.plants[k], self.model.q[k]
        if plant.whole:
            q.domain = pyo.Integers
        marginal, extras = self.price - self._markup(plant), 0
        if plant.anchor == 0 and rng.random() < 0.6:  # an entrant that about breaks even
            scale = rng.choice([1, 2]) * plant.unit
            curvature = max(self.slope + plant.bend, 0.1 / plant.unit)
            marginal -= 2 * curvature * scale
            fee = tidy(curvature * scale**2 * rng.choice([1, 1, 0.9, 1.1]))
            extras += pyo.Expr_if(IF=q > 0, THEN=fee, ELSE=0)
            plant.thresholds.append(scale)

        features = [self._near(plant.anchor, plant) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
        plant.thresholds += [level for level, _ in features]
        caps = [tidy(plant.anchor + rng.choice([4, 10]) * plant.unit), 20 * plant.unit]
        caps += [level for level in (plant.anchor, *plant.thresholds) if level >= plant.anchor > 0]
        q.setub(rng.choice(caps))
        if q.ub == plant.anchor:
            marginal -= rng.choice([0, 1, 2])
        steps = False
        for level, height in features:
            if rng.random() < 0.25:
                extras, steps = extras + self._step(k, level, height), True
            else:
                extras += self._jump([k], level, height)
        if rng.random() < 0.07:
            share = rng.choice([7, 35, 57, 70])
            ratio = self._param(share) / self._param(100)
            condition = rng.choice(list(RELATIONS.values()))(ratio, share / 100)
            extras += pyo.Expr_if(IF=condition, THEN=0, ELSE=1) * q

        if not steps and (self.slope + plant.bend) * plant.unit >= 0.1 and rng.random() < 0.3:
            cap = q.ub
            q.setub(None)
            if rng.random() < 0.6:
                self._cap({k: rng.choice([1, 1, 3, 0.1, 0.7])}, {k: cap})
        return tidy(marginal) * q + (plant.bend * q**2 if plant.bend else 0) + extras

    def _joint_terms(self, firm):
        """A jump and a cap on the sum of a firm's two plants."""
        rng, own, extras = self.rng, self._own(firm), 0
        if len(own) == 2:
            anchor = sum(self.plants[k].anchor for k in own)
            level, height = self._near(anchor, self.plants[own[0]])
            if rng.random() < 0.6:
                extras = self._jump(own, level, height)
            if rng.random() < 0.25:
                self._cap(dict.fromkeys(own, 1), {own[0]: level, own[1]: 0})
            elif rng.random() < 0.3:
                self._cap(dict.fromkeys(own, 1), self._beside_anchor(own))
        return extras

    def _beside_anchor(self, among):
        """The anchor, with one of these plants on a threshold."""
        levels = {k: plant.anchor for k, plant in enumerate(self.plants)}
        choices = [(k, level) for k in among for level in self.plants[k].thresholds]
        return levels | dict([self.rng.choice(choices)] if choices else [])

    def _cap(self, weights, levels, usage=None):
        """A constraint that leaves exactly these levels."""
        limit = tidy(sum(w * levels[k] for k, w in weights.items()))
        if usage is None:
            usage = sum(w * self.model.q[k] for k, w in weights.items())
        self.model.limit.add(usage <= limit)
        self.walls.append(Wall(weights, limit))

    def _share_a_cap(self):
        rng, everyone = self.rng, range(len(self.plants))
        levels = self._beside_anchor(everyone)
        if len(self.firms) > 1 and rng.random() < 0.35:
            if rng.random() < 0.3:
                self._cap({k: rng.choice([1, 2, 0.5, 0.1]) for k in everyone}, levels)
            else:
                usage = self.model.game.total if rng.random() < 0.3 else None
                self._cap(dict.fromkeys(everyone, 1), levels, usage)
        if rng.random() < 0.12:  # floors that leave one point, or none
            for k in everyone:
                if rng.random() < 0.7:
                    floor = tidy(levels[k] + rng.choice([0, 0, 0, 0.1]) * self.plants[k].unit)
                    self.model.limit.add(self.model.q[k] >= floor)
                    self.walls.append(Wall({k: 1}, floor))
                    self.least[k] = -(-floor // 1) if self.plants[k].whole else floor

    def _sides(self, q, level, unit):
        """Two expressions that compare as q does with the level, but for rounding."""
        rng, spelling = self.rng, self.rng.randrange(12)
        if spelling == 0:
            return (q - 5 * unit) / (5 * unit), tidy((level / unit - 5) / 5)
        if spelling == 1:
            cap = rng.choice([10, 20]) * unit
            return q / rng.choice([cap, self._param(cap)]), tidy(level / cap)
        if spelling == 2:
            return q**2, tidy(level**2)
        if spelling == 3:
            factor = rng.choice([0.1, 3, 0.7, 1.1])
            return factor * q, tidy(factor * level)
        if spelling == 4:
            return q - level, 0
        if spelling == 5:
            divisor = rng.choice([3, 7, 100])
            return q, self._param(tidy(level * divisor)) / self._param(divisor)
        if spelling == 6:
            return self._param(35) / self._param(100) * q, tidy(0.35 * level)
        if spelling == 7:
            return tidy(100 / (unit + level)), 100 / (unit + q)
        return q, level

    def _jump(self, plants, level, height):
        """A fee or a discount under a condition on the sum of these plants."""
        rng, unit = self.rng, self.plants[plants[0]].unit
        q, weights = sum(self.model.q[k] for k in plants), dict.fromkeys(plants, 1)
        self.walls.append(Wall(weights, level))
        relation = rng.choice([*RELATIONS, *RELATIONS, ">", ">=", "==", "!=", "range"])
        closed = relation in ("<=", ">=", "==")
        if relation == "range":
            closed, end = rng.random() < 0.5, tidy(level + rng.choice([0.5, 1, 2]) * unit)
            condition = pyo.inequality(level, q, end, strict=not closed)
            self.walls.append(Wall(weights, end))
        elif relation == "!=":
            condition = rng.choice([(q - level) ** 2, abs(q - level)]) > 0
        else:
            condition = RELATIONS.get(relation, operator.eq)(*self._sides(q, level, unit))
        if level and rng.random() < 0.15:  # on all units
            height = tidy(round(height / level, 1) + 0.1) * q
        cheaper_if_true = closed == (rng.random() < CHEAPER_SIDE)
        then, otherwise = rng.choice([(0, height), (-height, 0)])[:: 1 if cheaper_if_true else -1]
        return pyo.Expr_if(IF=condition, THEN=then, ELSE=otherwise)

    def _step(self, k, level, height):
        """A smooth step or corner, up to as steep as Pyomo can evaluate."""
        rng, q, unit = self.rng, self.model.q[k], self.plants[k].unit
        self.walls.append(Wall({k: 1}, level))
        form = rng.choice(["logistic", "reciprocal", "softplus", "tanh", "safe softplus"])
        span = {"reciprocal": level, "tanh": 0, "safe softplus": 0}.get(form, q.ub - level)
        rates = [rate / unit for rate in (2, 10, 30, 100, 300, 1e3, 1e4, 1e6)]
        rate = tidy(rng.choice([r for r in rates if r * span <= LARGEST_EXPONENT][-5:]))
        u, sign = rate * (q - level), rng.choice([1, 1, -1])
        if form == "logistic":
            return sign * height * pyo.exp(u) / (1 + pyo.exp(u))
        if form == "reciprocal":
            return sign * height / (1 + pyo.exp(-u))
        if form == "tanh":
            return sign * height / 2 * (1 + pyo.tanh(u))
        if form == "softplus":
            corner = pyo.log(1 + pyo.exp(u))
        else:
            corner = MaxExpression((u, 0)) + pyo.log(1 + pyo.exp(-abs(u)))
        return sign * rng.choice([0.5, 1, 5]) * corner / rate

    def point(self, levels):
        return {q.name: float(levels[k]) for k, q in self.model.q.items()}

    def round_points(self, solution):
        """The anchor, a threshold beside it, and the solution as one would copy it out."""
        anchor = [plant.anchor for plant in self.plants]
        found = [self.point(anchor), self.point(self._beside_anchor(range(len(anchor))))]
        if solution is not None:
            pairs = zip(solution.values(), self.plants, strict=True)
            found.append(self.point([tidy(round(x / p.unit, 2) * p.unit) for x, p in pairs]))
        return [point for k, point in enumerate(found) if point not in found[:k]]


def play(seed, time_limit, say=quiet):
    game = RoundGame(seed)
    say(listing(game.model))
    calls = Calls(game.referee, time_limit, say)
    feasible = not game.referee.violations(game.point(game.least), 0, dust=False)
    game.model.q.set_values(dict.fromkeys(game.model.q))
    game.model.game.total.set_value(None)
    ending, eq, solution = calls.solve(feasible)
    if ending != "refused":
        for point in game.round_points(solution):
            calls.verify(point)
    settled = ending == "infeasible" or (eq is not None and eq.kind == "global")
    return Trial(ending, calls.faults, settled, game.setting)
