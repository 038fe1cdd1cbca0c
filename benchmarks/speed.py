"""Time to a certified equilibrium against Ipopt's time to a local one, on the five families.

Each contender runs from the empty model to its answer, so declaring counts.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import contenders, structures
from benchmarks.contenders import CUT_OFF, geometric_mean, header, row, timed
from testbed.families import FAMILIES, Family, family

Times = dict[str, dict[int, float]]  # by contender and number of firms, the geometric mean


def is_equilibrium(game: Family, outputs: Any) -> bool:
    """By a search that shares no code with the solver."""
    return outputs is not None and bool((game.gains(outputs) <= game.thresholds(outputs)).all())


def against_ipopt(times: Times) -> None:
    header(
        "Our time over Ipopt's on the potential, and the true equilibria of each",
        "firms", *FAMILIES, "geometric mean", "our seconds", "ours", "Ipopt's",
    )  # fmt: skip
    for firms, seeds in ((10, 3), (100, 3), (1000, 1), (10_000, 1)):
        ours, theirs, true = np.zeros((5, seeds)), np.zeros((5, seeds)), np.zeros(2, int)
        for k, seed in np.ndindex(5, seeds):
            game = family(FAMILIES[k], firms, seed)
            ours[k, seed], eq = timed(contenders.ours, game)
            seconds, outputs = timed(contenders.ipopt_on_potential, game)
            theirs[k, seed] = min(seconds, CUT_OFF)
            proved = list(eq.sales.values()) if eq.kind == "global" else None
            true += is_equilibrium(game, proved), is_equilibrium(game, outputs)
        times["ours"][firms], times["Ipopt"][firms] = map(geometric_mean, (ours.flat, theirs.flat))
        ratios = [geometric_mean(r) for r in ours / theirs]
        shares = (f"{count} of {ours.size}" for count in true)
        row(f"{firms:,}", *ratios, geometric_mean(ratios), times["ours"][firms], *shares)


def _measure(task: Callable[[Family], Any], name: str, firms: int) -> tuple[float, float, bool]:
    """Seconds, peak megabytes, and whether the answer (if it is one) is "global"."""
    task(family(name, 1000))
    seconds, result = timed(task, family(name, firms))
    return seconds, contenders.peak_megabytes(), getattr(result, "kind", None) == "global"


def at_scale(times: Times, million: bool) -> None:
    def measure(task: Callable[[Family], Any], firms: int) -> Any:
        return np.array([contenders.apart(_measure, task, name, firms) for name in FAMILIES]).T

    header("Many firms", "ratio", *FAMILIES, "geometric mean", "our seconds", "global")

    def report(what: str, ratios: Any, run: Any) -> None:
        row(what, *ratios, geometric_mean(ratios), geometric_mean(run[0]), f"{run[2].sum():g} of 5")

    ours, writer = measure(contenders.ours, 100_000), measure(contenders.write_nl, 100_000)
    times["ours"][100_000] = geometric_mean(ours[0])
    times["declaring and writing the NL file"][100_000] = geometric_mean(writer[0])
    report("100,000: our time over declaring and writing the NL file", ours[0] / writer[0], ours)
    if million:
        large, model = measure(contenders.ours, 10**6), measure(contenders.declare_game, 10**6)
        times["ours"][10**6] = geometric_mean(large[0])
        report("1,000,000: our time over that at 100,000", large[0] / ours[0], large)
        report("1,000,000: peak memory over that of the model alone", large[1] / model[1], large)


def draw(times: Times, path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    labels = {"ours": "cournot_prox, with proof", "Ipopt": f"Ipopt, cut off at {CUT_OFF:g} s"}
    for name, by_size in times.items():
        if by_size:
            ax.loglog(list(by_size), list(by_size.values()), "o-", label=labels.get(name, name))
    ax.set(
        xlabel="firms",
        ylabel="seconds from the empty model",
        title="Geometric mean of five families",
    )
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(path, dpi=110)


def main() -> None:
    sections = ["ipopt", "scale", "million", *structures.SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--figure", type=Path, default=Path("speed.png"))
    args = parser.parse_args()
    print(contenders.machine())
    contenders.ours(family("log", 10))  # the imports are nobody's time
    contenders.ipopt_on_potential(family("log", 10))
    times: Times = {"ours": {}, "Ipopt": {}, "declaring and writing the NL file": {}}
    if "ipopt" in args.only:
        against_ipopt(times)
    if {"scale", "million"} & set(args.only):
        at_scale(times, "million" in args.only)
    for name, section in structures.SECTIONS.items():
        if name in args.only:
            section()
    if times["ours"]:
        draw(times, args.figure)


if __name__ == "__main__":
    main()
