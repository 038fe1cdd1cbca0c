"""`CrossCheck`: an NLP solver's opinion of a point."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CrossCheck:
    """What an NLP solver made of the firms' KKT system when started at the point.

    It speaks of first-order conditions alone, so it can agree at a point that a firm would leave.

    Attributes:
        agrees: whether the residual is small and the sales stayed put; None if not checked.
        distance: the largest move in a firm's sales, relative to the size of the market.
        residual: the largest relative violation of a condition where the solver stopped.
        solver: the solver that was asked.
        notes: what was held fixed, or why the point was not checked.
    """

    agrees: bool | None
    distance: float
    residual: float
    solver: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.agrees is None:
            head = f"{self.solver} has no opinion."
        else:
            head = (
                f"{self.solver} {'agrees' if self.agrees else 'disagrees'}: sales moved by "
                f"{self.distance:.1e}, KKT residual {self.residual:.1e} (both relative)."
            )
        return "\n".join([head, " ".join(self.notes)]) if self.notes else head
