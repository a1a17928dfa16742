"""Recognise a product rule, so that refining it gives a product again.

A product is exact for far more than its total degree says, and Newton's method on total degree
alone would lose that. So each factor is refined apart. Everything here works at the precision of
the current decimal context.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal
from math import prod

import numpy as np

from torchquad_sym.rules.cells import CELLS, LINE, Cell
from torchquad_sym.rules.limits import MAX_DEGREE
from torchquad_sym.rules.lines import ENDS, exact_line, float_line
from torchquad_sym.rules.orbits import clusters

# Refines rows of `x [y] weight` on a line or a triangle, or gives None if it cannot.
FactorSolver = Callable[[Cell, np.ndarray], np.ndarray | None]
GRID_TOLERANCES = (1e-10, 1e-7, 1e-5, 1e-3, 1e-2)


def refine_product(
    cell: Cell, table: np.ndarray, degree: int, digits: int, tolerance: float, solve: FactorSolver
) -> np.ndarray | None:
    """The exact product of `degree` within `tolerance` of a table of Decimals, row for row.

    It is None if the table is no product of lines in collapsed coordinates, nor of a triangle and
    a line. A factor that is not of Gauss, Radau or Lobatto is left to `solve`.
    """
    # A triangle or a tetrahedron can be collapsed towards any of its vertices.
    for symmetry in cell.group if cell.is_simplex and cell is not LINE else cell.group[:1]:
        floats = table[:, :-1].astype(float) @ symmetry[:, :-1].T + symmetry[:, -1]
        if (labels := _grid(cell, _factor_coordinates(cell, floats))) is None:
            continue
        matrix, shift = symmetry[:, :-1], symmetry[:, -1].astype(object)
        coordinates = _factor_coordinates(cell, table[:, :-1] @ matrix.T.astype(object) + shift)
        columns, weights = [], np.full(len(table), Decimal(1))
        for axes, label in zip(_factor_axes(cell), labels):
            alpha = cell.exponent(axes[0], (0, 0))
            rough = _factor(coordinates[:, axes], table[:, -1], label, Decimal(2) / (alpha + 1))
            exact = None
            if len(axes) == 1:
                exact = _classical(rough, alpha, degree, digits, tolerance)
            if exact is None and alpha == 0 and cell is not LINE:
                exact = solve(LINE if len(axes) == 1 else CELLS["tri"], rough)
            if exact is None:
                break
            columns += list(exact[label, :-1].T)
            weights = weights * exact[label, -1]
        else:
            points = np.transpose(columns if cell.shape == "pri" else cell.uncollapse(columns))
            inverse = np.linalg.inv(matrix).round().astype(int).astype(object)
            product = np.column_stack([(points - shift) @ inverse.T, weights])
            if np.abs(product - table).max() <= tolerance:
                return product
    return None


def _factor_axes(cell: Cell) -> list[list[int]]:
    return [[0, 1], [2]] if cell.shape == "pri" else [[axis] for axis in range(cell.dim)]


def _factor_coordinates(cell: Cell, points: np.ndarray) -> np.ndarray:
    """Collapsed coordinates, (npts, dim), except on a prism, whose triangle is one factor."""
    if cell.shape == "pri":
        return points
    tops, scales = cell.collapse(points.T)
    return np.transpose([t / np.where(s == 0, s + 1, s) for t, s in zip(tops, scales)])


def _grid(cell: Cell, coordinates: np.ndarray) -> Sequence[np.ndarray] | None:
    """Each point's node in each factor, if there is one point for every choice of nodes."""
    for tolerance in GRID_TOLERANCES:
        labels = [clusters(coordinates[:, axes], tolerance) for axes in _factor_axes(cell)]
        counts = [int(label.max()) + 1 for label in labels]
        if prod(counts) == len(coordinates) == len(np.unique(np.ravel_multi_index(labels, counts))):
            return labels
    return None


def _factor(
    coordinates: np.ndarray, weights: np.ndarray, labels: np.ndarray, measure: Decimal
) -> np.ndarray:
    """Rows of a factor: each node's median coordinates, and its share of `measure`."""
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    scale = measure / (weights.sum() or 1)
    return np.array(
        [
            [*np.sort(coordinates[rows], axis=0)[len(rows) // 2], weights[rows].sum() * scale]
            for rows in members
        ]
    )


def _classical(
    rough: np.ndarray, alpha: int, degree: int, digits: int, tolerance: float
) -> np.ndarray | None:
    """The Gauss, Radau or Lobatto rule of `degree` for ((1 - x) / 2)^α that `rough` is, if any.

    Some codes take the nodes of a lower power β, most often 0, and multiply the weights by the
    rest of the Jacobian. That costs α - β degrees.
    """
    count, floats = len(rough), rough.astype(float)
    best, distance = None, tolerance
    for family, ends in ENDS.items():
        for beta in range(alpha + 1):
            reached = 2 * count - 1 - len(ends) - (alpha - beta)
            if len(ends) <= count <= MAX_DEGREE[1] and reached >= degree:
                nodes, weights = float_line(count, beta, family)
                candidate = np.column_stack([nodes, weights * ((1 - nodes) / 2) ** (alpha - beta)])
                if (gap := np.abs(candidate - floats).max()) <= distance:
                    best, distance = (beta, family), gap
    if best is None:
        return None
    nodes, weights = map(np.array, exact_line(count, digits, *best))
    for _ in range(alpha - best[0]):
        weights = weights * (1 - nodes) / 2
    return np.column_stack([nodes, weights])
