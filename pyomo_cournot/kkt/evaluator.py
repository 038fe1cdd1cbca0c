"""Values of Pyomo expressions at a point that the model does not hold."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import expr as E
from pyomo.core.expr.numvalue import value

from pyomo_cournot.kkt.derivative import UnknownFunction, add, is_number, postorder, times

_ROUNDING = 1e-12  # a root or logarithm of a sum this far below zero is one of zero


class Point:
    """Evaluates each node once. What is undefined comes out as NaN or infinite, not as an error."""

    def __init__(self, values: Mapping[int, float]) -> None:
        self._values = dict(values)
        self._alive: list[Any] = []  # the id of a freed node could be given to a new one

    def __call__(self, expression: Any) -> float:
        if is_number(expression):
            return expression
        values = self._values
        self._alive.append(expression)
        for node, below in postorder([expression], values):
            if node.is_expression_type():
                values[id(node)] = apply(
                    node, [a if is_number(a) else values[id(a)] for a in below]
                )
            else:
                number = value(node, exception=False)
                values[id(node)] = math.nan if number is None else float(number)
        return values[id(expression)]

    def array(self, expressions: Iterable[Any]) -> np.ndarray:
        return np.array([self(expression) for expression in expressions], dtype=float)

    def define(self, variable: Any, expression: Any) -> None:
        self._values[id(variable)] = self(expression)


def apply(node: Any, args: Sequence[float]) -> float:
    """The node's operation on these numbers."""
    if isinstance(node, E.ExternalFunctionExpression):
        raise UnknownFunction(node.getname())
    try:
        result = node._apply_operation(args)
        if result.__class__ is not complex:
            return result
    except (ArithmeticError, ValueError):
        pass
    with np.errstate(all="ignore"):
        if isinstance(node, E.DivisionExpression):
            return float(np.divide(args[0], args[1] + 0.0))  # adding 0.0 turns -0.0 into 0.0
        first = 0.0 if -_ROUNDING < args[0] <= 0 else float(args[0])
        if isinstance(node, E.PowExpression):
            return float(np.power(first, args[1]))
        return float(getattr(np, node.getname())(first))


def rebuild(node: Any, args: Sequence[Any]) -> Any:
    """The node's operation on other arguments, without the name if it has one."""
    if node.is_named_expression_type():
        return args[0]
    if all(map(is_number, args)):
        return apply(node, args)
    if isinstance(node, E.SumExpression | E.NPV_SumExpression):
        return add(args)
    if isinstance(node, E.ProductExpression):
        return times(*args)
    if isinstance(node, E.DivisionExpression) and is_number(args[1]):
        return times(apply(node, (1.0, args[1])), args[0])
    if isinstance(node, E.DivisionExpression):
        return args[0] / args[1]
    return node.create_node_with_local_data(tuple(args))
