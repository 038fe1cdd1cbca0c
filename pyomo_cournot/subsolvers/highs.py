"""HiGHS on a prox QP. Its answer is a candidate, which the caller checks and refines."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from pyomo_cournot.subsolvers.qp import QP, Answer

# HiGHS's active-set solver takes cubic time; beyond this many variables its interior-point one runs.
ACTIVE_SET_LIMIT = 700


def settings(qp: QP, seconds: float) -> dict[str, Any]:
    """HiGHS's options for this QP."""
    return {
        "output_flag": False,
        "time_limit": max(min(seconds, 1e9), 1e-3),
        "qp_regularization_value": 0.0,  # the default biases the answer by up to 1e-4
        "qp_iteration_limit": 200 + 10 * (len(qp.gradient) + len(qp.row_low)),  # it can cycle
    }


def load(qp: QP, seconds: float) -> highspy.Highs:
    """A silent HiGHS that holds this problem."""
    highs = highspy.Highs()
    for name, value in settings(qp, seconds).items():
        highs.setOptionValue(name, value)
    size, rows = len(qp.gradient), len(qp.row_low)
    a = qp.matrix.matrix(rows, size)
    h = qp.hessian.where((qp.hessian.row >= qp.hessian.col) & (qp.hessian.value != 0)).matrix(
        size, size
    )
    highs.passModel(
        size, rows, a.nnz, h.nnz,
        highspy.MatrixFormat.kColwise, highspy.HessianFormat.kTriangular, highspy.ObjSense.kMinimize,
        0.0, qp.gradient, qp.low, qp.high, qp.row_low, qp.row_high,
        a.indptr, a.indices, a.data, h.indptr, h.indices, h.data, np.zeros(size, np.int32),
    )  # fmt: skip
    return highs


def solve_arrays(qp: QP, seconds: float) -> Answer | None:
    """Hand the arrays straight to HiGHS: for large QPs, and for those that are solved once."""
    highs = load(qp, seconds)
    if len(qp.gradient) > ACTIVE_SET_LIMIT:
        highs.setOptionValue("solver", "hipo")
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return Answer(np.array(solution.col_value), -np.array(solution.row_dual))
