"""Expressions as flat lists of operations, and their symbolic derivatives.

A node is `(operation, *arguments)`, and its arguments are the positions of earlier nodes, so
that nothing here recurses. The leaves are `("z", k)`, the k-th coordinate, `("p", k)`, the k-th
parameter, and `("c", number)`. Besides the functions of `SLOPES`, the operations are:

    add, mul, max    of two nodes
    pow              with an exponent that depends on no coordinate
    if               (g, a, b) is a where g >= 0 and b elsewhere
    inverse          1/u on the domain of log
    line             (u, a, b) is a u + b as floating point computes it, for the condition of an if
    =sum, =div, ...  the other operations of a condition: see `literal`
    delta            Dirac's function: how a kink or a jump shows in a derivative
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from functools import reduce
from typing import Any

Node = tuple[Any, ...]
LEAVES = frozenset("zpc")


class Tape:
    """A growing list of nodes that shares equal ones and simplifies trivial ones."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []
        self._position: dict[Node, int] = {}
        self._gradients: dict[int, dict[int, int]] = {}
        for node in nodes:
            self.push(*node)

    def push(self, *node: Any) -> int:
        """The position of this node, which is appended if it is new."""
        position = self._position.get(node)
        if position is None:
            position = self._position[node] = len(self.nodes)
            self.nodes.append(node)
            leaf = node[0] in LEAVES
            self.varies.append(node[0] == "z" if leaf else any(self.varies[a] for a in node[1:]))
        return position

    def number(self, value: float) -> int:
        """A literal."""
        return self.push("c", float(value))

    def literal(self, node: int) -> float | None:
        """The node's value if it is a literal."""
        return self.nodes[node][1] if self.nodes[node][0] == "c" else None

    def add(self, a: int, b: int) -> int:
        """The node a + b."""
        x, y = self.literal(a), self.literal(b)
        if x is not None and y is not None:
            return self.number(x + y)
        return b if x == 0 else a if y == 0 else self.push("add", a, b)

    def subtract(self, a: int, b: int) -> int:
        """The node a - b."""
        return self.number(0) if a == b else self.add(a, self.scale(-1, b))

    def scale(self, factor: float, a: int) -> int:
        """The node a times a literal."""
        return self.mul(self.number(factor), a)

    def mul(self, a: int, b: int) -> int:
        """The node a b, with the constant factors gathered in front."""
        x, y = self.literal(a), self.literal(b)
        if x is not None and y is not None:
            return self.number(x * y)
        if x == 0 or y == 1:
            return a
        if y == 0 or x == 1:
            return b
        if not (self.varies[a] or self.varies[b]):
            return self.push("mul", a, b)
        (p, a), (q, b) = self._factored(a), self._factored(b)
        one = self.number(1)
        if one in (a, b):
            rest = a if b == one else b
        else:
            rest = self.power(a, 2) if a == b else self.push("mul", a, b)
        factor = self.mul(p, q)
        return rest if factor == one else self.push("mul", factor, rest)

    def _factored(self, a: int) -> tuple[int, int]:
        node = self.nodes[a]
        if not self.varies[a]:
            return a, self.number(1)
        if node[0] == "mul" and not self.varies[node[1]]:
            return node[1], node[2]
        return self.number(1), a

    def power(self, a: int, exponent: float) -> int:
        """The node a to a literal power."""
        return self.pow(a, self.number(exponent))

    def pow(self, a: int, exponent: int) -> int:
        """The node a to the power of a constant node."""
        known = self.literal(exponent)
        return self.number(1) if known == 0 else a if known == 1 else self.push("pow", a, exponent)

    def choose(self, condition: int, a: int, b: int) -> int:
        """The node a where the condition is at least zero, and b elsewhere."""
        return a if a == b else self.push("if", condition, a, b)

    def ordinary(self, operation: str, *args: int) -> int:
        """Push a node; but for an operation as written, its equal in real arithmetic."""
        if not operation.startswith("="):
            return self.push(operation, *args)
        name, u = operation[1:], args[0]
        if name == "sum":
            return reduce(self.add, args)
        if name == "div":
            return self.mul(u, self.power(args[1], -1))
        if name == "sqrt":
            return self.power(u, 0.5)
        if name == "log10":
            return self.scale(1 / math.log(10), self.push("log", u))
        if name == "pow" and self.varies[args[1]]:
            return self.push("exp", self.mul(args[1], self.push("log", u)))
        return self.push(name, *args)

    def reachable(self, outputs: Iterable[int], known: Container[int] = ()) -> list[int]:
        """The nodes that these outputs need beyond the `known`, in an order fit to compute them."""
        seen = set(outputs)
        stack = list(seen)
        while stack:
            node = self.nodes[stack.pop()]
            if node[0] not in LEAVES:
                fresh = [a for a in node[1:] if a not in seen and a not in known]
                seen.update(fresh)
                stack.extend(fresh)
        return sorted(seen)

    def gradients(self, outputs: list[int]) -> list[dict[int, int]]:
        """For each output, the node of its derivative by each coordinate on which it depends."""
        known = self._gradients
        for position in self.reachable(outputs, known):
            if position not in known:
                known[position] = self._differentiate(position) if self.varies[position] else {}
        return [known[output] for output in outputs]

    def _differentiate(self, position: int) -> dict[int, int]:
        operation, *args = self.nodes[position]
        if operation == "z":
            return {args[0]: self.number(1)}
        if operation.startswith("="):
            return self.gradients([self.ordinary(operation, *args)])[0]
        zero = self.number(0)
        inner = [self._gradients[a] for a in args]
        found = {}
        for k in sorted(set().union(*inner)):
            slope = self._chain(operation, position, args, [d.get(k, zero) for d in inner])
            if slope != zero:
                found[k] = slope
        return found

    def _chain(self, operation: str, own: int, args: list[int], d: list[int]) -> int:
        if operation == "add":
            return self.add(d[0], d[1])
        if operation == "mul":
            return self.add(self.mul(d[0], args[1]), self.mul(args[0], d[1]))
        if operation == "inverse" or (operation == "pow" and (self.literal(args[1]) or 0) < 0):
            return self._of_reciprocal(own, d[0])
        if operation == "pow":
            lower = self.pow(args[0], self.add(args[1], self.number(-1)))
            return self.mul(self.mul(args[1], lower), d[0])
        if operation == "line":
            return self.mul(args[1], d[0])
        if operation == "max":
            return self.choose(self.subtract(*args), d[0], d[1])
        if operation == "if":
            jump = self.mul(d[0], self.subtract(args[1], args[2]))
            return self.add(
                self.choose(args[0], d[1], d[2]), self.mul(self.push("delta", args[0]), jump)
            )
        return self.mul(SLOPES[operation](self, args[0], own), d[0])

    def _of_reciprocal(self, own: int, inner: int) -> int:
        """(w^e)' as e w^e (w'/w). In a logistic curve, w^(e - 1) would underflow and w'/w not."""
        operation, base, *exponent = self.nodes[own]
        if operation == "inverse":
            return self.scale(-1, self.mul(own, self.mul(own, inner)))
        # Not merged into an even power, whose sign would pass for a slope's across the pole.
        factor, rate = self._factored(self.mul(self.power(base, -1), inner))
        return self.mul(self.mul(exponent[0], factor), self.push("mul", own, rate))


def _quadratic(t: Tape, u: int, constant: float, sign: float, exponent: float) -> int:
    """(constant + sign u^2)^exponent, the form of every inverse function's derivative."""
    return t.power(t.add(t.number(constant), t.scale(sign, t.power(u, 2))), exponent)


# The derivative of f(u), given the nodes u and f(u).
SLOPES: dict[str, Callable[[Tape, int, int], int]] = {
    "exp": lambda t, u, f: f,
    "log": lambda t, u, f: t.push("inverse", u),
    "sin": lambda t, u, f: t.push("cos", u),
    "cos": lambda t, u, f: t.scale(-1, t.push("sin", u)),
    "tan": lambda t, u, f: t.add(t.number(1), t.push("mul", f, f)),  # no square, as above
    "asin": lambda t, u, f: _quadratic(t, u, 1, -1, -0.5),
    "acos": lambda t, u, f: t.scale(-1, _quadratic(t, u, 1, -1, -0.5)),
    "atan": lambda t, u, f: _quadratic(t, u, 1, 1, -1),
    "sinh": lambda t, u, f: t.push("cosh", u),
    "cosh": lambda t, u, f: t.push("sinh", u),
    "tanh": lambda t, u, f: t.power(t.push("cosh", u), -2),
    "asinh": lambda t, u, f: _quadratic(t, u, 1, 1, -0.5),
    "acosh": lambda t, u, f: _quadratic(t, u, -1, 1, -0.5),
    "atanh": lambda t, u, f: _quadratic(t, u, 1, -1, -1),
    "abs": lambda t, u, f: t.choose(u, t.number(1), t.number(-1)),
    "delta": lambda t, u, f: t.scale(-1, t.push("doublet", u)),
}
