"""The smallest part of a Pyomo expression that has no finite value, for error messages."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from pyomo.core.expr import Expr_ifExpression

from pyomo_cournot.translate.compile_rows import number


class _Failure(NamedTuple):
    node: Any


def undefined_part(root: Any, values: dict[int, float] | None = None) -> Any:
    """The first node that is undefined when the free variables have `values`, by id; or None.

    Without values, only what is undefined whatever the variables are is found.
    """
    results: dict[int, Any] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        args = (
            node.args if hasattr(node, "is_expression_type") and node.is_expression_type() else None
        )
        waiting = [arg for arg in args or () if id(arg) not in results]
        if waiting:
            stack += waiting
            continue
        stack.pop()
        if args is None:
            results[id(node)] = _leaf(node, values or {})
        else:
            results[id(node)] = _operation(node, [results[id(arg)] for arg in args])
    found = results[id(root)]
    return found.node if isinstance(found, _Failure) else None


def _leaf(node: Any, values: dict[int, float]) -> Any:
    if hasattr(node, "fixed") and node.is_variable_type() and not node.fixed:
        return values.get(id(node))
    value = number(node)
    return value if math.isfinite(value) else _Failure(node)


def _operation(node: Any, args: list[Any]) -> Any:
    if isinstance(node, Expr_ifExpression) and isinstance(args[0], bool | float):
        return args[1] if args[0] else args[2]
    for arg in args:
        if isinstance(arg, _Failure):
            # A bare nan says little; the operation around it shows where it is.
            return _Failure(node) if isinstance(arg.node, float) else arg
    if None in args:
        return None
    try:
        value = node._apply_operation(args)
        return value if math.isfinite(value) else _Failure(node)
    except (ArithmeticError, TypeError, ValueError):
        return _Failure(node)
