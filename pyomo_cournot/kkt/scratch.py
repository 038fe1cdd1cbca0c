"""A Pyomo model of our own, into which the user's expressions are copied for an NLP solver."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import ConcreteModel, ConstraintList, Expression, Objective, VarList
from pyomo.core import expr as E
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.expr.numvalue import value

from pyomo_cournot.kkt.derivative import gradient, is_number, postorder, times
from pyomo_cournot.kkt.evaluator import Point, rebuild

_WIDE = 20  # variables in a part, beyond which its dense Hessian costs more than a new variable
_DEEP = 30  # levels, beyond which a part is named, so that readers do not recurse too far
_DEEP_IF_REUSED = 8  # the same for a repeated part, whose text could double at each level


class Scratch:
    """Builds `model`, which shares no component with the user's.

    A derivative repeats parts of its expression, and Pyomo's writers spell out every repeat. So a
    part with many variables that is reused, or is inside a nonlinear function, gets a variable of
    its own, which keeps the Jacobian and Hessian sparse. A part that is merely deep gets a name.
    With `scaled`, such a variable is measured in the size of its terms.
    """

    def __init__(self, scaled: bool = False) -> None:
        self.model = ConcreteModel()
        self.model.x = VarList()
        self.model.named = Expression(AnyIndex, initialize={})
        self.model.rows = ConstraintList()
        self.at = Point({})
        self._scaled = scaled
        self._own: set[int] = set()
        self._copies: dict[int, tuple[Any, int, int]] = {}  # a copy, its width and its depth
        self._used: set[int] = set()
        self._alive: list[Any] = []

    def variable(self, start: float, lb: float = -math.inf, ub: float = math.inf) -> Any:
        variable = self.model.x.add()
        variable.set_value(float(start) if math.isfinite(start) else 0.0, skip_validation=True)
        variable.bounds = float(lb), float(ub)
        self._own.add(id(variable))
        self._copies[id(variable)] = variable, 1, 1
        return variable

    def define(self, expression: Any, scale: float = 1.0) -> Any:
        """A term in one new variable that is constrained to equal the copied `expression`."""
        if is_number(expression):
            return expression
        variable = self.variable(self.at(expression) / scale)
        self.model.rows.add(variable == times(1 / scale, expression))
        return times(scale, variable)

    def substitute(self, original: Any, replacement: Any) -> None:
        self._copies[id(original)] = replacement, int(not is_number(replacement)), 1

    def minimise(self, objective: Any) -> None:
        self.model.objective = Objective(expr=objective)

    def copy(self, expression: Any) -> Any:
        """The expression after the substitutions, with Params and fixed variables as numbers."""
        if is_number(expression):
            return expression
        copies = self._copies
        self._alive.append(expression)
        for node, below in postorder([expression], copies):
            if not node.is_expression_type():
                copies[id(node)] = float(value(node)), 0, 0
                continue
            linear = self._is_linear(node, below)
            parts = [(a, 0, 0) if is_number(a) else self._use(a, linear) for a in below]
            result = rebuild(node, [part[0] for part in parts])
            width, depth = sum(p[1] for p in parts), max((p[2] for p in parts), default=0)
            copies[id(node)] = (result, 0, 0) if is_number(result) else (result, width, depth + 1)
        return copies[id(expression)][0]

    def _is_linear(self, node: Any, below: Any) -> bool:
        if isinstance(node, E.ProductExpression):
            return any(is_number(a) or is_number(self._copies[id(a)][0]) for a in below)
        linear = isinstance(node, E.SumExpression | E.NegationExpression)
        return linear or node.is_named_expression_type()

    def _use(self, node: Any, linearly: bool) -> tuple[Any, int, int]:
        key = id(node)
        copy, width, depth = self._copies[key]
        if width <= _WIDE and depth <= _DEEP_IF_REUSED:
            return copy, width, depth
        again = key in self._used
        self._used.add(key)
        if width > _WIDE and (again or not linearly):
            self._copies[key] = self.define(copy, self._size_of(copy)), 1, 1
        elif again or depth > _DEEP:
            self._copies[key] = self.model.named.add(len(self.model.named), copy), width, 1
        return self._copies[key]

    def _size_of(self, expression: Any) -> float:
        if not self._scaled:
            return 1.0
        terms = [expression, *gradient(expression, self._own).values()]
        return max((v for v in abs(self.at.array(terms)).tolist() if 0 < v < math.inf), default=1.0)
