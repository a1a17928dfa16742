"""Other codes' reference cells, as exact affine images of the paper's.

Every map has coefficients that are powers of two, so a decimal number has an exact image, at the
cost of up to three more digits.
"""

from collections.abc import Iterable, Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.names import ALIASES, CONVENTIONS
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import MAX_DIGITS
from torchquad_sym.rules.rule import Rule, from_rows, round_row

Row = tuple[Decimal, ...]
EXTRA_DIGITS = 3  # that dividing by eight can add

# The axes that run over [0, 1] and not over [-1, 1].
_UNIT_AXES = {
    "paper": {"tri": "", "quad": "", "tet": "", "pri": "", "pyr": "", "hex": ""},
    "basix": {"tri": "xy", "quad": "xy", "tet": "xyz", "pri": "xyz", "pyr": "xyz", "hex": "xyz"},
    "dealii": {"tri": "xy", "quad": "xy", "tet": "xyz", "pri": "xyz", "pyr": "z", "hex": "xyz"},
    "gmsh": {"tri": "xy", "quad": "", "tet": "xyz", "pri": "xy", "pyr": "z", "hex": ""},
}
_SPELLINGS = ALIASES | {"deal.ii": "dealii", "skfem": "basix"}
_EXACT = Context(prec=2 * MAX_DIGITS)


def get_convention(name: object) -> str:
    """The main name of a convention."""
    found = _SPELLINGS.get(name.strip().lower()) if isinstance(name, str) else None
    if found is None:
        raise InputError(f"Unknown convention {name!r}. Choose from {', '.join(CONVENTIONS)}.")
    return found


class Frame(NamedTuple):
    """A cell in one convention. Its maps take and give columns of floats or Decimals."""

    cell: Cell
    unit_axes: tuple[bool, ...]

    @property
    def shrinkage(self) -> int:
        """The volume of the paper's cell over the volume of this one."""
        return prod(1 + unit for unit in self.unit_axes)

    @property
    def volume(self) -> Fraction:
        return self.cell.volume / self.shrinkage

    @property
    def _sheared(self) -> bool:
        """A pyramid on the unit square has its apex over the origin."""
        return self.cell.shape == "pyr" and self.unit_axes[0]

    def from_paper(self, point: Iterable[Any]) -> list[Any]:
        x = [(t + 1) / 2 if unit else t for t, unit in zip(point, self.unit_axes)]
        return [x[0] - x[2] / 2, x[1] - x[2] / 2, x[2]] if self._sheared else x

    def to_paper(self, point: Iterable[Any]) -> list[Any]:
        given = list(point)
        x = [2 * t - 1 if unit else t for t, unit in zip(given, self.unit_axes)]
        return [x[0] + given[2], x[1] + given[2], x[2]] if self._sheared else x


@cache
def get_frame(cell: Cell, convention: str) -> Frame:
    axes = _UNIT_AXES[convention][cell.shape]
    return Frame(cell, tuple(axis in axes for axis in "xyz"[: cell.dim]))


def distinct_conventions(cell: Cell) -> list[str]:
    """One convention for each different image of `cell`, the paper's first."""
    names: dict[Frame, str] = {}
    for convention in _UNIT_AXES:
        names.setdefault(get_frame(cell, convention), convention)
    return list(names.values())


def describe(cell: Cell, convention: str) -> str:
    """The vertices and the volume of a cell, which leave no doubt about the convention."""
    frame = get_frame(cell, convention)
    vertices = np.transpose(frame.from_paper(np.transpose(cell.vertices))).astype(int)
    corners = " ".join(f"({','.join(map(str, vertex))})" for vertex in vertices)
    return f"vertices {corners}; volume {frame.volume}"


def rows_to_paper(frame: Frame, rows: Iterable[Sequence[Decimal]], digits: int) -> list[Row]:
    """Exact images of rows of `x y [z] weight`, less any zeros that come up beyond `digits`."""
    if frame.shrinkage == 1:
        return [tuple(row) for row in rows]
    images = []
    with localcontext(_EXACT):
        for row in rows:
            image = (*frame.to_paper(row[:-1]), row[-1] * frame.shrinkage)
            images.append(
                tuple(s if s == x else x for s, x in zip(round_row(image, digits), image))
            )
    return images


def rule_on_paper(frame: Frame, written: Rule) -> Rule:
    """The rule meant by `written`, whose numbers are really those of `frame`."""
    if frame.shrinkage == 1:
        return written
    rows = rows_to_paper(frame, written.rows, written.digits)
    details = {"degree": written.degree, "digits": written.digits, "provenance": written.provenance}
    return from_rows(frame.cell, rows, **details)


class Sheet(NamedTuple):
    """A rule as it is to be written: `rows` lie on the cell of `convention`."""

    rule: Rule
    convention: str
    rows: Sequence[Row]
    digits: int

    @property
    def cell(self) -> Cell:
        return get_cell(self.rule.shape)


def make_sheet(rule: Rule, convention: str = "paper", digits: int | None = None) -> Sheet:
    """Convert exactly, and then round once if `digits` is given."""
    frame = get_frame(get_cell(rule.shape), convention)
    rows: Sequence[Row] = rule.rows
    with localcontext(_EXACT):
        if frame.shrinkage > 1:
            rows = [(*frame.from_paper(row[:-1]), row[-1] / frame.shrinkage) for row in rows]
    if digits is not None:
        rows = [round_row(row, digits) for row in rows]
    return Sheet(rule, convention, rows, digits or rule.digits)


def spell(number: Decimal) -> str:
    """Every digit of a number and no other, with an exponent only if it is tiny."""
    if not number:
        return "0"
    return f"{number:f}" if number.adjusted() >= -6 else f"{number:e}"
