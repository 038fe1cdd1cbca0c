"""The convex relaxation of a separable part on a box, as a QP. It only supplies hints.

Each curve is replaced by its convex envelope, found on a grid: straight where the curve bulges
above it, and with the curve's own slopes at the grid's points elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Mask, Vector, marked
from pyomo_cournot.algebra.intervals import HUGE, ROUNDING
from pyomo_cournot.proof.propagation import Box
from pyomo_cournot.proof.separable import Multipliers, Separable
from pyomo_cournot.subsolvers.piqp import solve_piqp
from pyomo_cournot.subsolvers.qp import QP, Answer, with_links

_PENALTY = 1e4  # on a scaled row's violation, where the box may have no feasible point
_STEEPEST = 1e6  # times a coordinate's typical marginal profit: a steeper slope is cut to this


class Relaxed(NamedTuple):
    """The relaxation's solution."""

    z: Vector
    multipliers: Multipliers


class _Segments(NamedTuple):
    """The pieces of the envelopes, with the slope at the left and the right end of each."""

    curve: Indices  # the place among the curved coordinates
    width: Vector
    left: Vector
    right: Vector


def relaxed(form: Separable, box: Box, edges: Vector, unit: Vector, money: float) -> Relaxed | None:
    """Minimise the envelopes on the box. `unit` and `money` scale the QP."""
    program = form.program
    segments = _segments(form, edges)
    qp = _programme(form, box, segments)
    units = np.concatenate([unit, unit[form.curved][segments.curve]])
    scaled, row_units = qp.scaled(units, money)
    answer = solve_piqp(scaled) or _least_violation(scaled)
    if answer is None:
        return None
    y, links = answer.y * money / row_units, len(program.links)
    z = np.clip(answer.d[: program.width] * unit, *box)
    return Relaxed(z, Multipliers(y[links : links + len(program.rows)], y[:links]))


def _programme(form: Separable, box: Box, segments: _Segments) -> QP:
    """In the coordinates, and then how far each segment is filled."""
    program, rows, curved = form.program, form.program.rows, form.curved
    width, count = program.width, len(segments.curve)
    sides = program.row_low - rows.constant, program.row_high - rows.constant
    matrix, low, high = with_links(program, rows.linear, *sides)
    low[: len(program.links)] = high[: len(program.links)] = -program.links.constant
    filled = Entries.join(
        [
            Entries(np.arange(len(curved)), curved, np.ones(len(curved))),
            Entries(segments.curve, width + np.arange(count), -np.ones(count)),
        ]
    )
    is_curved = marked(curved, width)
    bends = np.where(is_curved, 0.0, form.bend), (segments.right - segments.left) / segments.width
    # A curved coordinate is held within its range by its segments.
    free = is_curved & (box.low < box.high)
    return QP(
        np.concatenate([form.smooth.gradient(np.zeros(width)), segments.left]),
        Entries.join([Entries.diagonal(np.concatenate(bends)), form.rest]),
        Entries.join([matrix, filled.moved(len(low))]),
        np.concatenate([low, box.low[curved]]),
        np.concatenate([high, box.low[curved]]),
        np.concatenate([np.where(free, -np.inf, box.low), np.zeros(count)]),
        np.concatenate([np.where(free, np.inf, box.high), segments.width]),
    )


def _least_violation(qp: QP) -> Answer | None:
    """The QP with a price on breaking each row. Its large multipliers rule an empty box out."""
    size, rows = len(qp.gradient), np.arange(len(qp.row_low))
    slacks = [
        Entries(rows, size + k * len(rows) + rows, np.full(len(rows), sign))
        for k, sign in enumerate((1.0, -1.0))
    ]
    extra = np.ones(2 * len(rows))
    elastic = qp._replace(
        gradient=np.append(qp.gradient, _PENALTY * extra) / _PENALTY,
        hessian=qp.hessian.having(qp.hessian.value / _PENALTY),
        matrix=Entries.join([qp.matrix, *slacks]),
        low=np.append(qp.low, 0 * extra),
        high=np.append(qp.high, np.inf * extra),
    )
    answer = solve_piqp(elastic)
    return answer and Answer(answer.d[:size], _PENALTY * answer.y)


def _segments(form: Separable, edges: Vector) -> _Segments:
    values, slopes = _sampled(form, edges)
    curve, place = np.nonzero(_on_the_hull(edges, values))
    inner = curve[1:] == curve[:-1]
    curve, start, end = curve[1:][inner], place[:-1][inner], place[1:][inner]
    width = edges[curve, end] - edges[curve, start]
    chord = (values[curve, end] - values[curve, start]) / width

    # Where the curve is convex between two neighbouring points, its own slopes are followed.
    left, right = slopes[curve, start], slopes[curve, end]
    first, last = np.diff(curve, prepend=-1) != 0, np.diff(curve, append=-1) != 0
    before = np.where(first, -np.inf, np.roll(chord, 1))
    after = np.where(last, np.inf, np.roll(chord, -1))
    convex = (before <= left) & (left <= chord) & (chord <= right) & (right <= after)
    convex &= np.abs(left + right - 2 * chord) <= (right - left) / 2
    steepest = _STEEPEST * form.program.scale.level[form.curved][curve]
    ends = (np.clip(np.where(convex, s, chord), -steepest, steepest) for s in (left, right))
    return _Segments(curve, width, *ends)


def _sampled(form: Separable, edges: Vector) -> tuple[Vector, Vector]:
    """The curves' values and slopes at the edges."""
    bend = form.bend[form.curved, None]
    values, slopes = bend * edges**2 / 2, bend * edges
    for terms in form.terms:
        curve = np.searchsorted(form.curved, terms.index[0])
        found = terms.shape.tangent.run([edges[curve]], terms.params[:, :, None])
        for total, part in zip((values, slopes), found, strict=True):
            np.add.at(total, curve, terms.weight[:, None] * part)
    return np.clip(np.nan_to_num(values, nan=HUGE), -HUGE, HUGE), slopes


def _on_the_hull(edges: Vector, values: Vector) -> Mask:
    """The points of each row's lower convex hull: drop those above their neighbours' chord."""
    alive = np.diff(edges, prepend=-np.inf) > 0
    places, rows = np.arange(edges.shape[1]), np.arange(len(edges))[:, None]
    noise = ROUNDING * np.abs(values)
    while True:
        earlier = np.maximum.accumulate(np.where(alive, places, -1), axis=1)
        later = np.minimum.accumulate(np.where(alive, places, len(places))[:, ::-1], axis=1)[
            :, ::-1
        ]
        a, b = earlier[:, :-2], later[:, 2:]
        inner = alive[:, 1:-1] & (b < len(places))
        b = np.minimum(b, len(places) - 1)
        share = (edges[:, 1:-1] - edges[rows, a]) / (edges[rows, b] - edges[rows, a])
        chord = values[rows, a] + share * (values[rows, b] - values[rows, a])
        above = inner & (values[:, 1:-1] > chord + noise[:, 1:-1])
        if not above.any():
            return alive
        alive[:, 1:-1] &= ~above
