"""polyquad's compact format: the count of each orbit type, then one parameter a line.

It has no weights. They follow from the degree, by linear least squares on the moment equations.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.quantities import DEFAULT_DIGITS, carried_digits
from torchquad_sym.formats.reading.request import Block
from torchquad_sym.rules.cells import CELLS, Cell, get_cell
from torchquad_sym.rules.digits import GUARD_DIGITS, precision, round_row
from torchquad_sym.rules.limits import EXACT_BELOW, MAX_ROWS, check_degree, check_digits, whole
from torchquad_sym.rules.orbits import Orbit, expand
from torchquad_sym.rules.polynomials import blocks, moments
from torchquad_sym.rules.rule import Rule, Source, from_rows

RANK_CUTOFF = 1e-11
MISSED = 1e-3  # a residual that rounding cannot explain
MAX_ENTRIES = 2e7  # of the matrix of moments
MAX_WORK = 2e8  # points times polynomials times passes in decimal arithmetic
DIGITS_A_PASS = 12


def _counts(block: Block) -> list[int] | None:
    first = block.rows[0]
    if len(first) < 3 or any(x < 0 or x != x.to_integral_value() for x in first):
        return None
    return [int(x) for x in first]


def is_compact(block: Block, following: Block | None = None) -> bool:
    """Whole numbers and then single ones, or else the centre alone: no table looks like that."""
    counts = _counts(block)
    if counts is None:
        return False
    below = block.rows[1:3] or (following.rows[:1] if following else [])
    centre = len(block.rows) == 1 and counts[0] == sum(counts) == 1
    return centre or any(len(row) == 1 for row in below)


def _nparams(cell: Cell, counts: Sequence[int]) -> int:
    return sum(n * kind.nparams for n, kind in zip(counts, cell.orbit_types))


def _find_cell(counts: Sequence[int], found: int, cell: Cell | None) -> Cell:
    """Only squares and pyramids have equally many types, and their parameters differ in number."""
    cells = [c for c in ([cell] if cell else CELLS.values()) if len(c.orbit_types) == len(counts)]
    if not cells:
        wanted = f"a {cell.name} has {len(cell.orbit_types)}" if cell else "no cell has that many"
        raise InputError(f"The rule counts {len(counts)} types of orbit, but {wanted}.")
    for each in cells:
        if _nparams(each, counts) == found:
            return each
    needs = " or ".join(f"{_nparams(each, counts)} on a {each.name}" for each in cells)
    raise InputError(f"The rule has {found} parameters, but its orbits need {needs}.")


class Moments:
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


def _solvable_degree(moments: Moments, degree: int) -> int:
    """`degree`, unless the points plainly make a rule of a lower one.

    Least squares at too high a degree would spoil every moment and hide the real fault.
    """
    residual = moments.fit(degree)[1]
    if residual > MISSED:
        for lower in range(degree - 1, 0, -1):
            _, left, determined = moments.fit(lower)
            if not determined:
                break
            if left < MISSED * residual:
                return lower
    return degree


def read_compact(block: Block, cell: Cell | None, degree: int | None) -> Rule:
    """The rule in a block. `cell` counts only where the block does not declare one."""
    counts = _counts(block) or []
    for row, line in zip(block.rows[1:], block.lines[1:]):
        if len(row) != 1:
            raise InputError(f"Line {line}: expected one parameter, not {len(row)} numbers.")
    params = [row[0] for row in block.rows[1:]]
    if "shape" in block.declared:
        cell = get_cell(block.declared["shape"])
    cell = _find_cell(counts, len(params), cell)
    npts = whole("number of points in a rule", int(cell.sizes @ counts), 1, MAX_ROWS)
    if block.integer("npts") not in (None, npts):
        raise InputError(
            f"The orbits have {npts} points, not the {block.integer('npts')} declared."
        )
    degree = block.integer("degree") if degree is None else degree
    if degree is None:
        raise InputError("A compact rule has no weights. Give its degree (-q) to solve for them.")
    degree = check_degree(cell, degree)
    declared = block.integer("digits")
    written = check_digits(carried_digits(block.rows[1:], declared) if params else declared or 1)
    exact = written < EXACT_BELOW and declared is None
    digits = DEFAULT_DIGITS if exact else written

    values = iter(params)
    orbits = [
        Orbit(kind, tuple(next(values) for _ in range(orbit_type.nparams)), Decimal(1))
        for kind, orbit_type in enumerate(cell.orbit_types)
        for _ in range(counts[kind])
    ]
    notes = {}
    with precision(digits):
        moments = Moments(cell, degree, orbits)
        solvable = _solvable_degree(moments, degree)
        _, residual, determined = moments.fit(solvable)
        if not determined:
            notes["weights"] = f"one choice of many, since degree {degree} does not settle them"
        weights = np.repeat(moments.solve(solvable, digits), moments.sizes)
    rows = [round_row((*point, weight), digits) for point, weight in zip(moments.points, weights)]
    digits = written if exact and params and residual > 1e-13 else digits
    source = Source("paper", tuple(f"weights {note}" for note in notes.values()))
    return from_rows(cell, rows, degree=degree, digits=digits, provenance=notes, source=source)
