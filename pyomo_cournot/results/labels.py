"""Numbers labelled by Pyomo component and index. Full names are slow, and made on demand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyomo_cournot.algebra.arrays import Indices, Vector


class Address(NamedTuple):
    """Where a Var or a Constraint is in its model, such as `plant[north].output`."""

    name: str  # in full, as Pyomo writes it
    path: tuple[str, ...]  # the local names of the Blocks around it, outermost first, and its own
    blocks: tuple[Any, ...]  # the index of each of those Blocks, or None


@dataclass(frozen=True)
class Labelled:
    """The k-th value belongs to the entry indices[k] of the component addresses[component[k]]."""

    addresses: Sequence[Address]
    component: Indices
    indices: Sequence[Any]
    values: Vector
    # How Pyomo writes an index; or, from a file, each entry's full name as Pyomo once wrote it.
    spell: Callable[[Any], str] | Sequence[str]

    def name(self, k: int) -> str:
        """The full name of the k-th entry."""
        if not callable(self.spell):
            return self.spell[k]
        index = self.indices[k]
        return self.addresses[self.component[k]].name + ("" if index is None else self.spell(index))

    def names(self) -> list[str]:
        """The full name of each entry."""
        return [self.name(k) for k in range(len(self.values))]

    def by_name(self) -> dict[str, float]:
        """The values by full name."""
        return dict(zip(self.names(), self.values.tolist(), strict=True))

    def entries(self) -> list[tuple[int, Any]]:
        """What tells each entry from the others, here and in what `take` gives."""
        return list(zip(self.component.tolist(), self.indices, strict=True))

    def take(self, chosen: Indices, values: Vector) -> Labelled:
        """Some of the entries, with other values."""
        return replace(
            self,
            component=self.component[chosen],
            indices=[self.indices[k] for k in chosen],
            values=values,
            spell=self.spell if callable(self.spell) else [self.spell[k] for k in chosen],
        )


def levels(index: Any) -> tuple[Any, ...]:
    """The parts of a label, which Pyomo lays side by side when it joins labels into an index."""
    return index if index.__class__ is tuple else (index,)
