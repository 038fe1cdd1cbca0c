"""The structure of Pyomo expressions, without the values of their Params and variables.

Each expression is split into its summands, and summands of the same structure go into one batch.
Pyomo's expressions are immutable apart from the named ones, so a parse stays true for as long
as those are unchanged, whatever happens to values, bounds and fixed flags.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector
from pyomo_cournot.translate.summands import Roster, Summands
from pyomo_cournot.translate.walk import walk


class Numbers(NamedTuple):
    """Constant summands."""

    row: Indices
    value: Vector
    size: Vector  # the summed magnitudes of what was folded into each


class ParsedRows:
    """Several expressions as numbers + linear + batches, with variables by roster position.

    `subject` says how a message names a row.
    """

    def __init__(self, roots: Sequence[Any], roster: Roster, subject: Callable[[int], str]) -> None:
        self.roots = roots
        found = Summands(roster)
        walk(roots, found, subject)
        rows, values = np.array(found.numbers.rows, np.intp), np.array(found.numbers.values, float)
        self.numbers = Numbers(rows, values, np.abs(values))
        self.linear = found.multiples.entries()
        self.batches, self._named = found.batches, found.named
        for batch in self.batches.values():
            batch.pack()

    def unedited(self) -> bool:
        """Whether every named Expression inside still holds what it held."""
        return self._named.unedited()

    def uses(self) -> tuple[Indices, Indices]:
        """Every (row, variable) in the expressions, as two arrays."""
        rows, variables = [self.linear.row], [self.linear.col]
        for batch in self.batches.values():
            rows.append(np.tile(batch.rows, len(batch.variables)))
            variables.append(batch.variables.ravel())
        return np.concatenate(rows), np.concatenate(variables)
