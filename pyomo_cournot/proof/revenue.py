"""The revenue that each firm expects from its own variables, with the rivals' held.

A firm with conduct c that moves its sales in a market from s0 to s expects the total
Q0 + c (s - s0). Revenue is returned with a minus sign, as a loss, and up to a constant.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Mask, Vector, matches
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.shape import cut, graft
from pyomo_cournot.algebra.sums import Summands
from pyomo_cournot.algebra.tape import Tape
from pyomo_cournot.game.game import Game

# What a total inside a price is to a firm: a constant, or moved by its sales here or elsewhere.
_CONSTANT, _HERE, _ELSEWHERE = 0, 1, 2


def lost_revenue(game: Game, z: Vector) -> Function:
    """By firm, minus its expected revenue as a function of its own coordinates."""
    pieces = [_at_linear_prices(game, z)]
    for terms in game.price.terms:
        pieces += _CurvedPrice(game, z, terms).losses()
    return Function(
        np.zeros(game.firms),
        Entries.join([piece.linear for piece in pieces]),
        merged(terms for piece in pieces for terms in piece.terms),
    )


def centred_products(
    row: Indices, weight: Vector, i: Indices, j: Indices, z: Vector
) -> list[Terms]:
    """The terms weight (coordinate i - z[i]) (coordinate j - z[j])."""
    same = i == j
    groups = [Terms.products(row[same], weight[same], (i[same], -z[i[same]]))]
    if not same.all():
        i, j = i[~same], j[~same]
        groups.append(Terms.products(row[~same], weight[~same], (i, -z[i]), (j, -z[j])))
    return groups


def _at_linear_prices(game: Game, z: Vector) -> Function:
    """(P0 + slope c d') (s0 + d) is a constant + P0 d + slope c s0 d' + slope c d d', exactly.

    Here d is the firm's move in the priced market, and d' that in the market with the slope.
    """
    pairs, slopes = game.pairs, game.price.linear
    price = game.price.constant + slopes.dot(z[game.totals], len(game.price))
    effects = game.together(slopes.row, slopes.col)
    priced, moving, firm = effects.priced, effects.moving, pairs.firm[effects.moving]
    fall = -game.conduct[firm] * slopes.value[effects.entry] * pairs.coef[moving]
    linear = [
        Entries(pairs.firm, pairs.index, -price[pairs.market] * pairs.coef),
        Entries(firm, pairs.index[moving], fall * game.sales(z)[priced]),
    ]
    weight = fall * pairs.coef[priced]
    products = centred_products(firm, weight, pairs.index[priced], pairs.index[moving], z)
    return Function(np.zeros(game.firms), Entries.join(linear), tuple(products))


class _Totals(NamedTuple):
    """By argument of a price (row) and seller (column), the total slope z[at] + rest."""

    at: Indices
    slope: Vector
    rest: Vector
    role: Indices

    def of(self, sellers: Mask) -> _Totals:
        return _Totals(*(field[:, sellers] for field in self))


class _CurvedPrice:
    """One shape of nonlinear terms in prices, with a column for each term and each seller at it."""

    def __init__(self, game: Game, z: Vector, terms: Terms) -> None:
        self.game, self.z = game, z
        term, self.pair = matches(terms.row, game.pairs.market)
        self.price = terms.where(term)
        self.totals = self._expected_totals()

    def _expected_totals(self) -> _Totals:
        game, pairs, markets = self.game, self.game.pairs, len(self.game.price)
        firm, market = pairs.firm[self.pair], self.price.index
        key, wanted = pairs.firm * markets + pairs.market, firm * markets + market
        own = np.minimum(np.searchsorted(key, wanted), len(key) - 1)
        sells, conduct = key[own] == wanted, game.conduct[firm]
        # The rivals' sales are added up as such: the total less a giant's own would lose them.
        rivals = Summands(pairs.market, game.sales(self.z), markets).others()
        unmoved = pairs.offset[own] + (1 - conduct) * pairs.coef[own] * self.z[pairs.index[own]]
        rest = np.where(sells, rivals[own] + unmoved, self.z[game.totals][market])
        slope = np.where(sells, conduct * pairs.coef[own], 0.0)
        role = np.where(slope == 0, _CONSTANT, np.where(own == self.pair, _HERE, _ELSEWHERE))
        return _Totals(pairs.index[own], slope, rest, role)

    def losses(self) -> list[Function]:
        """Minus price times sales, for each group of sellers to whom that has one formula."""
        sells = self.game.pairs.coef[self.pair] != 0
        traits = np.vstack([self.totals.role, sells, self._lone_sellers()])
        patterns, group = np.unique(traits, axis=1, return_inverse=True)
        losses = []
        for number, (*roles, varies, lone) in enumerate(patterns.T):
            chosen = group.ravel() == number
            if not any(roles):
                losses.append(self._at_a_constant_price(chosen))
            else:
                terms = self._as_a_power(chosen) if lone else self._product(chosen, roles, varies)
                losses.append(Function(np.zeros(self.game.firms), terms=(terms,)))
        return losses

    def _lone_sellers(self) -> Mask:
        """Those who are the whole market, at a price k Q^e with e > -1."""
        power, totals = self.price.shape.power, self.totals
        if not power:
            return np.zeros(len(self.pair), bool)
        (exponent,) = power.shape.value.run([], self.price.params[power.parameters])
        whole = (totals.rest[0] == 0) & (self.game.pairs.offset[self.pair] == 0)
        return whole & (totals.role[0] == _HERE) & (totals.slope[0] > 0) & (exponent > -1)

    def _at_a_constant_price(self, chosen: Mask) -> Function:
        pairs, pair = self.game.pairs, self.pair[chosen]
        price = self.price.where(chosen).values(self.z[self.game.totals])
        linear = Entries(pairs.firm[pair], pairs.index[pair], -price * pairs.coef[pair])
        return Function(np.zeros(self.game.firms), linear)

    def _as_a_power(self, chosen: Mask) -> Terms:
        """s (k s)^e is k^e s^(e + 1), which unlike the product has a value at 0."""
        pairs, pair, price = self.game.pairs, self.pair[chosen], self.price.where(chosen)
        tape, power = Tape(), price.shape.power
        assert power is not None
        exponent = graft(tape, power.shape, [], [tape.push("p", k) for k in power.parameters])
        node = tape.pow(tape.push("z", 0), tape.add(exponent, tape.number(1)))
        (factor,) = price.shape.value.run([self.totals.slope[0, chosen]], price.params)
        weight = -price.weight * factor * pairs.coef[pair]
        return Terms.of(
            cut(tape, node), pairs.firm[pair], weight, [pairs.index[pair]], price.params
        )

    def _product(self, chosen: Mask, roles: list[int], varies: bool) -> Terms:
        """Coordinate 0 is that of the firm's sales here, and k + 1 that which moves total k."""
        pairs, pair, price = self.game.pairs, self.pair[chosen], self.price.where(chosen)
        totals, tape = self.totals.of(chosen), Tape()
        params: list[Any] = list(price.params)
        own = [tape.push("p", k) for k in range(len(params))]

        def line(coordinate: int | None, slope: Vector, rest: Vector) -> int:
            params.extend([slope, rest])
            factor, offset = tape.push("p", len(params) - 2), tape.push("p", len(params) - 1)
            if coordinate is None:
                return offset
            return tape.add(tape.mul(factor, tape.push("z", coordinate)), offset)

        arguments = [
            line({_HERE: 0, _ELSEWHERE: k + 1}.get(role), totals.slope[k], totals.rest[k])
            for k, role in enumerate(roles)
        ]
        sales = line(0 if varies else None, pairs.coef[pair], pairs.offset[pair])
        node = tape.push("mul", graft(tape, price.shape, arguments, own), sales)
        index = [pairs.index[pair], *totals.at]
        return Terms.of(cut(tape, node), pairs.firm[pair], -price.weight, index, params)
