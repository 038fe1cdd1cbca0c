"""Interval bounds hold mpmath's values, over the whole range of floats.

`python -m benchmarks.intervals --show SEED` repeats one case.
"""

import random

import numpy as np
import pytest

from pyomo_cournot.algebra.intervals import INTERVALS
from testbed import as_written, enclosures, exact, formulas


@pytest.mark.parametrize(
    "seed", [pytest.param(k, id=f"{k}: {case}") for k, case in enumerate(enclosures.CASES)]
)
def test_bounds_enclose_the_exact_value_and_derivatives(seed):
    assert enclosures.play(seed).faults == []


def test_every_interval_operation_is_tried():
    named = formulas.NAMED | as_written.NAMED
    shapes = [enclosures.compiled(formula).shape for formula in named.values()]
    plans = [plan for shape in shapes for plan in (shape.tangent, shape.hessian)]
    tried = {step[0] for plan in plans for step in plan.steps}
    assert set(INTERVALS) - tried == set()


@pytest.mark.parametrize("name", [*formulas.FUNCTIONS, "x ** 0.1", "x ** -3.0", "logistic"])
def test_the_closed_forms_agree_with_difference_quotients(name):
    x, h = exact.mp.mpf(1.3 if name == "acosh" else 0.3), exact.mp.mpf(1e-30)
    left, middle, right = (exact.jet(formulas.NAMED[name], [x + k * h]) for k in (-1, 0, 1))
    assert abs((right.value - left.value) / (2 * h) - middle.gradient[0]) < 1e-50
    assert abs((right.value - 2 * middle.value + left.value) / h**2 - middle.hessian[0, 0]) < 1e-50


def test_bounds_that_are_nan_or_not_rounded_outwards_are_caught():
    sample = enclosures.Sample(formulas.NAMED["atan"], random.Random(0))
    low, high = np.arctan(sample.low[0]), np.arctan(sample.high[0])
    assert list(sample.misses("atan", (low, high)))
    assert list(sample.misses("atan", (-np.inf, np.nan)))
    assert not list(sample.misses("atan", (low - 1e-15, high + 1e-15)))


def test_a_parabola_beyond_1e300_keeps_its_rounding():
    assert enclosures.play(1056).faults == []
