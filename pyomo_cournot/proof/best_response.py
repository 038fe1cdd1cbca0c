"""Every firm's best-response problem, split into independent parts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import (
    NO_INDICES,
    Entries,
    Indices,
    Vector,
    components,
    marked,
    matches,
    renumber,
    scatter_max,
    scatter_min,
)
from pyomo_cournot.algebra.function import Function, Terms, merged
from pyomo_cournot.algebra.shape import cut, graft
from pyomo_cournot.algebra.tape import Tape
from pyomo_cournot.game.bounds import absorb, whole
from pyomo_cournot.game.game import Game, Scale


class Parts(NamedTuple):
    """Minimisation problems in the game's variables: a game without markets, a "firm" a part."""

    program: Game
    firm: Indices  # by part
    source: Indices  # by row of the program, the game's constraint behind it


def best_responses(game: Game, x: Vector, radius: Vector | float | None = None) -> Parts:
    """The loss that each firm expects from its own variables, with the rivals' held at x."""
    z = game.expand(x)
    linear, groups = _lost_revenue(game, z)
    cost = Function(
        np.zeros(game.firms),
        game.in_variables(Entries.join([game.cost.linear, linear])),
        game.cost.terms + merged(groups),
    )
    program, source = _own_constraints(game, z)
    level = program.scale.level.copy()
    sold = marked(game.sold.col, game.size)
    level[: game.size][sold] = game.price_level(z)[sold]
    program = replace(program, cost=cost, scale=program.scale._replace(level=level))
    if radius is not None:
        reach = np.zeros(game.size) + radius
        reach[game.size - game.selectors :] = np.inf
        program = replace(
            program, lb=np.maximum(game.lb, x - reach), ub=np.minimum(game.ub, x + reach)
        )
    program, kept = _with_bounds(program, x)
    program = _split(program)
    firm = np.zeros(program.firms, np.intp)
    firm[program.owner] = game.owner
    return Parts(program, firm, source[kept])


def potential_problem(game: Game, x: Vector) -> Parts:
    """The minimisation of a game's potential, up to a constant, as one part."""
    z, slopes = game.expand(x), game.price.linear
    k, p, q = game.together(slopes.row, slopes.col)
    pairs = game.pairs
    weight = -game.conduct[pairs.firm[p]] * slopes.value[k] * pairs.coef[p] * pairs.coef[q] / 2
    groups = _quadratic(0 * k, weight, pairs.index[p], pairs.index[q], z)
    groups += _quadratic(
        0 * slopes.row, -slopes.value / 2, game.size + slopes.row, game.size + slopes.col, z
    )
    lost = Entries(np.zeros(game.width, np.intp), np.arange(game.width), -game.marginal_revenue(z))
    own = game.cost.regrouped(lambda row, _: 0 * row, np.zeros(1))
    program = Game(
        game.lb, game.ub, game.integer, 0 * game.owner, game.links,
        Function(np.zeros(1), Entries.join([own.linear, lost]), own.terms + merged(groups)),
        game.rows, game.row_low, game.row_high, 0 * game.row_owner, np.ones(1), game.scale,
    )  # fmt: skip
    program, kept = _with_bounds(program, x)
    return Parts(program, np.zeros(1, np.intp), np.flatnonzero(kept))


def _quadratic(row: Indices, weight: Vector, i: Indices, j: Indices, z: Vector) -> list[Terms]:
    """weight (z[i] - its value now) (z[j] - its value now)."""
    same = i == j
    groups = [Terms.products(row[same], weight[same], (i[same], -z[i[same]]))]
    if not same.all():
        i, j = i[~same], j[~same]
        groups.append(Terms.products(row[~same], weight[~same], (i, -z[i]), (j, -z[j])))
    return groups


def _lost_revenue(game: Game, z: Vector) -> tuple[Entries, list[Terms]]:
    """Minus each firm's expected revenue, up to a constant."""
    pairs, slopes, sales = game.pairs, game.price.linear, game.sales(z)
    price = game.price.constant + slopes.dot(z[game.totals], len(game.price))
    k, p, q = game.together(slopes.row, slopes.col)
    effect = -game.conduct[pairs.firm[q]] * slopes.value[k] * pairs.coef[q]
    linear = [
        Entries(pairs.firm, pairs.index, -price[pairs.market] * pairs.coef),
        Entries(pairs.firm[q], pairs.index[q], effect * sales[p]),
    ]
    groups = _quadratic(pairs.firm[p], effect * pairs.coef[p], pairs.index[p], pairs.index[q], z)
    for terms in game.price.terms:
        straight, curved = _curved_revenue(game, z, terms)
        linear.append(straight)
        groups += curved
    return Entries.join(linear), groups


def _curved_revenue(game: Game, z: Vector, terms: Terms) -> tuple[Entries, list[Terms]]:
    """Minus (a nonlinear term of a price, at the totals that a firm expects) times its sales."""
    pairs, markets, totals = game.pairs, len(game.price), z[game.totals]
    term, p = matches(terms.row, pairs.market)
    firm, key = pairs.firm[p], pairs.firm * markets + pairs.market
    wanted = firm * markets + terms.index[:, term]
    q = np.minimum(np.searchsorted(key, wanted), len(key) - 1)
    slope = np.where(key[q] == wanted, game.conduct[firm] * pairs.coef[q], 0.0)
    rest = totals[terms.index[:, term]] - slope * z[pairs.index[q]]
    rest[np.abs(rest) <= 1e-14 * np.abs(totals[terms.index[:, term]])] = 0.0  # no rival sells
    # Each total is to the firm a constant (0), its sales in this market (1) or in another (2).
    roles = np.where(slope == 0, 0, np.where(q == p, 1, 2))
    alone = (roles[0] == 1) & (rest[0] == 0) & (pairs.offset[p] == 0) & (slope[0] > 0)
    power = terms.shape.power
    if power:
        alone &= power.shape.value.run([], terms.params[power.parameters][:, term])[0] > -1
    patterns, which = np.unique(
        np.vstack([roles, pairs.coef[p] != 0, alone]), axis=1, return_inverse=True
    )
    linear, groups = [], []
    for number, (*role, sells, lone) in enumerate(patterns.T):
        s = which.ravel() == number
        mine, price, tape = p[s], terms.where(term[s]), Tape()
        if not any(role):
            linear.append(
                Entries(firm[s], pairs.index[mine], -price.values(totals) * pairs.coef[mine])
            )
            continue
        params: list[Any] = list(price.params)
        own, weight = [tape.push("p", k) for k in range(len(params))], -price.weight
        if lone and power:  # s (k s)^e is k^e s^(e + 1), which unlike the product has a value at 0
            exponent = graft(tape, power.shape, [], [own[k] for k in power.parameters])
            node = tape.pow(tape.push("z", 0), tape.add(exponent, tape.number(1)))
            weight = (
                weight * price.shape.value.run([slope[0, s]], price.params)[0] * pairs.coef[mine]
            )
        else:
            at = [
                _line(tape, params, 0 if r == 1 else k + 1, slope[k, s] if r else None, rest[k, s])
                for k, r in enumerate(role)
            ]
            sold = _line(tape, params, 0, pairs.coef[mine] if sells else None, pairs.offset[mine])
            node = tape.push("mul", graft(tape, price.shape, at, own), sold)
        index = [pairs.index[mine], *pairs.index[q[:, s]]]
        groups.append(Terms.of(cut(tape, node), firm[s], weight, index, params))
    return Entries.join(linear), groups


def _line(tape: Tape, params: list[Any], coordinate: int, a: Vector | None, b: Vector) -> int:
    """The node a z + b, or just b; its numbers are appended to `params`."""
    params += [a, b]
    factor, offset = tape.push("p", len(params) - 2), tape.push("p", len(params) - 1)
    return offset if a is None else tape.add(tape.mul(factor, tape.push("z", coordinate)), offset)


def _own_constraints(game: Game, z: Vector) -> tuple[Game, Indices]:
    """A copy of each constraint for each firm in it, with the rivals' share as a constant."""
    bare = Game(
        game.lb, game.ub, game.integer, game.owner, game.links, game.cost,
        game.rows, game.row_low, game.row_high, game.row_owner, game.conduct, game.scale,
        selectors=game.selectors,
    )  # fmt: skip
    if not len(game.rows):
        return bare, NO_INDICES
    uses = game.in_variables(game.rows.incidence())
    copies = np.unique(uses.row * game.firms + game.owner[uses.col])
    source, firm = np.divmod(copies, game.firms)
    a = game.in_variables(game.rows.linear)
    linear = Entries(
        np.searchsorted(copies, a.row * game.firms + game.owner[a.col]), a.col, a.value
    ).summed()

    coordinates = game.in_variables(Entries.diagonal(np.ones(game.width)))
    owner = game.owner[coordinates.col]
    first = scatter_min(coordinates.row, owner * 1.0, game.width)
    last = scatter_max(coordinates.row, owner * 1.0, game.width, -1.0)
    links, sizes, groups = game.links, [game.scale.size], []
    for terms in game.rows.terms:
        inside = Entries(
            np.tile(np.arange(len(terms.row)), terms.shape.arity),
            terms.index.ravel(),
            np.ones(terms.index.size),
        )
        inside = game.in_variables(inside)
        term, f = np.divmod(np.unique(inside.row * game.firms + game.owner[inside.col]), game.firms)
        copy = terms.where(term)
        index, f_of = copy.index.copy(), np.broadcast_to(f, copy.index.shape)
        foreign = (first[index] != f_of) | (last[index] != f_of)
        # A coordinate with rivals' variables in it becomes a link of the firm's own share.
        old = index[foreign]
        k, i = matches(old * game.firms + f_of[foreign], coordinates.row * game.firms + owner)
        share = Entries(k, coordinates.col[i], coordinates.value[i])
        index[foreign] = game.size + len(links) + np.arange(len(old))
        links = links.stacked(Function(z[old] - share.dot(z, len(old)), share))
        sizes.append(game.scale.size[old])
        groups.append(
            replace(copy, row=np.searchsorted(copies, copy.row * game.firms + f), index=index)
        )
    rows = Function(np.zeros(len(copies)), linear.where(linear.value != 0), merged(groups))
    size = np.concatenate(sizes)
    level = np.concatenate([game.scale.level, game.scale.money / size[game.width :]])
    now = game.rows.value(z)[source]
    rivals = now - rows.value(np.concatenate([z[: game.size], links.value(z)]))
    rivals = np.where(
        (game.row_owner[source] < 0)
        | marked(game.rows.linear.row[game.rows.linear.col >= game.size], len(game.rows))[source],
        rivals,
        game.rows.constant[source],
    )
    # The point may miss a constraint by its tolerance; staying put must remain open to the firm.
    return replace(
        bare,
        links=links,
        rows=replace(rows, constant=rivals),
        row_low=np.minimum(game.row_low[source], now),
        row_high=np.maximum(game.row_high[source], now),
        row_owner=firm,
        scale=Scale(size, level, game.scale.money),
    ), source


def _with_bounds(program: Game, x: Vector) -> tuple[Game, Vector]:
    """Turn the constraints on one variable into bounds; also returns which rows remain."""
    lb, ub, kept = program.lb, program.ub, np.zeros(0, bool)
    if len(program.rows):
        limits = absorb(program, np.zeros(program.size, bool), x)
        kept = ~limits.absorbed & marked(program.rows.incidence().row, len(program.rows))
        lb, ub, program = limits.lb, limits.ub, program.with_rows(kept)
    lb, ub = whole(program, lb, ub)
    return replace(program, lb=np.minimum(lb, x), ub=np.maximum(ub, x)), kept


def _split(program: Game) -> Game:
    """Relabel the owners as the independent parts, and drop the links that nothing uses."""
    size, rows = program.size, program.rows.incidence()
    used = marked(
        np.concatenate([rows.col, *(t.index.ravel() for t in program.cost.terms)]), program.width
    )
    used[:size] = True
    column, width = renumber(used), int(used.sum())
    links = program.links.take(used[size:])
    cost, constraints = program.cost, program.rows
    if len(links):
        cost, constraints = cost.relabelled(column), constraints.relabelled(column)
    first = [width + rows.row, size + links.linear.row]
    second = [column[rows.col], links.linear.col]
    for terms in cost.terms:
        first.append(terms.index[1:].ravel())
        second.append(terms.index[:-1].ravel())
    label = components(np.concatenate(first), np.concatenate(second), width + len(constraints))
    part = renumber(marked(label[:size], len(label)))[label]
    count = int(part.max(initial=-1)) + 1
    return replace(
        program,
        owner=part[:size],
        links=links,
        cost=cost.regrouped(lambda _, coordinate: part[coordinate], np.zeros(count)),
        rows=constraints,
        row_owner=part[width:],
        conduct=np.ones(count),
        scale=Scale(program.scale.size[used], program.scale.level[used], program.scale.money),
    )


def coordinate_parts(program: Game) -> Indices:
    """The part of every coordinate of a program."""
    part = np.zeros(program.width, np.intp)
    if len(program.links):
        rows = program.rows.incidence()
        part[rows.col] = program.row_owner[rows.row]
        for terms in program.cost.terms:
            part[terms.index] = terms.row
        part[program.size + program.links.linear.row] = program.owner[program.links.linear.col]
    part[: program.size] = program.owner
    return part
