"""The structure of Pyomo expressions, without the values of their Params and variables.

Each expression is split into its summands, and summands of the same structure go into one batch.
Pyomo's expressions are immutable apart from the named ones, so an outline stays true for as long
as those are unchanged, whatever happens to values, bounds and fixed flags.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import is_
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import NumericValue

from pyomo_cournot.algebra.arrays import Entries
from pyomo_cournot.errors import CournotError, shorten

MOST_NODES = 5_000_000  # in one expression, counting a shared subexpression at each use

NUMBER, PARAM, VARIABLE, NAMED, FUNCTION = "number", "param", "variable", "named", "function"
SUM, MAX, MIN, MONOMIAL, PRODUCT, NEGATION = "sum", "max", "min", "monomial", "product", "negation"
DIVISION, POWER, IF = "division", "power", "if"
INEQUALITY, RANGED, EQUAL, UNEQUAL, UNKNOWN = "inequality", "ranged", "equal", "unequal", "unknown"

_CLASSES = [
    (numeric_expr.SumExpression, SUM),
    (numeric_expr.MonomialTermExpression, MONOMIAL),
    (numeric_expr.ProductExpression, PRODUCT),
    (numeric_expr.NegationExpression, NEGATION),
    (numeric_expr.DivisionExpression, DIVISION),
    (numeric_expr.PowExpression, POWER),
    (numeric_expr.UnaryFunctionExpression, FUNCTION),
    (numeric_expr.MaxExpression, MAX),
    (numeric_expr.MinExpression, MIN),
    (numeric_expr.Expr_ifExpression, IF),
    (relational_expr.InequalityExpression, INEQUALITY),
    (relational_expr.RangedExpression, RANGED),
    (relational_expr.EqualityExpression, EQUAL),
    (relational_expr.NotEqualExpression, UNEQUAL),
    (VarData, VARIABLE),
    ((numbers.Real, np.bool_), NUMBER),
]
_KINDS: dict[type, str] = {}


def _classify(node: Any) -> str:
    kind = next((kind for cls, kind in _CLASSES if isinstance(node, cls)), UNKNOWN)
    if kind is UNKNOWN and isinstance(node, NumericValue):
        if node.is_named_expression_type():
            kind = NAMED
        elif not node.is_expression_type() and not node.is_potentially_variable():
            kind = PARAM
    _KINDS[node.__class__] = kind
    return kind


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


class Outline:
    """Several expressions as constant + linear + batches, with variables by roster position.

    A batch's key lists its nodes from the root down, last argument first; a variable is its
    number among the summand's own variables.
    """

    def __init__(self, roots: Sequence[Any], roster: Roster, subject: Callable[[int], str]) -> None:
        self.roots = roots
        self.batches: dict[tuple[Any, ...], Batch] = {}
        self._named: list[Any] = []
        self._contents: list[Any] = []
        constant = [0.0] * len(roots)
        rows: list[int] = []
        columns: list[int] = []
        values: list[float] = []
        kinds, position = _KINDS, roster.position
        for row, root in enumerate(roots):
            pending, budget = [(1.0, (root,))], MOST_NODES
            while pending:
                weight, nodes = pending.pop()
                budget -= len(nodes)
                for node in nodes:
                    kind = kinds.get(node.__class__) or _classify(node)
                    factor = weight
                    if kind is MONOMIAL or kind is PRODUCT:
                        left, right = node.args
                        if kinds.get(left.__class__) is NUMBER:
                            factor, node = weight * left, right
                            kind = kinds.get(node.__class__) or _classify(node)
                    if kind is VARIABLE:
                        rows.append(row)
                        columns.append(position(node))
                        values.append(factor)
                    elif kind is NUMBER:
                        constant[row] += factor * float(node)
                    elif kind is SUM:
                        pending.append((factor, node.args))
                    elif kind is NEGATION:
                        pending.append((-factor, node.args))
                    elif kind is NAMED:
                        pending.append((factor, (self._open(node),)))
                    else:
                        try:
                            budget -= self._file(node, row, factor, position, budget)
                        except _UnreadableError as error:
                            raise CournotError(f"{subject(row)} {error}") from None
                if budget < 0:
                    raise CournotError(
                        f"{subject(row)} has more than {MOST_NODES:,} operations, counting a "
                        "shared subexpression at each use. Give such a subexpression a variable "
                        "of its own and define it with a Constraint."
                    )
        self.constant = np.array(constant, float)
        self.linear = Entries(
            np.array(rows, np.intp), np.array(columns, np.intp), np.array(values, float)
        )
        for batch in self.batches.values():
            batch.pack()

    def _open(self, named: Any) -> Any:
        (content,) = named.args
        self._named.append(named)
        self._contents.append(content)
        return content

    def _file(
        self, root: Any, row: int, weight: float, position: Callable[[Any], int], budget: int
    ) -> int:
        """Add one summand to its batch, and return its number of nodes."""
        key: list[Any] = []
        slots: dict[int, int] = {}
        found, params, stack, kinds = [], [], [root], _KINDS
        while stack:
            node = stack.pop()
            kind = kinds.get(node.__class__) or _classify(node)
            if kind is NUMBER:
                key.append(NUMBER)
                found.append(node)
            elif kind is VARIABLE:
                key.append(slots.setdefault(position(node), len(slots)))
            elif kind is PARAM:
                key.append(PARAM)
                params.append(node)
            elif kind is NAMED:
                stack.append(self._open(node))
            elif kind is UNKNOWN:
                raise _UnreadableError(_complaint(node))
            else:
                args = node.args
                if kind is SUM or kind is MAX or kind is MIN:
                    key.append((kind, len(args)))
                elif kind is FUNCTION:
                    key.append((kind, node.getname()))
                elif kind is INEQUALITY or kind is RANGED:
                    key.append((kind, node.strict))
                else:
                    key.append(kind)
                stack += args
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


class _UnreadableError(Exception):
    """A node that no game can hold; the text completes a sentence about its expression."""


def _complaint(node: Any) -> str:
    if node is None:
        return "uses an Expression that holds nothing. Give that Expression a value."
    if isinstance(node, numeric_expr.ExternalFunctionExpression):
        return (
            f"calls the external function {node.getname()}, which can be neither differentiated "
            "nor bounded. Write it with Pyomo's own functions, or with piecewise_linear."
        )
    return (
        f"contains {shorten(node)}, a {type(node).__name__}, which is not supported. "
        "Write it with Pyomo's numeric functions, or with nested Expr_if."
    )
