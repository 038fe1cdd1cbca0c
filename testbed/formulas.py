"""The formulas whose interval bounds are tested, and the floats at which such bounds go wrong."""

import math
import sys

X, Y, P, R = ("z", 0), ("z", 1), ("p", 0), ("p", 1)

FUNCTIONS = (
    *("exp", "log", "inverse", "abs", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
EXPONENTS = (
    *(2.0, 3.0, 4.0, 5.0, 64.0, 1001.0, -1.0, -2.0, -3.0, -700.0),
    *(0.5, 1.5, 2.5, 0.1, 1 / 3, 0.9, 1.1, -0.1, -0.5, -1.25, 100.1),
    *(1e-20, 1 + 2.0**-52, 1e15 + 0.5, 2.0**53 + 2, 1e300, -1e300),
)
FACTORS = (0.0, 1.0, -1.0, 0.1, -3.0, 7.0, 1e-9, 1e9, 1e-200, -1e-200, 1e200, 5e-324, 1e308)

# Every sample of one variable has these, with either sign.
EDGES = (
    *(0.0, 5e-324, sys.float_info.min, 1e-200, 1e-17, 0.5, 2.0, 20.0, 750.0, 1e200),
    *(math.nextafter(1, 0), 1.0, math.nextafter(1, 2), math.pi / 2, math.pi, sys.float_info.max),
)
# Where a square, a cube or an exponential leaves the range, a sum absorbs, or a wave turns.
LANDMARKS = (
    *EDGES,
    *(1e-320, 1e-310, 1.5e-162, 1.5e-154, 1e-108, 1e-81, 1e-8, 0.1, 3.0, 19.1, 37.0, 355.0, 373.0),
    *(708.4, 709.782712893384, 710.4758600739439, 745.1332191019411, 1e4, 2.0**53, 1e22),
    *(1.2e77, 5.7e102, 1.3407807929942596e154, 1e300, 1e308, math.ldexp(6381956970095103, 797)),
    *(k * math.pi / 2 for k in (3, 4, 5, 7, 22, 355, 10**6 + 1, 10**12 + 1, 10**15 + 3)),
)


def add(a, b):
    return ("add", a, b)


def mul(a, b):
    return ("mul", a, b)


def power(a, exponent):
    return ("pow", a, exponent)


def minus(a, b):
    return add(a, mul(-1.0, b))


def over(a, b):
    return mul(a, power(b, -1.0))


def exp(a):
    return ("exp", a)


def logistic(u):
    return over(exp(u), add(1.0, exp(u)))


def softplus(u):
    return ("log", add(1.0, exp(u)))


NAMED = {
    **{name: (name, X) for name in FUNCTIONS},
    **{f"x ** {exponent!r}": power(X, exponent) for exponent in EXPONENTS},
    "x ** p": power(X, P),
    "x + y": add(X, Y),
    "x + p": add(X, P),
    "x - y": minus(X, Y),
    "x y": mul(X, Y),
    "p x": mul(P, X),
    "x x": mul(X, X),
    "x / y": over(X, Y),
    "max(x, y)": ("max", X, Y),
    "max(x, p)": ("max", X, P),
    "max(x, x ** 2)": ("max", X, power(X, 2.0)),
    "|x ** 2 - 1|": ("abs", add(power(X, 2.0), -1.0)),
    "line": ("line", X, P, R),
    "jump up": ("if", X, add(X, 3.0), mul(2.0, X)),
    "jump down": ("if", add(X, -1.0), -2.0, power(X, 2.0)),
    "jump on a line": ("if", ("line", X, -0.1, 0.3), 0.0, 5.0),
    "jump on a curve": ("if", add(power(X, 2.0), -4.0), 30.0, 0.0),
    "jump on an underflow": ("if", mul(-1.0, power(X, 2.0)), 0.0, 3.0),
    "jump of two": ("if", minus(X, Y), mul(X, Y), 1.0),
    "guarded root": ("if", X, power(X, 0.5), 0.0),
    "guarded log": ("if", mul(-1.0, X), 0.0, mul(X, ("log", X))),
    "logistic": logistic(X),
    "logistic of a shift": mul(500.0, logistic(add(X, -20.0))),
    "steep logistic": logistic(mul(1e6, add(X, -3.0))),
    "logistic by its reciprocal": power(add(1.0, exp(mul(-1.0, X))), -1.0),
    "softplus": softplus(X),
    "steep softplus": mul(0.01, softplus(mul(100.0, add(X, -3.0)))),
    "steep tanh": ("tanh", mul(1e9, add(X, -0.5))),
    "bell": exp(mul(-1.0, power(X, 2.0))),
    "hill": over(power(X, 4.0), add(625.0, power(X, 4.0))),
    "valve point": ("abs", ("sin", mul(3.0, X))),
    "norm": power(add(power(X, 2.0), power(Y, 2.0)), 0.5),
    "Cobb-Douglas": mul(power(X, 0.3), power(Y, 0.7)),
    "x log x": mul(X, ("log", X)),
    "x sqrt x": mul(X, power(X, 0.5)),
    "sin(1 / x)": ("sin", power(X, -1.0)),
    "log(exp(x))": ("log", exp(X)),
    "exp(x) exp(-x)": mul(exp(X), exp(mul(-1.0, X))),
    "exp(x) exp(y)": mul(exp(X), exp(Y)),
    "x ** 3 exp(-x)": mul(power(X, 3.0), exp(mul(-1.0, X))),
    "x ** 4 / x ** 3": mul(power(X, 4.0), power(X, -3.0)),
    "huge times tiny": mul(1e300, exp(mul(-1.0, X))),
    "tiny times huge": mul(1e-300, exp(X)),
    "exp(p x)": exp(mul(P, X)),
    "(p x) (r x)": mul(mul(P, X), mul(R, X)),
    "(p x) ** 3": power(mul(P, X), 3.0),
}


def parts(formula):
    """The formula and everything in it."""
    yield formula
    if isinstance(formula, tuple) and formula[0] not in ("z", "p"):
        for argument in formula[1:]:
            yield from parts(argument)


def random_formula(rng, depth, leaves=(X,)):
    """A composition in which every part depends on a coordinate."""
    if depth == 0:
        return rng.choice(leaves)
    a, b = (random_formula(rng, d, leaves) for d in (depth - 1, rng.randrange(depth)))
    number = rng.choice([-1.0, 0.1, -3.0, 20.0, 1e-9, 1e9])
    return rng.choice(
        [
            *((rng.choice(FUNCTIONS), a) for _ in range(4)),
            power(a, rng.choice([e for e in EXPONENTS if 0.01 < abs(e) < 6])),
            *(add(a, b), mul(a, b), over(b, a), add(a, number), mul(number, a)),
            rng.choice([("max", a, b), ("if", b, a, number), logistic(a), softplus(a)]),
        ]
    )


def floats(rng, count):
    """About this many floats in rising order: landmarks, their neighbours, and any others."""
    found = [sign * x for x in EDGES for sign in (-1, 1)] if count > 2 * len(EDGES) else [0.0]
    while len(found) < count:
        anywhere = math.ldexp(rng.uniform(0.5, 1), rng.randint(-1074, 1023))
        marks = [rng.choice(EDGES), rng.choice(LANDMARKS), rng.choice(LANDMARKS)]
        x = rng.choice([-1, 1, 1]) * rng.choice([*marks, anywhere, rng.uniform(0, 8)])
        found += [x, math.nextafter(x, rng.choice([-math.inf, math.inf]))]
    return sorted(x for x in found if math.isfinite(x))


def text(formula):
    """The formula as one would write it."""
    if not isinstance(formula, tuple):
        return repr(float(formula))
    operation, *args = formula
    if operation in ("z", "p"):
        return {"z": "xy", "p": "pr"}[operation][args[0]]
    sign = {"add": " + ", "mul": " * ", "pow": " ** "}.get(operation)
    return f"{'' if sign else operation}({(sign or ', ').join(map(text, args))})"
