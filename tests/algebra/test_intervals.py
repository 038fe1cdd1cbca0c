"""Interval bounds enclose what they bound."""

from fractions import Fraction

import numpy as np
import pytest

from pyomo_cournot.algebra import enclosure
from pyomo_cournot.algebra.intervals import INTERVALS
from tests.support import expressions


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("seed", range(80))
def test_bounds_enclose_sampled_values_and_derivatives(seed):
    m = expressions.monopoly(seed, 2, expressions.KINKED if seed % 2 else expressions.SMOOTH)
    game, _ = expressions.compiled(m)
    rng, width = np.random.default_rng(seed), game.width
    low = rng.uniform(-3, 3, (width, 12))
    high = low + 10 ** rng.uniform(-9, 0.7, 12)
    bounds = [
        f(game.cost, low, high) for f in (enclosure.values, enclosure.slopes, enclosure.curvatures)
    ]
    for box in range(12):
        for share in (0, 1, *rng.random((4, width))):
            z = np.clip(low[:, box] + share * (high - low)[:, box], low[:, box], high[:, box])
            cost = game.cost
            sampled = cost.value(z), cost.gradient(z), cost.hessian(z).dense(width, width)
            for (least, most), value in zip(bounds, sampled, strict=True):
                assert (least[..., box] <= value).all()
                assert (value <= most[..., box]).all()


def test_rounding_is_covered():
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    exact = {"add": lambda p, q: p + q, "mul": lambda p, q: p * q}
    for name, operation in exact.items():
        for p, q, low, high in zip(a, b, *INTERVALS[name]((a, a), (b, b)), strict=True):
            assert Fraction(low) < operation(Fraction(p), Fraction(q)) < Fraction(high)


@pytest.mark.parametrize(
    ("name", "args", "expected"),
    [
        ("mul", [(0, 0), (-np.inf, np.inf)], (0, 0)),
        ("mul", [(0, 1), (1, np.inf)], (0, np.inf)),
        ("pow", [(-1, 2), 2.0], (0, 4)),
        ("pow", [(-1, 2), -1.0], (-np.inf, np.inf)),
        ("pow", [(0, 4), -0.5], (0.5, np.inf)),
        ("pow", [(-1, 4), -0.5], (-np.inf, np.inf)),
        ("sin", [(1, np.inf)], (-1, 1)),
        ("cos", [(-0.5, 1)], (np.cos(1), 1)),
        ("tan", [(1, 2)], (-np.inf, np.inf)),
        ("log", [(0, 1)], (-np.inf, 0)),
    ],
)
def test_zeros_poles_and_infinities(name, args, expected):
    given = [
        tuple(np.array([end], float) for end in a) if isinstance(a, tuple) else np.float64(a)
        for a in args
    ]
    assert np.concatenate(INTERVALS[name](*given)) == pytest.approx(expected, rel=1e-14, abs=0)
