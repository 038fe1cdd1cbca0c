"""Print a Markdown table of published against computed outputs.

Run it from the top of the repository: python -m models.published_table
"""

from collections.abc import Iterable, Iterator

import pyomo.environ as pyo

from models import (
    burger_ferstl,
    contreras,
    harker,
    internet_switching,
    krawczyk_uryasev,
    murphy,
    river_basin,
    zero_duopoly,
)

COLUMNS = ("game", "published", "computed", "largest difference", "kind", "Ipopt")


def games() -> Iterator[tuple[str, pyo.ConcreteModel, tuple[float, ...]]]:
    """Each game's title, its model, and the published values of `model.q`."""
    for module in (
        krawczyk_uryasev,
        burger_ferstl,
        zero_duopoly,
        contreras,
        river_basin,
        harker,
        internet_switching,
        murphy,
    ):
        m = module.build()
        yield m.local_name, m, module.PUBLISHED
    for capacity, published in murphy.PUBLISHED_BY_CAPACITY.items():
        m = murphy.build(capacity)
        yield f"{m.local_name}, joint capacity {capacity}", m, published


def listing(outputs: Iterable[float]) -> str:
    cells = [f"{q:.4f}" for q in outputs]
    return f"{cells[0]} each" if len(set(cells)) == 1 else ", ".join(cells)


def print_row(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|")


def main() -> None:
    print_row(COLUMNS)
    print_row("---" for _ in COLUMNS)
    for title, m, published in games():
        eq = pyo.SolverFactory("cournot_prox").solve(m, cross_check=True).equilibrium
        computed = [q.value for q in m.q.values()]
        difference = max(abs(a - b) for a, b in zip(published, computed, strict=True))
        opinion = "agrees" if eq.cross_check.agrees else "disagrees"
        print_row(
            (title, listing(published), listing(computed), f"{difference:.0e}", eq.kind, opinion)
        )


if __name__ == "__main__":
    main()
