"""Writing values and duals into the user's model: all of them, or none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core.base import Constraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.errors import CournotError
from pyomo_cournot.results.labels import Labelled


def write(
    block: Any, variables: Sequence[Any], values: Vector, constraints: Sequence[Any], duals: Vector
) -> None:
    """Set the variables that are not fixed, and fill the `dual` Suffixes from `block` upwards."""
    before = [variable._value for variable in variables]
    suffixes = [(suffix, list(suffix.items())) for suffix in _importing(block)]
    # Some variables pass their value on, as a GDP disjunct's binary does to its indicator_var.
    classes: set[Any] = set(map(type, variables))
    linked = {cls for cls in classes if cls.set_value is not VarData.set_value}
    passing = [k for k, v in enumerate(variables) if v.__class__ in linked] if linked else []
    try:
        for k in passing:
            if not variables[k]._fixed:
                variables[k].set_value(float(values[k]), skip_validation=True)
        fresh = StaleFlagManager.get_flag(0)
        for variable, value in zip(variables, values.tolist(), strict=True):
            if not variable._fixed:
                variable._value, variable._stale = value, fresh
        for suffix, stored in suffixes:
            for key, _ in stored:
                if not getattr(key, "active", True):  # its dual is that of an earlier solve
                    del suffix[key]
            suffix.update(zip(constraints, duals.tolist(), strict=False))
    except BaseException:
        for variable, value in zip(variables, before, strict=True):
            variable._value = value
        for k in passing:
            variables[k].set_value(before[k], skip_validation=True)
        for suffix, stored in suffixes:
            suffix.clear()
            suffix.update(stored)
        raise


def _importing(block: Any) -> Iterator[Suffix]:
    while block is not None:
        suffix = block.component("dual")
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            yield suffix
        block = block.parent_block()


def register(model: Any, status: Any, constraints: Sequence[Any], duals: Vector) -> None:
    """Enter a loaded point in `model.solutions`, from where `pyomo solve` saves the values."""
    solutions = getattr(model, "solutions", None)
    if isinstance(solutions, ModelSolutions):
        solution = ModelSolution()
        solution._metadata["status"] = status
        if model.component("dual") is not None:
            pairs = zip(constraints, duals.tolist(), strict=False)
            solution._entry["constraint"] = {id(c): (c, {"Dual": dual}) for c, dual in pairs}
        solutions.solutions, solutions.index = [solution], 0


def load_labelled(model: Any, values: Labelled, duals: Labelled) -> None:
    """Write a point that may come from another copy of the model."""
    if (
        not isinstance(model, BlockData)
        or model.parent_component() is None
        or not model.is_constructed()
    ):
        raise CournotError("load needs a ConcreteModel, an instance, or a CournotBlock in one.")
    block, model = model, model.model() or model
    variables = _find(model, values, Var)
    for k, variable in enumerate(variables):
        if variable is None:
            raise CournotError(
                f"the model has no variable {values.name(k)}. Load the point into the model that "
                "it came from, or into a copy of it."
            )
    constraints = _find(model, duals, Constraint)
    present = [k for k, constraint in enumerate(constraints) if constraint is not None]
    write(block, variables, values.values, [constraints[k] for k in present], duals.values[present])


def _find(model: Any, labelled: Labelled, ctype: type) -> list[Any]:
    components = [model.find_component(name) for name in labelled.names]
    components = [c if getattr(c, "ctype", None) is ctype else None for c in components]
    return [
        None
        if components[c] is None
        or index not in components[c].index_set()
        or (ctype is Constraint and index not in components[c])
        else components[c][index]
        for c, index in zip(labelled.component.tolist(), labelled.indices, strict=True)
    ]
