"""Very large expressions work, and absurd ones end cleanly."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

from tests.support.small_games import duopoly
from tests.support.solving import solve


def test_a_sum_of_100_000_terms():
    centres = np.linspace(-2, 0, 100_000).tolist()  # the cost is q² + 2 q, and a constant
    m = duopoly(lambda q: sum(1e-5 * (q - a) ** 2 for a in centres), bounds=(0, 20))
    assert solve(m).sales == pytest.approx({1: 3, 2: 6})


def test_nesting_2000_deep():
    def cost(q):
        for _ in range(667):  # three levels each, which make sqrt(667 + q²)
            q = pyo.sqrt(1 + q**2)
        return 8 * q

    q1 = brentq(lambda q: 12.5 - 1.5 * q - 8 * q / np.sqrt(667 + q**2), 0, 20)
    assert solve(duopoly(cost, bounds=(0, 20))).sales == pytest.approx({1: q1, 2: (15 - q1) / 2})


ABSURD = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
import pyomo.environ as pyo
from pyomo_cournot import CournotError
from tests.support.small_games import duopoly
from tests.support.solving import run

def cost(q):
    for _ in range({rounds}):
        q = {step}
    return q

try:
    print("ended", run(duopoly(cost, bounds=(0, 20)), time_limit=2).solver.termination_condition)
except CournotError as error:
    print("refused", error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(
    ("rounds", "step"),
    [(200_000, "pyo.sin(q)"), (200, "pyo.sin(q) * pyo.cos(q)")],
    ids=["200,000 deep", "2^200 paths"],
)
def test_an_absurd_expression_neither_crashes_nor_hangs(rounds, step):
    process = subprocess.run(
        [sys.executable, "-c", ABSURD.format(rounds=rounds, step=step)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert process.stdout.startswith(("ended", "refused")), process.stderr[-2000:]
