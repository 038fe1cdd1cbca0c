"""HiGHS on a prox QP. Its answer is a candidate, which the caller checks and refines."""

from __future__ import annotations

import os
import sys

import highspy
import numpy as np

from pyomo_cournot.subsolvers.qp import QP, Answer

# HiGHS's active-set solver takes cubic time; it gets QPs of up to this many variables.
ACTIVE_SET_LIMIT = 700
_LEAST_SECONDS, _MOST_SECONDS = 1e-3, 1e9  # a time limit must be positive, and is kept finite
# The active-set solver can cycle. Otherwise it needs a few iterations for each variable and row.
_SPARE_ITERATIONS, _ITERATIONS_EACH = 200, 10


def _end_threads() -> None:
    """A forked child would wait for ever on HiGHS's threads, which it does not inherit.

    This ends the calling thread's pool until its next solve. SciPy holds a second HiGHS.
    """
    scipys = getattr(sys.modules.get("scipy.optimize._highspy._core"), "_Highs", None)
    for library in (highspy.Highs, scipys):
        if reset := getattr(library, "resetGlobalScheduler", None):
            reset(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_threads)


class SilentHighs(highspy.Highs):
    """highspy's constructor enables callbacks, which prints a banner unless output is off."""

    def enableCallbacks(self) -> None:
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


def configure(highs: highspy.Highs, qp: QP, seconds: float) -> None:
    """Set HiGHS's options for its next run on this QP."""
    seconds = max(min(seconds, _MOST_SECONDS), _LEAST_SECONDS)
    size = len(qp.gradient) + len(qp.row_low)
    options = {
        "output_flag": False,
        "time_limit": highs.getRunTime() + seconds,  # its clock runs on
        "qp_regularization_value": 0.0,  # the default biases the answer by up to 1e-4
        "qp_iteration_limit": _SPARE_ITERATIONS + _ITERATIONS_EACH * size,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)


def load(qp: QP, seconds: float) -> highspy.Highs:
    """A silent HiGHS that holds this problem."""
    highs = SilentHighs()
    configure(highs, qp, seconds)
    size, rows = len(qp.gradient), len(qp.row_low)
    a = qp.matrix.matrix(rows, size)
    h = qp.hessian.where((qp.hessian.row >= qp.hessian.col) & (qp.hessian.value != 0)).matrix(
        size, size
    )
    highs.passModel(
        size, rows, a.nnz, h.nnz,
        highspy.MatrixFormat.kColwise, highspy.HessianFormat.kTriangular,
        highspy.ObjSense.kMinimize,
        0.0, qp.gradient, qp.low, qp.high, qp.row_low, qp.row_high,
        a.indptr, a.indices, a.data, h.indptr, h.indices, h.data, np.zeros(size, np.int32),
    )  # fmt: skip
    return highs


def solve_arrays(qp: QP, seconds: float) -> Answer | None:
    """Hand the arrays straight to HiGHS: for large QPs, and for those that are solved once."""
    highs = load(qp, seconds)
    if len(qp.gradient) > ACTIVE_SET_LIMIT:
        highs.setOptionValue("solver", "hipo")
    return run(highs)


def run(highs: highspy.Highs) -> Answer | None:
    """HiGHS's optimum, with the duals' sign turned to ours; None if it reports none."""
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return Answer(np.array(solution.col_value), -np.array(solution.row_dual))
