"""Refusals of games that cannot mean what their author intends."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_cournot.algebra.arrays import Vector, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.domain import Hole, holes
from pyomo_cournot.game.game import Game
from pyomo_cournot.subsolvers.linear import LinearSet
from pyomo_cournot.translate.culprit import culprit
from pyomo_cournot.translate.outline import Outline
from pyomo_cournot.translate.survey import Subject, Survey
from pyomo_cournot.translate.variables import limits, values


def fixed_values(variables: list[Any]) -> None:
    """A fixed variable needs a value."""
    finite = np.isfinite(values(variables))
    if not finite.all():
        variable = variables[int(np.argmin(finite))]
        raise CournotError(
            f"{variable.name} is fixed at {variable.value}. Fix it at a finite value, or unfix it."
        )


def fixed_within_bounds(variables: list[Any]) -> None:
    """A point with a variable fixed outside its bounds would not be feasible."""
    at = values(variables)
    lb, ub = limits([v._lb for v in variables], -np.inf), limits([v._ub for v in variables], np.inf)
    outside = np.abs(at - np.clip(at, lb, ub)) > 1e-6 * np.maximum(np.abs(at), 1.0)
    if outside.any():
        variable = variables[int(np.argmax(outside))]
        raise CournotError(
            f"{variable.name} is fixed at {variable.value}, outside its bounds {variable.bounds}. "
            "Change the value or the bounds."
        )


def right_hand_sides(survey: Survey, low: Vector, high: Vector) -> None:
    """A constraint's bounds must be numbers."""
    for row, (lower, _, upper) in enumerate(survey.sides):
        for side in (lower, upper):
            if hasattr(side, "is_fixed") and side.is_potentially_variable() and not side.is_fixed():
                raise CournotError(
                    f"{survey.row_subject(row)} has a variable in one of its two bounds. "
                    "Write it as two constraints."
                )
    sound = (low < np.inf) & (high > -np.inf)
    if not sound.all():
        row = int(np.argmin(sound))
        side = survey.sides[row][2 if low[row] < np.inf else 0]
        raise CournotError(
            f"{survey.row_subject(row)} has the bound {shorten(side)}, whose value is missing, "
            "NaN or infinite. Correct the data."
        )


def finite(function: Function, outline: Outline, subject: Subject) -> None:
    """Every number in an expression must be finite."""
    rows = [np.flatnonzero(~np.isfinite(function.constant))]
    rows.append(function.linear.row[~np.isfinite(function.linear.value)])
    for terms in function.terms:
        rows.append(terms.row[~(np.isfinite(terms.weight) & np.isfinite(terms.params).all(0))])
    broken = np.concatenate(rows)
    if len(broken):
        root = outline.roots[broken.min()]
        part = culprit(root)
        raise CournotError(
            f"{subject(broken.min())} contains {shorten(root if part is None else part)}, which "
            "has no finite value: data are missing, NaN or infinite, or outside a function's "
            "domain. Correct the data."
        )


def linear_sales(survey: Survey, sales: Function) -> None:
    """Sales must be linear."""
    if sales.terms:
        row = min(terms.row.min() for terms in sales.terms)
        raise CournotError(
            f"{survey.sales_subject(row)}, {shorten(survey.sales.roots[row])}, is not linear. "
            "Give the sales a variable of their own, and tie it to the others with a Constraint."
        )


def conduct(survey: Survey, expected: Vector) -> None:
    """A firm cannot expect total sales to fall when its own rise."""
    if (expected < 0).any():
        firm = int(np.argmax(expected < 0))
        raise CournotError(
            f"{survey.conduct_subject(firm)} is {expected[firm]:g}, but cannot be negative. "
            "Use 1 for Cournot, 0 for a price taker, or a number between."
        )


def prices(survey: Survey, game: Game) -> None:
    """A price must be smooth, and must not rise with its own market's sales."""
    for terms in game.price.terms:
        if terms.shape.switches:
            raise CournotError(
                f"{survey.price_subject(terms.row[0])} has a kink or a jump (abs, max, min or "
                "Expr_if). Write a smooth price; to keep it positive, bound "
                f"{survey.block.total.name} with a Constraint."
            )
    typical, markets = game.scale.size[game.totals], len(game.price)
    trials = [typical]
    if game.price.terms:
        low, high = (side[game.totals] for side in implied_box(game))
        shares = np.concatenate([np.linspace(0.05, 4, 80), 10.0 ** np.linspace(-6, 6, 49)])
        trials += [np.clip(share * typical, low, high) for share in shares]
    defined = np.zeros(markets, bool)
    for totals in trials:
        slopes, price = game.price.jacobian(totals), game.price.value(totals)
        own = slopes.where(slopes.row == slopes.col)
        slope = scatter(own.row, own.value, markets)
        noise = 1e-12 * scatter(own.row, np.abs(own.value), markets)
        defined |= np.isfinite(price) & np.isfinite(slope)
        rising = np.isfinite(price) & (slope > noise)
        if rising.any():
            t = int(np.argmax(rising))
            where = f" at a total of {totals[t]:.6g}" if game.price.terms else ""
            raise CournotError(
                f"{survey.price_subject(t)}, {shorten(survey.price.roots[t])}, rises with sales"
                f"{where}. Check its signs, or bound the sales to where it falls."
            )
    if not defined.all():
        t = int(np.argmin(defined))
        raise CournotError(
            f"{survey.price_subject(t)}, {shorten(survey.price.roots[t])}, is undefined at all the "
            "sales that the bounds allow. Correct the price or the bounds."
        )


def domains(survey: Survey, game: Game, variables: list[Any]) -> None:
    """Costs and constraints must be defined wherever the bounds and linear constraints hold."""
    functions = [
        (game.cost, survey.cost, survey.cost_subject),
        (game.rows, survey.rows, survey.row_subject),
    ]
    if (game.lb > game.ub).any() or not any(
        t.shape.partial for f, _, _ in functions for t in f.terms
    ):
        return
    low, high = implied_box(game)
    integer = np.concatenate([game.integer, np.zeros(len(game.links), bool)])
    region = LinearSet(game)
    for function, outline, subject in functions:
        for terms in function.terms:
            while terms.shape.partial and (
                found := holes(terms, low, high, game.scale.size, integer)
            ):
                for hole in found:
                    x = region.point_with(hole.coordinates, hole.at)
                    if x is not None:
                        raise _undefined(
                            outline.roots[hole.row], subject(hole.row), hole, x, game, variables
                        )
                # The constraints exclude these points: look again within their true range.
                suspects = np.unique(np.concatenate([hole.coordinates for hole in found]))
                least, most = region.ranges(suspects)
                if (least <= low[suspects]).all() and (most >= high[suspects]).all():
                    terms = terms.where(~np.isin(terms.row, [hole.row for hole in found]))
                low[suspects] = np.maximum(low[suspects], least)
                high[suspects] = np.minimum(high[suspects], most)


def _undefined(
    root: Any, subject: str, hole: Hole, x: Vector, game: Game, variables: list[Any]
) -> CournotError:
    position = {id(v): j for j, v in enumerate(variables)}
    part = culprit(root, {key: float(x[j]) for key, j in position.items()})
    part = root if part is None else part
    inside = [position[id(v)] for v in identify_variables(part) if id(v) in position]
    inside = [j for j in inside if j in hole.coordinates] or inside
    where = " and ".join(f"{variables[j].name} = {x[j]:.6g}" for j in inside[:3])
    names = " and ".join(variables[j].name for j in inside[:3])
    remedy = (
        f"Bound {names or 'its variables'} to where the term is defined, or guard it with Expr_if."
    )
    if len(inside) == 1:
        (j,) = inside
        if x[j] == game.lb[j] or x[j] == game.ub[j]:
            where += f", its {'lower' if x[j] == game.lb[j] else 'upper'} bound"
        if x[j] == game.lb[j] == 0:
            remedy = f"Give {names} a positive lower bound, or shift it, as in log(1 + {names})."
    return CournotError(
        f"{subject} contains {shorten(part)}, which is undefined at "
        f"{where or 'a feasible point'}. {remedy}"
    )
