"""A game without markets as a SCIP model, in scaled variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyscipopt as scip

from pyomo_cournot.algebra.arrays import Vector, scatter_max
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.scip_terms import TermWriter, Value, bound


class Translation:
    """The model, and its variable for each of the program's."""

    def __init__(self, program: Game, money: float | None) -> None:
        """The objective is in units of `money`; without that, there is none."""
        self.model = model = scip.Model()
        model.hideOutput()
        self.writer = TermWriter(model)
        low, high = implied_box(program)
        integer = np.concatenate([program.integer, np.zeros(len(program.links), bool)])
        self.unit = np.where(integer, 1.0, program.scale.size / 10)
        self.variables = [
            model.addVar(lb=bound(least), ub=bound(most), vtype="I" if whole else "C")
            for least, most, whole in zip(low / self.unit, high / self.unit, integer, strict=True)
        ]
        facts = zip(
            self.unit.tolist(),
            self.variables,
            low.tolist(),
            high.tolist(),
            program.scale.size.tolist(),
            strict=True,
        )
        self.z = [Value(unit * variable, *rest) for unit, variable, *rest in facts]
        for j, (link, _) in enumerate(self._rows(program.links), program.size):
            model.addCons(link * (1 / float(self.unit[j])) == self.variables[j])
        self._constraints(program, integer)
        if money is not None:
            self._objective(program.cost, money)

    def _rows(self, function: Function) -> list[tuple[Any, list[Terms]]]:
        """Each row's linear expression, and its terms one by one."""
        parts: list[list[Any]] = [[float(c)] for c in function.constant]
        for i, j, value in zip(*(a.tolist() for a in function.linear), strict=True):
            parts[i].append(value * self.z[j].expr)
        rows: list[tuple[Any, list[Terms]]] = [(scip.quicksum(p), []) for p in parts]
        for terms in function.terms:
            for k, i in enumerate(terms.row):
                rows[i][1].append(terms.where(slice(k, k + 1)))
        return rows

    def _term(self, term: Terms, sense: float) -> Any:
        """A term that is wanted low (`sense` 1), high (-1), or neither (0)."""
        weight, z = float(term.weight[0]), [self.z[j] for j in term.index[:, 0]]
        return weight * self.writer.term(term, z, sense * weight > 0)

    def _constraints(self, program: Game, integer: Vector) -> None:
        # A row is measured by its continuous variables, so that a big M does not blunt it.
        a, count = (
            program.rows.jacobian(
                program.expand(np.clip(self.unit[: program.size] * 5, program.lb, program.ub))
            ),
            len(program.rows),
        )
        reach = np.nan_to_num(np.abs(a.value) * self.unit[a.col], posinf=0.0)
        units = scatter_max(a.row, reach * ~integer[a.col], count)
        units = np.where(units > 0, units, scatter_max(a.row, reach, count))
        for i, (linear, terms) in enumerate(self._rows(program.rows)):
            unit = float(units[i]) or 1.0
            low, high = bound(program.row_low[i] / unit), bound(program.row_high[i] / unit)
            if (low, high) != (None, None):
                sense = (low is None) - (high is None)
                body = scip.quicksum([linear, *(self._term(term, sense) for term in terms)])
                self.model.addCons(scip.scip.ExprCons(body * (1 / unit), lhs=low, rhs=high))

    def _objective(self, cost: Function, money: float) -> None:
        """Terms on the same coordinates share one epigraph, so that SCIP sees their sum's shape."""
        ((linear, terms),) = self._rows(cost)
        quadratic = {
            j for t in terms if t.shape.quadratic and t.shape.arity > 1 for j in t.index[:, 0]
        }
        summands = [linear * (1 / money)]
        curved: dict[tuple[int, ...], list[Any]] = {}
        for term in terms:
            key = tuple(term.index[:, 0].tolist())
            if term.shape.quadratic and quadratic.issuperset(key):
                curved.setdefault((), []).append(self._quadratic(term) * (1 / money))
                continue
            expr = self._term(term, 1) * (1 / money)
            straight = isinstance(expr, float) or (
                isinstance(expr, scip.Expr) and expr.degree() <= 1
            )
            (summands if straight else curved.setdefault(key, [])).append(expr)
        for parts in curved.values():
            above = self.model.addVar(lb=None)
            self.model.addCons(scip.quicksum(parts) - above <= 0)
            summands.append(above)
        self.model.setObjective(scip.quicksum(summands))

    def approach(self, x: Vector) -> None:
        """Make the objective the distance from x."""
        distances = [self.model.addVar() for _ in x]
        for distance, variable, target in zip(
            distances, self.variables, (x / self.unit[: len(x)]).tolist(), strict=False
        ):
            self.model.addCons(variable - target <= distance)
            self.model.addCons(target - variable <= distance)
        self.model.setObjective(scip.quicksum(distances))

    def _quadratic(self, term: Terms) -> Any:
        """A quadratic term multiplied out, so that SCIP can judge the convexity of their sum."""
        index, origin = term.index[:, 0], np.zeros(len(self.z))
        z = [self.z[j].expr for j in index]
        slopes = term.derivatives(term.shape.gradient, origin)[:, 0].tolist()
        bends = term.derivatives(term.shape.hessian, origin)[:, 0].tolist()
        parts = [float(term.values(origin)[0]), *(g * v for g, v in zip(slopes, z, strict=True))]
        parts += [
            h / (1 + (i == j)) * z[i] * z[j]
            for (i, j), h in zip(term.shape.pairs, bends, strict=True)
        ]
        return scip.quicksum(parts)

    def point(self, solution: Any, size: int) -> Vector:
        """The program's variables in a solution."""
        return np.array([solution[v] for v in self.variables[:size]]) * self.unit[:size]
