"""The lot-sizing, valve-point and fleet markets in full, each checked by an independent method."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import verify
from testbed import fleet, lot_sizing, valve_point

Market = tuple[Callable[[], Any], Callable[[Any], Any]]  # builds the model; gives the firms' gains


def lot_sizing_sets(folder: Path) -> Iterator[tuple[str, list[Market]]]:
    games = lot_sizing.load(folder).values()
    for periods in sorted({game["periods"] for game in games}):
        alike = [game for game in games if game["periods"] == periods]
        markets = [(partial(lot_sizing.build, g), partial(lot_sizing.gains, g)) for g in alike]
        yield f"lot sizing, {periods} periods", list(markets)


def valve_sets(folder: Path) -> Iterator[tuple[str, list[Market]]]:
    for size in (13, 40):
        for owners in (size, 4):
            market = valve_point.load(folder, size, owners)
            yield f"valve points, {size} units, {owners} firms", [(market.build, market.gains)]


def fleet_sets(folder: Path) -> Iterator[tuple[str, list[Market]]]:
    small, large = fleet.load(folder, "rts_gmlc"), fleet.load(folder, "california")
    yield "73 units, 5 firms, 24 hours", [(small.build, small.gains)]
    yield "610 units, 20 firms, peak hour", [(partial(large.build, [large.peak_hour]), large.gains)]


SETS = {"lot_sizing": lot_sizing_sets, "valve_point": valve_sets, "fleet": fleet_sets}


def run(name: str, markets: list[Market]) -> bool:
    """Print one row, and return whether every game was proved and confirmed."""
    proved = confirmed = 0
    seconds, searches = [], []
    for build, gains in markets:
        m, began = build(), time.perf_counter()
        eq = pyo.SolverFactory("cournot_prox").solve(m).equilibrium
        seconds.append(time.perf_counter() - began)
        searches.append(eq.searches / len(eq.profit))
        proved += eq.kind == "global"
        confirmed += bool((gains(m) <= np.array(list(eq.regret_threshold.values()))).all())
    print(
        f"| {name} | {len(markets)} | {proved} | {confirmed} "
        f"| {np.mean(searches):.1f} | {np.mean(seconds):.2g} |",
        flush=True,
    )
    return proved == confirmed == len(markets)


def check_published_points(folder: Path) -> None:
    accepted = 0
    games = lot_sizing.load(folder)
    for name, game in games.items():
        m = lot_sizing.build(game)
        lot_sizing.place_published(game, m)
        eq = verify(m)
        accepted += eq.kind == "global"
        for firm, deviation in eq.deviation.items():
            print(f"In {name}, firm {firm} gains {deviation.gain:.4f} from the published point.")
    print(f"verify accepts {accepted} of the {len(games)} published lot-sizing points.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds lot_sizing.json and the other data files")
    parser.add_argument("--only", nargs="+", choices=[*SETS, "published"])
    args = parser.parse_args()
    chosen = args.only or [*SETS, "published"]
    print("| market | games | global | confirmed | searches for each firm | seconds a game |")
    print("|---|---|---|---|---|---|")
    good = [run(*found) for key in SETS if key in chosen for found in SETS[key](args.folder)]
    if "published" in chosen:
        check_published_points(args.folder)
    raise SystemExit(0 if all(good) else 1)


if __name__ == "__main__":
    main()
