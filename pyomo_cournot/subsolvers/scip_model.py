"""A game without markets as a SCIP model, in scaled variables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt as scip

from pyomo_cournot.algebra.arrays import Vector, marked
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.game.bounds import linear_rows
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.scip_ranges import Ranges
from pyomo_cournot.subsolvers.scip_rows import UNITS, Rows, Value, is_linear
from pyomo_cournot.subsolvers.scip_terms import TermWriter

_DUAL_TOLERANCE = 1e-7  # SCIP's: it takes a smaller reduced cost for zero
_HUGE = 1e18  # SCIP refuses a coefficient near its infinity, 1e20
_WIDEST = 2.5 * UNITS  # of a continuous variable with bounds


class Translation:
    """The model, and its expression for each of the program's coordinates."""

    def __init__(self, program: Game, ranges: Ranges) -> None:
        self.program, self.ranges = program, ranges
        self.rows = Rows(ranges.guessed)
        self.model, self.writer = self.rows.model, TermWriter(self.rows)
        self.money, self.offset = 1.0, 0.0  # the cost is money times the objective, plus offset
        self.variables: dict[int, Any] = {}
        self.z = [self._coordinate(j) for j in range(program.width)]
        self._mark_switches()
        self._mark_whole_links()
        for j, (parts, _) in enumerate(self._rows(program.links), program.size):
            self.rows.require([*parts, -self.z[j].expr], 0.0, 0.0)
        sides = zip(program.row_low.tolist(), program.row_high.tolist(), strict=True)
        for (parts, terms), (low, high) in zip(self._rows(program.rows), sides, strict=True):
            if (low, high) != (-math.inf, math.inf):
                sense = math.isinf(low) - math.isinf(high)
                self.rows.require([*parts, *(self._term(t, sense) for t in terms)], low, high)

    def _coordinate(self, j: int) -> Value:
        low, high, size, origin = (float(part[j]) for part in self.ranges[:4])
        if low == high:
            return Value.number(low)
        integer, unit = bool(self.ranges.integer[j]), size / UNITS
        unit = 1.0 if integer else unit
        ends = (low - origin) / unit, (high - origin) / unit
        variable = self.variables[j] = self.rows.variable(*ends, "I" if integer else "C")
        expr = unit * variable + origin if origin else unit * variable
        return Value(expr, low, high, abs(origin) + size, integer)

    def _mark_switches(self) -> None:
        """Find the rows q <= M on, which hold q at zero while the binary is."""
        program, a = self.program, self.program.rows.linear.summed()
        pair = linear_rows(program) & (np.bincount(a.row, minlength=len(program.rows)) == 2)
        a = a.where(pair[a.row])
        for row, index, slopes in zip(
            a.row[::2], a.col.reshape(-1, 2), a.value.reshape(-1, 2), strict=True
        ):
            for k in (0, 1):
                q, on = self.z[index[k]], self.z[index[1 - k]]
                side = (program.row_high if slopes[k] > 0 else program.row_low)[row]
                binary = on.whole and (on.low, on.high) == (0, 1)
                if binary and q.low == 0 and side == program.rows.constant[row]:
                    self.z[index[k]] = q._replace(switch=on.expr)

    def _mark_whole_links(self) -> None:
        """Find the links that add up whole multiples of integers."""
        links, whole = self.program.links, np.array([value.whole for value in self.z], bool)
        w = links.linear
        broken = marked(w.row[~whole[w.col] | (w.value % 1 != 0)], len(links))
        for j in self.program.size + np.flatnonzero(~broken & (links.constant % 1 == 0)):
            self.z[j] = self.z[j]._replace(whole=True)

    def _rows(self, function: Function) -> list[tuple[list[Any], list[Terms]]]:
        """Each row's linear summands, and its terms one by one."""
        rows: list[tuple[list[Any], list[Terms]]] = [([c], []) for c in function.constant.tolist()]
        for i, j, value in zip(*(a.tolist() for a in function.linear), strict=True):
            rows[i][0].append(value * self.z[j].expr)
        for terms in function.terms:
            for k, i in enumerate(terms.row):
                rows[i][1].append(terms.where(slice(k, k + 1)))
        return rows

    def _term(self, term: Terms, sense: float) -> Value:
        """A term that is wanted low (`sense` 1), high (-1), or neither (0)."""
        weight, z = float(term.weight[0]), [self.z[j] for j in term.index[:, 0]]
        return self.writer.term(term, z, sense * weight > 0).times(weight)

    def minimise_cost(self, slack: float) -> bool:
        """Make the cost the objective, in units in which SCIP errs by less than `slack`.

        A reduced cost at its tolerance loses no more than that over a variable's whole range.
        Terms on the same coordinates share one epigraph, so that SCIP sees their sum's shape.
        The answer is whether SCIP can hold the numbers.
        """
        widths = (self.ranges.high - self.ranges.low)[self.ranges.integer]
        widest = _WIDEST if self.rows.guessed else widths[widths < np.inf].max(initial=_WIDEST)
        self.money, unit = (slack / (_DUAL_TOLERANCE * float(w)) for w in (widest, _WIDEST))
        ((summands, terms),) = self._rows(self.program.cost)
        quadratic = {
            j for t in terms if t.shape.quadratic and t.shape.arity > 1 for j in t.index[:, 0]
        }
        curved: dict[tuple[int, ...], list[Any]] = {}
        for term in terms:
            key = tuple(term.index[:, 0].tolist())
            together = term.shape.quadratic and quadratic.issuperset(key)
            expr = self._quadratic(term) if together else self._term(term, 1).expr
            (
                summands if is_linear(expr) else curved.setdefault(() if together else key, [])
            ).append(expr)
        for parts in curved.values():
            above = self.rows.variable(-math.inf, math.inf)
            body = scip.quicksum(self.rows.checked(part * (1 / unit)) for part in parts)
            self.model.addCons(body - above <= 0)
            summands.append(unit * above)
        entries, constants = self.rows.entries(summands)
        objective = []
        for entry in entries:
            if abs(entry.coefficient) >= _DUAL_TOLERANCE * self.money or self.rows.guessed:
                objective.append(entry.coefficient / self.money * entry.variable)
            else:  # SCIP would not see it, so it counts at its least
                constants.append(entry.ends[0])
        self.offset = math.fsum(constants)
        if not all(abs(entry.coefficient) < _HUGE * self.money for entry in entries):
            return False
        self.model.setObjective(scip.quicksum(objective))
        return True

    def approach(self, x: Vector) -> None:
        """Make the objective the distance from x."""
        distances = []
        for j in (j for j in self.variables if j < len(x)):
            unit = 1.0 if self.ranges.integer[j] else self.ranges.size[j] / UNITS
            nearest = np.clip(x[j], self.ranges.low[j], self.ranges.high[j])
            gap = self.variables[j] - float((nearest - self.ranges.origin[j]) / unit)
            distances.append(self.model.addVar())
            self.model.addCons(gap <= distances[-1])
            self.model.addCons(-gap <= distances[-1])
        self.model.setObjective(scip.quicksum(distances))

    def _quadratic(self, term: Terms) -> Any:
        """A quadratic term multiplied out, so that SCIP can judge the convexity of their sum."""
        index, origin = term.index[:, 0], self.ranges.origin
        z = [self.z[j].expr - float(origin[j]) for j in index]
        slopes = term.derivatives(term.shape.gradient, origin)[:, 0].tolist()
        bends = term.derivatives(term.shape.hessian, origin)[:, 0].tolist()
        parts = [float(term.values(origin)[0]), *(g * v for g, v in zip(slopes, z, strict=True))]
        parts += [
            h / (1 + (i == j)) * z[i] * z[j]
            for (i, j), h in zip(term.shape.pairs, bends, strict=True)
        ]
        return scip.quicksum(parts)

    def point(self) -> Vector | None:
        """The program's variables in SCIP's best solution, if it has one."""
        if not self.model.getNSols():
            return None
        solution: Any = self.model.getBestSol()
        z = self.z[: self.program.size]
        return np.array([v.expr if isinstance(v.expr, float) else solution[v.expr] for v in z])
