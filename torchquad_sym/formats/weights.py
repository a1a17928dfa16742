"""The weights that orbits must have for a degree, which the compact format leaves out."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.digits import GUARD_DIGITS
from torchquad_sym.rules.orbits import Orbit, expand
from torchquad_sym.rules.polynomials import blocks, moments

RANK_CUTOFF = 1e-11
MISSED = 1e-3  # a residual that rounding cannot explain
MAX_ENTRIES = 2e7  # of the matrix of moments
MAX_WORK = 2e8  # points times polynomials times passes in decimal arithmetic
DIGITS_A_PASS = 12


class WeightSolver:
    """The moments of orbits of unit weight, on the polynomials that symmetry does not settle."""

    def __init__(self, cell: Cell, degree: int, orbits: Sequence[Orbit]) -> None:
        self.cell = cell
        self.sizes = cell.sizes[[orbit.kind for orbit in orbits]]
        self.polynomials = (degree + 1) ** cell.dim / cell.dim / 2 ** len(cell.even_axes)
        if self.polynomials * self.sizes.sum() > MAX_ENTRIES * 10 or (
            self.polynomials * len(orbits) > MAX_ENTRIES
        ):
            raise InputError(
                f"{len(orbits):,} orbits at degree {degree} are too many to solve for."
            )
        self.points = expand(cell, orbits)[:, :-1]
        starts = np.cumsum(self.sizes) - self.sizes
        with np.errstate(all="ignore"):
            parts = [
                (np.add.reduceat(b.tail * b.lead, starts, 1) * b.scales[:, None], b.degrees)
                for b in blocks(cell, degree, self.points.astype(float), cell.even_axes)
            ]
        self.matrix, self.degrees = map(np.concatenate, zip(*parts))
        if not np.abs(self.matrix).max() < 1e150:
            raise InputError("The parameters put a point far outside the cell.")
        self.norms = np.linalg.norm(self.matrix, axis=0)
        self.target = np.sqrt(float(cell.volume)) * (self.degrees == 0)

    def fit(self, degree: int) -> tuple[np.ndarray, float, bool]:
        """Float weights, their residual, and whether the points leave no other choice."""
        kept = self.degrees <= degree
        matrix, target = self.matrix[kept] / self.norms, self.target[kept]
        scaled, _, rank, _ = np.linalg.lstsq(matrix, target, rcond=RANK_CUTOFF)
        residual = float(np.linalg.norm(matrix @ scaled - target))
        return scaled / self.norms, residual, rank == len(self.norms)

    def solve(self, degree: int, digits: int) -> np.ndarray:
        """Decimal weights by iterative refinement: residuals in Decimals, steps in floats."""
        passes = digits // DIGITS_A_PASS + 3
        if self.polynomials * len(self.points) * passes * (1 + digits / 100) > MAX_WORK:
            raise InputError(f"The rule is too large to solve for its weights at {digits} digits.")
        matrix = self.matrix[self.degrees <= degree] / self.norms
        inverse = np.linalg.pinv(matrix, rcond=RANK_CUTOFF) / self.norms[:, None]
        weights = np.array([Decimal(w) for w in self.fit(degree)[0].tolist()])
        previous = Decimal("Infinity")
        for _ in range(3 * passes):
            errors, scales, *_ = moments(
                self.cell, degree, self.points, np.repeat(weights, self.sizes), self.cell.even_axes
            )
            size = np.abs(errors).max()
            if not size or size > previous / 10:  # what is left is the parameters' own error
                break
            step = inverse @ ((errors / size).astype(float) * scales)
            weights = weights - [Decimal(x) * size for x in step.tolist()]
            previous = size
            if size.adjusted() < -digits - GUARD_DIGITS // 2:
                break
        return weights

    def solvable_degree(self, degree: int) -> int:
        """`degree`, unless the points plainly make a rule of a lower one.

        Least squares at too high a degree would spoil every moment and hide the real fault.
        """
        residual = self.fit(degree)[1]
        if residual > MISSED:
            for lower in range(degree - 1, 0, -1):
                _, left, determined = self.fit(lower)
                if not determined:
                    break
                if left < MISSED * residual:
                    return lower
        return degree
