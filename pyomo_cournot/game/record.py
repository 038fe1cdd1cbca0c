"""Small plain types that the numerics produce and results show."""

from __future__ import annotations

import enum
from dataclasses import dataclass


class Kind(str, enum.Enum):
    """What was established about a point. It compares equal to its text."""

    GLOBAL = "global"
    LOCAL = "local"
    STATIONARY = "stationary"
    NONE = "none"

    def __str__(self) -> str:
        return str(self.value)

    def __repr__(self) -> str:
        return repr(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    def __hash__(self) -> int:
        return hash(self.value)


@dataclass(frozen=True, slots=True)
class Iteration:
    """One step of the splitting loop, and the point that it led to."""

    iteration: int
    residual: float
    potential: float | None
    step: float  # the Euclidean length of the move
    step_size: float | None  # c of the paper's methods
