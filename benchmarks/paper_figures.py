"""The four figures of Quoc and Muu, with `metric` beside their method, and against Ipopt."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import contenders
from benchmarks.contenders import CUT_OFF, geometric_mean, header, row, timed
from testbed.families import family

SIZES = (10, 20, 50, 100, 200, 500, 1000)
EXAMPLES = {"Example 1": "log", "Example 2": "exp"}
METHODS = {
    "fixed_step, to a step of 1e-3 (the paper)": {
        "method": "fixed_step",
        "stop": "step",
        "tol": 1e-3,
    },
    "fixed_step, to a residual of 1e-8": {"method": "fixed_step"},
    "metric, to a residual of 1e-8": {"method": "metric"},
}


def draw(path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    header("Iterations", "example", "method", *map(str, SIZES))
    for (example, name), (left, right) in zip(EXAMPLES.items(), figure.subplots(2, 2), strict=True):
        for label, options in METHODS.items():
            runs = [
                timed(
                    contenders.ours,
                    family(name, n),
                    target="stationary",
                    subsolver="exact",
                    budget=0.2,
                    **options,
                )
                for n in SIZES
            ]
            iterations = [eq.iterations for _, eq in runs]
            left.loglog(SIZES, iterations, "o-", label=label)
            right.loglog(SIZES, [seconds for seconds, _ in runs], "o-")
            row(example, label, *iterations)
        left.set(title=example, xlabel="firms", ylabel="iterations")
        right.set(title=example, xlabel="firms", ylabel="seconds")
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9
    )
    figure.savefig(path, dpi=100)


def against_ipopt() -> None:
    header("A stationary point of 10,000 firms: our time over Ipopt's", *EXAMPLES, "geometric mean")
    ratios = []
    for name in EXAMPLES.values():
        game = family(name, 10_000)
        ours = timed(contenders.ours, game, target="stationary")[0]
        ratios.append(ours / min(timed(contenders.ipopt_on_potential, game)[0], CUT_OFF))
    row(*ratios, geometric_mean(ratios))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("paper_figures.png"))
    args = parser.parse_args()
    print(contenders.machine())
    contenders.ipopt_on_potential(family("log", 10))  # the imports are nobody's time
    draw(args.figure)
    against_ipopt()


if __name__ == "__main__":
    main()
