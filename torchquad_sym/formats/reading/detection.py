"""Work out which cell a bare table lies on, in which convention, and which column is which.

Every cell, in every convention, has a centroid of its own, so the first moments identify a sound
rule. A faulty rule must load as well. For that, the evidence of the centroid is added to that of
the points alone (inside the cell, symmetric) and of the weights alone (their sum): one wrong
number spoils little of the total.
"""

from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import (
    Frame,
    Row,
    distinct_conventions,
    get_frame,
    rows_to_paper,
)
from torchquad_sym.rules.cells import CELLS, Cell
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW
from torchquad_sym.rules.orbits import clusters
from torchquad_sym.rules.rule import precision, round_row

SOUND = 1e-3  # the error in the centroid and the volume that four digits can leave
NEAR = 0.05  # weights within this share of 1 are taken to be meant to sum to 1
WORST_FIT = 2.0  # an unsymmetric rule scores up to 1 on its own cell
CLEAR_LEAD = 0.1
HINT = "name the cell (-s) or its convention (--from-convention)"


class Layout(NamedTuple):
    """One way to read the columns of a table."""

    cell: Cell
    convention: str
    barycentric: bool = False
    weight_first: bool = False

    @property
    def frame(self) -> Frame:
        """The cell that the weights are meant for."""
        return get_frame(self.cell, self.convention)

    @property
    def point_frame(self) -> Frame:
        """Barycentric coordinates, less the first, are those of the unit simplex."""
        return get_frame(self.cell, "basix") if self.barycentric else self.frame

    def split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the weights of a table, as they are written."""
        return (table[:, 1:], table[:, 0]) if self.weight_first else (table[:, :-1], table[:, -1])


@cache
def layouts(width: int, cell: Cell | None, convention: str | None) -> tuple[Layout, ...]:
    """Every reading of `width` columns that fits what the user said, the most usual first."""
    found = []
    for each in [cell] if cell else CELLS.values():
        names = [convention] if convention else distinct_conventions(each)
        if width == each.dim + 1:
            found += [Layout(each, name) for name in names]
        elif width == each.dim + 2 and each.shape in ("tri", "tet"):
            found += [Layout(each, name, barycentric=True) for name in names]
    found.sort(key=lambda layout: layout.barycentric)
    return (*found, *(layout._replace(weight_first=True) for layout in found))


@cache
def _centroid(layout: Layout) -> np.ndarray:
    cell = layout.cell
    if layout.barycentric:
        return np.full(cell.dim + 1, 1 / (cell.dim + 1))
    # A pyramid's centroid is a quarter of the way up, and the mean of its vertices a fifth.
    centre = (0.0, 0.0, -0.5) if cell.shape == "pyr" else np.mean(cell.vertices, axis=0)
    return np.array(layout.frame.from_paper(centre))


def _misses(layout: Layout, table: np.ndarray) -> tuple[float, float]:
    """How far off the centroid is, and by what share the weights miss the volume or else 1."""
    points, weights = layout.split(table)
    total = weights.sum()
    if abs(total) < 1e-9:
        return 1.0, 1.0
    offset = np.abs(weights @ points / total - _centroid(layout)).max()
    return offset, min(abs(total / float(layout.frame.volume) - 1), abs(total - 1))


def is_whole(table: np.ndarray, choices: Sequence[Layout], tolerance: float = SOUND) -> bool:
    """Whether float rows make up a rule on some cell, and not just a part of one."""
    return any(max(_misses(layout, table)) <= tolerance for layout in choices)


def condense(table: np.ndarray, weight_first: bool) -> np.ndarray:
    """One row with the weight and the centroid of all the rows."""
    column = 0 if weight_first else -1
    total = table[:, column].sum()
    row = table[:, column] @ table / (total or 1)
    row[column] = total
    return row[None]


def _penalty(layout: Layout, table: np.ndarray) -> float:
    """Zero for a sound, symmetric, interior rule; each kind of evidence against adds about 1."""
    cell, written = layout.cell, layout.split(table)[0]
    points = np.transpose(layout.point_frame.to_paper(written[:, -cell.dim :].T))
    stray = cell.margins(points) < -SOUND
    if layout.barycentric:
        stray |= np.abs(written.sum(1) - 1) > SOUND
    unmatched = 0.0
    for mirror in cell.mirrors:
        labels = clusters(np.vstack([points, np.transpose(mirror(*points.T))]), SOUND)
        matched = np.isin(labels[len(points) :], labels[: len(points)])
        unmatched = max(unmatched, 1 - matched.mean())
    offset, excess = _misses(layout, table)
    offset *= 2 if any(layout.point_frame.unit_axes) else 1  # on the scale of the paper's cell
    return 2 * stray.mean() + unmatched + min(3 * offset, 1) + min(3 * excess, 0.4)


def identify(table: np.ndarray, cell: Cell | None, convention: str | None) -> Layout:
    """The layout of a float table. If `cell` is given there always is one: `verify` judges it."""
    width = table.shape[1]
    choices = layouts(width, cell, convention)
    if not choices:
        wanted = f"{cell.dim + 1} on a {cell.name}" if cell else "3 or 4"
        raise InputError(f"The rows have {width} columns, but `x y [z] weight` makes {wanted}.")
    sound = [layout for layout in choices if max(_misses(layout, table)) <= SOUND]
    usual = [layout for layout in choices if not layout.weight_first]
    if sound:  # more than one only by the order of columns, or the scale of barycentric weights
        last = [layout for layout in sound if not layout.weight_first]
        return min(last or sound, key=lambda x: _penalty(x, table) if len(sound) > 1 else 0)
    if not cell and table[:, -1].sum() <= SOUND:
        raise InputError(
            f"The last column sums to {table[:, -1].sum():.3g}, which is no volume. If it does "
            "hold the weights, name the cell (-s)."
        )
    scores = {layout: _penalty(layout, table) for layout in usual}
    best = min(usual, key=scores.__getitem__)
    rivals = [x for x in usual if (x.cell, x.point_frame) != (best.cell, best.point_frame)]
    lead = min((scores[x] for x in rivals), default=np.inf) - scores[best]
    if scores[best] <= WORST_FIT and lead >= CLEAR_LEAD:
        return best
    if cell:
        return usual[0]
    raise InputError(f"These points and weights fit no one reference cell clearly: {HINT}.")


def to_paper(
    layout: Layout, rows: Sequence[Row], digits: int, may_rescale: bool
) -> tuple[list[Row], dict[str, str]]:
    """Rows on the paper's cell, and notes on what it took to get them there."""
    notes = {}
    if layout.weight_first:
        rows = [(*row[1:], row[0]) for row in rows]
        notes["columns"] = "weight first"
    if layout.barycentric or layout.convention != "paper":
        notes["convention"] = "barycentric" if layout.barycentric else layout.convention
    volume = layout.frame.volume
    with precision(digits):
        total = float(sum(row[-1] for row in rows))
        if layout.barycentric:
            rows = [(*_cartesian(row[:-1], digits), row[-1]) for row in rows]
        points = rows_to_paper(layout.point_frame, rows, digits)
        if may_rescale and volume != 1 and abs(total - 1) < NEAR:
            notes["weights"] = "scaled from a sum of 1"
            top, bottom = layout.cell.volume.as_integer_ratio()
            kept = 2 + (DOUBLE_DIGITS if digits < EXACT_BELOW else digits)
            weights = [round_row([row[-1] * top / bottom], kept)[0] for row in rows]
        elif layout.barycentric:
            weights = [row[-1] * layout.frame.shrinkage for row in rows]
        else:
            return points, notes
    return [(*row[:-1], weight) for row, weight in zip(points, weights)], notes


def _cartesian(coordinates: Row, digits: int) -> Row:
    """Drop the first coordinate. If they do not sum to 1, keep the fault for `verify` to find."""
    excess = sum(coordinates, Decimal(-1))
    if not excess or excess.adjusted() <= -(16 if digits == DOUBLE_DIGITS else digits):
        return coordinates[1:]
    return (coordinates[1] - excess / 2, *coordinates[2:])
