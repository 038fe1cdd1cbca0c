"""Which firm each variable belongs to."""

from __future__ import annotations

from collections import deque

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Mask, marked
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate.survey import Survey

NOBODY, EVERYBODY = -1, -2


def owners(survey: Survey, free: Mask, equality: Mask) -> Indices:
    """By roster position, the firm that chooses each free variable.

    A variable belongs to the firm whose sales or cost uses it, or whose constraints alone use it.
    `equality` says which constraints are equations.
    """
    markets, variables = len(survey.totals), survey.roster.variables
    for outline, subject in (
        (survey.sales, survey.sales_subject),
        (survey.cost, survey.cost_subject),
    ):
        row, variable = outline.uses()
        if (variable < markets).any():
            k = int(np.argmax(variable < markets))
            raise CournotError(
                f"{subject(row[k])} uses {variables[variable[k]].name}, which no firm chooses. "
                "Use the firm's own variables; only prices and constraints may use totals."
            )
    _check_prices(survey, free)

    (pair, sold), (firm, spent) = survey.sales.uses(), survey.cost.uses()
    firm = np.concatenate([np.array(survey.pairs, np.intp)[pair] // markets, firm])
    variable = np.concatenate([sold, spent])
    owner = np.full(len(variables), NOBODY)
    owner[variable] = firm
    disputed = owner[variable] != firm
    if (disputed & free[variable]).any():
        k = int(np.argmax(disputed & free[variable]))
        raise _disputed(survey, variable[k], firm[k], owner[variable[k]], "sales or costs")
    free = free.copy()
    free[:markets], owner[:markets] = True, EVERYBODY
    owner[variable[disputed]] = NOBODY  # a fixed variable that serves several firms as data
    if (free & (owner == NOBODY)).any():
        _follow_constraints(survey, owner, free, equality)
    return owner


def _check_prices(survey: Survey, free: Mask) -> None:
    variables = survey.roster.variables
    row, variable = survey.price.uses()
    stray = free[variable] & (variable >= len(survey.totals))
    if stray.any():
        k = int(np.argmax(stray))
        name = variables[variable[k]].name
        rule = "lambda m, t, Q: 20 - Q[t]" if survey.markets else "lambda m, Q: 20 - Q"
        raise CournotError(
            f"{survey.price_subject(row[k])} uses the variable {name}, so no firm would see its "
            f"own effect on it. Write the price on the rule's argument Q, as in price={rule}, and "
            f"use {survey.block.total.name} for the total elsewhere. If {name} is data, fix it."
        )
    if survey.conduct is not None:
        row, variable = survey.conduct.uses()
        if free[variable].any():
            k = int(np.argmax(free[variable]))
            raise CournotError(
                f"{survey.conduct_subject(row[k])} uses the variable "
                f"{variables[variable[k]].name}. Give a number or a Param, or fix the variable."
            )


def _follow_constraints(survey: Survey, owner: Indices, free: Mask, equality: Mask) -> None:
    """Let each constraint that so far has one firm's variables claim its others for that firm.

    Equations claim first, since they define variables, and a fixed variable claims last.
    """
    row, variable = survey.rows.uses()
    conditions = survey.constraints + survey.sos
    members: list[list[int]] = [[] for _ in survey.constraints]
    open_rows = marked(row[free[variable] & (owner[variable] == NOBODY)], len(members))
    for r, v in zip(row[open_rows[row]].tolist(), variable[open_rows[row]].tolist(), strict=True):
        members[r].append(v)
    members += survey.members
    defines = equality.tolist() + [True] * len(survey.sos)
    unowned: dict[int, list[int]] = {}
    for r, listed in enumerate(members):
        for v in listed:
            if free[v] and owner[v] == NOBODY:
                unowned.setdefault(v, []).append(r)

    for with_fixed in (False, True):
        queues = [deque(r for r, d in enumerate(defines) if d == first) for first in (True, False)]
        while any(queues):
            queue = queues[0] or queues[1]
            claims: dict[int, int] = {}
            for r in set(queue):
                firms = {owner[v] for v in members[r] if with_fixed or free[v]} - {NOBODY}
                if len(firms) == 1 and (firm := firms.pop()) != EVERYBODY:
                    for v in members[r]:
                        if v in unowned and claims.setdefault(v, firm) != firm:
                            raise _disputed(survey, v, firm, claims[v], "constraints")
            queue.clear()
            for v, firm in claims.items():
                owner[v] = firm
                for r in unowned.pop(v):
                    queues[0 if defines[r] else 1].append(r)

    for v, rows in unowned.items():
        name = survey.roster.variables[v].name
        raise CournotError(
            f"the variable {name} in the constraint {conditions[rows[0]].name} belongs to no "
            f"firm. Use it in its owner's cost (0 * {name} will do), fix it, or deactivate the "
            f"constraint. For total sales use {survey.block.total.name}; for other totals, an "
            "Expression."
        )


def _disputed(survey: Survey, variable: int, first: int, second: int, where: str) -> CournotError:
    a, b = (survey.firms[firm] for firm in sorted((first, second)))
    name = survey.roster.variables[variable].name
    return CournotError(
        f"the variable {name} is claimed by two firms: it is in the {where} of both {a!r} and "
        f"{b!r}. Give each firm a variable of its own, or fix {name} if it is data."
    )
