"""The game in which some firms have become one. It keeps the variables and their order."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, marked, renumber, scatter
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.game.game import Game, Pairs
from pyomo_cournot.game.scale import measure
from pyomo_cournot.translate.audit.sample import Merged
from pyomo_cournot.translate.compile_game import CompiledGame, row_owners


def merge(
    compiled: CompiledGame, members: Indices, name: Any, conduct: float, cost_saving: float
) -> tuple[CompiledGame, Merged]:
    """The game in which the merged firm stands in the place of the first of its members."""
    game = compiled.game
    stays = ~marked(members[1:], game.firms)
    heir = renumber(stays)
    heir[members] = heir[members[0]]
    pairs, links = _pooled(game, heir)
    firm, conducts = int(heir[members[0]]), game.conduct[stays]
    conducts[firm] = conduct
    cost = _times(game.cost, 1 - cost_saving * marked(members, game.firms))
    cost = cost.regrouped(lambda row, _: heir[row], scatter(heir, cost.constant, len(conducts)))
    game = replace(
        game, owner=heir[game.owner], links=links, cost=cost, conduct=conducts, pairs=pairs
    )
    game = replace(game, row_owner=row_owners(game), scale=measure(game))

    structure = copy.copy(compiled.structure)
    structure.firms = [
        name if f == members[0] else structure.firms[f] for f in np.flatnonzero(stays)
    ]
    structure.pairs = (pairs.firm * len(game.price) + pairs.market).tolist()
    merged = Merged(compiled.structure, heir, firm, conduct, cost_saving)
    return replace(compiled, structure=structure, game=game), merged


def _pooled(game: Game, heir: Indices) -> tuple[Pairs, Function]:
    """The pairs of the new firms, with a new link for the sales that several members pool."""
    old, markets = game.pairs, len(game.price)
    # A key numbers a firm and a market. `pair` is each old pair's new one, and `first` leads back.
    keys = heir[old.firm] * markets + old.market
    keys, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    firm, market = np.divmod(keys, markets)
    pooled = np.bincount(pair) > 1
    link = renumber(pooled)
    sums = Entries(link[pair], old.index, old.coef).where(pooled[pair] & (old.coef != 0))
    links = game.links.stacked(Function(np.zeros(pooled.sum()), game.in_variables(sums).summed()))
    index = np.where(pooled, game.width + link, old.index[first])
    coef, offset = np.where(pooled, 1.0, old.coef[first]), scatter(pair, old.offset, len(keys))
    return Pairs(firm, market, index, coef, offset), links


def _times(function: Function, factor: Vector) -> Function:
    """Each row times its factor."""
    linear = function.linear.having(factor[function.linear.row] * function.linear.value)
    groups = (replace(terms, weight=factor[terms.row] * terms.weight) for terms in function.terms)
    return Function(factor * function.constant, linear, tuple(groups))
