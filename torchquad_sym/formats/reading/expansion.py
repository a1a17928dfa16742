"""Tables with a row for each orbit: the points that they stand for, and the evidence that they do.

Any rule stays a rule when its points are replaced by their orbits, even a rule with a point in the
wrong corner, or one for the weight 1 + x. So a good result is no evidence by itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from math import comb

import numpy as np

from torchquad_sym.formats.reading.layouts import SOUND, Expansion, Layout
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.exactness import LARGEST_ROUNDING, float_errors
from torchquad_sym.rules.orbits import clusters

MAX_ORBITS = 2_000  # in a table with a row for each
NEXT_TO_MIRROR = 0.1  # how far a typo may take a point from its mirror image
MEASURED = {1: 40, 2: 30, 3: 12}  # the highest degree that is worth measuring here, by dimension


@cache
def _groups(cell: Cell) -> dict[str, np.ndarray]:
    """The symmetries that a row can stand for, as indices of `cell.group`."""
    linear = cell.group[..., :-1]
    groups = {
        "orbits": np.arange(len(linear)),
        "rotations": np.flatnonzero(np.linalg.det(linear) > 0),
        "opposites": np.flatnonzero(np.abs(np.trace(linear, axis1=1, axis2=2)) == cell.dim),
    }
    return {name: x for name, x in groups.items() if name == "orbits" or 1 < len(x) < len(linear)}


def _gaps(images: np.ndarray) -> np.ndarray:
    """The distances between the images of each point: (n, order, order)."""
    return np.abs(images[:, :, None] - images[:, None]).max(-1)


def _distinct(gaps: np.ndarray, tolerance: float) -> np.ndarray:
    """Which symmetries give an image that no earlier one gave: (..., order) booleans."""
    return (gaps <= tolerance).argmax(-1) == np.arange(gaps.shape[-1])


def _tells(column: np.ndarray, sizes: np.ndarray, cell: Cell) -> bool:
    """Whether a column has the orbits' sizes, a flag for more than one point, or their types."""
    kinds = len(set(zip(column, sizes)))
    types = 1 < kinds == len(set(column)) == len(set(sizes)) and column.max() <= len(cell.sizes)
    flags = len(column) > 1 and (column == (sizes > 1)).all()
    return bool((column == sizes).all() or flags or types)


def orbit_layouts(layout: Layout, wanted: str | None) -> Iterator[Layout]:
    """The layouts in which each row of `layout` stands for its images under some group."""
    cell, points, tolerance = layout.cell, layout.row_points, layout.table.tolerance
    outside = (cell.margins(points) < -SOUND).mean() > 0.5
    # Three numbers in a list that sum to 1/2 or 1 are more likely the weights of a rule.
    total = layout.table.floats.sum()
    listed = layout.table.rearranged or layout.table.block.weight_lines
    lone_array = listed and len(points) == 1 and round(total, 5) in (0.5, 1)
    if layout.columns.spare is not None or len(points) > MAX_ORBITS or outside or lone_array:
        return
    images = cell.images(points)
    labels = clusters(images.reshape(-1, cell.dim), tolerance).reshape(len(points), -1)
    for name, group in _groups(cell).items():
        if wanted not in (None, "coordinates", name):
            continue
        if len(set(labels[:, group].min(1))) < len(points):  # some row is an image of another
            continue
        if name not in ("orbits", wanted):
            gaps = np.abs(images[:, :, None] - images[:, None, group]).max(-1)
            if gaps.min(-1).max() <= max(tolerance, SOUND):
                continue  # the whole group makes no more points, but for a typo
        gaps = _gaps(images[:, group])
        distinct = _distinct(gaps, tolerance)
        # One mistyped coordinate must not make an orbit larger than it was meant to be.
        for row in np.flatnonzero(layout.chart.defects(layout.written) > tolerance)[:2]:
            written = layout.written[:, row, None]
            mended = layout.chart.to_paper(written - (written.sum() - 1) * np.eye(len(written)))
            options = _distinct(_gaps(cell.images(np.transpose(mended))[:, group]), tolerance)
            distinct[row] = options[options.sum(1).argmin()]
        nearest = np.where(gaps[:, 0] > tolerance, gaps[:, 0], np.inf).min(1)
        choices = [distinct]
        if nearest.min() < NEXT_TO_MIRROR and name == "orbits":
            choices.append(distinct.copy())
            choices[1][nearest.argmin()] = _distinct(gaps[nearest.argmin()], 2.5 * nearest.min())
        for snapped, chosen in enumerate(choices):
            column, (rows, members) = layout.columns.sizes, np.nonzero(chosen)
            told = column is None or _tells(layout.table.floats[:, column], chosen.sum(1), cell)
            for shared in (False, True) if told and len(rows) > len(points) else ():
                orbits = Expansion(name, rows, group[members], shared, bool(snapped), nearest.min())
                yield replace(layout, orbits=orbits)


def _degree(layout: Layout, points: np.ndarray, weights: np.ndarray) -> int:
    """The degree that points reach on the layout's cell, whatever the scale of their weights."""
    cell = layout.cell
    table = np.column_stack([points, weights * float(cell.volume) / weights.sum()])
    allowed = np.clip(30 * layout.table.tolerance, 1e-9, LARGEST_ROUNDING)
    errors = float_errors(cell, MEASURED[cell.dim], table)
    return int((np.maximum.accumulate(errors) <= allowed).sum()) - 1


def exceeds_its_rows(layout: Layout) -> bool:
    """Whether the orbits reach a degree that their rows, as points, could reach for no weight.

    A rule of degree 2k has a point for each polynomial up to degree k, at the least. A subgroup
    must also lose no degree against the whole group, or else the rows were not made for it.
    """
    assert layout.orbits is not None
    cell, degree = layout.cell, _degree(layout, layout.points, layout.weights)
    if len(layout.row_points) >= comb(max(degree, 0) // 2 + cell.dim, cell.dim):
        return False
    images = cell.images(layout.points).reshape(-1, cell.dim)
    whole = layout.orbits.group == "orbits"
    return whole or degree >= _degree(layout, images, layout.weights.repeat(len(cell.group)))
