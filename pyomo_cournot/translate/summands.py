"""Where the summands of expressions are filed: numbers, multiples of a variable, and batches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import is_
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries

# The structure of a summand: its nodes from the root down, last argument first. A variable is its
# slot, which numbers the summand's own variables. So 3 log(x) and 5 log(y) have one key.
Key = tuple[Any, ...]


class Roster:
    """The variables met so far, each with a position."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.positions: dict[int, int] = {}

    def position(self, variable: Any) -> int:
        """The variable's position, which it is given if it is new."""
        position = self.positions.setdefault(id(variable), len(self.variables))
        if position == len(self.variables):
            self.variables.append(variable)
        return position

    def locate(self, variables: Sequence[Any]) -> list[int]:
        """The same for many."""
        try:
            return list(map(self.positions.__getitem__, map(id, variables)))
        except KeyError:
            return list(map(self.position, variables))


@dataclass
class Batch:
    """Summands with one structure. The leaves are listed summand by summand."""

    rows: Any = field(default_factory=list)
    weights: Any = field(default_factory=list)
    variables: Any = field(default_factory=list)
    numbers: Any = field(default_factory=list)
    params: list[Any] = field(default_factory=list)

    def pack(self) -> None:
        """Turn the lists into arrays with a column for each summand."""
        count = len(self.rows)
        self.rows, self.weights = np.array(self.rows, np.intp), np.array(self.weights, float)
        self.variables = np.array(self.variables, np.intp).reshape(count, -1).T
        self.numbers = np.array(self.numbers, float).reshape(count, -1).T


@dataclass
class Numbers:
    """The summands that are plain numbers."""

    rows: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


@dataclass
class Multiples:
    """The summands that are a number times a variable, which is given by its roster position."""

    rows: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    def entries(self) -> Entries:
        """The same as a sparse matrix."""
        rows, variables = np.array(self.rows, np.intp), np.array(self.variables, np.intp)
        return Entries(rows, variables, np.array(self.weights, float))


class NamedExpressions:
    """The named Expressions that were looked into, and what each held then."""

    def __init__(self) -> None:
        self._named: list[Any] = []
        self._contents: list[Any] = []

    def open(self, named: Any) -> Any:
        """What it holds, which is remembered."""
        (content,) = named.args
        self._named.append(named)
        self._contents.append(content)
        return content

    def open_all(self, named: Sequence[Any]) -> list[Any]:
        """The same for many."""
        contents = [node.args[0] for node in named]
        self._named += named
        self._contents += contents
        return contents

    def unedited(self) -> bool:
        """Whether each still holds what it held."""
        return all(map(is_, [named._arg for named in self._named], self._contents))


@dataclass
class Summands:
    """All that has been read of some expressions. Each expression is a row."""

    roster: Roster
    numbers: Numbers = field(default_factory=Numbers)
    multiples: Multiples = field(default_factory=Multiples)
    batches: dict[Key, Batch] = field(default_factory=dict)
    named: NamedExpressions = field(default_factory=NamedExpressions)

    def batch(self, key: Key) -> Batch:
        """The batch for this structure, which is begun if it is new."""
        return self.batches.get(key) or self.batches.setdefault(key, Batch())
