"""Refuse the variables that merely stand for what several firms do together.

An industry total or a slack in a shared equation is meant to follow every firm's choice. As one
firm's variable it stays put when a rival deviates, so the equation freezes the rival, and a point
that the rival would gladly leave passes for an equilibrium.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Mask, marked, matches
from pyomo_cournot.errors import CournotError
from pyomo_cournot.translate.structure import GameStructure


class _Term(NamedTuple):
    """A free variable in a shared equation."""

    variable: int
    firm: int
    family: str  # the name of its Var
    side: float  # the sign of its coefficient, or 0 if it has none
    written: bool  # in the equation itself, not only through a market's total
    sold: bool
    costed: bool
    floating: bool  # in no other constraint, so that it can take whatever value this one asks
    loose: bool  # neither sold, nor determined by sold variables through private equations


def check_shared_equations(
    structure: GameStructure, owner: Indices, free: Mask, equality: Mask, linear: Entries
) -> None:
    """Refuse a shared equation that defines an unsold variable. The arguments are as `owners`'."""
    if not equality.any():
        return
    variables, count = structure.roster.variables, len(equality)
    sold = marked(structure.sales.uses()[1], len(owner))
    row, variable = structure.rows.uses()
    floating = np.bincount(Entries(row, variable, 0.0 * row).summed().col, minlength=len(owner)) < 2
    uses = Entries.join([Entries(row, variable, np.zeros(len(row))), linear])
    uses = uses.where(equality[uses.row]).summed()
    uses = uses.where(marked(uses.row[(free & ~sold)[uses.col]], count)[uses.row])
    written, implied = uses.where(free[uses.col]), _through_totals(structure, uses, free)
    uses = Entries.join([written, implied])
    some_owner = np.zeros(count, np.intp)
    some_owner[uses.row] = owner[uses.col]
    shared = marked(uses.row[owner[uses.col] != some_owner[uses.row]], count)
    if not shared.any():
        return
    loose = _undetermined(uses.where(~shared[uses.row]).summed(), free & ~sold)
    costed = marked(structure.cost.uses()[1], len(owner))
    suspect = shared & marked(uses.row[loose[uses.col]], count)
    equations: dict[int, list[_Term]] = defaultdict(list)
    for entries in (written, implied):
        for r, v, coefficient in zip(*entries.where(suspect[entries.row]), strict=True):
            family = getattr(variables[v].parent_component(), "_name", "")
            side, is_written = np.sign(coefficient), entries is written
            traits = sold[v], costed[v], floating[v], loose[v]
            equations[r].append(_Term(v, owner[v], family, side, is_written, *traits))
    for r, terms in equations.items():
        defined = _floating(terms) or _only_give(terms) or _alone_on_its_side(terms)
        defined = defined or _surplus(terms)
        if defined:
            name = variables[defined.variable].name
            raise CournotError(
                f"the variable {name} is defined by the constraint "
                f"{structure.constraints[r].name}, an equation on several firms' variables. As a "
                f"choice of firm {structure.firms[defined.firm]!r} it would keep the rivals from "
                f"moving. Use {structure.block.total.name} for total sales, an Expression for "
                "another total, and an inequality in place of a slack variable. A cost may use "
                "only the firm's own variables."
            )


def _through_totals(structure: GameStructure, uses: Entries, free: Mask) -> Entries:
    """By row, the free variables that are sold in the markets whose totals it uses."""
    pair, variable = structure.sales.uses()
    market = np.array(structure.pairs, np.intp)[pair] % len(structure.totals)
    totals = uses.where(uses.col < len(structure.totals))
    use, sale = matches(totals.col, market)
    found = Entries(totals.row[use], variable[sale], np.zeros(len(use)))
    return found.where(free[found.col])


def _undetermined(equations: Entries, unknown: Mask) -> Mask:
    """What stays unknown if each equation with one unknown left determines it."""
    unknown = unknown.copy()
    row, variable, _ = equations.where(unknown[equations.col])
    left: dict[int, set[int]] = defaultdict(set)
    rows_of: dict[int, list[int]] = defaultdict(list)
    for r, v in zip(row.tolist(), variable.tolist(), strict=True):
        left[r].add(v)
        rows_of[v].append(r)
    pending = list(left)
    while pending:
        members = left[pending.pop()]
        if len(members) == 1:
            v = members.pop()
            unknown[v] = False
            for r in rows_of[v]:
                left[r].discard(v)
            pending += rows_of[v]
    return unknown


def _floating(terms: list[_Term]) -> _Term | None:
    """A loose variable has no other constraint and no like among the rivals: D == e2 + e3.

    A plain pool such as k1 + k2 == 10, with one term of one sign for each firm, has none.
    """
    if len({term.side for term in terms}) == 1 and len({t.firm for t in terms}) == len(terms):
        return None
    pooled = _pooled(terms)
    return next((t for t in terms if t.loose and t.floating and t.family not in pooled), None)


def _only_give(terms: list[_Term]) -> _Term | None:
    """One firm has all the loose variables, so they can only follow what the rivals sell.

    So it is in q1 + q2 + r == 30, in share * (q1 + q2) == q1 and in copy == q2.
    """
    loose = [term for term in terms if term.loose]
    firm = loose[0].firm
    if any(term.firm != firm for term in loose):
        return None
    if _pooled(terms).issuperset(term.family for term in terms) and not any(t.sold for t in terms):
        return None
    return loose[0]


def _alone_on_its_side(terms: list[_Term]) -> _Term | None:
    """A loose variable equals a sum in which its owner has a part, as in E == e1 + e2."""
    terms = [term for term in terms if term.written]
    sides, held = Counter(term.side for term in terms), Counter(term.firm for term in terms)
    alone = (term for term in terms if term.loose and term.side and sides[term.side] == 1)
    return next((term for term in alone if held[term.firm] > 1 and len(held) > 1), None)


def _surplus(terms: list[_Term]) -> _Term | None:
    """A variable in no cost gives its owner more terms than any rival, as in e1 + e2 + r == 8."""
    ranking = Counter(term.firm for term in terms if term.written).most_common(2)
    firm, most = ranking[0]
    if most == 1 or (len(ranking) > 1 and ranking[1][1] == most):
        return None
    pooled = _pooled(terms)
    spare = (term for term in terms if term.firm == firm and term.loose and not term.costed)
    return next((term for term in spare if term.family not in pooled), None)


def _pooled(terms: list[_Term]) -> set[str]:
    """The Vars of which several firms have members here, as in sum(e[p] for p in plants)."""
    firms = Counter(family for family, _ in {(term.family, term.firm) for term in terms})
    return {family for family, count in firms.items() if count > 1}
