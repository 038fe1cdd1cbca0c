"""SCIP's variables and constraints, written so that its tolerances cut off no true point.

Each variable spans about ten units, and each row is scaled by its own summands. A summand that is
too faint beside the others for SCIP to see is replaced by its range, which only relaxes the row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyscipopt as scip

UNITS = 10.0  # in a variable's size
_FAINT = 1e-6  # of a row's strongest summand: ten times SCIP's feasibility tolerance
_BLUNTEST = 1e4  # in a row's units, the largest coefficient of an integer or a curve
_EPSILON = 1e-9  # SCIP's LP solver may take a smaller coefficient for zero
_WEAK = 1e-2  # of a row's strongest variable: a weaker summand magnifies that one's error too much
_BLUR = 1e-10  # of that variable: such a row is widened by ten times the epsilon that we set
_OUTWARDS = 1e-12  # of its summands' magnitudes: more than a sum of their ends is rounded by
_NO_BOUND = 1e15  # a larger bound only harms SCIP's numerics; leaving it out relaxes the model


class Value(NamedTuple):
    """A SCIP expression or a number, with its range and its magnitude."""

    expr: Any
    low: float
    high: float
    size: float
    whole: bool = False  # it takes only whole values, which floating point computes exactly
    switch: Any = None  # a binary expression: where that is 0, the value is at its lower end

    @staticmethod
    def number(value: float) -> Value:
        """A constant."""
        return Value(value, value, value, abs(value) or 1.0, value.is_integer())

    def times(self, factor: float) -> Value:
        """A multiple of the value."""
        low, high = sorted((factor * self.low, factor * self.high))
        return Value(factor * self.expr, low, high, abs(factor) * self.size)


class Entry(NamedTuple):
    """A variable's place in a row."""

    variable: Any
    coefficient: float
    low: float  # of the variable
    high: float
    integer: bool

    @property
    def ends(self) -> list[float]:
        """The least and the most that it adds to the row."""
        return sorted((self.coefficient * self.low, self.coefficient * self.high))


def is_linear(expr: Any) -> bool:
    """Whether it is a number or a linear expression."""
    return isinstance(expr, float) or (isinstance(expr, scip.Expr) and expr.degree() <= 1)


def _bound(value: float) -> float | None:
    """A bound as SCIP takes it. Leaving one out only relaxes the model."""
    return float(value) if abs(value) < _NO_BOUND else None


class Rows:
    """A SCIP model under construction."""

    def __init__(self, guessed: bool) -> None:
        """With `guessed` sizes the model serves only to find points, and no row is relaxed."""
        self.model = scip.Model()
        self.model.hideOutput()
        self.guessed = guessed
        self.doubt: str | None = None  # why the model may lack true points
        self.relaxed = False  # whether some row was widened
        self._known: dict[int, Entry] = {}

    def variable(self, low: float, high: float, vtype: str = "C") -> Any:
        """A new variable with these bounds."""
        variable = self.model.addVar(lb=_bound(low), ub=_bound(high), vtype=vtype)
        self._known[variable.ptr()] = Entry(variable, 1.0, low, high, vtype != "C")
        return variable

    def binary(self) -> Any:
        """A new binary variable."""
        return self.variable(0.0, 1.0, "B")

    def entries(self, parts: Sequence[Any]) -> tuple[list[Entry], list[float]]:
        """A sum of linear expressions as its entries, and the summands of its constant."""
        coefficients: dict[int, float] = {}
        constants = [part for part in parts if isinstance(part, float)]
        for part in parts:
            for term, coefficient in () if isinstance(part, float) else part.terms.items():
                if term.vartuple:
                    key = term.vartuple[0].ptr()
                    coefficients[key] = coefficients.get(key, 0.0) + coefficient
                else:
                    constants.append(coefficient)
        known = self._known
        return [known[k]._replace(coefficient=c) for k, c in coefficients.items() if c], constants

    def require(
        self, parts: Sequence[Any], low: float, high: float, unit: float = math.inf
    ) -> None:
        """low <= the sum of the parts <= high. A part is a `Value` or a linear expression.

        SCIP's tolerance on the row is a share of its own unit, or of `unit` if that is finer.
        """
        values = [part for part in parts if isinstance(part, Value)]
        curves = [value for value in values if not is_linear(value.expr)]
        straight = [part for part in parts if not isinstance(part, Value)]
        entries, constants = self.entries(straight + [v.expr for v in values if is_linear(v.expr)])
        low, high = (math.fsum([side, *(-c for c in constants)]) for side in (low, high))
        if low == high or not any(entry.integer for entry in entries):
            self._add(entries, curves, low, high, unit)
            return
        for sign, side in ((1.0, high), (-1.0, low)):
            if math.isfinite(side):
                signed = [e._replace(coefficient=sign * e.coefficient) for e in entries]
                bent = [curve.times(sign) for curve in curves]
                signed, side = _tightened(signed, bent, sign * side)
                self._add(signed, bent, -math.inf, side, unit)

    def _add(
        self, entries: list[Entry], curves: list[Value], low: float, high: float, unit: float
    ) -> None:
        strengths = [abs(e.coefficient) for e in entries] + [c.size / UNITS for c in curves]
        strongest = max(strengths, default=0.0)
        continuous = [abs(e.coefficient) for e in entries if not e.integer]
        coarsest = max(continuous, default=0.0)
        if not self.guessed:
            faint = [e.ends for e in entries if abs(e.coefficient) < _FAINT * strongest]
            faint += [[c.low, c.high] for c in curves if c.size / UNITS < _FAINT * strongest]
            entries = [e for e in entries if abs(e.coefficient) >= _FAINT * strongest]
            curves = [c for c in curves if c.size / UNITS >= _FAINT * strongest]
            for least, most in faint:
                low, high = low - most, high - least
                self.relaxed |= most - least > _EPSILON * strongest
            # A variable is known only to epsilon, which a much weaker summand would have to absorb.
            if any(_FAINT * strongest <= strength < _WEAK * coarsest for strength in strengths):
                low, high = low - _BLUR * coarsest, high + _BLUR * coarsest
                self.relaxed = True
        # A row is measured by its continuous variables, so that a big M does not blunt it.
        unit = min(unit, coarsest or strongest)
        unit = unit if self.guessed else max(unit, strongest / _BLUNTEST)
        sides = _bound(low / unit) if unit else None, _bound(high / unit) if unit else None
        if sides != (None, None):
            parts = [e.coefficient / unit * e.variable for e in entries]
            parts += [self.checked(curve.expr * (1 / unit)) for curve in curves]
            self.model.addCons(scip.scip.ExprCons(scip.quicksum(parts), *sides))

    def checked(self, expr: Any) -> Any:
        """The expression; with a doubt if it is a polynomial of which SCIP would lose a part."""
        for term, coefficient in expr.terms.items() if isinstance(expr, scip.Expr) else ():
            if 0 < abs(coefficient) < _EPSILON:
                factors = [self._known[variable.ptr()] for variable in term.vartuple]
                reach = math.prod(max(-factor.low, factor.high) for factor in factors)
                if abs(coefficient) * reach > _FAINT:
                    self.doubt = "a product of variables with very wide ranges"
        return expr


def _tightened(entries: list[Entry], curves: list[Value], side: float) -> tuple[list[Entry], float]:
    """The row `sum <= side` with each big M cut to what it takes to switch the row off.

    At the end of an integer's range where the row is tightest, the row stays as it is. One step
    from there it holds whatever the other summands are, before and after the change.
    """
    tops = [entry.ends[1] for entry in entries] + [curve.high for curve in curves]
    order = sorted(range(len(entries)), key=lambda k: -abs(entries[k].coefficient))
    for k in (k for k in order if entries[k].integer):
        entry, rest = entries[k], tops[:k] + tops[k + 1 :]
        if not all(map(math.isfinite, tops)):
            break
        room = side - tops[k]
        needed = math.fsum(rest) + _OUTWARDS * sum(map(abs, rest)) - room
        if needed <= 0:
            return [], math.inf
        if abs(entry.coefficient) <= 2 * needed:
            break
        entries[k] = entry._replace(coefficient=math.copysign(needed, entry.coefficient))
        tops[k] = entries[k].ends[1]
        side = room + tops[k]
    return entries, side
