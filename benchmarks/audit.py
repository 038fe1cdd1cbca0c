"""The audit's time over that of the rest of a solve, on the five families, by process CPU time."""

import argparse
import time
from typing import Any
from unittest import mock

from benchmarks import contenders
from benchmarks.contenders import header, row
from pyomo_cournot import solver
from testbed.families import FAMILIES, family

SIZES = (10, 100, 1000, 10_000, 100_000)


def ratio(name: str, firms: int) -> float:
    """Over a few seeds. Declaring the model does not count as part of the solve."""
    auditing, solving, audit = 0.0, 0.0, solver.audit_search

    def timed(*arguments: Any) -> Any:
        nonlocal auditing
        began = time.process_time()
        outcome = audit(*arguments)
        auditing += time.process_time() - began
        return outcome

    for seed in range(10 if firms <= 1000 else 3 if firms <= 10_000 else 1):
        model = contenders.declare_game(family(name, firms, seed))
        with mock.patch.object(solver, "audit_search", timed):
            began = time.process_time()
            found = solver.CournotSolver().solve(model).equilibrium
            solving += time.process_time() - began
        assert found.kind == "global", found.notes
    return auditing / (solving - auditing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", nargs="+", type=int, default=SIZES)
    sizes = parser.parse_args().firms
    print(contenders.machine())
    ratio("log", 10)  # the imports are nobody's time
    header("The audit's time over that of the rest of the solve", "firms", *FAMILIES)
    for firms in sizes:
        row(f"{firms:,}", *(ratio(name, firms) for name in FAMILIES))


if __name__ == "__main__":
    main()
