"""The bounds, domains and values of Pyomo variables as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, Vector
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate.compile_rows import number

INFINITY = 1e20  # as in HiGHS and SCIP, a bound this large is no bound


def numbers(items: Sequence[Any], absent: float) -> Vector:
    """Numbers and constant Pyomo expressions as an array, with `absent` for None."""
    plain = (float, int)
    if set(map(type, items)) <= {float, int}:
        return np.array(items, float)
    found = [
        item if item.__class__ in plain else absent if item is None else number(item)
        for item in items
    ]
    return np.array(found, float)


def limits(items: Sequence[Any], absent: float) -> Vector:
    """Like `numbers`, for bounds."""
    found = numbers(items, absent)
    return np.where(np.abs(found) >= INFINITY, found * np.inf, found)


def values(variables: Sequence[Any]) -> Vector:
    """The variables' values, with NaN where there is none."""
    return numbers([v._value for v in variables], np.nan)


def distinct(objects: Sequence[Any]) -> tuple[Indices, Indices]:
    """Where each distinct object first comes, and for every object which of those it is."""
    keys = np.fromiter(map(id, objects), np.int64, len(objects))
    starts = np.flatnonzero(np.diff(keys, prepend=0))  # they come in long runs
    _, first, which = np.unique(keys[starts], return_index=True, return_inverse=True)
    return starts[first], np.repeat(which, np.diff(starts, append=len(keys)))


def strategy_bounds(variables: Sequence[Any]) -> tuple[Vector, Vector, Mask]:
    """The lower and upper bounds, domains included, and which variables are integer."""
    lb = limits([v._lb for v in variables], -np.inf)
    ub = limits([v._ub for v in variables], np.inf)
    broken = ~((lb < np.inf) & (ub > -np.inf))
    if broken.any():
        k = int(np.argmax(broken))
        raise CournotError(
            f"the bounds of {variables[k].name} are ({lb[k]}, {ub[k]}): data are missing, NaN or "
            "infinite on the wrong side. Give numbers, or None for no bound."
        )
    first, which = distinct([v._domain for v in variables])
    runs = np.array([domain_run(variables[k]) for k in first]).reshape(-1, 3)
    for k in first[np.isnan(runs[:, 2])]:
        raise CournotError(
            f"the domain of {variables[k].name} is neither an interval nor a run of integers. "
            "Use Reals, Integers or Binary, and choose among other values with binary variables."
        )
    low, high, step = runs[which].T
    return np.maximum(lb, low), np.minimum(ub, high), step == 1


def domain_run(variable: Any) -> tuple[float, float, float]:
    """The ends of its domain, and a step: 0 for an interval, 1 for a run of integers, else NaN."""
    low, high, step = variable.domain.get_interval()
    if step not in (0, 1) or (step == 1 and (low or 0) % 1):
        return -np.inf, np.inf, np.nan
    return -np.inf if low is None else low, np.inf if high is None else high, step
