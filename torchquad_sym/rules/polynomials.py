"""The complete orthogonal basis of a cell, in any arithmetic.

This is the basis that judges rules. It shares no code with the solver's: it uses every point and
every polynomial, and a recurrence in homogeneous form that never divides by a coordinate. Arrays
may hold floats, complex numbers, Decimals or mpmath numbers.
"""

from collections.abc import Callable, Collection, Iterator
from math import comb
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell


class Block(NamedTuple):
    """The polynomials `lead * tail[i]`, which differ only in their degree on the last axis."""

    lead: np.ndarray  # (npts,)
    tail: np.ndarray  # (count, npts)
    degrees: np.ndarray  # (count,) total degrees
    scales: np.ndarray  # (count,) float factors that make them orthonormal


def _jacobi(alpha: int, top: int, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """sⁿ Pₙ^(α,0)(t/s) for n up to `top`, (top + 1, npts). DLMF 18.9.2, times sⁿ."""
    rows = [0 * t + 1, ((alpha + 2) * t + alpha * s) / 2]
    shift, square = alpha**2 * s, s * s
    for n in range(2, top + 1):
        c = 2 * n + alpha
        first = (c * (c - 2) * t + shift) * (c - 1) * rows[-1]
        second = 2 * (n + alpha - 1) * (n - 1) * c * square * rows[-2]
        rows.append((first - second) / (2 * n * (n + alpha) * (c - 2)))
    return np.array(rows[: top + 1])


def blocks(
    cell: Cell, degree: int, points: np.ndarray, even: Collection[int] = ()
) -> Iterator[Block]:
    """The basis up to `degree` at (npts, dim) points, less what is odd on an axis in `even`."""
    tops, scales = cell.collapse(points.T)
    tables: dict[tuple[int, int], np.ndarray] = {}

    def descend(lead: np.ndarray, chosen: tuple[int, ...], square: float) -> Iterator[Block]:
        axis, left = len(chosen), degree - sum(chosen)
        alpha = cell.exponent(axis, chosen)
        table = tables.get((axis, alpha))
        if table is None:  # the first visit has the most degrees left
            table = _jacobi(alpha, left, tops[axis], scales[axis])
            if cell.dim == 3 or not alpha:  # on a triangle no table is needed twice
                tables[axis, alpha] = table
        step = 2 if axis in even else 1
        ns = np.arange(0, left + 1, step)
        squares = square * (2 * ns + alpha + 1) / 2
        if axis == cell.dim - 1:
            yield Block(lead, table[: left + 1 : step], sum(chosen) + ns, np.sqrt(squares))
        else:
            for n, next_square in zip(ns.tolist(), squares):
                yield from descend(lead * table[n], (*chosen, n), next_square)

    return descend(0 * tops[0] + 1, (), 1.0)


def moment_errors(
    cell: Cell,
    degree: int,
    points: np.ndarray,
    weights: np.ndarray,
    even: Collection[int] = (),
    dot: Callable[[np.ndarray, np.ndarray], Any] = np.dot,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule's error on each polynomial, with the polynomial's `scales` and `degrees`.

    The errors are in the rule's own arithmetic and unscaled, since they may underflow a float.
    """
    parts = [
        (dot(block.tail, block.lead * weights), block.scales, block.degrees)
        for block in blocks(cell, degree, points, even)
    ]
    errors, scales, degrees = map(np.concatenate, zip(*parts))
    errors[0] = (errors[0] * cell.volume.denominator - cell.volume.numerator) / (
        cell.volume.denominator
    )
    return errors, scales, degrees


def nodal_degree(cell: Cell, npts: int) -> int | None:
    """The degree of the nodal basis with `npts` points, if there is one."""
    degree = 0
    while nodal_npts(cell, degree) < npts:
        degree += 1
    return degree if nodal_npts(cell, degree) == npts else None


def nodal_npts(cell: Cell, degree: int) -> int:
    """The size of the Lagrange space of `degree`, as flux reconstruction uses it."""
    return len(_nodal_indices(cell, degree))


def _nodal_indices(cell: Cell, degree: int) -> np.ndarray:
    """Degrees on each axis: an axis shares its budget with the axes that collapse it."""
    grid = np.indices((degree + 1,) * cell.dim).reshape(cell.dim, -1).T
    used = [grid[:, [k, *by]].sum(1) for k, by in enumerate(cell.collapsed_by)]
    return grid[np.max(used, axis=0) <= degree]


def vandermonde(cell: Cell, degree: int, points: np.ndarray) -> np.ndarray:
    """The orthonormal Lagrange space of `degree` at (npts, dim) float points: (size, npts).

    On a pyramid this is the rational space of Bergot, Cohen & Duruflé, whose member (i, j, k) has
    the power max(i, j) of the height's scale where a polynomial has i + j.
    """
    tops, scales = cell.collapse(points.T)
    collapsed = [t / np.where(s == 0, 1, s) for t, s in zip(tops, scales)]
    ones = np.ones(len(points))
    rows = []
    for index in _nodal_indices(cell, degree).tolist():
        row, powers = ones, [0] * cell.dim
        for axis, n in enumerate(index):
            below = [k for k in range(axis) if axis in cell.collapsed_by[k]]
            power = max((powers[k] for k in below), default=0)
            powers[axis], alpha = power + n, 2 * power + len(below)
            factor = _jacobi(alpha, n, collapsed[axis], ones)[n] * np.sqrt(n + (alpha + 1) / 2)
            row = row * factor * ((1 - collapsed[axis]) / 2) ** power
        rows.append(row)
    return np.array(rows)


def highest_degree(cell: Cell, npts: int) -> int:
    """No rule of `npts` points is exact beyond this: one of degree 2k needs dim Pₖ points."""
    k = 0
    while comb(k + 1 + cell.dim, cell.dim) <= npts:
        k += 1
    return 2 * k + 1
