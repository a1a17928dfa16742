"""Newton's method to any number of digits: residuals in Decimals, steps in float64.

A float64 step gains about twelve digits on an accurate residual, so no multiprecision linear
algebra is needed. The step is the one of least norm, which also serves a family of rules.
Everything here works at the precision of the current decimal context.
"""

from collections.abc import Sequence
from decimal import Decimal
from math import comb
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, Formula, affine_matrix
from torchquad_sym.rules.facets import facet_cell, facet_coordinates
from torchquad_sym.rules.fitting import Fit
from torchquad_sym.rules.orbits import DENOMINATOR, expansion
from torchquad_sym.rules.polynomials import blocks, moments, one_side
from torchquad_sym.rules.spaces import SpaceKind

RANK_CUTOFF = 1e-11
FURTHEST = 0.05  # a longer way leads to another rule, not to more digits of this one
MAX_JACOBIAN = 4e7  # entries
# Columns of the unknowns, after the parameters. A second weight is a facet's or an embedded one.
WEIGHT, SECOND_WEIGHT = -2, -1


class Unknowns:
    """A rule as parameters and weights of orbits. Without symmetry, each point is an orbit.

    `values` is (orbits, dim + 2): parameters padded with zeros, the weight and the second weight.
    Row r of the rule belongs to orbit `owners[r]`, and lies at `maps[r] @ (*parameters, 1)`.
    """

    def __init__(self, cell: Cell, table: np.ndarray, fit: Fit | None) -> None:
        self.cell, self.symmetric = fit.cell if fit else cell, fit is not None
        maps = np.zeros((len(table), cell.dim, cell.dim + 1), dtype=int)
        if fit is None:
            maps[:] = DENOMINATOR * np.eye(cell.dim, cell.dim + 1, dtype=int)
            self.owners = np.arange(len(table))
            self.values = np.column_stack([table, 0 * table[:, -1]])
        else:
            sizes = fit.cell.sizes[[orbit.kind for orbit in fit.orbits]]
            self.values = np.full((len(sizes), cell.dim + 2), Decimal(0))
            for row, block, orbit in zip(
                self.values, np.split(maps, np.cumsum(sizes)[:-1]), fit.orbits
            ):
                count, matrices = len(orbit.params), expansion(fit.cell, orbit.kind)
                block[..., :count], block[..., -1] = matrices[..., :-1], matrices[..., -1]
                row[:count], row[WEIGHT] = orbit.params, orbit.weight
            maps, self.owners = maps[fit.places], fit.owners
        self.maps = maps.astype(object) / Decimal(DENOMINATOR)

    def points(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Where `rows` lie for these values, in the values' arithmetic."""
        maps = self.maps[rows].astype(object if values.dtype == object else float)
        return (maps[..., :-1] * values[self.owners[rows], None, :WEIGHT]).sum(-1) + maps[..., -1]

    def table(self) -> np.ndarray:
        """Every row of `x y [z] weight second_weight`."""
        points = self.points(self.values, np.arange(len(self.owners)))
        return np.column_stack([points, self.values[self.owners, WEIGHT:]])

    def hold(self, row: int, functional: np.ndarray, target: Decimal | int = 0) -> None:
        """Keep `functional @ (*x, 1)` at `target` for the point of a row, by giving up a parameter.

        Nothing happens if the orbit's type or an earlier hold has already fixed that value.
        """
        equation = functional[:-1] @ self.maps[row]
        equation[-1] += functional[-1] - target
        pivot = int(np.abs(equation[:-1]).argmax())
        if abs(equation[pivot]) > 1e-9:
            orbit = self.owners == self.owners[row]
            self.maps[orbit] -= self.maps[orbit][..., pivot, None] * (equation / equation[pivot])


def functionals(formula: Formula, dim: int) -> np.ndarray:
    """An affine formula as a matrix of Decimals, (outputs, dim + 1), whose rows suit `hold`."""
    return np.array(
        [[Decimal(x.numerator) / x.denominator for x in row] for row in affine_matrix(formula, dim)]
    )


class Equations(NamedTuple):
    """The moment equations of some rows, in the volume or on one facet."""

    degree: int
    space: SpaceKind
    rows: np.ndarray  # ordered by orbit
    counts: np.ndarray  # the points that each row stands for
    even: tuple[int, ...] = ()
    facet: int | None = None
    weight: int = WEIGHT  # the column of the unknowns that holds the rows' weights


def volume_equations(unknowns: Unknowns, degree: int, space: SpaceKind) -> Equations:
    """With symmetry, the points on one side of some mirrors and the even polynomials suffice."""
    rows = np.argsort(unknowns.owners, kind="stable")
    if not unknowns.symmetric:
        return Equations(degree, space, rows, np.ones(len(rows), dtype=int))
    kept, counts = one_side(unknowns.cell, unknowns.points(unknowns.values.astype(float), rows))
    return Equations(degree, space, rows[kept], counts, unknowns.cell.even_axes)


def facet_equations(
    unknowns: Unknowns, degree: int, space: SpaceKind, facet: int, nodes: np.ndarray
) -> Equations:
    rows = nodes[np.argsort(unknowns.owners[nodes], kind="stable")]
    return Equations(degree, space, rows, np.ones(len(rows), dtype=int), (), facet, SECOND_WEIGHT)


def embedded_equations(unknowns: Unknowns, volume: Equations, degree: int) -> Equations:
    """Those of the volume for the second weights. Where one is zero, it stays so."""
    used = np.flatnonzero(unknowns.values[unknowns.owners[volume.rows], SECOND_WEIGHT])
    rows, counts = volume.rows[used], volume.counts[used]
    return volume._replace(degree=degree, rows=rows, counts=counts, weight=SECOND_WEIGHT)


def _rule_of(
    part: Equations, unknowns: Unknowns, values: np.ndarray
) -> tuple[Cell, np.ndarray, np.ndarray]:
    """The cell, the points and the weights that some equations are about."""
    cell, points = unknowns.cell, unknowns.points(values, part.rows)
    weights = values[unknowns.owners[part.rows], part.weight]
    if part.facet is not None:
        cell, points = facet_cell(cell), np.transpose(facet_coordinates(cell, part.facet, points.T))
    return cell, points, weights * part.counts.astype(values.dtype)


def _residual(part: Equations, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The errors as Decimals, and the float factors that make their polynomials orthonormal."""
    cell, points, weights = _rule_of(part, unknowns, unknowns.values)
    found = moments(cell, part.degree, points, weights, part.even, part.space)
    return found.errors, found.scales


def _jacobian(part: Equations, unknowns: Unknowns) -> np.ndarray:
    """By complex steps, which are exact to rounding: (equations, orbits * (dim + 2))."""
    values = unknowns.values.astype(float)
    orbits, starts = np.unique(unknowns.owners[part.rows], return_index=True)
    columns = {}
    for column in [*range(unknowns.cell.dim), part.weight]:
        stepped = values.astype(complex)
        stepped[:, column] += 1e-30j
        cell, points, weights = _rule_of(part, unknowns, stepped)
        columns[column] = np.vstack(
            [
                np.add.reduceat((b.tail * (b.lead * weights)).imag, starts, 1) * b.scales[:, None]
                for b in blocks(cell, part.degree, points, part.even, part.space)
            ]
        )
    jacobian = np.zeros((len(columns[0]), *values.shape))
    for column, derivatives in columns.items():
        jacobian[:, orbits, column] = derivatives * 1e30
    return jacobian.reshape(len(jacobian), -1)


def _check_size(unknowns: Unknowns, volume: Equations) -> None:
    dim, degree = unknowns.cell.dim, volume.degree
    polynomials = (degree + 1) ** dim if volume.space.is_element else comb(degree + dim, dim)
    if polynomials / 2 ** len(volume.even) * len(unknowns.values) * (dim + 1) > MAX_JACOBIAN:
        raise InputError(
            f"A rule of {len(unknowns.owners):,} points and degree {degree} is too large to refine."
        )


def solve(unknowns: Unknowns, parts: Sequence[Equations], digits: int) -> bool:
    """Move `unknowns.values` until they solve the equations, the volume's first, to `digits`."""
    _check_size(unknowns, parts[0])
    origin, goal = unknowns.values.astype(float), Decimal(1).scaleb(-digits - 4)
    # Steps are relative in the weights, so that the smallest keep their sign.
    units = np.ones(origin.shape)
    units[:, WEIGHT:] = np.maximum(np.abs(origin[:, WEIGHT:]), 1e-12)
    least, stalls, stride = Decimal("Infinity"), 0, Decimal(1)
    while stalls < 6 and np.abs(unknowns.values.astype(float) - origin).max() <= FURTHEST:
        errors, scales = map(np.concatenate, zip(*(_residual(part, unknowns) for part in parts)))
        size = np.abs(errors).max()
        if size < goal.scaleb(-7):
            return True
        stalls += size > least / 10
        least = min(least, size)
        if stride > 1e-12:
            jacobian = np.vstack([_jacobian(part, unknowns) for part in parts]) * units.ravel()
            if not np.isfinite(jacobian).all():
                break
            free = jacobian.any(0)
            inverse = np.linalg.pinv(jacobian[:, free], rcond=RANK_CUTOFF)
        step = np.zeros(units.size)
        step[free] = inverse @ ((errors / size).astype(float) * scales)
        change = np.array([Decimal(x) * size for x in (step * units.ravel()).tolist()])
        unknowns.values = unknowns.values - change.reshape(units.shape)
        previous, stride = stride, size * Decimal(np.abs(step).max())
        # The next step would be shorter than this one by about as much as this was than the last.
        shrinkage = min(100 * stride / previous, 1) if 0 < stride < previous < 1 else 1
        if max(size, stride) * shrinkage < goal:
            return True
    return False
