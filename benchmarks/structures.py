"""The sections of `benchmarks.speed` on games of other forms than one market of many firms."""

import gc
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks import contenders
from benchmarks.contenders import CUT_OFF, geometric_mean, header, row, timed
from examples import network
from pyomo_cournot import CournotBlock
from pyomo_cournot.kkt.reformulations import kkt_nlp, potential_nlp
from pyomo_cournot.search.starts import default_start
from pyomo_cournot.translate.compile_game import compile_game
from testbed.families import COSTS, FAMILIES, family


def solve(build: Callable[..., Any], *args: Any, **options: Any) -> Any:
    return pyo.SolverFactory("cournot_prox").solve(build(*args), **options).equilibrium


def networks() -> None:
    header(
        "A stationary point of the network market: our time over Ipopt's",
        "firms, nodes, periods", "variables", "our seconds",
        "on the potential", "on the KKT system",
    )  # fmt: skip
    for size in ((10, 20, 24), (20, 25, 24), (20, 40, 48)):
        ours, eq = timed(solve, network.build, *size, target="stationary", budget=4)
        assert eq.kind == "stationary"
        declaring, m = timed(network.build, *size)
        reading, ratios = compile_game(m), []
        for formulate in (potential_nlp, kkt_nlp):
            # Ipopt is charged for declaring the market, and not for deriving its formulation.
            nlp = formulate(reading, default_start(reading.game))
            seconds = timed(contenders.ipopt, nlp.model, budget=0)[0]
            ratios.append(ours / min(declaring + seconds, CUT_OFF))
        row(", ".join(map(str, size)), f"{reading.game.size:,}", ours, *ratios)


def independent_markets(count: int, firms: int = 50) -> Any:
    """Copies of the cubic family's market, with the same firms in all of them."""
    rows = family("cubic", firms * count).parameters.reshape(firms, count, -1).tolist()
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(firms), range(count), bounds=(0, 10))
    m.game = CournotBlock(
        firms=range(firms),
        markets=range(count),
        sales=m.q,
        price=lambda m, t, Q: 10 - 2 / firms * Q[t],
        cost=lambda m, f: sum(COSTS["cubic"](pyo, m.q[f, t], *rows[f][t]) for t in range(count)),
    )
    return m


def markets() -> None:
    header(
        "Independent markets of 50 firms",
        "markets",
        "seconds",
        "time a market, over that of 25",
        "kind",
    )
    each = {}
    for count in (25, 50, 100, 200, 400):
        seconds, eq = timed(solve, independent_markets, count, budget=3)
        each[count] = seconds / count
        row(count, seconds, each[count] / each[25], eq.kind)


def _solve_twice(name: str) -> tuple[float, float, float]:
    """The seconds for declaring, for the first solve, and for one after a change of tax."""
    game, solver = family(name, 10_000), pyo.SolverFactory("cournot_prox")
    gc.collect()
    clock = [time.perf_counter()]
    m = contenders.declare_game(game, taxed=True)
    for tax in (0.1, 0.2):
        m.tax = tax
        clock.append(time.perf_counter())
        pyo.assert_optimal_termination(solver.solve(m))
    declaring, first, second = np.diff([*clock, time.perf_counter()])
    return declaring, first, second


def resolves() -> None:
    header(
        "A re-solve of 10,000 firms after a Param changed: its speed-up",
        "over",
        *FAMILIES,
        "geometric mean",
    )
    runs = np.array([[_solve_twice(name) for _ in range(7)] for name in FAMILIES])
    declaring, first, second = np.median(runs, axis=1).T
    for what, before in (
        ("declaring and solving", declaring + first),
        ("the first solve alone", first),
    ):
        row(what, *(before / second), geometric_mean(before / second))


def many_shapes(shapes: int, firms: int = 10_000) -> Any:
    """Concave costs k f(g(h(r q))), with f, g and h from seven rising concave functions."""
    functions = [
        lambda u: pyo.log(1 + u),
        lambda u: 1 - pyo.exp(-u),
        lambda u: pyo.sqrt(1 + u) - 1,
        lambda u: u / (1 + u),
        pyo.atan,
        pyo.tanh,
        pyo.asinh,
    ]
    chains = list(itertools.product(functions, repeat=3))[:shapes]
    k, r = np.random.default_rng(0).uniform([20, 0.1], [40, 0.3], (firms, 2)).T.tolist()

    def cost(m: Any, firm: int) -> Any:
        f, g, h = chains[firm % shapes]
        return 3 * m.q[firm] + k[firm] * f(g(h(r[firm] * m.q[firm])))

    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(firms), bounds=(0, 10))
    m.game = CournotBlock(
        firms=range(firms), sales=m.q, price=lambda m, Q: 10 - 2 / firms * Q, cost=cost
    )
    return m


def one_owner(name: str, plants: int = 10_000) -> Any:
    """A family's firms as the plants of one firm."""
    game = family(name, plants)
    rows = game.parameters.tolist()
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(plants), bounds=(0, 10))
    m.game = CournotBlock(
        firms=["owner"],
        sales=lambda m, f: sum(m.q.values()),
        price=lambda m, Q: 10 - game.slope * Q,
        cost=lambda m, f: sum(COSTS[name](pyo, m.q[k], *rows[k]) for k in range(plants)),
    )
    return m


def spellings() -> None:
    header(
        "10,000 cost terms written in other ways", "game", "seconds", "over the plain way", "kind"
    )
    plain = timed(solve, many_shapes, 1, budget=3)[0]
    seconds, eq = timed(solve, many_shapes, 343, budget=3)
    row("343 shapes, against one", seconds, seconds / plain, eq.kind)
    for name in FAMILIES:
        plain = timed(contenders.ours, family(name, 10_000))[0]
        seconds, eq = timed(solve, one_owner, name, time_limit=CUT_OFF)
        row(f"{name}: one firm's plants, against as many firms", seconds, seconds / plain, eq.kind)


SECTIONS = {"network": networks, "markets": markets, "resolve": resolves, "spellings": spellings}
