"""The prox QP as a Pyomo model: built once, with mutable Params, and re-solved by HiGHS."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.base import ConcreteModel, Constraint, Objective, Param, Var
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
)

from pyomo_cournot.algebra.arrays import Mask, Vector
from pyomo_cournot.subsolvers.highs import SilentHighs, configure, run
from pyomo_cournot.subsolvers.qp import QP, Answer

_TINY = 1e-9  # HiGHS drops a smaller entry, with a warning that Pyomo would print
_NO_BOUND = 1e30  # HiGHS reads anything from 1e20 up as infinite; a Param must be finite


class _Persistent(Highs):
    """Pyomo's persistent interface, on a HiGHS that is silent from the start.

    Its own `solve` is not used. That captures the whole process's output, which takes longer than
    a small QP and disturbs other threads, and it marks the user's variables as stale.
    """

    def __init__(self, m: Any, highs: highspy.Highs) -> None:
        super().__init__()
        self._model, self._solver_model = m, highs
        self.add_variables(list(m.d.values()))
        self.add_constraints(list(m.rows.values()))
        self.set_objective(m.objective)


class PyomoQP:
    """Solves a run of QPs. The model is rebuilt only if their structure changes."""

    def __init__(self) -> None:
        self._built: QP | None = None
        self._moving: Mask = np.zeros(0, bool)  # the matrix entries that are Params

    def __call__(self, qp: QP, seconds: float) -> Answer | None:
        """The QP's solution according to HiGHS, or None if it finds none."""
        upper = qp.hessian.where(qp.hessian.row <= qp.hessian.col).summed()
        upper = upper.having(np.where(np.abs(upper.value) > _TINY, upper.value, 0.0))
        qp = qp._replace(hessian=upper, matrix=qp.matrix.summed())
        if self._outgrown(qp):
            self._built, self._highs = qp, SilentHighs()
            configure(self._highs, qp, seconds)
            self._solver = _Persistent(self._model(qp), self._highs)
        else:
            for param, value in zip(self._params, self._numbers(qp).tolist(), strict=True):
                param._value = value
            self._solver.update_parameters()
            configure(self._highs, qp, seconds)
        answer = run(self._highs)
        if answer is None or len(answer.y) != len(self._filled):  # HiGHS refuses absurd rows
            return None
        y = np.zeros(len(qp.row_low))
        y[self._filled] = answer.y
        return Answer(answer.d, y)

    def _outgrown(self, qp: QP) -> bool:
        """Whether the pattern has changed, or an entry that is no Param yet."""
        old = self._built
        if old is None or not all(map(np.array_equal, _pattern(old), _pattern(qp))):
            self._moving = np.zeros(len(qp.matrix.value), bool)
            return True
        changed = (old.matrix.value != qp.matrix.value) & ~self._moving
        self._moving |= changed
        return bool(changed.any())

    def _numbers(self, qp: QP) -> Vector:
        """The values of the Params, in the order in which `_model` uses them."""
        row, col, curvature = qp.hessian
        bounds = np.concatenate([qp.low, qp.high, qp.row_low, qp.row_high])
        return np.concatenate(
            [
                np.clip(bounds, -_NO_BOUND, _NO_BOUND),
                qp.gradient,
                np.where(row == col, curvature / 2, curvature),
                qp.matrix.value[self._moving],
            ]
        )

    def _model(self, qp: QP) -> Any:
        size, rows, numbers = len(qp.gradient), len(qp.row_low), self._numbers(qp).tolist()
        m = ConcreteModel("prox step")
        m.data = Param(range(len(numbers)), mutable=True, initialize=numbers)
        self._params: list[Any] = list(m.data.values())
        supply = iter(self._params)
        low, high, row_low, row_high, gradient = (
            [next(supply) for _ in range(count)] for count in (size, size, rows, rows, size)
        )
        m.d = Var(range(size))
        d = list(m.d.values())
        for variable, least, most in zip(d, low, high, strict=True):
            variable.bounds = least, most
        summands = [MonomialTermExpression(pair) for pair in zip(gradient, d, strict=True)]
        for i, j in zip(qp.hessian.row.tolist(), qp.hessian.col.tolist(), strict=True):
            summands.append(ProductExpression((MonomialTermExpression((next(supply), d[i])), d[j])))
        m.objective = Objective(expr=SumExpression(summands))

        bodies: dict[int, list[Any]] = {}
        entries = (part.tolist() for part in (*qp.matrix, self._moving))
        for i, j, value, moving in zip(*entries, strict=True):
            term = MonomialTermExpression((next(supply) if moving else value, d[j]))
            bodies.setdefault(i, []).append(term)
        self._filled = list(bodies)
        m.rows = Constraint(self._filled)
        for i, body in bodies.items():
            m.rows[i] = (row_low[i], LinearExpression(body), row_high[i])
        return m


def _pattern(qp: QP) -> list[Any]:
    return [len(qp.row_low), qp.hessian.row, qp.hessian.col, qp.matrix.row, qp.matrix.col]
