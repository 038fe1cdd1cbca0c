"""The prox QP as a Pyomo model: built once, with mutable Params, and re-solved by HiGHS."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.base import ConcreteModel, Constraint, Objective, Param, Var
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cournot.algebra.arrays import Mask, Vector
from pyomo_cournot.subsolvers.highs import settings
from pyomo_cournot.subsolvers.lock import CAPTURE_LOCK
from pyomo_cournot.subsolvers.qp import QP, Answer

_NO_BOUND = 1e30  # HiGHS reads anything from 1e20 up as infinite; a Param must be finite


class PyomoQP:
    """Solves a run of QPs. The model is rebuilt only if their structure changes."""

    def __init__(self) -> None:
        self._built: QP | None = None
        self._moving: Mask = np.zeros(0, bool)  # the matrix entries that are Params

    def __call__(self, qp: QP, seconds: float) -> Answer | None:
        """The QP's solution according to HiGHS, or None if it finds none."""
        upper = qp.hessian.where(qp.hessian.row <= qp.hessian.col).summed()
        qp = qp._replace(hessian=upper, matrix=qp.matrix.summed())
        if self._outgrown(qp):
            self._build(qp)
        for param, value in zip(self._params, self._numbers(qp).tolist(), strict=True):
            param._value = value
        options = settings(qp, seconds)
        with CAPTURE_LOCK:
            # HiGHS's clock runs on over re-solves, and Pyomo would mark the user's variables stale.
            options["time_limit"] += self._spent
            stale = dict(vars(StaleFlagManager))
            try:
                results = self._solver.solve(self._model, solver_options=options)
            finally:
                vars(StaleFlagManager).update(stale)
        self._spent = results.timing_info.highs_time
        if results.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
            return None
        primal = results.solution_loader.get_vars(self._d)
        dual = results.solution_loader.get_duals(self._rows) if self._rows else {}
        y = np.zeros(len(qp.row_low))
        y[self._filled] = [-dual[row] for row in self._rows]
        return Answer(np.array([primal[d] for d in self._d]), y)

    def _outgrown(self, qp: QP) -> bool:
        old = self._built
        if (
            old is None
            or len(old.row_low) != len(qp.row_low)
            or not all(
                np.array_equal(a, b)
                for a, b in zip(
                    (*old.hessian[:2], *old.matrix[:2]),
                    (*qp.hessian[:2], *qp.matrix[:2]),
                    strict=True,
                )
            )
        ):
            self._moving = np.zeros(len(qp.matrix.value), bool)
            return True
        changed = (old.matrix.value != qp.matrix.value) & ~self._moving
        self._moving |= changed
        return bool(changed.any())

    def _numbers(self, qp: QP) -> Vector:
        h = qp.hessian
        bounds = np.concatenate([qp.low, qp.high, qp.row_low, qp.row_high])
        return np.concatenate(
            [
                np.clip(bounds, -_NO_BOUND, _NO_BOUND),
                qp.gradient,
                np.where(h.row == h.col, h.value / 2, h.value),
                qp.matrix.value[self._moving],
            ]
        )

    def _build(self, qp: QP) -> None:
        size, rows, numbers = len(qp.gradient), len(qp.row_low), self._numbers(qp).tolist()
        m = self._model = ConcreteModel("prox step")
        m.data = Param(range(len(numbers)), mutable=True, initialize=numbers)
        self._params: list[Any] = list(m.data.values())
        supply = iter(self._params)
        low, high, row_low, row_high, gradient = (
            [next(supply) for _ in range(count)] for count in (size, size, rows, rows, size)
        )
        m.d = Var(range(size))
        d = self._d = list(m.d.values())
        for variable, least, most in zip(d, low, high, strict=True):
            variable.bounds = least, most
        summands = [MonomialTermExpression(pair) for pair in zip(gradient, d, strict=True)]
        for i, j in zip(qp.hessian.row.tolist(), qp.hessian.col.tolist(), strict=True):
            summands.append(ProductExpression((MonomialTermExpression((next(supply), d[i])), d[j])))
        m.objective = Objective(expr=SumExpression(summands))

        bodies: dict[int, list[Any]] = {}
        for i, j, value, moving in zip(
            *(part.tolist() for part in (*qp.matrix, self._moving)), strict=True
        ):
            term = MonomialTermExpression((next(supply) if moving else value, d[j]))
            bodies.setdefault(i, []).append(term)
        self._filled = list(bodies)
        m.rows = Constraint(self._filled)
        for i, body in bodies.items():
            m.rows[i] = (row_low[i], LinearExpression(body), row_high[i])
        self._rows = [m.rows[i] for i in self._filled]

        self._solver = Highs()
        config = self._solver.config
        config.load_solutions = config.raise_exception_on_nonoptimal_result = False
        for check in config.auto_updates:
            config.auto_updates[check] = check == "update_parameters"
        self._built, self._spent = qp, 0.0
