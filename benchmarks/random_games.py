"""Seeded random games that mix every feature, each checked against brute force."""

import argparse
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pyomo.environ as pyo

from testbed import brute_force, random_games


def play(seed: int, time_limit: float) -> tuple[str, str | None, float]:
    """How the game ended, what was wrong with the result if anything, and the seconds taken."""
    spec, began = random_games.draw(seed), time.perf_counter()
    try:
        results = pyo.SolverFactory("cournot_prox").solve(
            random_games.build(spec), time_limit=time_limit
        )
    except Exception:
        return "crash", traceback.format_exc(limit=-3), time.perf_counter() - began
    seconds, eq = time.perf_counter() - began, results.equilibrium
    ending = str(results.solver.termination_condition)
    if eq is not None:
        ending += f", {eq.kind}"
        if not pyo.check_optimal_termination(results):
            ending += f": {eq.notes[0].split(':')[0].rstrip('.')}"
    try:
        brute_force.check(spec, results)
    except AssertionError as fault:
        return ending, str(fault), seconds
    return ending, None, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=2, help="seconds for one game")
    parser.add_argument(
        "--verbose", action="store_true", help="list the games that miss the target"
    )
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.games)
    endings: Counter[str] = Counter()
    faults = 0
    with ProcessPoolExecutor(args.workers) as pool:
        played = pool.map(partial(play, time_limit=args.time_limit), seeds, chunksize=10)
        for seed, (ending, fault, seconds) in zip(seeds, played, strict=True):
            endings[ending] += 1
            faults += fault is not None
            if fault or (args.verbose and not ending.startswith(("optimal", "infeasible"))):
                print(f"seed {seed} ({seconds:.1f} s): {ending} {fault or ''}", flush=True)
    print("| ending | games |\n|---|---|")
    for ending, number in endings.most_common():
        print(f"| {ending} | {number:,} |")
    print(f"\n{faults} of {args.games:,} results were false or crashed.")
    raise SystemExit(faults > 0)


if __name__ == "__main__":
    main()
