"""The register of links, in which equal sums of variables share one coordinate."""

from __future__ import annotations

import numpy as np

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, matches, scatter
from pyomo_cournot.algebra.function import Function


class Links:
    """The links of a game with `size` variables. The first ones are reserved for the totals."""

    def __init__(self, size: int, markets: int) -> None:
        self.size, self.markets = size, markets
        self._known: dict[tuple[bytes, bytes], int] = {}
        self._sums: list[Entries] = []

    def find(self, sums: Entries, count: int) -> tuple[Indices, Vector]:
        """For each of `count` sums, a coordinate and the factor by which to multiply it."""
        sums = sums.summed()
        sums = sums.where(sums.value != 0)
        length = np.bincount(sums.row, minlength=count)
        start = np.cumsum(length) - length
        index, factor = np.zeros(count, np.intp), np.zeros(count)
        some = length > 0
        index[some], factor[some] = sums.col[start[some]], sums.value[start[some]]
        for k in np.flatnonzero(length != 1).tolist():
            span = slice(start[k], start[k] + length[k])
            if (sums.value[span] / factor[k] * factor[k] != sums.value[span]).any():
                factor[k] = 1.0  # rescaling would round
            columns, values = sums.col[span], sums.value[span] / factor[k]
            link = len(self._sums)
            if length[k]:  # an empty sum is not shared, or it would tie different firms together
                link = self._known.setdefault((columns.tobytes(), values.tobytes()), link)
            if link == len(self._sums):
                self._sums.append(Entries(np.full(len(columns), link), columns, values))
            index[k] = self.size + self.markets + link
        return index, factor

    def function(self, totals: Function) -> Function:
        """All the links as a function of the variables, given the totals as one."""
        sums, count = Entries.join(self._sums), len(self._sums)
        on_total = sums.where(sums.col >= self.size)
        market = on_total.col - self.size
        k, i = matches(market, totals.linear.row)
        through = Entries(
            on_total.row[k], totals.linear.col[i], on_total.value[k] * totals.linear.value[i]
        )
        linear = Entries.join([sums.where(sums.col < self.size), through]).summed()
        constant = scatter(on_total.row, on_total.value * totals.constant[market], count)
        return totals.stacked(Function(constant, linear.where(linear.value != 0)))
