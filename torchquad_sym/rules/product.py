"""Gauss product rules in collapsed coordinates, which exist at every degree."""

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import classify, clusters, fold


def _gauss_jacobi(npts: int, alpha: int) -> tuple[np.ndarray, np.ndarray]:
    """Golub & Welsch's method for the weight (1 - x)^α; the weights sum to 1."""
    n = np.arange(1, npts)
    c = 2.0 * n + alpha
    diagonal = np.concatenate([[-alpha / (alpha + 2)], -(alpha**2) / (c * (c + 2))])
    beside = 2 * n * (n + alpha) / (c * np.sqrt(c * c - 1))
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return nodes, vectors[0] ** 2


def product_rule(cell: Cell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (npts, dim) and their shares of the volume. It is symmetric on some cells only."""
    lines = [_gauss_jacobi(degree // 2 + 1, cell.exponent(k, (0, 0))) for k in range(cell.dim)]
    nodes, weights = (np.reshape(np.meshgrid(*part), (cell.dim, -1)) for part in zip(*lines))
    scales = [np.prod((1 - nodes[list(by)]) / 2, axis=0) for by in cell.collapsed_by]
    points = [cell.apex + (a - cell.apex) * scale for a, scale in zip(nodes, scales)]
    return np.transpose(points), weights.prod(0)


def gather(
    cell: Cell, points: np.ndarray, shares: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread each point's share over its orbit, and merge orbits that lie within `tolerance`.

    Returns types, canonical parameters padded to (orbits, dim), and shares.
    """
    folded = fold(cell, points)
    labels = clusters(folded, tolerance)
    kinds, params = classify(cell, folded[np.unique(labels, return_index=True)[1]], tolerance)
    return kinds, params, np.bincount(labels, shares)
