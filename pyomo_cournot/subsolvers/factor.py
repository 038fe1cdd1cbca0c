"""Solvers for the sparse saddle-point systems of Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import splu

from pyomo_cournot.algebra.arrays import (
    Entries,
    Mask,
    Vector,
    marked,
    renumber,
    scatter,
    scatter_max,
)

Solver = Callable[[Vector], Vector]

_DENSE_LIMIT = 120


def _singular(b: Vector) -> Vector:
    return b * np.nan


def factorise(matrix: Entries, size: int, primal: int) -> Solver:
    """A solver for a scaled system whose first unknowns are `primal`. It gives NaN if singular."""
    if size == 0 or not np.isfinite(matrix.value).all():
        return _singular
    if size <= _DENSE_LIMIT:
        return _dense(matrix.dense(size, size))
    # Most variables have a curvature of their own and no other: they are eliminated by division.
    on = matrix.row == matrix.col
    diagonal, off = scatter(matrix.row[on], matrix.value[on], size), matrix.where(~on)
    inner = (off.row < primal) & (off.col < primal) & (off.value != 0)
    count = np.bincount(off.col, minlength=size)
    tangled = np.where(count[off.row] > count[off.col], off.row, off.col)[inner]
    simple = (np.arange(size) < primal) & (count <= 20) & ~marked(tangled, size)
    simple &= np.abs(diagonal) > 1e-6 * scatter_max(off.col, np.abs(off.value), size)
    place, sizes = (
        np.where(simple, renumber(simple), renumber(~simple)),
        (size - simple.sum(), simple.sum()),
    )

    def block(row: bool, col: bool, entries: Entries) -> csr_matrix:
        part = entries.where((simple[entries.row] == row) & (simple[entries.col] == col))
        return csr_matrix(
            (part.value, (place[part.row], place[part.col])), (sizes[row], sizes[col])
        )

    pivot = diagonal[simple]
    down, across = (
        block(False, True, off),
        block(True, False, off.having(off.value / diagonal[off.row])),
    )
    rest = sparse(block(False, False, matrix) - down @ across)

    def solve(b: Vector) -> Vector:
        x, first = np.empty(size), b[simple] / pivot
        x[~simple] = second = rest(b[~simple] - down @ first)
        x[simple] = first - across @ second
        return x

    return solve


def _dense(matrix: Vector) -> Solver:
    if not len(matrix):
        return lambda b: b
    lu, pivots, singular = lapack.dgetrf(matrix)
    return _singular if singular else lambda b: lapack.dgetrs(lu, pivots, b)[0]


def sparse(matrix: Any) -> Solver:
    """A solver for a square SciPy matrix with a symmetric pattern. It gives NaN if singular."""
    size = matrix.shape[0]
    if size <= _DENSE_LIMIT or (size <= 2000 and matrix.nnz > size**2 / 8):
        return _dense(matrix.toarray())
    # A total's row is dense. It is eliminated last, which the orderings take long to find out.
    matrix = matrix.tocsc()
    crowded = np.diff(matrix.indptr) > max(200, size / 50, 10 * matrix.nnz / size)
    if size > 3000 and 0 < crowded.sum() <= 60:
        return _bordered(matrix, crowded)
    try:
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-6,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        ).solve
    except RuntimeError:
        return _singular


def _bordered(matrix: Any, crowded: Mask) -> Solver:
    """Factorise without the crowded rows and columns, and bring them back by a Schur complement."""
    left, right = matrix[:, ~crowded], matrix[:, crowded].toarray()
    inner, bottom = sparse(left[~crowded]), left[crowded]
    through = inner(right[~crowded])
    outer = _dense(right[crowded] - bottom @ through)

    def solve(b: Vector) -> Vector:
        x, first = np.empty_like(b), inner(b[~crowded])
        x[crowded] = outer(b[crowded] - bottom @ first)
        x[~crowded] = first - through @ x[crowded]
        return x

    return solve
