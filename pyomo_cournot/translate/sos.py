"""SOS conditions, such as those of Pyomo's `Piecewise`, as constraints on binary selectors.

A selector stands for one run of neighbouring members. Exactly one is on, and the members outside
its run are zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.errors import CournotError
from pyomo_cournot.game.bounds import implied_box
from pyomo_cournot.game.game import Game
from pyomo_cournot.translate.structure import GameStructure


def runs(structure: GameStructure) -> list[int]:
    """The number of selectors of each SOS condition."""
    return [
        max(len(m) - s.level + 1, 1) for s, m in zip(structure.sos, structure.members, strict=True)
    ]


def selector_owners(structure: GameStructure, owner: Indices, column: Indices) -> Indices:
    """The firm of each selector."""
    firms = []
    for sos, members in zip(structure.sos, structure.members, strict=True):
        among = {int(owner[v]) for v in members if column[v] >= 0} or {0}
        if len(among) > 1 or min(among) < 0:
            raise CournotError(
                f"the SOS condition {sos.name} spans several firms' variables. "
                "Write it with a binary variable for each firm and a shared Constraint."
            )
        firms.append(among.pop())
    return np.repeat(np.array(firms, np.intp), runs(structure))


def with_sos(game: Game, structure: GameStructure, column: Indices, fixed: Vector) -> Game:
    """The game with the constraints that tie its selectors to their members."""
    listed = list(_rows(game, structure, column, fixed))
    triplets = [(r, c, v) for r, (entries, _, _) in enumerate(listed) for c, v in entries if v]
    row, col, value = (np.array(part) for part in zip(*triplets, strict=True))
    owner = np.zeros(len(listed), np.intp)
    owner[row] = game.owner[col]
    return replace(
        game,
        rows=game.rows.stacked(Function(np.zeros(len(listed)), Entries(row, col, value * 1.0))),
        row_low=np.concatenate([game.row_low, [low for _, low, _ in listed]]),
        row_high=np.concatenate([game.row_high, [high for _, _, high in listed]]),
        row_owner=np.concatenate([game.row_owner, owner]),
    )


def _rows(
    game: Game, structure: GameStructure, column: Indices, fixed: Vector
) -> Iterator[tuple[list[tuple[int, float]], float, float]]:
    low, high = implied_box(game)
    first = game.size - game.selectors
    for sos, members, count in zip(structure.sos, structure.members, runs(structure), strict=True):
        yield [(first + r, 1.0) for r in range(count)], 1.0, 1.0
        for k, v in enumerate(members):
            covering = range(first + max(k - sos.level + 1, 0), first + min(k + 1, count))
            j = column[v]
            if j < 0:
                if fixed[v] != 0:
                    yield [(s, 1.0) for s in covering], 1.0, 1.0
                continue
            if not np.isfinite(high[j] - low[j]):
                raise CournotError(
                    f"{structure.roster.variables[v].name} in the SOS condition {sos.name} is "
                    "unbounded. Give it finite bounds."
                )
            if high[j] > 0:
                yield [(j, 1.0), *((s, -high[j]) for s in covering)], -np.inf, 0.0
            if low[j] < 0:
                yield [(j, 1.0), *((s, -low[j]) for s in covering)], 0.0, np.inf
        first += count


def selectors_at(structure: GameStructure, values: Vector) -> Vector:
    """The selectors of the runs that hold most of these values, which are by roster position."""
    chosen = [np.zeros(0)]
    for sos, members, count in zip(structure.sos, structure.members, runs(structure), strict=True):
        weight = np.abs(np.nan_to_num(values[members]))
        mass = [weight[r : r + sos.level].sum() for r in range(count)]
        chosen.append(np.arange(count) == np.argmax(mass))
    return np.concatenate(chosen)
