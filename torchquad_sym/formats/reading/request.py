"""What the user says about a file, and what a reader gets out of its text."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.reading.charts import Affine
from torchquad_sym.formats.reading.quantities import DEFAULT_DIGITS
from torchquad_sym.rules.cells import Cell

ROWS = ("points", "coordinates", "orbits", "rotations", "opposites")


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

    def integer(self, key: str) -> int | None:
        """A whole number from the header, if it has that key."""
        value = self.declared.get(key)
        if value is not None and not re.fullmatch("[0-9]{1,9}", value):
            raise InputError(f"The header's {key} must be a whole number, not {value!r:.40}.")
        return None if value is None else int(value)
