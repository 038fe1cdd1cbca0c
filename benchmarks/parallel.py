"""The speed of a sweep on several workers, as a ratio to one process.

python benchmarks/parallel.py [--scenarios 40] [--firms 5000] [--workers 2] [--dask]
"""

import argparse
import os
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

# With threads of its own, the single process would not be the speed of one core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock, sweep

TARGET = 1.6  # on two workers


def build(firms: int, seed: int) -> pyo.ConcreteModel:
    """A market with rippled costs."""
    draws = np.random.default_rng(seed).uniform([2, 0.5, 1.5], [4, 1.5, 3], (firms, 3)).tolist()

    def cost(m: pyo.ConcreteModel, f: int) -> object:
        unit_cost, height, frequency = draws[f]
        return unit_cost * m.q[f] + 0.1 * m.q[f] ** 2 + height * pyo.sin(frequency * m.q[f])

    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(firms), bounds=(0, 10))
    m.game = CournotBlock(
        firms=range(firms), sales=m.q, price=lambda m, Q: 10 - Q / firms, cost=cost
    )
    return m


@contextmanager
def workers(count: int, dask: bool) -> Iterator[Executor]:
    if dask:
        from distributed import Client, LocalCluster

        local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=local,
        )
        with cluster, Client(cluster) as client:
            yield client.get_executor()
    else:
        with ProcessPoolExecutor(count, get_context("spawn")) as pool:
            yield pool


def timed(scenarios: list[dict], executor: Executor | None) -> tuple[float, list[float]]:
    began = time.perf_counter()
    outcomes = sweep(build, scenarios, executor, progress=False)
    seconds = time.perf_counter() - began
    if any(outcome.error for outcome in outcomes):
        raise SystemExit(str(outcomes))
    return seconds, [outcome.equilibrium.price for outcome in outcomes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenarios", type=int, default=40)
    parser.add_argument("--firms", type=int, default=5000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--dask", action="store_true", help="a LocalCluster, not a process pool")
    given = parser.parse_args()
    scenarios = [{"firms": given.firms, "seed": seed} for seed in range(given.scenarios)]
    warm_up = [{"firms": 300, "seed": seed} for seed in range(4 * given.workers)]

    timed(warm_up, None)
    alone, expected = timed(scenarios, None)
    began = time.perf_counter()
    with workers(given.workers, given.dask) as executor:
        timed(warm_up, executor)
        start_up = time.perf_counter() - began
        together, prices = timed(scenarios, executor)
    np.testing.assert_allclose(prices, expected, rtol=1e-9)

    print(f"{given.scenarios} scenarios of {given.firms:,} firms")
    print(f"one process: {alone:.2f} s")
    print(f"{given.workers} workers: {together:.2f} s, after {start_up:.2f} s to start them")
    print(f"ratio: {alone / together:.2f} (the target on two workers is {TARGET})")


if __name__ == "__main__":
    main()
