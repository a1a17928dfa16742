"""The rows of a rule as its owner knows them: their names, their order, and what changed."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.conventions import UNIT_AXES, Frame, get_frame
from torchquad_sym.rules.digits import precision, slack
from torchquad_sym.rules.rule import Rule, details_of, from_rows, nearest_orbits

LONGEST_QUOTE = 200
MOST_RANGES = 4  # of rows that a sentence lists


def printable(text: str) -> str:
    """Text from a file with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def name_point(rule: Rule, row: int) -> str:
    """Such as "point 3", with the file's own line and numbers if the rule was read from one."""
    if rule.source is None or len(rule.source.rows) != rule.npts:
        return f"point {row + 1}"
    quote = " ".join(printable(rule.source.rows[row]).split())
    return f"point {row + 1} ({quote[:LONGEST_QUOTE]}{'...' * (len(quote) > LONGEST_QUOTE)})"


def name_rows(rows: Sequence[int]) -> str:
    """Such as "rows 1 to 3 and 7", for ascending indices from 0."""
    runs = np.split(np.array(rows) + 1, np.flatnonzero(np.diff(rows) > 1) + 1)
    runs = [part for run in runs for part in np.split(run, 2 if len(run) == 2 else 1)]
    names = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    if len(names) > MOST_RANGES:
        names[MOST_RANGES - 1 :] = [f"{sum(map(len, runs[MOST_RANGES - 1 :]))} others"]
    listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    return f"row{'s' * (len(rows) > 1)} {listed}"


def own_convention(rule: Rule) -> str:
    """The convention whose lengths are those of a rule's file, or else the paper's."""
    convention = rule.source.convention if rule.source else "paper"
    if convention == "barycentric":
        return "basix"
    return convention if convention in UNIT_AXES else "paper"


def own_frame(rule: Rule) -> Frame:
    return get_frame(get_cell(rule.shape), own_convention(rule))


def units_of(rule: Rule) -> str:
    """Words that say on which cell `differences` are, unless the file is plainly on the paper's."""
    if rule.source is None or (rule.source.convention == "paper" and not rule.source.notes):
        return ""
    return f" (on a cell of volume {own_frame(rule).volume})"


def differences(rule: Rule, other: np.ndarray) -> np.ndarray:
    """How far each row is from Decimal rows `other` on `own_frame`: (npts, 2), point and weight."""
    frame, table = own_frame(rule), np.array(rule.rows, dtype=object)
    with precision(rule.digits):
        before, after = (np.array(frame.from_paper(t[:, :-1].T)) for t in (table, other))
        weights = np.abs(table[:, -1] - other[:, -1]) / frame.shrinkage
        return np.column_stack([np.abs(before - after).max(0), weights])


class Change(NamedTuple):
    """The largest change of a coordinate and of a weight, on the cell of the old rule's file.

    The rows, counted from 0, are those that changed by that much. There are none where the change
    is mere rounding. `str` gives a sentence without a full stop.
    """

    point: Decimal
    point_rows: tuple[int, ...]
    weight: Decimal
    weight_rows: tuple[int, ...]
    units: str = ""

    def __str__(self) -> str:
        parts = [
            f"the {noun}{'s' * (len(rows) > 1)} of {name_rows(rows)} {verb} by {float_text(size)}"
            if rows
            else f"no {noun} {verb} by more than rounding"
            for noun, verb, size, rows in (
                ("point", "moved", self.point, self.point_rows),
                ("weight", "changed", self.weight, self.weight_rows),
            )
        ]
        return ", and ".join(parts if self.point_rows else parts[::-1]) + self.units


def float_text(size: Decimal) -> str:
    """Two digits of a Decimal, spelt as a float would be even where a float would underflow."""
    mantissa, exponent = f"{size:.1e}".split("e")
    return f"{mantissa}e{int(exponent):+03d}"


def largest_change(old: Rule, new: Rule) -> Change | None:
    """What became of each row of `old` in `new`, or None if that is no more than rounding."""
    if (old.shape, old.npts) != (new.shape, new.npts):
        raise InputError("Only rules on one cell with as many points can be compared row by row.")
    changes, frame = differences(old, np.array(new.rows, dtype=object)), own_frame(old)
    fields: list = []
    with precision(old.digits):
        if old.exact_embedded_weights and new.exact_embedded_weights:
            second = np.array(old.exact_embedded_weights) - np.array(new.exact_embedded_weights)
            changes[:, 1] = np.maximum(changes[:, 1], np.abs(second) / frame.shrinkage)
        rounding = max(slack(old), slack(new)) / (2 if frame.shrinkage > 1 else 1)
        for column in changes.T:
            largest = column.max()
            rows = np.flatnonzero((column > rounding) & (column >= largest * Decimal("0.99")))
            fields += [largest, tuple(rows.tolist())]
    change = Change(*fields)._replace(units=units_of(old))
    return change if change.point_rows or change.weight_rows else None


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first[:, None] - second, axis=-1)


def _pair_nearest(distances: np.ndarray) -> np.ndarray:
    """For each row of a square matrix of distances its own column, the nearest pairs first."""
    partners, taken = np.full(len(distances), -1), np.zeros(len(distances), dtype=bool)
    for i, j in zip(*np.unravel_index(np.argsort(distances, axis=None), distances.shape)):
        if partners[i] < 0 and not taken[j]:
            partners[i], taken[j] = j, True
    return partners


def in_order_of(moved: Rule, original: Rule) -> Rule:
    """`moved` with its rows in the order of the rule whose orbits were moved to make it.

    Each orbit is paired with the nearest of its type, and each point with its nearest image.
    """
    old, new = nearest_orbits(original, moved.symmetry), nearest_orbits(moved)
    if not old or not new or old.cell is not new.cell:
        raise InputError("The points of the two rules do not fall into orbits of one group.")
    kinds = np.array([orbit.kind for orbit in old.orbits])
    if kinds.tolist() != [orbit.kind for orbit in new.orbits]:
        raise InputError("The two rules do not have the same types of orbits.")
    before, after, order = original.points, moved.points, np.zeros(moved.npts, dtype=int)
    old_rows, new_rows = (
        [np.flatnonzero(owners == k) for k in range(len(kinds))]
        for owners in (old.owners, new.owners)
    )
    firsts = before[[rows[0] for rows in old_rows]]
    gaps = np.transpose([_distances(firsts, after[rows]).min(1) for rows in new_rows])
    for rows, partner in zip(
        old_rows, _pair_nearest(np.where(kinds[:, None] == kinds, gaps, np.inf))
    ):
        images = new_rows[partner]
        order[rows] = images[_pair_nearest(_distances(before[rows], after[images]))]
    details = details_of(moved) | {"pinned": np.argsort(order)[list(moved.pinned)], "source": None}
    if moved.exact_facet_weights is not None:
        details["facet_weights"] = [moved.exact_facet_weights[row] for row in order]
    return from_rows(old.cell, [moved.rows[row] for row in order], **details)
