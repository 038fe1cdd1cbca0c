"""The structure of Pyomo expressions, without the values of their Params and variables.

Each expression is split into its summands, and summands of the same structure go into one batch.
Pyomo's expressions are immutable apart from the named ones, so a parse stays true for as long
as those are unchanged, whatever happens to values, bounds and fixed flags.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import is_
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, scatter
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate.nodes import (
    KINDS,
    MONOMIAL,
    NAMED,
    NEGATION,
    NUMBER,
    PARAM,
    PRODUCT,
    SUM,
    UNKNOWN,
    VARIABLE,
    classify,
    complaint,
    token,
)

MOST_NODES = 5_000_000  # in one expression, counting a shared subexpression at each use
_FEW = 24  # nodes, below which a column is not worth its overhead
_LONGEST_KEY = 300  # of summands that are walked in step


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


class ParsedRows:
    """Several expressions as constant + linear + batches, with variables by roster position.

    A batch's key lists its nodes from the root down, last argument first; a variable is its
    number among the summand's own variables.
    """

    def __init__(self, roots: Sequence[Any], roster: Roster, subject: Callable[[int], str]) -> None:
        self.roots = roots
        walk = _Walk(len(roots), roster, subject)
        walk.columns(roots)
        self.constant, self.constant_size = walk.constant_and_size()
        self.linear = walk.linear()
        self.batches, self._named, self._contents = walk.batches, walk.named, walk.contents
        for batch in self.batches.values():
            batch.pack()

    def unedited(self) -> bool:
        """Whether every named Expression inside still holds what it held."""
        return all(map(is_, [named._arg for named in self._named], self._contents))

    def uses(self) -> tuple[Any, Any]:
        """Every (row, variable) in the expressions, as two arrays."""
        batches = self.batches.values()
        rows = [np.tile(batch.rows, len(batch.variables)) for batch in batches]
        variables = [batch.variables.ravel() for batch in batches]
        return np.concatenate([self.linear.row, *rows]), np.concatenate(
            [self.linear.col, *variables]
        )


class _Walk:
    """Splits expressions into summands, and files those.

    Many expressions are walked in step, a column of like nodes at a time, which is several times
    faster. Where too few are alike, they are walked one by one.
    """

    def __init__(self, count: int, roster: Roster, subject: Callable[[int], str]) -> None:
        self.roster, self.subject = roster, subject
        self.batches: dict[tuple[Any, ...], Batch] = {}
        self.named: list[Any] = []
        self.contents: list[Any] = []
        self._budget = np.full(count, MOST_NODES)
        self._numbers: tuple[list[int], list[float]] = [], []
        self._linear: tuple[list[Any], ...] = [], [], []  # rows, variables and weights

    def constant_and_size(self) -> tuple[Vector, Vector]:
        """By row, the sum of the plain numbers, and the sum of their magnitudes."""
        row, value = np.array(self._numbers[0], np.intp), np.array(self._numbers[1], float)
        count = len(self._budget)
        return scatter(row, value, count), scatter(row, np.abs(value), count)

    def linear(self) -> Entries:
        """The summands that are a number times a variable."""
        rows, columns, values = self._linear
        return Entries(np.array(rows, np.intp), np.array(columns, np.intp), np.array(values, float))

    def columns(self, roots: Sequence[Any]) -> None:
        pending = [(roots, np.arange(len(roots)), np.ones(len(roots)))]
        while pending:
            nodes, rows, weights = pending.pop()
            if not _FEW <= len(nodes) <= MOST_NODES + 10 * len(roots):
                for node, row, weight in zip(nodes, rows.tolist(), weights.tolist(), strict=True):
                    self._one(node, row, weight)
                continue
            kind, alike = _like_the_first(nodes)
            if alike is None and kind in (MONOMIAL, PRODUCT):
                left, right = zip(*[node.args for node in nodes], strict=True)
                factor, alike = _like_the_first(left)
                if alike is None and factor is NUMBER:
                    pending.append((right, rows, weights * np.array(left, float)))
                    continue
            if alike is None:
                if kind in (SUM, NEGATION, NAMED):
                    args = [node.args for node in nodes]
                    count, inner = list(map(len, args)), list(chain.from_iterable(args))
                    if kind is NAMED:
                        self.named += nodes
                        self.contents += inner
                    pending.append(
                        (
                            inner,
                            rows.repeat(count),
                            weights.repeat(count) * (-1 if kind is NEGATION else 1),
                        )
                    )
                    np.subtract.at(self._budget, rows, count)
                    self._check(int(rows[self._budget[rows].argmin()]))
                elif kind is NUMBER:
                    self._numbers[0].extend(rows.tolist())
                    self._numbers[1].extend((weights * np.array(nodes, float)).tolist())
                elif kind is VARIABLE:
                    self._linear[0].extend(rows.tolist())
                    self._linear[1].extend(self.roster.locate(nodes))
                    self._linear[2].extend(weights.tolist())
                else:
                    alike = self._file_column(nodes, rows, weights)
            if alike is not None:
                groups = np.unique(alike, return_inverse=True)[1]
                order = np.argsort(groups, kind="stable")
                for some in reversed(np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)):
                    pending.append(([nodes[k] for k in some.tolist()], rows[some], weights[some]))

    def _file_column(self, roots: Sequence[Any], rows: Indices, weights: Vector) -> Indices | None:
        """File summands of one structure; or, if they differ, say how they fall into groups."""
        key: list[Any] = []
        slots: list[Vector] = []
        leaves: dict[str, list[Sequence[Any]]] = {NUMBER: [], PARAM: [], NAMED: [], UNKNOWN: []}
        stack = [roots]
        while stack:
            nodes = stack.pop()
            kind, alike = _like_the_first(nodes)
            if alike is not None or kind is UNKNOWN or len(key) > _LONGEST_KEY:
                return np.arange(len(roots)) if alike is None else alike
            if kind is VARIABLE:
                positions = np.array(self.roster.locate(nodes))
                same = np.full(len(roots), len(slots))
                for slot, earlier in enumerate(slots):
                    same[positions == earlier] = slot
                if (same != same[0]).any():
                    return same
                key.append(int(same[0]))
                slots += [positions] * (key[-1] == len(slots))
            elif kind in leaves:
                leaves[kind].append(nodes)
                if kind is NAMED:
                    stack.append([node.args[0] for node in nodes])
                else:
                    key.append(kind)
            else:
                key.append(token(nodes[0], kind))
                if (
                    key[-1] is not kind
                    and (alike := _numbered([token(node, kind) for node in nodes])) is not None
                ):
                    return alike
                stack += zip(*[node.args for node in nodes], strict=True)
        for named in leaves[NAMED]:
            self.named += named
            self.contents += [node.args[0] for node in named]
        batch = self.batches.setdefault(tuple(key), Batch())
        batch.rows += rows.tolist()
        batch.weights += weights.tolist()
        batch.variables += np.array(slots).T.ravel().tolist()
        batch.numbers += chain.from_iterable(zip(*leaves[NUMBER], strict=True))
        batch.params += chain.from_iterable(zip(*leaves[PARAM], strict=True))
        return None

    def _one(self, root: Any, row: int, weight: float) -> None:
        pending, budget = [(weight, (root,))], int(self._budget[row])
        while pending and budget >= 0:
            weight, nodes = pending.pop()
            budget -= len(nodes)
            for node in nodes:
                kind = KINDS.get(node.__class__) or classify(node)
                if kind is MONOMIAL or kind is PRODUCT:
                    left, right = node.args
                    if (KINDS.get(left.__class__) or classify(left)) is NUMBER:
                        pending.append((weight * float(left), (right,)))
                        continue
                if kind is VARIABLE:
                    for listed, entry in zip(
                        self._linear, (row, self.roster.position(node), weight), strict=True
                    ):
                        listed.append(entry)
                elif kind is NUMBER:
                    self._numbers[0].append(row)
                    self._numbers[1].append(weight * float(node))
                elif kind is SUM or kind is NEGATION:
                    pending.append((weight if kind is SUM else -weight, node.args))
                elif kind is NAMED:
                    pending.append((weight, (self._open(node),)))
                else:
                    budget -= self._file(node, row, weight, budget)
        self._budget[row] = budget
        self._check(row)

    def _check(self, row: int) -> None:
        if self._budget[row] < 0:
            raise CournotError(
                f"{self.subject(row)} has more than {MOST_NODES:,} operations, counting a shared "
                "subexpression at each use. Give such a subexpression a variable of its own and "
                "define it with a Constraint."
            )

    def _open(self, named: Any) -> Any:
        (content,) = named.args
        self.named.append(named)
        self.contents.append(content)
        return content

    def _file(self, root: Any, row: int, weight: float, budget: int) -> int:
        """Add one summand to its batch, and return its number of nodes."""
        key: list[Any] = []
        slots: dict[int, int] = {}
        found, params, stack = [], [], [root]
        while stack:
            node = stack.pop()
            kind = KINDS.get(node.__class__) or classify(node)
            if kind is NUMBER:
                key.append(NUMBER)
                found.append(node)
            elif kind is VARIABLE:
                key.append(slots.setdefault(self.roster.position(node), len(slots)))
            elif kind is PARAM:
                key.append(PARAM)
                params.append(node)
            elif kind is NAMED:
                stack.append(self._open(node))
            elif kind is UNKNOWN:
                raise CournotError(f"{self.subject(row)} {complaint(node)}")
            else:
                key.append(token(node, kind))
                stack += node.args
                if len(key) > budget:
                    return len(key)
        frozen = tuple(key)
        batch = self.batches.get(frozen) or self.batches.setdefault(frozen, Batch())
        batch.rows.append(row)
        batch.weights.append(weight)
        batch.variables += slots
        batch.numbers += found
        batch.params += params
        return len(key)


def _like_the_first(nodes: Sequence[Any]) -> tuple[str, Indices | None]:
    """The first node's kind; and, unless all are of that kind, a number for each one's."""
    kind = KINDS.get(nodes[0].__class__) or classify(nodes[0])
    if all(KINDS.get(cls) is kind for cls in set(map(type, nodes))):
        return kind, None
    return kind, _numbered([KINDS.get(node.__class__) or classify(node) for node in nodes])


def _numbered(labels: list[Any]) -> Indices | None:
    """The labels as numbers in the order of their first use, or None if they are all the same."""
    numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    return None if len(numbers) == 1 else np.array(list(map(numbers.__getitem__, labels)))
