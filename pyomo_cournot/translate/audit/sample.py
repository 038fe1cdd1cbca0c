"""Which firms and constraints are audited: all in a small game, and else a seeded sample."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector, marked
from pyomo_cournot.translate.outline import Outline
from pyomo_cournot.translate.reading import Reading
from pyomo_cournot.translate.survey import Survey

FIRMS = 12  # are audited in any game, which takes about a tenth of the quickest solve
MOST_DEVIATIONS = 8  # the reported deviations that gain most are audited, whatever the sample
_IDLE = 2  # firms that sell nothing: entry is the deviation that a local method misses
_FIRMS_PER_ROOT = 0.15  # further firms, times the root of their number
_ROWS = 100  # constraints at random, besides those of the audited firms


class Merged(NamedTuple):
    """How the firms of a game come from those of the model."""

    survey: Survey  # of the model
    heir: Indices  # by firm of the model, the firm of the game that it is part of
    firm: int
    conduct: float  # of that firm


class Sample(NamedTuple):
    """The positions of some firms, and of every constraint on them and some more."""

    firms: list[int]
    rows: list[int]


def some(count: int, most: int, seed: int = 0) -> list[int]:
    """At most so many of the numbers below `count`: always the same ones."""
    return list(range(count)) if count <= most else random.Random(seed).sample(range(count), most)


def everything(reading: Reading) -> Sample:
    """All firms and constraints."""
    return Sample(list(range(len(reading.firms))), list(range(len(reading.constraints))))


def of_firms(reading: Reading, firms: Iterable[int]) -> Sample:
    """These firms, and the constraints that their moves may touch."""
    chosen, survey = sorted(firms), reading.survey
    if not reading.constraints:
        return Sample(chosen, [])
    owned = marked(np.array(chosen, np.intp), len(reading.firms))[reading.game.owner]
    variables = [reading.variables[k] for k in np.flatnonzero(owned[: len(reading.variables)])]
    moving = np.array(survey.roster.locate(variables + survey.totals), np.intp)
    row, variable = survey.rows.uses()
    touched = row[marked(moving, len(survey.roster.variables))[variable]]
    return Sample(chosen, np.unique(touched).tolist())


def draw(reading: Reading, sold: Vector, gain: Vector, merged: Merged | None) -> Sample:
    """A sample with every shape, the largest firm, idle ones, and those with reported deviations.

    By firm, `sold` is the reported sales and `gain` the reported deviation's gain, or zero.
    """
    count = len(reading.firms)
    if count <= FIRMS:
        return everything(reading)
    idle, gainers = np.flatnonzero(sold == 0), np.flatnonzero(gain > 0)
    firms = {int(sold.argmax()), *idle[some(len(idle), _IDLE)].tolist()}
    firms.update(gainers[np.argsort(-gain[gainers], kind="stable")[:MOST_DEVIATIONS]].tolist())
    if merged is not None:
        firms.add(merged.firm)
    survey, heir = (reading.survey, np.arange(count)) if merged is None else merged[:2]
    firms.update(int(heir[row]) for row in _of_each_shape(survey.cost))
    sellers = (survey.pairs[row] // len(survey.totals) for row in _of_each_shape(survey.sales))
    firms.update(int(heir[seller]) for seller in sellers)
    wanted = FIRMS + int(_FIRMS_PER_ROOT * math.sqrt(count))
    others = [firm for firm in some(count, wanted) if firm not in firms]
    firms.update(others[: max(wanted - len(firms), FIRMS // 2)])

    chosen = of_firms(reading, firms)
    rows = {*chosen.rows, *_of_each_shape(survey.rows), *some(len(reading.constraints), _ROWS)}
    return Sample(chosen.firms, sorted(rows))


def _of_each_shape(outline: Outline) -> Iterator[int]:
    for rows in (outline.linear.row, *(batch.rows for batch in outline.batches.values())):
        if len(rows):
            yield int(rows[len(rows) // 2])
