"""Products of rules on lines, in collapsed coordinates. They exist at every degree."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.limits import MAX_DEGREE, MAX_DIGITS, check_degree, check_digits
from torchquad_sym.rules.lines import exact_line, float_line
from torchquad_sym.rules.orbits import classify, clusters, fold
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rule import Rule, from_rows

SPARE_DIGITS = 4  # of a factor, so that a product rounds correctly


def product_rule(cell: Cell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (npts, dim) and their shares of the volume. It is symmetric on some cells only."""
    lines = [float_line(degree // 2 + 1, cell.exponent(k, (0, 0))) for k in range(cell.dim)]
    nodes, weights = (np.reshape(np.meshgrid(*part), (cell.dim, -1)) for part in zip(*lines))
    return np.transpose(cell.uncollapse(nodes)), weights.prod(0) / float(cell.volume)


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


def _multiply(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of tables of coordinates and a weight. The first factor varies slowest."""
    choices = np.indices([len(factor) for factor in factors]).reshape(len(factors), -1)
    parts = [factor[chosen] for factor, chosen in zip(factors, choices)]
    weights = np.prod([part[:, -1] for part in parts], axis=0)
    return np.column_stack([*(part[:, :-1] for part in parts), weights])


def _rounded(cell: Cell, table: np.ndarray, degree: int, digits: int, **details: Any) -> Rule:
    rows = [round_row(row, digits) for row in table]
    degree = min(degree, MAX_DEGREE[cell.dim])
    return from_rows(cell, rows, degree=degree, digits=digits, space="element", **details)


def element_rule(cell: Cell, degree: int, digits: int, triangle: Rule | None = None) -> Rule:
    """The product that is exact on the element's own space of at least `degree`.

    On a line, a square and a cube it is the Gauss product, and on a pyramid the conical
    Gauss-Jacobi product. On a prism it is `triangle` times Gauss. The triangle's rule is refined
    unless it has `SPARE_DIGITS` more than `digits`. The last coordinate varies fastest.
    """
    degree, digits = check_degree(cell, degree), check_digits(digits)
    if cell.shape in ("tri", "tet"):
        raise InputError(f"On a {cell.name} the element's space is total degree: use `get`.")
    count = degree // 2 + 1
    with precision(digits):
        exponents = [cell.exponent(axis, (0, 0)) for axis in range(cell.dim)]
        if cell.shape != "pri":
            table = _multiply([exact_line(count, digits, a).table for a in exponents])
            table[:, :-1] = np.transpose(cell.uncollapse(table[:, :-1].T))
            name = "conical Gauss-Jacobi product" if any(exponents) else "Gauss product"
            provenance = {"method": "Gauss" if cell.dim == 1 else name}
            return _rounded(cell, table, 2 * count - 1, digits, provenance=provenance)
        if triangle is None or triangle.shape != "tri" or (triangle.degree or 0) < degree:
            raise InputError(f"A prism's product needs a triangle's rule of degree {degree}.")
        if triangle.digits < digits + SPARE_DIGITS:
            triangle = refine(triangle, min(digits + SPARE_DIGITS, MAX_DIGITS))
        table = _multiply([np.array(triangle.rows), exact_line(count, digits).table])
    reached = min(2 * count - 1, triangle.degree or 0)
    return _rounded(cell, table, reached, digits, provenance={"method": "triangle times Gauss"})


def lobatto_rule(cell: Cell, degree: int, digits: int) -> Rule:
    """The Lobatto product of at least `degree` in each coordinate, on a line, a square or a cube.

    Each facet carries the Lobatto product of one dimension less.
    """
    degree, digits = check_degree(cell, degree), check_digits(digits)
    if any(cell.collapsed_by):
        raise InputError(f"Lobatto products are for line, quad and hex, not for {cell.shape}.")
    count = degree // 2 + 2
    line = exact_line(count, digits, 0, "lobatto").table
    with precision(digits):
        table = _multiply([line] * cell.dim)
        on_facet = cell.margins(table[:, :-1]) == 0
        weights = [round_row([weight / line[0, 1]], digits)[0] for weight in table[:, -1]]
    return _rounded(
        cell,
        table,
        2 * count - 3,
        digits,
        facets="lobatto",
        facet_weights=[weight if on else Decimal(0) for weight, on in zip(weights, on_facet)],
        provenance={"method": "Lobatto" if cell.dim == 1 else "Lobatto product"},
    )
