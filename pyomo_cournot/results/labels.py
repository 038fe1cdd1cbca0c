"""Numbers labelled by Pyomo component and index. Full names are slow, and made on demand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_cournot.algebra.arrays import Indices, Vector


@dataclass(frozen=True)
class Labelled:
    """The k-th value belongs to the entry indices[k] of the component names[component[k]]."""

    names: Sequence[str]
    component: Indices
    indices: Sequence[Any]
    values: Vector
    spell: Callable[[Any], str]  # how Pyomo writes an index

    def name(self, k: int) -> str:
        """The full name of the k-th entry."""
        index = self.indices[k]
        return self.names[self.component[k]] + ("" if index is None else self.spell(index))

    def by_name(self) -> dict[str, float]:
        """The values by full name."""
        return {self.name(k): value for k, value in enumerate(self.values.tolist())}

    def take(self, chosen: Indices, values: Vector) -> Labelled:
        """Some of the entries, with other values."""
        indices = [self.indices[k] for k in chosen]
        return Labelled(self.names, self.component[chosen], indices, values, self.spell)
