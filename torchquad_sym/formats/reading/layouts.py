"""What the user says, the numbers that a file holds, and each way to read those as a rule."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.reading.charts import Affine, TableChart, known_charts
from torchquad_sym.formats.reading.quantities import DEFAULT_DIGITS, carried_digits
from torchquad_sym.rules.cells import Cell

ROWS = ("points", "coordinates", "orbits", "rotations", "opposites")
MAX_COLUMNS = 6  # four barycentric coordinates, a weight, and an orbit's size or a second weight
SOUND = 1e-3  # the error in the centroid and the volume that four digits can leave


class Request(NamedTuple):
    """The arguments of `load`, checked. What is None is to be worked out."""

    cell: Cell | None = None
    degree: int | None = None
    convention: str | None = None
    vertices: Affine | None = None
    weight_column: int | None = None  # counted from 1
    normalise: bool = False
    digits: int = DEFAULT_DIGITS  # to which formulas are worked out
    rows: str | None = None  # what a row stands for: one of ROWS

    @property
    def charts(self) -> Sequence[TableChart]:
        return [self.vertices] if self.vertices else known_charts(self.cell, self.convention)

    def refuse_vertices(self, format: str) -> None:
        if self.vertices:
            raise InputError(f"Vertices are for bare tables, and {format} names its own cell.")


@dataclass
class Block:
    """Rows of numbers with nothing between them, and what the lines above them say."""

    declared: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)  # of the columns
    label: str = ""  # the name of an array, or the heading above it
    symmetries: set[str] = field(default_factory=set)  # the words in a column `symmetry`
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # one for each row, or none
    notes: list[str] = field(default_factory=list)  # on what it took to get these rows
    warnings: list[str] = field(default_factory=list)  # where a compiler gets other numbers
    weight_lines: int = 0  # rows that are labelled as weights, as in `w: 0.25 0.25`
    weight_place: int | None = None  # 0 or -1, if a name says that the weights are first or last

    @property
    def first_line(self) -> int | None:
        return self.lines[0] if self.lines else None

    def integer(self, key: str) -> int | None:
        """A whole number from the header, if it has that key."""
        value = self.declared.get(key)
        if value is not None and not re.fullmatch("[0-9]{1,9}", value):
            raise InputError(f"The header's {key} must be a whole number, not {value!r:.40}.")
        return None if value is None else int(value)


@dataclass(eq=False)
class Table:
    """Rows of one width. `rearranged` says that the file has its numbers in another order."""

    block: Block
    rearranged: bool = False
    by_columns: bool = False  # whether it has one coordinate after another

    @cached_property
    def floats(self) -> np.ndarray:
        return np.array(self.block.rows, dtype=float)

    @cached_property
    def tolerance(self) -> float:
        """How far apart rounding can leave two coordinates that should be equal."""
        return min(max(40 * 10.0 ** -carried_digits(self.block.rows), 1e-12), 2e-3)

    @property
    def closeness(self) -> float:
        """How near a moment must come to that of a classical rule."""
        return min(max(10 * self.tolerance, 1e-9), 1e-3)


class Columns(NamedTuple):
    """The job of each column of a table. Those that have none hold only zeros."""

    coordinates: tuple[int, ...]
    weight: int
    sizes: int | None = None  # the size of each orbit, or a number for its type
    spare: int | None = None  # one too many, such as a second set of weights


def is_counts(column: np.ndarray) -> bool:
    return bool((column >= 0).all() and not (column % 1).any())


def _column_choices(table: np.ndarray, weight: int | None) -> Iterator[Columns]:
    """The weight is first or last, once any padding, sizes of orbits or spare column is gone."""
    everything = list(range(table.shape[1]))
    zeros = [i for i in everything if not table[:, i].any()]
    for dropped in dict.fromkeys([(), tuple(zeros[-1:]), tuple(zeros[-2:])]):
        kept = [i for i in everything if i not in dropped]
        sizes = [i for i in kept if table[:, i].any() and is_counts(table[:, i])]
        extras = [(None, None), *((i, None) for i in sizes), *((None, i) for i in kept)]
        for size, spare in extras:
            rest = [i for i in kept if i not in (size, spare)]
            for column in [rest[-1], rest[0]] if len(rest) > 1 else []:
                coordinates = tuple(i for i in rest if i != column)
                if weight in (None, column) and (spare is None or _is_spare(table, spare, column)):
                    yield Columns(coordinates, column, size, spare)


def _is_spare(table: np.ndarray, column: int, weight: int) -> bool:
    """Whether it follows the weights, sums to what they do, or is padding with a slip in it."""
    total, other = table[:, weight].sum(), table[:, column]
    twin = abs(column - weight) == 1 and abs(other.sum() - total) <= SOUND * abs(total)
    follows = 0 < weight == column - 1 == table.shape[1] - 2
    return bool(other.any() and (twin or follows or np.count_nonzero(other) == 1 < len(other) - 2))


class Expansion(NamedTuple):
    """For each point of an expanded table, its row and the symmetry that takes that row to it."""

    group: str  # "orbits", or the name of a subgroup
    rows: np.ndarray
    symmetries: np.ndarray
    shared: bool  # whether a row's weight is that of its whole orbit
    snapped: bool  # whether the point nearest to a mirror is taken to be meant to lie on it
    nearest: float  # that point's distance from its image

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.rows)


@dataclass(frozen=True, eq=False)
class Layout:
    """One way to read a table."""

    table: Table
    columns: Columns
    chart: TableChart
    orbits: Expansion | None = None

    @property
    def cell(self) -> Cell:
        return self.chart.cell

    @property
    def padding(self) -> list[int]:
        used = {*self.columns.coordinates, *self.columns[1:]}
        return [i for i in range(self.table.floats.shape[1]) if i not in used]

    @property
    def weight_first(self) -> bool:
        return self.columns.weight < self.columns.coordinates[0]

    @property
    def oddities(self) -> int:
        """In how many ways this differs from plain rows of `x y [z] weight`."""
        odd = [self.table.rearranged, self.padding, self.orbits, not self.chart.usual]
        return sum(map(bool, odd)) + self.weight_first + (self.columns.spare is not None)

    @property
    def written(self) -> np.ndarray:
        """The coordinates as the table has them, (width, rows)."""
        return self.table.floats[:, self.columns.coordinates].T

    @cached_property
    def row_points(self) -> np.ndarray:
        """Each row's point on the paper's cell, (rows, dim)."""
        return np.transpose(self.chart.to_paper(self.written))

    @cached_property
    def points(self) -> np.ndarray:
        if self.orbits is None:
            return self.row_points
        return self.cell.images(self.row_points)[self.orbits.rows, self.orbits.symmetries]

    @cached_property
    def weights(self) -> np.ndarray:
        """Each point's weight on the table's own scale."""
        weights = self.table.floats[:, self.columns.weight] * self.chart.density(self.written)
        if self.orbits is None:
            return weights
        return (weights / self.orbits.sizes if self.orbits.shared else weights)[self.orbits.rows]


def point_layouts(table: Table, request: Request) -> list[Layout]:
    """Every layout with a row for each point, and the rows of those that have one for an orbit."""
    if table.floats.shape[1] > MAX_COLUMNS:
        return []
    weight = None if request.weight_column is None else request.weight_column - 1
    first = {None: (True, False), 0: (True,), -1: (False,)}[table.block.weight_place]
    layouts = [
        Layout(table, columns, chart)
        for columns in _column_choices(table.floats, weight)
        for chart in request.charts
        if chart.width == len(columns.coordinates)
    ]
    return [layout for layout in layouts if layout.weight_first in first]
