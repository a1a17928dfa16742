"""Other codes' reference cells, as exact affine images of the paper's.

Every map has coefficients that are powers of two, so a decimal number has an exact image, at the
cost of up to three more digits.
"""

from collections.abc import Iterable, Sequence
from decimal import Context, Decimal, Rounded, localcontext
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.conventions import UNIT_AXES, Frame, get_frame
from torchquad_sym.rules.conventions import get_convention as get_convention
from torchquad_sym.rules.digits import round_row
from torchquad_sym.rules.limits import MAX_DIGITS
from torchquad_sym.rules.rule import Rule, details_of, from_rows

Row = tuple[Decimal, ...]
EXTRA_DIGITS = 3  # that dividing by eight can add

_EXACT = Context(prec=2 * MAX_DIGITS)


def distinct_conventions(cell: Cell) -> list[str]:
    """One convention for each different image of `cell`, the paper's first."""
    names: dict[Frame, str] = {}
    for convention in UNIT_AXES:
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


def weights_on_paper(column: Sequence[Decimal], shrinkage: int) -> list[Decimal]:
    """The inverse of `Sheet.column`."""
    return [_EXACT.multiply(weight, shrinkage) for weight in column]


def rule_on_paper(frame: Frame, written: Rule) -> Rule:
    """The rule meant by `written`, whose numbers are really those of `frame`."""
    if frame.shrinkage == 1:
        return written
    rows = rows_to_paper(frame, written.rows, written.digits)
    embedded = written.exact_embedded_weights
    details = {"embedded_weights": embedded and weights_on_paper(embedded, frame.shrinkage)}
    return from_rows(frame.cell, rows, **details_of(written) | details)


class Sheet(NamedTuple):
    """A rule as it is to be written: `rows` lie on the cell of `convention`."""

    rule: Rule
    convention: str
    rows: Sequence[Row]
    digits: int

    @property
    def cell(self) -> Cell:
        return get_cell(self.rule.shape)

    @property
    def embedded_weights(self) -> list[Decimal]:
        """Empty if the rule has none."""
        shrinkage = get_frame(self.cell, self.convention).shrinkage
        return self.column(self.rule.exact_embedded_weights or (), shrinkage)

    def column(self, weights: Sequence[Decimal], shrinkage: int) -> list[Decimal]:
        """More weights, on a cell that is `shrinkage` times smaller, rounded if the rows were."""
        context = Context(prec=self.digits) if self.digits < self.rule.digits else _EXACT
        return [context.divide(weight, shrinkage) for weight in weights]


def _rows_from_paper(frame: Frame, rows: Sequence[Row], context: Context) -> list[Row]:
    shrinkage = frame.shrinkage
    with localcontext(context):
        return [(*frame.from_paper(row[:-1]), row[-1] / shrinkage) for row in rows]


def make_sheet(rule: Rule, convention: str = "paper", digits: int | None = None) -> Sheet:
    """Convert exactly, and then round once if `digits` is given."""
    frame = get_frame(get_cell(rule.shape), convention)
    rows: Sequence[Row] = rule.rows
    if frame.shrinkage > 1:
        try:  # a division takes time in proportion to the precision
            rows = _rows_from_paper(frame, rows, Context(prec=rule.digits + 20, traps=[Rounded]))
        except Rounded:
            rows = _rows_from_paper(frame, rows, _EXACT)
    if digits is not None:
        rows = [round_row(row, digits) for row in rows]
    return Sheet(rule, convention, rows, digits or rule.digits)


def spell(number: Decimal) -> str:
    """Every digit of a number and no other, with an exponent only if it is tiny."""
    if not number:
        return "0"
    return f"{number:f}" if number.adjusted() >= -6 else f"{number:e}"
