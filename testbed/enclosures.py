"""Check that interval bounds on a formula and its derivatives hold mpmath's values.

A sample is a grid of floats. Its boxes have their corners on the grid or at infinity, and each must
enclose every point of the grid that it holds and at which the formula is defined.
"""

import itertools
import random

import numpy as np

from pyomo_cournot.algebra import enclosure
from pyomo_cournot.algebra.arrays import Entries
from pyomo_cournot.algebra.curves import Curves
from pyomo_cournot.algebra.function import Function, Terms
from pyomo_cournot.algebra.shape import cut
from pyomo_cournot.algebra.tape import Tape
from testbed import as_written, exact, formulas
from testbed.formulas import X, add, mul, parts, power
from testbed.trial import Trial, quiet

FLOATS_ON_AN_AXIS = {1: 56, 2: 11}  # by the number of coordinates
BOXES = 600
SECANTS = 150
WEIGHTS = (1.0, -1.0, 0.1, -3.0, 500.0, 1e-9, -1e9, 1e-300, 1e300)


def compiled(formula):
    """The shape of exactly this formula, with nothing simplified."""
    tape = Tape()

    def push(part):
        if isinstance(part, float):
            return tape.number(part)
        if part[0] in ("z", "p"):
            return tape.push(*part)
        return tape.push(part[0], *map(push, part[1:]))

    return cut(tape, push(formula))


def _leaves(formula, kind):
    found = [part[1] for part in parts(formula) if isinstance(part, tuple) and part[0] == kind]
    return max(found, default=-1) + 1


class Sample:
    """Points and boxes for a formula, each a column of coordinates and then parameters."""

    def __init__(self, formula, rng, jet=exact.jet):
        self.jet = jet
        self.formula, self.width = formula, _leaves(formula, "z")
        count = FLOATS_ON_AN_AXIS[self.width]
        axes = [formulas.floats(rng, count) for _ in range(self.width)]
        numbers = (
            formulas.EXPONENTS
            if formula[1:] == (X, formulas.P) and "pow" in formula[0]
            else formulas.FACTORS
        )
        parameters = _leaves(formula, "p")
        choices = [rng.sample(numbers, 4 // parameters) for _ in range(parameters)]
        self.points = np.array(list(itertools.product(*axes, *choices))).T
        boxes = [
            [*(_side(axis, rng) for axis in axes), *((rng.choice(c),) * 2 for c in choices)]
            for _ in range(BOXES)
        ]
        self.low, self.high = np.array(boxes).T
        at = self.points[:, None, :]
        self.holds = ((self.low[..., None] <= at) & (at <= self.high[..., None])).all(0)
        self.undefined = np.zeros(self.points.shape[1], bool)
        self.jets = [self._jet(k) for k in range(self.points.shape[1])]

    def _jet(self, k):
        point = self.points[:, k].tolist()
        try:
            return self.jet(self.formula, point[: self.width], point[self.width :])
        except (exact.Undefined, exact.OutOfReach) as reason:
            self.undefined[k] = isinstance(reason, exact.Undefined)
            return exact.Jet(None, None, None)

    def truth(self, *by):
        """At each point, the derivative by these coordinates, or None."""
        found = [jet[len(by)] for jet in self.jets]
        return [entry[by] if by and entry is not None else entry for entry in found]

    def box(self, k):
        sides = zip(self.low[:, k].tolist(), self.high[:, k].tolist(), strict=True)
        return " x ".join(f"[{low!r}, {high!r}]" for low, high in sides)

    def misses(self, what, bounds, *by, holds=None):
        """At most one sentence on bounds that are NaN, and one on bounds that miss a value."""
        low, high = (np.broadcast_to(side, BOXES) for side in bounds)
        truth = self.truth(*by)
        brackets = [(np.nan, np.nan) if t is None else exact.bracket(t) for t in truth]
        below, above = np.array(brackets).T
        for k in np.flatnonzero(np.isnan(low) | np.isnan(high))[:1]:
            yield f"{what} is NaN on {self.box(k)}"
        outside = (low[:, None] > below) | (high[:, None] < above)
        for k, point in np.argwhere(outside & (self.holds if holds is None else holds))[:1]:
            yield (
                f"{what} is {exact.mp.nstr(truth[point], 19)[:40]} at "
                f"{self.points[:, point].tolist()}, outside [{low[k]}, {high[k]}] on {self.box(k)}"
            )

    def missed_secants(self, what, bounds, sound, *by):
        """Bounds on a derivative hold every difference quotient, across kinks and jumps too."""
        low, high = (np.broadcast_to(side, BOXES) for side in bounds)
        truth, x = self.truth(*by), self.points[0].tolist()
        known = self.holds & np.array([t is not None for t in truth])
        for k in np.flatnonzero(sound & known.any(1))[:SECANTS]:
            a, b = np.flatnonzero(known[k])[[0, -1]]
            if x[a] == x[b]:
                continue
            run = exact.mp.mpf(x[b]) - x[a]
            quotient = (truth[b] - truth[a]) / run
            noise = exact.mp.ldexp(abs(truth[a]) + abs(truth[b]), -exact.TRUSTED_BITS) / run
            if float(low[k]) > quotient + noise or float(high[k]) < quotient - noise:
                yield (
                    f"{what} averages {exact.mp.nstr(quotient, 19)[:40]} from {x[a]} to {x[b]}, "
                    f"outside [{low[k]}, {high[k]}] on {self.box(k)}"
                )
                return


def _side(axis, rng):
    """One float, two that are next to each other in the sample, or a longer range."""
    first = rng.randrange(len(axis))
    last = min(first + rng.choice([0, 0, 1, 1, 2, 5, rng.randrange(len(axis))]), len(axis) - 1)
    low, high = axis[first], axis[last]
    return -np.inf if rng.random() < 0.07 else low, np.inf if rng.random() < 0.07 else high


def shape_faults(formula, rng):
    """Of the plans of a shape, and of its knowledge of where it is defined."""
    sample, (shape, coordinates, parameters) = Sample(formula, rng), compiled(formula)
    z = [(sample.low[k], sample.high[k]) for k in coordinates]
    p = [sample.low[sample.width + k] for k in parameters]
    slopes = shape.gradient.enclose(z, p)
    bends = dict(zip(shape.pairs, shape.hessian.enclose(z, p), strict=True))
    yield from sample.misses("the value", shape.value.enclose(z, p)[0])
    for i, k in enumerate(coordinates):
        yield from sample.misses("the slope", slopes[i], k)
        for j in range(i, shape.arity):
            yield from sample.misses("the curvature", bends.get((i, j), (0, 0)), k, coordinates[j])

    sound = ~shape.value.may_fail(z, p)
    for k in np.flatnonzero(sound & (sample.holds & sample.undefined).any(1))[:1]:
        yield f"it passes for defined on {sample.box(k)}"
    if sample.width == 1 and shape.switches:
        yield from sample.missed_secants("the slope", slopes[0], sound)
        yield from sample.missed_secants("the curvature", bends.get((0, 0), (0, 0)), sound, 0)


def condition_faults(formula, rng):
    """Of the bounds on a formula as written, which must hold the floats that Python computes."""
    sample = Sample(formula, rng, lambda *at: exact.Jet(as_written.value(*at), None, None))
    shape, coordinates, parameters = compiled(formula)
    z = [(sample.low[k], sample.high[k]) for k in coordinates]
    p = [sample.low[sample.width + k] for k in parameters]
    yield from sample.misses("the value", shape.value.enclose(z, p)[0])

    # On a single point there is no doubt, or a jump's side would stay open there.
    at, expected = sample.points, np.array(sample.truth(), float)
    z, p = [at[k] for k in coordinates], [at[sample.width + k] for k in parameters]
    found = [shape.value.run(z, p)[0], *shape.value.enclose([(u, u) for u in z], p)[0]]
    for k in np.flatnonzero((found != expected).any(0) & np.isfinite(expected))[:1]:
        yield (
            f"Python computes {expected[k]} at {at[:, k].tolist()}, "
            f"and the value and its bounds are {[float(side[k]) for side in found]}"
        )


def _weighted_terms(rng):
    """Terms of one variable, some of them cancelling, and the formula of their sum."""
    names = ["exp", "sin", "tanh", "abs", "log", "x ** 2.0", "x ** 3.0", "x ** 0.5", "logistic"]
    terms, total = [], 0.0
    for name in rng.sample(names, rng.randint(1, 3)):
        weight = rng.choice(WEIGHTS)
        weights = rng.choice([[weight], [weight, 0.1, -weight], [weight] + [weight * 1e-16] * 200])
        zeros = np.zeros(len(weights), np.intp)
        part = compiled(formulas.NAMED[name])
        terms.append(Terms.of(part, zeros, np.array(weights), [zeros], []))
        total = add(total, mul(exact.mp.fsum(weights), formulas.NAMED[name]))
    return tuple(terms), total


def sum_faults(rng, say=quiet):
    """Of the bounds on a function with a constant, a linear part and terms."""
    terms, total = _weighted_terms(rng)
    constant, slope = rng.choice([0.0, *WEIGHTS]), rng.choice(WEIGHTS)
    origin = np.zeros(1, np.intp)
    function = Function(np.array([constant]), Entries(origin, origin, np.array([slope])), terms)
    formula = add(add(constant, mul(slope, X)), total)
    say(formulas.text(formula))
    sample = Sample(formula, rng)
    for order, bound in enumerate([enclosure.values, enclosure.slopes, enclosure.curvatures]):
        sides = [side.ravel() for side in bound(function, sample.low, sample.high)]
        yield from sample.misses(f"enclosure.{bound.__name__}", sides, *[0] * order)


def curve_faults(rng, say=quiet):
    """Of the bounds on a parabola around an anchor, plus terms."""
    terms, total = _weighted_terms(rng)
    anchor = rng.choice([0.0, 0.1, 3.0, -20.0, 1e9])
    slope, bend = (rng.choice([0.0, *WEIGHTS]) for _ in range(2))
    curves = Curves(*(np.array([number]) for number in (anchor, slope, 0.0, bend)), terms)
    d = add(X, -anchor)
    formula = add(add(mul(slope, d), mul(bend, mul(0.5, power(d, 2.0)))), total)
    say(formulas.text(formula))
    sample, curve = Sample(formula, rng), np.zeros(BOXES, np.intp)
    (low,), (high,) = sample.low, sample.high
    least, slopes = curves.rough(curve, low, high)
    yield from sample.misses("the value of Curves.rough", (least, np.inf))
    yield from sample.misses("the slope of Curves.rough", slopes, 0)
    yield from sample.misses("Curves.curvature", curves.curvature(curve, low, high), 0, 0)
    at = np.where(np.isfinite(low), low, 0.0)
    values, slopes = curves.tangent(curve, at)
    holds = at[:, None] == sample.points[0]
    yield from sample.misses("the value of Curves.tangent", values, holds=holds)
    yield from sample.misses("the slope of Curves.tangent", slopes, 0, holds=holds)


CASES = (*formulas.NAMED, *as_written.NAMED, *["a composition"] * 30, *["a condition"] * 20)
CASES += (*["a sum"] * 8, *["a curve"] * 8)


def _faults(case, rng, say):
    if case in ("a sum", "a curve"):
        return (sum_faults if case == "a sum" else curve_faults)(rng, say)
    written = case == "a condition" or case in as_written.NAMED
    source, leaves = as_written if written else formulas, rng.choice([(X,), (X,), (X, formulas.Y)])
    formula = source.NAMED.get(case) or source.random_formula(rng, 3, leaves)
    say(formulas.text(formula))
    return (condition_faults if written else shape_faults)(formula, rng)


def play(seed, say=quiet):
    """The seeds go round `CASES`, with other floats each time."""
    case = CASES[seed % len(CASES)]
    with np.errstate(all="ignore"):
        faults = list(_faults(case, random.Random(seed), say))
    return Trial("not enclosed" if faults else "enclosed", faults, group=case)
