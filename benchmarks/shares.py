"""The share of true equilibria on the five families, ours beside Ipopt's, from the same starts."""

import argparse
from collections import Counter

from benchmarks.contenders import declare_game, header, row
from benchmarks.speed import is_equilibrium
from pyomo_cournot import compare
from testbed.families import FAMILIES, family

SOLVERS = {
    "cournot_prox": "ours",
    "ipopt_kkt": "Ipopt, KKT system",
    "ipopt_potential": "Ipopt, potential",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    header(
        "True equilibria, of the runs that reported success", "family", "games", *SOLVERS.values()
    )
    games = len(args.firms) * args.seeds
    total: Counter[tuple[str, bool]] = Counter()

    def report(label: str, count: int, tally: Counter[tuple[str, bool]]) -> None:
        row(
            label,
            count,
            *(f"{tally[s, True]} of {tally[s, True] + tally[s, False]}" for s in SOLVERS),
        )

    for name in FAMILIES:
        tally: Counter[tuple[str, bool]] = Counter()
        for game, seed in ((family(name, n, s), s) for n in args.firms for s in range(args.seeds)):
            for attempt in compare(
                declare_game(game), starts=1, seed=1000 + seed, time_limit=30
            ).attempts:
                if attempt.success and attempt.equilibrium is not None:
                    outputs = list(attempt.equilibrium.sales.values())
                    tally[attempt.solver, is_equilibrium(game, outputs)] += 1
        report(name, games, tally)
        total += tally
    report("all", games * len(FAMILIES), total)


if __name__ == "__main__":
    main()
