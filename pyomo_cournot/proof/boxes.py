"""Interval branch and bound on one part of a few variables.

SCIP's relaxations converge slowly on waves, and not at all without bounds. With few variables it is
cheaper to enclose thousands of boxes at once: a variable along which the function is monotone or
rough is moved to an end of its interval, and a second-order expansion bounds the rest. Constraints
enter through the multipliers of the best point known, and by ruling boxes out.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cournot.algebra import enclosure
from pyomo_cournot.algebra.arrays import Entries, Vector
from pyomo_cournot.algebra.breakpoints import roots
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.algebra.intervals import Interval
from pyomo_cournot.game.bounds import implied_box, linear_rows
from pyomo_cournot.game.game import Game

_MOST_BOXES = 400_000
_MOST_ROUNDS = 150
_BATCH = 400  # boxes are divided again and again until there are about this many
_NARROW = 1e-11  # of a variable's size

# Runs the loop from a point; gives the last value (inf if infeasible) and multipliers.
Polish = Callable[[Vector], tuple[float, Vector]]


def suits(program: Game) -> bool:
    """Whether the part is small enough."""
    moves = program.lb < program.ub
    terms = sum(
        len(t.row) * len(t.shape.nodes) for f in (program.cost, program.rows) for t in f.terms
    )
    continuous = (moves & ~program.integer).sum()
    return bool(continuous <= 3 and moves.sum() <= 7 and program.width <= 14 and terms <= 1000)


def lower_bound(
    program: Game, x: Vector, tolerance: float, polish: Polish, deadline: float
) -> float:
    """A proved bound on the part's minimum; within `tolerance` of a polished point if it can be."""
    search = _Boxes(program)
    low, high = (side[: program.size, None] for side in implied_box(program))
    low, high = np.minimum(low, x[:, None]), np.maximum(high, x[:, None])
    best, y = polish(x)
    best = min(best, float(program.cost.value(program.expand(x))[0]))
    floor, spent = np.inf, 0
    for round_ in range(_MOST_ROUNDS):
        low, high = search.divide(low, high)
        if not low.shape[1]:
            return min(floor, best)
        spent += low.shape[1]
        bound, seen, at, (low, high) = search.examine(low, high, y)
        # Few points satisfy an equation by luck, so the most promising box is polished too.
        lucky = seen.min() < best - tolerance
        if lucky or (len(y) and round_ % 4 == 2 and bound.min() < best - tolerance):
            value, duals = polish(at[:, seen.argmin() if lucky else bound.argmin()])
            best, y = (value, duals) if value < best else (best, y)
        open_ = ~(bound >= best - tolerance) & (search.widths(low, high).max(0) > 0)
        if spent > _MOST_BOXES or round_ == _MOST_ROUNDS - 1 or time.monotonic() > deadline:
            open_[:] = False
        floor = min(floor, float(bound[~open_].min(initial=np.inf)))
        low, high = low[:, open_], high[:, open_]
    return min(floor, best)


class _Boxes:
    def __init__(self, program: Game) -> None:
        self.program, self.size = program, program.scale.size[: program.size]
        low, high = implied_box(program)
        self.unit = np.minimum(self.size, np.maximum(high - low, 1e-300)[: program.size])
        a = program.in_variables(program.rows.linear).summed()
        self.linear = a.where(linear_rows(program)[a.row] & (a.value != 0))
        self.uses = program.in_variables(program.rows.incidence())
        knots: list[list[float]] = [[] for _ in range(program.width)]
        for terms in (*program.cost.terms, *program.rows.terms):
            for switch in terms.shape.switches:
                term, at, _ = roots(terms, switch, low, high)
                for j, place in zip(
                    terms.index[switch.condition.coordinates[0], term], at, strict=True
                ):
                    knots[j] += [place + side * 1e-12 * program.scale.size[j] for side in (-1, 1)]
        self.knots = [np.unique(listed) for listed in knots[: program.size]]

    def expand(self, low: Vector, high: Vector) -> Interval:
        links = self.program.links
        least, most = enclosure.affine(links.linear, links.constant, low, high)
        return np.vstack([low, least]), np.vstack([high, most])

    def slopes(self, function: Function, low: Vector, high: Vector) -> Interval:
        """Bounds on the gradient by variable."""
        n, (least, most) = len(low), enclosure.slopes(function, *self.expand(low, high))
        through = enclosure.affine(
            self.program.links.linear.transposed(), np.zeros(n), least[n:], most[n:]
        )
        return least[:n] + through[0], most[:n] + through[1]

    def widths(self, low: Vector, high: Vector) -> Vector:
        """How much each variable's interval calls for division; 0 if it is too narrow for that."""
        near = np.abs(np.clip(0.0, low, high))
        width = np.where(near > 1e30 * self.size[:, None], 0.0, high - low)
        width = np.minimum(width / np.maximum(self.unit[:, None], 1e-3 * near), 2.0)
        return np.where(
            self.program.integer[:, None], 3.0 * (width > 0), np.where(width > _NARROW, width, 0.0)
        )

    def divide(self, low: Vector, high: Vector) -> Interval:
        """Halve the boxes, at a kink where there is one, and drop what the constraints rule out."""
        for _ in range(10):
            widths = self.widths(low, high)
            near, size = np.clip(0.0, low, high), self.size[:, None]
            stride = (np.abs(near) + size) * np.clip(np.abs(near) / size, 1.0, 1e3)
            cut = np.where(high - near > 4 * stride, near + stride, (low + high) / 2)
            cut = np.where(near - low > 4 * stride, near - stride, cut)
            for j, knots in enumerate(self.knots):
                first, last = (
                    np.searchsorted(knots, low[j], "right"),
                    np.searchsorted(knots, high[j]),
                )
                inside = (first < last) & (widths[j] > 0)
                cut[j, inside] = knots[(first + last)[inside] // 2]
                widths[j, inside] += 0.5
            whole = self.program.integer[:, None]
            cut = np.where(whole, np.clip(np.floor(cut), low, high - 1), cut)
            split = (np.arange(len(low))[:, None] == widths.argmax(0)) & (widths > 0)
            some = split.any(0)
            low, high = self._contract(
                np.hstack([low, np.where(split, cut + whole, low)[:, some]]),
                np.hstack([np.where(split, cut, high), high[:, some]]),
            )
            if 2 * low.shape[1] > _BATCH or not some.any():
                break
        return low, high

    def _contract(self, low: Vector, high: Vector) -> Interval:
        program, a = self.program, self.linear
        for i in np.unique(a.row):
            col, value = a.col[a.row == i], a.value[a.row == i]
            for k, (j, coef) in enumerate(zip(col, value, strict=True)):
                others = Entries(0 * col, col, value).where(np.arange(len(col)) != k)
                least, most = enclosure.affine(others, program.rows.constant[i : i + 1], low, high)
                ends = (
                    (program.row_low[i] - most[0]) / coef,
                    (program.row_high[i] - least[0]) / coef,
                )
                slack = 1e-9 if program.integer[j] else 1e-14 * self.size[j]
                bottom, top = ends if coef > 0 else ends[::-1]
                bottom, top = (
                    (np.ceil(bottom - slack), np.floor(top + slack))
                    if program.integer[j]
                    else (bottom, top)
                )
                # A box that misses only by rounding keeps its nearest face.
                gone = (bottom > high[j] + slack) | (top < low[j] - slack)
                low[j], high[j] = (
                    np.fmin(np.fmax(low[j], bottom), high[j]),
                    np.fmax(np.fmin(high[j], top), low[j]),
                )
                low, high = low[:, ~gone], high[:, ~gone]
        return low, high

    def examine(
        self, low: Vector, high: Vector, y: Vector
    ) -> tuple[Vector, Vector, Vector, Interval]:
        """By box: a lower bound, the value at a point (inf if infeasible), that point, and the
        face of the box that holds its minimum."""
        program = self.program
        bound, at, (face_low, face_high) = self._bound(program.cost, low, high)
        seen = enclosure.values(program.cost, *self.expand(at, at))[1][0]
        if len(y):
            row_low, row_high = program.row_low[:, None], program.row_high[:, None]
            least, most = enclosure.values(program.rows, *self.expand(low, high))
            impossible = ((least > row_high) | (most < row_low)).any(0) & bool(program.rows.terms)
            tied = np.zeros(low.shape, bool)
            margin = 1e-13 * np.nan_to_num(np.abs(least) + np.abs(most), posinf=0.0)
            undecided = (least < row_low - margin) | (most > row_high + margin)
            np.logical_or.at(tied, self.uses.col, undecided[self.uses.row])
            face_low, face_high = np.where(tied, low, face_low), np.where(tied, high, face_high)
            least, most = enclosure.values(program.rows, *self.expand(at, at))
            seen[((least > row_high) | (most < row_low)).any(0)] = np.inf
            if y.any():
                bound = np.maximum(bound, self._bound(self._lagrangian(y), low, high)[0])
            bound[impossible] = np.inf
        seen[~(seen == seen) | (at != np.round(at))[program.integer].any(0)] = np.inf
        return bound, seen, at, (face_low, face_high)

    def _lagrangian(self, y: Vector) -> Function:
        program, rows = self.program, self.program.rows
        side = np.where(y > 0, program.row_high, program.row_low)
        y = np.where(np.isfinite(side + y), y, 0.0)
        linear = Entries(
            0 * rows.linear.row, rows.linear.col, rows.linear.value * y[rows.linear.row]
        )
        groups = [replace(t, row=0 * t.row, weight=t.weight * y[t.row]) for t in rows.terms]
        constant = program.cost.constant + y @ (rows.constant - np.where(y == 0, 0.0, side))
        return Function(
            constant, Entries.join([program.cost.linear, linear]), (*program.cost.terms, *groups)
        )

    def _bound(
        self, function: Function, low: Vector, high: Vector
    ) -> tuple[Vector, Vector, Interval]:
        n, w = len(low), self.program.links.linear
        z, width = self.expand(low, high), high - low
        least, most = self.slopes(function, low, high)
        rising = (least >= 0) & np.isfinite(low)
        falling = (most <= 0) & np.isfinite(high) & ~rising
        face = np.where(falling, high, low), np.where(rising, low, high)

        bends = enclosure.curvatures(function, *z)
        own = np.einsum("iib->ib", bends[0])
        mixed = np.maximum(np.abs(bends[0]), np.abs(bends[1]))
        mixed[np.arange(len(own)), np.arange(len(own))] = 0.0
        wide = (width > _NARROW * self.size[:, None]) & ~rising & ~falling
        magnitude = w.having(np.abs(w.value))
        moving = np.vstack(
            [
                wide,
                enclosure.affine(magnitude, np.zeros(len(own) - n), wide * 1.0, wide * 1.0)[1] > 0,
            ]
        )
        rough = moving & ~((own > -1e290) & (np.where(moving[None], mixed, 0.0).sum(1) < 1e290))
        rough = rough[:n] | (
            enclosure.affine(magnitude.transposed(), np.zeros(n), rough[n:] * 1.0, rough[n:] * 1.0)[
                1
            ]
            > 0
        )
        rough = wide & (rough | np.isinf(width))
        smooth = wide & ~rough

        # A rough variable goes to the end from which its slope loses least, or stays an interval.
        losses = np.nan_to_num([-least * width, most * width], nan=np.inf, posinf=np.inf)
        loss = np.where(rough, losses.min(0), 0.0)
        pinned = rough & (loss < np.inf)
        point = np.where(smooth, (low + high) / 2, np.where(losses[0] <= losses[1], low, high))
        a, b = (np.where(smooth | pinned, point, side) for side in face)
        radius = np.where(smooth, width / 2 * (1 + 1e-15), 0.0)
        reach = np.vstack(
            [radius, enclosure.affine(magnitude, np.zeros(len(own) - n), radius, radius)[1]]
        )
        across = np.where((reach[None] > 0) & (reach[:, None] > 0), mixed * reach[None], 0.0).sum(1)
        bend = np.where(reach > 0, own * reach**2 - across * reach, 0.0)
        bend[n:] = np.minimum(bend[n:], 0.0)
        g_low, g_high = self.slopes(function, a, b)
        pull = np.where(smooth, np.maximum(-g_low, g_high) * radius, 0.0)
        drop = (
            np.where(bend[:n] > pull, pull**2 / (2 * bend[:n]), pull - bend[:n] / 2).sum(0)
            - bend[n:].sum(0) / 2
        )
        second = (
            enclosure.values(function, *self.expand(a, b))[0][0]
            - drop
            - np.where(pinned, loss, 0.0).sum(0)
        )
        bound = np.fmax(second, enclosure.values(function, *self.expand(*face))[0][0])
        at = np.where(np.isfinite(b - a), (a + b) / 2, np.clip(0.0, a, b))
        return np.where(bound == bound, bound, -np.inf), at, face
