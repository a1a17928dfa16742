"""The coordinates that a table can be written in, and their maps to the paper's cell.

A chart's maps take and give columns, (width, npts), of floats or of Decimals.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cache
from math import log10
from typing import Any, ClassVar

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row, distinct_conventions, rows_to_paper
from torchquad_sym.formats.reading.arithmetic import read_numbers
from torchquad_sym.formats.reading.quantities import Exact, carried_digits, is_simple
from torchquad_sym.rules.cells import ALL_CELLS, Cell, get_cell
from torchquad_sym.rules.conventions import Frame, get_frame
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW

# modepy's regular simplices, which have edges of length 2 and their centroids at the origin.
_REGULAR = {
    "tri": "-1 -1/√3   1 -1/√3   0 2/√3",
    "tet": "-1 -1/√3 -1/√6   1 -1/√3 -1/√6   0 2/√3 -1/√6   0 0 3/√6",
}
_AROUND_THE_BASE = (0, 1, 3, 2, 4, 5, 7, 6)  # Gmsh's and VTK's order of vertices, in Basix's
AFFINE_WITHIN = 1e-6  # of the cell's size


@dataclass(frozen=True)
class Chart:
    """Cartesian coordinates on the cell of a convention."""

    cell: Cell
    convention: str
    usual: ClassVar[bool] = True

    @property
    def frame(self) -> Frame:
        return get_frame(self.cell, self.convention)

    @property
    def name(self) -> str:
        return self.convention

    @property
    def description(self) -> str:
        return f"{self.name} coordinates"

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return self.cell.dim

    @property
    def volume(self) -> Fraction:
        """What the weights, each times its `density`, should sum to."""
        return self.frame.volume

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        return self.frame.to_paper(columns)

    def density(self, columns: np.ndarray) -> Any:
        return 1

    def defects(self, columns: np.ndarray) -> np.ndarray:
        """By how much each point's coordinates contradict one another."""
        return np.zeros(columns.shape[1])

    def digits_kept(self, digits: int) -> int:
        """How many of a table's digits still hold on the paper's cell."""
        return digits

    def convert(self, rows: Sequence[Row], digits: int) -> list[Row]:
        """Rows of coordinates and a weight, as rows on the paper's cell."""
        return rows_to_paper(self.frame, rows, digits)

    def _rounded_images(self, rows: Sequence[Row], digits: int) -> list[Row]:
        """`convert`, for maps that give a decimal number no exact image."""
        *coordinates, weights = np.array(rows, dtype=object).T
        columns = np.array(coordinates)
        top, bottom = (self.cell.volume / self.volume).as_integer_ratio()
        images = zip(*self.to_paper(columns), weights * self.density(columns) * top / bottom)
        return [round_row(row, spare_digits(digits)) for row in images]


@dataclass(frozen=True)
class Barycentric(Chart):
    """Coordinates that sum to 1. The convention says only what the weights sum to."""

    @property
    def name(self) -> str:
        return "barycentric"

    @property
    def width(self) -> int:
        return self.cell.dim + 1

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        return list(2 * columns[1:] - 1)

    def defects(self, columns: np.ndarray) -> np.ndarray:
        return np.abs(columns.sum(0) - 1)

    def convert(self, rows: Sequence[Row], digits: int) -> list[Row]:
        unit = [(*_cartesian(row[:-1], digits), row[-1]) for row in rows]
        points = rows_to_paper(get_frame(self.cell, "basix"), unit, digits)
        return [(*x[:-1], row[-1] * self.frame.shrinkage) for x, row in zip(points, rows)]


def _cartesian(coordinates: Row, digits: int) -> Row:
    """Drop the first coordinate. If they do not sum to 1, keep the fault for `verify` to find."""
    excess = sum(coordinates, Decimal(-1))
    if not excess or excess.adjusted() <= -(16 if digits == DOUBLE_DIGITS else digits):
        return coordinates[1:]
    return (coordinates[1] - excess / 2, *coordinates[2:])


@dataclass(frozen=True)
class Collapsed(Chart):
    """A pyramid as the image of the convention's cube, whose top face shrinks to the apex."""

    has_jacobian: bool  # whether the weights include it
    usual: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "collapsed"

    @property
    def description(self) -> str:
        cube = "[-1, 1]" if self.convention == "paper" else "[0, 1]"
        jacobian = "with" if self.has_jacobian else "without"
        return f"collapsed coordinates on the cube {cube}³, weights {jacobian} the Jacobian"

    def on_cube(self, columns: np.ndarray) -> list[Any]:
        return get_frame(get_cell("hex"), self.convention).to_paper(columns)

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        return self.cell.uncollapse(self.on_cube(columns))

    def density(self, columns: np.ndarray) -> Any:
        return 1 if self.has_jacobian else ((1 - self.on_cube(columns)[2]) / 2) ** 2

    def convert(self, rows: Sequence[Row], digits: int) -> list[Row]:
        return self._rounded_images(rows, digits)


@dataclass(frozen=True)
class Affine(Chart):
    """Cartesian coordinates on a cell that is given by its vertices."""

    label: str
    matrix: tuple[Row, ...]  # takes (*x, 1) to the paper's cell
    size: Fraction
    digits_lost: int
    remark: str = ""

    @property
    def name(self) -> str:
        return self.label

    @property
    def description(self) -> str:
        return f"coordinates on the cell with the given vertices{self.remark}"

    @property
    def volume(self) -> Fraction:
        return self.size

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        matrix = np.array(self.matrix, dtype=columns.dtype)
        return list(matrix[:, :-1] @ columns + matrix[:, -1:])

    def digits_kept(self, digits: int) -> int:
        digits = min(digits, 16) if digits == DOUBLE_DIGITS and self.digits_lost else digits
        return max(digits - self.digits_lost, min(digits, EXACT_BELOW))

    def convert(self, rows: Sequence[Row], digits: int) -> list[Row]:
        return self._rounded_images(rows, digits)


@dataclass(frozen=True)
class Regular(Affine):
    usual: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return "equilateral coordinates, with edges of length 2 and the centroid at 0, as in modepy"


def spare_digits(digits: int) -> int:
    """The digits to keep of a number that had to be computed. Short numbers may be exact."""
    return 2 + (DOUBLE_DIGITS if digits < EXACT_BELOW else digits)


def _affine_map(cell: Cell, vertices: np.ndarray, digits: int) -> tuple[tuple[Row, ...], Fraction]:
    """The map that takes Decimal `vertices` to the paper's, and the volume between them."""
    reference = np.array(cell.vertices)
    # The first vertex and its neighbours along the axes fix the map, and the rest must agree.
    corners = [0, 1, 2, 3 if cell.shape in ("tet", "pri") else 4][: cell.dim + 1]
    floats = np.column_stack([vertices.astype(float), np.ones(len(vertices))])
    edges = floats[corners[1:], :-1] - floats[0, :-1]
    if np.linalg.matrix_rank(edges, 1e-10 * np.abs(edges).max()) < cell.dim:
        raise InputError(f"These vertices make a flat {cell.name}.")
    import mpmath  # slow to import, and needed only here

    with mpmath.workdps(digits + 30):
        ours = mpmath.matrix([[*map(str, vertices[i]), 1] for i in corners]).T
        theirs = mpmath.matrix([[*reference[i].tolist(), 1] for i in corners]).T
        forward = theirs * ours**-1
        matrix = tuple(tuple(Decimal(str(x)) for x in row) for row in forward.tolist()[:-1])
        volume = cell.volume / Fraction(Decimal(str(abs(mpmath.det(forward)))))
    if np.abs(floats @ np.array(matrix, dtype=float).T - reference).max() > AFFINE_WITHIN:
        raise InputError(
            f"These vertices make no affine image of the reference {cell.name}: its opposite "
            "edges must be parallel and equally long. Give them in Basix's or Gmsh's order."
        )
    return matrix, volume


def _spell_out(vertices: Any, depth: int = 2) -> str:
    if isinstance(vertices, str) or not isinstance(vertices, Iterable) or not depth:
        return str(vertices)
    return ", ".join(_spell_out(item, depth - 1) for item in vertices)


def from_vertices(vertices: Any, digits: int) -> Affine:
    """The chart of a cell from rows of numbers, or from text such as `0,0 1,0 1/2,sqrt(3)/2`."""
    try:
        with precision(digits):
            numbers = read_numbers(_spell_out(vertices))
    except InputError as error:
        raise InputError(f"Cannot read the vertices: {str(error).split(': ', 1)[-1]}") from None
    cells = {len(cell.vertices) * cell.dim: cell for cell in ALL_CELLS.values()}
    if (cell := cells.get(len(numbers))) is None:
        counts = ", ".join(f"{count} for a {cell.name}" for count, cell in sorted(cells.items()))
        raise InputError(f"The vertices have {len(numbers)} coordinates in all, and not {counts}.")
    table = np.array(numbers, dtype=object).reshape(-1, cell.dim)
    try:
        matrix, volume = _affine_map(cell, table, digits)
    except InputError:
        if cell.shape not in ("quad", "pyr", "hex"):
            raise
        matrix, volume = _affine_map(cell, table[list(_AROUND_THE_BASE[: len(table)])], digits)
    # A cell that is thin, or far from the origin, spends digits on saying where it is.
    stretch = np.abs(np.array(matrix, dtype=float)[:, :-1]) @ np.abs(table.astype(float)).max(0)
    rounded = [(x,) for x in numbers if not (isinstance(x, Exact) or is_simple(x))]
    count = carried_digits(rounded) if rounded else DOUBLE_DIGITS
    remark = f", whose {count} digits are taken as exact" if count < 15 else ""
    lost = max(round(log10(stretch.max() / 4)), 0)
    return Affine(cell, "paper", "vertices", matrix, volume, lost, remark)


@cache
def _regular(cell: Cell, digits: int) -> Regular:
    given = from_vertices(_REGULAR[cell.shape], digits)
    return Regular(cell, "paper", "equilateral", given.matrix, given.size, 0)


def with_digits(chart: Chart, digits: int) -> Chart:
    """The same chart, fit to convert a table of so many digits."""
    return _regular(chart.cell, max(digits, DOUBLE_DIGITS)) if isinstance(chart, Regular) else chart


@cache
def known_charts(cell: Cell | None, convention: str | None) -> tuple[Chart, ...]:
    """Every chart that fits what the user said, the most usual first."""
    charts: list[Chart] = []
    barycentric: list[Chart] = []
    for each in [cell] if cell else ALL_CELLS.values():
        names = [convention] if convention else distinct_conventions(each)
        charts += [Chart(each, name) for name in names]
        if each.shape in _REGULAR:
            barycentric += [Barycentric(each, name) for name in names]
            charts += [] if convention else [_regular(each, DOUBLE_DIGITS)]
        if each.shape == "pyr" and not convention:
            charts += [Collapsed(each, n, has) for n in ("paper", "basix") for has in (False, True)]
    return tuple(sorted(charts + barycentric, key=lambda chart: not chart.usual))
