"""A firm's marginal costs, as Pyomo expressions."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint
from pyomo.core.expr.numvalue import as_numeric

from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.kkt.derivative import gradient, variables_in
from pyomo_cournot.translate.compile_game import compile_game


def marginal_cost(block: Any, firm: Any) -> ComponentMap:
    """The derivative of the firm's cost by each of its unfixed variables."""
    if not block.is_constructed():
        raise CournotError("the game has no data yet. Call create_instance on the model first.")
    try:
        known = firm in block.firms
    except TypeError:
        known = False
    if not known:
        raise CournotError(
            f"the game has no firm {firm!r}. Its firms are {shorten(list(block.firms))}."
        )
    variables = _variables(block, firm)
    slopes = gradient(block.cost[firm], {id(v) for v in variables})
    return ComponentMap((v, as_numeric(slopes.get(id(v), 0))) for v in variables)


def _variables(block: Any, firm: Any) -> list[Any]:
    constraints = block.model().component_objects(Constraint, active=True)
    if any(c is not block.clearing for c in constraints) and block.component("kkt") is None:
        compiled, place = compile_game(block), block.firms.ord(firm) - 1
        return [
            v for v, f in zip(compiled.variables, compiled.game.owner, strict=False) if f == place
        ]
    # Without constraints a firm's profit names all its variables, and the game need not be read.
    found = variables_in([block.profit[firm]])
    return [v for v in found if v.parent_component() is not block.total]
