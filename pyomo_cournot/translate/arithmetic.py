"""Two ways to do arithmetic on forms: rearranged, for smooth terms, and as written, for conditions.

At least one argument of each operation varies, and all are pruned.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np

from pyomo_cournot.algebra import literal
from pyomo_cournot.translate.forms import Builder, Form, agreed, always

# Variables in a nested linear sum of a condition. Each is a coordinate of the term, whose Hessian
# grows with their square, so a longer sum is multiplied out into one link.
_MOST_NESTED = 32


class Rearranged:
    """Real arithmetic: numbers are multiplied out, and the linear part is kept apart."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.tape = builder, builder.tape
        self._inside_abs: dict[int, Form] = {}  # by node

    def node(self, form: Form) -> int:
        """The form as one node."""
        return self.builder.node(form)

    def sum(self, forms: list[Form]) -> Form:
        """The sum. |u| + u becomes 2 max(u, 0), in which nothing cancels."""
        if len(forms) == 2 and self._is_abs_of(*forms):
            return self._largest([forms[1].pruned(), Form(0.0)]).times(2.0)
        return Form.total(forms)

    def _is_abs_of(self, form: Form, u: Form) -> bool:
        if form.linear or len(form.nonlinear) != 1 or not always(form.constant, 0):
            return False
        ((weight, node),) = form.nonlinear
        if node not in self._inside_abs or not always(weight, 1):
            return False
        gap = self._inside_abs[node].minus(u).pruned()
        return not gap.varies and agreed(gap.constant == 0)

    def abs(self, u: Form) -> Form:
        """|u|."""
        node = self.tape.push("abs", self.node(u))
        self._inside_abs[node] = u
        return Form.of(node)

    def product(self, a: Form, b: Form) -> Form:
        """a * b."""
        if not a.varies or not b.varies:
            return a.times(b.constant) if a.varies else b.times(a.constant)
        (p, left), (q, right) = self.builder.factored(a), self.builder.factored(b)
        return Form(nonlinear=[(p * q, self.tape.mul(left, right))])

    def quotient(self, a: Form, b: Form) -> Form:
        """a / b."""
        if not b.varies:
            return a.times(b.constant, np.divide)
        return self.product(a, self.power(b, Form(-1.0)))

    def power(self, base: Form, exponent: Form) -> Form:
        """base ** exponent."""
        if exponent.varies:
            if base.varies:
                log = self.function("log", base)
            elif agreed(base.constant == 1):
                return base
            else:
                log = Form(literal.constant("log", base.constant))
            return self.function("exp", self.product(exponent, log))
        if always(exponent.constant, 0):
            return Form(1.0)
        if always(exponent.constant, 1):
            return base
        return Form.of(self.tape.pow(self.node(base), self.builder.exponent(exponent.constant)))

    def function(self, name: str, u: Form) -> Form:
        """One of `literal.FUNCTIONS`."""
        if name == "sqrt":
            return self.power(u, Form(0.5))
        if name == "log10":
            return self.function("log", u).times(1 / np.log(10))
        return Form.of(self.tape.push(name, self.node(u)))

    def max(self, args: list[Form]) -> Form:
        """The largest, as one term: an idle branch must add nothing to its size or rounding."""
        if len(args) == 2 and all(a.linear and not a.nonlinear for a in args):
            first, second = args
            if not first.minus(second).pruned().varies:  # parallel lines have no kink
                return Form(np.maximum(first.constant, second.constant), first.linear)
        return self._largest(args)

    def _largest(self, args: list[Form]) -> Form:
        forms, numbers = [a for a in args if a.varies], [a.constant for a in args if not a.varies]
        forms += [Form(reduce(np.maximum, numbers))] if numbers else []
        if len(forms) == 1:
            return forms[0]
        return Form.of(reduce(partial(self.tape.push, "max"), map(self.node, forms)))


class AsWritten(Rearranged):
    """Floating-point arithmetic in Pyomo's order.

    A form here has at most one variable or node u, and stands for the rounded product a u plus the
    constant, rounded again. Only steps that round nothing are merged into it.
    """

    def __init__(self, builder: Builder) -> None:
        super().__init__(builder)
        self._affine: dict[int, Form] = {}  # what a node is when multiplied out, if that is linear

    def node(self, form: Form) -> int:
        """The form as one node."""
        if not form.varies:
            return self.builder.parameter(form.constant)
        if form.linear:
            ((slot, slope),) = form.linear.items()
            u = self.builder.coordinate(self.builder.columns[slot])
        else:
            ((slope, u),) = form.nonlinear
        if always(slope, 1) and always(form.constant, 0):
            return u
        return self.tape.push("line", u, *map(self.builder.parameter, (slope, form.constant)))

    def sum(self, forms: list[Form]) -> Form:
        """The sum from left to right."""
        if len(forms) > 2 and literal.COMPENSATED:
            return self._sum(forms)
        moving = [k for k, form in enumerate(forms) if form.varies]
        first, last = moving[0], moving[-1]
        head = [Form(literal.total(*[form.constant for form in forms[:first]]))] if first else []
        tail = forms[last + 1 :]
        if first == last:
            total, tail = forms[first], head + tail
        else:
            total = self._sum(head + forms[first : last + 1])
        for shift in tail:
            total = Form.total([total if always(total.constant, 0) else self._closed(total), shift])
        return total

    def difference(self, a: Form, b: Form) -> Form:
        """a - b, whose sign no rounding can change."""
        return self.sum([a, b.times(-1.0)])

    def product(self, a: Form, b: Form) -> Form:
        """a * b."""
        if a.varies and b.varies:
            return Form.of(self.tape.push("=mul", self.node(a), self.node(b)))
        u, factor = (a, b.constant) if a.varies else (b, a.constant)
        slopes = [*u.linear.values(), *(weight for weight, _ in u.nonlinear)]
        bare = always(u.constant, 0) and always(abs(slopes[0]), 1)
        return (u if bare else self._closed(u)).times(factor)

    def quotient(self, a: Form, b: Form) -> Form:
        """a / b."""
        if not b.varies and agreed(b.constant == 0):
            return Form(np.nan)
        if not a.varies and agreed(a.constant == 0):
            return a
        node = self.tape.push("=div", self.node(a), self.node(b))
        if not b.varies and (line := self._multiplied_out(a)) is not None:
            self._affine[node] = line.times(b.constant, np.divide)
        return Form.of(node)

    def power(self, base: Form, exponent: Form) -> Form:
        """base ** exponent."""
        if not base.varies and agreed(base.constant <= 0):
            return Form(np.nan)
        if exponent.varies:
            return Form.of(self.tape.push("=pow", self.node(base), self.node(exponent)))
        if agreed(exponent.constant == 0):
            return Form(1.0)
        power = self.builder.exponent(exponent.constant)
        return Form.of(self.tape.push("=pow", self.node(base), power))

    def function(self, name: str, u: Form) -> Form:
        """One of `literal.FUNCTIONS`."""
        return Form.of(self.tape.push("=" + name, self.node(u)))

    def max(self, args: list[Form]) -> Form:
        """The largest."""
        return self._largest(args)

    def _closed(self, form: Form) -> Form:
        """The same value as a bare node, so that a further step rounds on its own."""
        node = self.node(form)
        if (line := self._multiplied_out(form)) is not None:
            self._affine[node] = line
        return Form.of(node)

    def _multiplied_out(self, form: Form) -> Form | None:
        if not form.nonlinear:
            return form
        ((weight, node),) = form.nonlinear
        if node not in self._affine:
            return None
        return Form.total([self._affine[node].times(weight), Form(form.constant)])

    def _sum(self, forms: list[Form]) -> Form:
        lines = [line for line in map(self._multiplied_out, forms) if line is not None]
        whole = Form.total(lines) if len(lines) == len(forms) else None
        found = self._link(forms)
        if found is None and whole is not None and len(whole.linear) > _MOST_NESTED:
            whole = whole.pruned()
            found = 1.0, self.builder.node(whole)
        sign, node = found or (1.0, self.tape.push("=sum", *map(self.node, forms)))
        if whole is not None:
            self._affine[node] = whole.times(sign)
        return Form(nonlinear=[(sign, node)])

    def _link(self, forms: list[Form]) -> tuple[Any, int] | None:
        """A flat sum of numbers and multiples of several variables, as +1 or -1 times a link."""
        links, columns = self.builder.links, self.builder.columns
        if links is None or any(
            form.nonlinear or (form.linear and not always(form.constant, 0)) for form in forms
        ):
            return None
        used = np.sort(columns[[slot for form in forms for slot in form.linear]], axis=0)
        if len(used) < 2 or (used[1:] == used[:-1]).any() or (used >= links.size).any():
            return None
        index = np.full((len(forms), columns.shape[1]), -1)
        values = np.empty(index.shape)
        for k, form in enumerate(forms):
            values[k] = form.constant
            for slot, coefficient in form.linear.items():
                index[k], values[k] = columns[slot], coefficient
        if not np.isfinite(values).all():  # they must show in the term, to be refused
            return None
        coordinate, sign = links.find_written(index.T, values.T)
        return sign, self.builder.coordinate(coordinate)
