"""The coordinates that a table can be written in, and their maps to the paper's cell.

A chart's maps take and give columns, (width, npts), of floats or of Decimals.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from functools import cache
from math import log10
from typing import Any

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
_CUBES = {"paper": "[-1, 1]³", "basix": "[0, 1]³"}
_AROUND_THE_BASE = (0, 1, 3, 2, 4, 5, 7, 6)  # Gmsh's and VTK's order of vertices, in Basix's
AFFINE_WITHIN = 1e-6  # of the cell's size


@dataclass(frozen=True)
class TableChart:
    """Cartesian coordinates on the cell of a convention."""

    cell: Cell
    convention: str
    name: str
    description: str
    volume: Fraction  # what the weights, each times its `density`, should sum to
    width: int  # the number of coordinates
    usual: bool

    @property
    def frame(self) -> Frame:
        return get_frame(self.cell, self.convention)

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
        if self.name == self.convention:  # only such a map gives a decimal number an exact image
            return rows_to_paper(self.frame, rows, digits)
        *coordinates, weights = np.array(rows, dtype=object).T
        columns = np.array(coordinates)
        top, bottom = (self.cell.volume / self.volume).as_integer_ratio()
        images = zip(*self.to_paper(columns), weights * self.density(columns) * top / bottom)
        return [round_row(row, spare_digits(digits)) for row in images]


@dataclass(frozen=True)
class Barycentric(TableChart):
    """Coordinates that sum to 1. The convention says only what the weights sum to."""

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
class Collapsed(TableChart):
    """A pyramid as the image of the convention's cube, whose top face shrinks to the apex."""

    has_jacobian: bool  # whether the weights include it

    def on_cube(self, columns: np.ndarray) -> list[Any]:
        return get_frame(get_cell("hex"), self.convention).to_paper(columns)

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        return self.cell.uncollapse(self.on_cube(columns))

    def density(self, columns: np.ndarray) -> Any:
        return 1 if self.has_jacobian else ((1 - self.on_cube(columns)[2]) / 2) ** 2


@dataclass(frozen=True)
class Affine(TableChart):
    """Cartesian coordinates on a cell that is given by its vertices."""

    matrix: tuple[Row, ...]  # takes (*x, 1) to the paper's cell
    digits_lost: int

    def to_paper(self, columns: np.ndarray) -> list[Any]:
        matrix = np.array(self.matrix, dtype=columns.dtype)
        return list(matrix[:, :-1] @ columns + matrix[:, -1:])

    def digits_kept(self, digits: int) -> int:
        digits = min(digits, 16) if digits == DOUBLE_DIGITS and self.digits_lost else digits
        return max(digits - self.digits_lost, min(digits, EXACT_BELOW))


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
    description = f"coordinates on the cell with the given vertices{remark}"
    return Affine(cell, "paper", "vertices", description, volume, cell.dim, True, matrix, lost)


@cache
def _regular(cell: Cell, digits: int) -> Affine:
    words = "equilateral coordinates, with edges of length 2 and the centroid at 0, as in modepy"
    given = from_vertices(_REGULAR[cell.shape], digits)
    return replace(given, name="equilateral", description=words, usual=False, digits_lost=0)


def _in_convention(cell: Cell, convention: str) -> Iterator[TableChart]:
    volume = get_frame(cell, convention).volume
    yield TableChart(
        cell, convention, convention, f"{convention} coordinates", volume, cell.dim, True
    )
    if cell.shape in _REGULAR:
        words = "barycentric coordinates"
        yield Barycentric(cell, convention, "barycentric", words, volume, cell.dim + 1, True)
    if cell.shape == "pyr" and convention in _CUBES:
        for has_jacobian, word in (False, "without"), (True, "with"):
            cube = f"on the cube {_CUBES[convention]}"
            words = f"collapsed coordinates {cube}, weights {word} the Jacobian"
            yield Collapsed(cell, convention, "collapsed", words, volume, 3, False, has_jacobian)


def with_digits(chart: TableChart, digits: int) -> TableChart:
    """The same chart, fit to convert a table of so many digits."""
    is_regular = chart.name == "equilateral"
    return _regular(chart.cell, max(digits, DOUBLE_DIGITS)) if is_regular else chart


@cache
def known_charts(cell: Cell | None, convention: str | None) -> tuple[TableChart, ...]:
    """Every chart that fits what the user said, the most usual first."""
    charts: list[TableChart] = []
    for each in [cell] if cell else ALL_CELLS.values():
        for name in [convention] if convention else distinct_conventions(each):
            charts += _in_convention(each, name)
        if each.shape in _REGULAR:
            charts.append(_regular(each, DOUBLE_DIGITS))
    charts = [chart for chart in charts if chart.usual or not convention]
    return tuple(sorted(charts, key=lambda x: (not x.usual, isinstance(x, Barycentric))))
