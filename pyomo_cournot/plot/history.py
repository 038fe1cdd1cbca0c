"""The picture of one solve's iterations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_cournot.errors import CournotError
from pyomo_cournot.plot import style
from pyomo_cournot.results.equilibrium import Equilibrium

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(eq: Equilibrium, ax: Axes | None = None, *, label: Any = None) -> Axes:
    """The residual after each iteration. It rises where a firm escapes to a better strategy."""
    if not isinstance(eq, Equilibrium):
        raise CournotError(
            f"expected an Equilibrium, not a {type(eq).__name__}. Pass results.equilibrium."
        )
    if not eq.history:
        raise CournotError(
            "this point has no history: it took no iterations. Pass one that the loop found."
        )
    ax = style.axes(ax)
    # A residual of zero has no place on a logarithmic axis.
    residuals = np.maximum([step.residual for step in eq.history], np.finfo(float).eps)
    ax.semilogy(
        [step.iteration for step in eq.history],
        residuals,
        markevery=list(style.spaced(len(residuals))),
        label=None if label is None else style.text(label),
        **style.look(ax),
    )
    style.whole_ticks(ax)
    ax.update_datalim([(1, 1.0)])  # so that a single tiny residual still has a scale
    ax.autoscale_view()
    ax.set(xlabel="iteration", ylabel="relative residual")
    if label is not None:
        style.legend(ax)
    return ax
