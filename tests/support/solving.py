"""Short ways to call the solver and to look at a model."""

import pyomo.environ as pyo

import pyomo_cournot  # noqa: F401  (registers the solver)
from testbed.variables import levels, place

__all__ = ["levels", "place", "run", "snapshot", "solve"]


def run(m, **options):
    """Pyomo's results, whatever the outcome."""
    return pyo.SolverFactory("cournot_prox").solve(m, **options)


def solve(m, **options):
    """The equilibrium of a solve that must reach its target."""
    results = run(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results.equilibrium


def snapshot(m):
    """The components and the variables' state, to show that a call changed nothing."""
    return (
        [(c.name, c.active) for c in m.component_objects()],
        [(v.name, v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)],
    )
