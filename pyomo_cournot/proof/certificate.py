"""For each firm, a proved bound on what it can gain, and the better strategy where there is one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_cournot.algebra.arrays import Mask, Vector, scatter
from pyomo_cournot.proof.best_response import Parts

_GAIN_ACCURACY = 1e-6  # of a gain that was found: a bound this near it is not improved further


@dataclass
class Certificate:
    """What is known about each part."""

    parts: Parts
    threshold: Vector  # by firm
    bound: Vector  # proved: the part gains no more than this
    gain: Vector  # found: it gains this much by moving to `better`
    better: Vector  # by variable
    flat: Mask  # its proof took a slope within tol as zero
    # The firms whose test of own money a hasty certificate left out. One that fails that test has
    # its `threshold` lowered below its regret instead.
    untested: Mask | bool = False

    def by_firm(self, values: Vector) -> Vector:
        """The sum over each firm's parts."""
        return scatter(self.parts.firm, values * 1.0, len(self.threshold))

    @property
    def regret(self) -> Vector:
        """By firm, the proved bound on its gain."""
        return self.by_firm(np.maximum(self.bound, self.gain))

    @property
    def cleared(self) -> Mask:
        """The firms that cannot gain more than their threshold, if `flat` slopes are zero."""
        return (self.regret <= self.threshold) & np.logical_not(self.untested)

    @property
    def proved(self) -> bool:
        """Whether every firm is cleared."""
        return bool(self.cleared.all())

    @property
    def allowance(self) -> Vector:
        """By part, its share of its firm's threshold."""
        count = np.maximum(self.by_firm(np.ones(len(self.bound))), 1)
        return (self.threshold / count)[self.parts.firm]

    @property
    def over_budget(self) -> Mask:
        """The parts that keep their firm's regret above its threshold."""
        above = (self.regret > self.threshold)[self.parts.firm]
        return above & (np.maximum(self.bound, self.gain) > self.allowance)

    @property
    def movers(self) -> Mask:
        """The parts over budget with a move worth making. It alone need not refute the point."""
        return self.over_budget & (self.gain > self.allowance / 2)

    @property
    def gap_open(self) -> Mask:
        """The parts over budget whose best response is not yet pinned down."""
        gap = np.where(np.isinf(self.gain), 0.0, self.bound - self.gain)
        return self.over_budget & (gap > np.maximum(self.allowance / 2, _GAIN_ACCURACY * self.gain))

    def offer(self, chosen: Mask, gain: Vector, x: Vector) -> None:
        """Record the point x of the chosen parts, where it gains more than what is known."""
        more = np.zeros(len(chosen), bool)
        more[chosen] = gain > self.gain[chosen]
        self.gain[more] = gain[more[chosen]]
        owner = self.parts.program.owner
        self.better[more[owner]] = x[more[owner][chosen[owner]]]
