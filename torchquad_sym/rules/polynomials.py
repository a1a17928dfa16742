"""The complete orthogonal basis of a cell, in any arithmetic.

This is the basis that judges rules. It shares no code with the solver's: it has every polynomial,
symmetric or not, and a recurrence in homogeneous form that never divides by a coordinate. Arrays
may hold floats, complex numbers or Decimals.

A member of the basis is a product of one Jacobi polynomial for each collapsed coordinate. On
an element's own space the basis spans that space, and a member's degree is the least for
which that space holds it.
"""

from collections.abc import Collection, Iterator, Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.spaces import TOTAL, SpaceKind


class Strand(NamedTuple):
    """The polynomials `lead * tail[i]`, which differ only in their degree on the last axis."""

    lead: np.ndarray  # (npts,)
    tail: np.ndarray  # (count, npts)
    degrees: np.ndarray  # (count,) in the space
    scales: np.ndarray  # (count,) float factors that make them orthonormal
    indices: np.ndarray  # (count, dim) the degree on each axis


class _Axis(NamedTuple):
    """A collapsed coordinate t/s at some points."""

    t: np.ndarray
    s: np.ndarray | None  # None stands for 1
    runs: np.ndarray | None  # where each run of points starts that no later axis tells apart


def _jacobi(alpha: int, top: int, t: np.ndarray, s: np.ndarray | None = None) -> np.ndarray:
    """sⁿ Pₙ^(α,0)(t/s) for n up to `top`, (top + 1, npts). DLMF 18.9.2, times sⁿ."""
    rows = np.empty((top + 1, len(t)), dtype=t.dtype)
    rows[0] = 0 * t + 1
    one = rows[0, 0] if t.dtype == object else 1.0
    scale, square = (one, one) if s is None else (s, s * s)
    if top:
        rows[1] = ((alpha + 2) * t + alpha * scale) / 2
    for n in range(2, top + 1):
        c = 2 * n + alpha
        unit = one / (2 * n * (n + alpha) * (c - 2))
        factor = t * (unit * (c * (c - 1) * (c - 2)))
        if alpha:
            factor += scale * (unit * (alpha**2 * (c - 1)))
        back = square * (unit * (2 * (n + alpha - 1) * (n - 1) * c))
        rows[n] = factor * rows[n - 1] - back * rows[n - 2]
    return rows


def _is_rational(cell: Cell, space: SpaceKind) -> bool:
    """A pyramid element's space has degree q in each collapsed coordinate."""
    return space.is_element and cell.shape == "pyr"


def _axes(cell: Cell, points: np.ndarray, space: SpaceKind) -> list[_Axis]:
    tops, scales = cell.collapse(points.T)
    if _is_rational(cell, space):
        return [_Axis(t / np.where(s == 0, s + 1, s), None, None) for t, s in zip(tops, scales)]
    return [_Axis(t, s if by else None, None) for t, s, by in zip(tops, scales, cell.collapsed_by)]


def _descend(
    cell: Cell,
    degree: int,
    axes: Sequence[_Axis],
    first: np.ndarray,
    even: Collection[int],
    space: SpaceKind,
) -> Iterator[Strand]:
    """The basis times `first`, axis by axis. `lead` is summed over the runs of each axis."""
    rational = _is_rational(cell, space)
    tables: dict[tuple[int, int], np.ndarray] = {}

    def descend(
        lead: np.ndarray, chosen: tuple[int, ...], reached: int, square: float
    ) -> Iterator[Strand]:
        axis = len(chosen)
        t, s, runs = axes[axis]
        used = 0 if rational else sum(chosen)
        if space.is_element and used:  # only the axes that this one collapses share its degree
            used = sum(n for k, n in enumerate(chosen) if axis in cell.collapsed_by[k])
        alpha = cell.exponent(axis, (0, 0) if rational else chosen)
        table = tables.get((axis, alpha))
        if table is None:  # the first visit has the most degrees left
            table = _jacobi(alpha, degree - used, t, s)
            if axis == 2 or not alpha:  # no other table is needed twice
                tables[axis, alpha] = table
        step = 2 if axis in even else 1
        ns, table = np.arange(0, degree - used + 1, step), table[: degree - used + 1 : step]
        squares, degrees = square * (2 * ns + alpha + 1) / 2, np.maximum(reached, used + ns)
        if axis == cell.dim - 1:
            indices = np.empty((len(ns), cell.dim), dtype=int)
            indices[:, :-1], indices[:, -1] = chosen, ns
            yield Strand(lead, table, degrees, np.sqrt(squares), indices)
            return
        leads = table * lead if runs is None else np.add.reduceat(table * lead, runs, axis=1)
        for n, *state in zip(ns.tolist(), degrees.tolist(), squares.tolist()):
            yield from descend(leads[n // step], (*chosen, n), *state)

    return descend(first, (), 0, 1.0)


def blocks(
    cell: Cell,
    degree: int,
    points: np.ndarray,
    even: Collection[int] = (),
    space: SpaceKind = TOTAL,
) -> Iterator[Strand]:
    """The basis up to `degree` at (npts, dim) points, less what is odd on an axis in `even`."""
    return _descend(cell, degree, _axes(cell, points, space), 0 * points[:, 0] + 1, even, space)


class Errors(NamedTuple):
    """A rule's error on each member of the basis. The other fields are those of a `Strand`."""

    errors: np.ndarray  # in the rule's own arithmetic and unscaled, since a float may underflow
    scales: np.ndarray
    degrees: np.ndarray
    indices: np.ndarray


def moments(
    cell: Cell,
    degree: int,
    points: np.ndarray,
    weights: np.ndarray,
    even: Collection[int] = (),
    space: SpaceKind = TOTAL,
) -> Errors:
    """A rule's errors on the basis of `blocks`, by sum factorisation.

    The polynomials on an axis depend on that coordinate and the later ones only, so points that
    share those are summed first. The 24 points of an orbit in a tetrahedron have only 4 heights.
    """
    order = np.lexsort(points.astype(complex).real.T)
    points, axes = points[order], []
    kept = np.arange(len(points))
    for k, (t, s, _) in enumerate(_axes(cell, points, space)):
        later = points[kept, k + 1 :]
        runs = np.flatnonzero(np.append(True, (later[1:] != later[:-1]).any(1)))
        merged = runs if len(runs) < len(kept) else None
        axes.append(_Axis(t[kept], None if s is None else s[kept], merged))
        kept = kept[runs]
    parts = [
        (np.dot(block.tail, block.lead), block.scales, block.degrees, block.indices)
        for block in _descend(cell, degree, axes, weights[order], even, space)
    ]
    found = Errors(*map(np.concatenate, zip(*parts)))
    numerator, denominator = cell.volume.as_integer_ratio()
    found.errors[0] = (found.errors[0] * denominator - numerator) / denominator
    return found


def one_side(cell: Cell, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of an exactly symmetric rule's float points, those on one side of the cell's `even_axes`.

    Returns their indices, and the points that each stands for. They suffice for the polynomials
    that are even on those axes, and symmetry integrates the others exactly.
    """
    tops = np.array(cell.collapse(points.T)[0])[list(cell.even_axes)]
    kept = np.flatnonzero((tops > -1e-13).all(0))
    return kept, 2 ** (tops[:, kept] > 1e-13).sum(0)


def decimal_work(cell: Cell, degree: int, points: np.ndarray, even: Collection[int] = ()) -> float:
    """About how many products `moments` takes at these float points."""
    polynomials = comb(degree + cell.dim, cell.dim) / 2 ** len(even)
    return polynomials * (len(np.unique(points[:, -1])) + cell.dim * len(points) / (degree + 1))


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
            factor = _jacobi(alpha, n, collapsed[axis])[n] * np.sqrt(n + (alpha + 1) / 2)
            row = row * factor * ((1 - collapsed[axis]) / 2) ** power
        rows.append(row)
    return np.array(rows)


def highest_degree(cell: Cell, npts: int) -> int:
    """No rule of `npts` points is exact beyond this: one of degree 2k needs dim Pₖ points."""
    k = 0
    while comb(k + 1 + cell.dim, cell.dim) <= npts:
        k += 1
    return 2 * k + 1
