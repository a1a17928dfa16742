"""How well a layout's points and weights fit their cell.

Every cell, in every chart, has a centroid and a volume of its own, so the first moments identify a
sound rule. A faulty rule must be recognised as well. For that, they are joined by the evidence of
the points alone (inside the cell, symmetric) and of the second moments, with the worst weight left
out: one wrong number spoils little of the total.
"""

from functools import cache, cached_property

import numpy as np

from torchquad_sym.formats.reading.charts import Barycentric, Collapsed, TableChart
from torchquad_sym.formats.reading.expansion import exceeds_its_rows
from torchquad_sym.formats.reading.layouts import SOUND, Expansion, Layout, Request
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import clusters, fold
from torchquad_sym.rules.polynomials import blocks

NEAR = 0.03  # what a table of two or three digits, or a slip in a late one, leaves
EXACT = 3e-3  # an error in the low moments that is only rounding
ALL_BUT_ON_MIRROR = 4e-4  # two points of an orbit this close are more likely one, mistyped
MANY_ON_MIRRORS = 12
ODDITY = 0.06  # the penalty for each way in which a layout is unusual


@cache
def centroid(cell: Cell) -> np.ndarray:
    # A pyramid's centroid is a quarter of the way up, and the mean of its vertices a fifth.
    return np.array([0, 0, -0.5]) if cell.shape == "pyr" else np.mean(cell.vertices, axis=0)


def offset(cell: Cell, points: np.ndarray, weights: np.ndarray) -> float:
    """How far the centroid of a rule on the paper's cell lies from that of the cell."""
    total = weights.sum()
    return np.abs(weights @ points / total - centroid(cell)).max() if total > 1e-300 else np.inf


def excess(chart: TableChart, total: float) -> float:
    """By what share a sum of weights misses the volume, or else 1."""
    return min(abs(total / float(chart.volume) - 1), abs(total - 1))


def unmatched(cell: Cell, points: np.ndarray, *more: np.ndarray) -> int:
    """The most points that any mirror leaves without an image, equal also in the `more` columns."""
    images = [np.column_stack([*mirror(*points.T), *more]) for mirror in cell.mirrors]
    labels = clusters(np.vstack([np.column_stack([points, *more]), *images]), SOUND)
    own, *others = labels.reshape(-1, len(points))
    return int((np.bincount(own, minlength=len(labels))[np.array(others)] == 0).sum(1).max())


def strays(chart: TableChart, written: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lie outside the cell, or have coordinates that contradict one another."""
    return (chart.cell.margins(points) < -SOUND) | (chart.defects(written) > 2 * SOUND)


def repeats(points: np.ndarray) -> int:
    return len(points) - 1 - clusters(points, 1e-10).max()


def is_flat(points: np.ndarray) -> bool:
    """Whether several points all share a coordinate, as when a column is only padding."""
    return len(points) > 1 and not np.ptp(points, axis=0).all()


def low_moments(cell: Cell, points: np.ndarray) -> np.ndarray:
    """Orthogonal polynomials of low degree, less the constant, of mean square 1: (count, npts)."""
    basis = blocks(cell, 3 if cell.dim == 1 else 2, points)
    values = np.vstack([block.tail * block.lead * block.scales[:, None] for block in basis])
    return values[1:] / values[0, 0]


class Evidence:
    """What speaks for a layout. If the weights are to be normalised, their sum does not count."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.cell, self.request = layout, layout.cell, request
        self.offset = offset(self.cell, layout.points, layout.weights)
        self.excess = self._excess(layout.weights.sum())
        # The offset is on the paper's cell, which is twice as wide as the unit ones.
        self.balanced = self.offset <= 2 * SOUND and self.excess <= SOUND

    def _excess(self, total: float) -> float:
        return 0 if self.request.normalise and total > 0 else excess(self.layout.chart, total)

    @cached_property
    def strays(self) -> int:
        return strays(self.layout.chart, self.layout.written, self.layout.row_points).sum()

    @cached_property
    def sound(self) -> bool:
        """Whether the numbers make a rule, but for errors that rounding could explain."""
        if self.layout.orbits:  # its centroid is right whatever the numbers are
            return self.balanced and self.error <= 5 * SOUND
        defects = self.layout.chart.defects(self.layout.written)
        return self.balanced and bool((defects > 2 * SOUND).sum() <= min(1, len(defects) - 1))

    @cached_property
    def _moments(self) -> np.ndarray:
        return low_moments(self.cell, self.layout.points)

    def _error(self, weights: np.ndarray) -> float:
        total = weights.sum()
        return float(np.linalg.norm(self._moments @ weights) / total) if total > 1e-300 else np.inf

    @cached_property
    def error(self) -> float:
        """The error of the low moments, whatever the scale of the weights."""
        return self._error(self.layout.weights)

    @cached_property
    def mended(self) -> np.ndarray | None:
        """The weights, with one row's changed if need be, if that makes the low moments right."""
        weights, orbits = self.layout.weights, self.layout.orbits
        if self.error <= EXACT:
            return weights
        if orbits:
            return self._mended_orbit(orbits)
        residual = self._moments @ weights
        changes = residual @ self._moments / np.maximum((self._moments**2).sum(0), 1e-12)
        row = np.linalg.norm(residual[:, None] - self._moments * changes, axis=0).argmin()
        mended = weights - changes[row] * (np.arange(len(weights)) == row)
        return mended if len(weights) > 2 and self._error(mended) <= EXACT else None

    def _mended_orbit(self, orbits: Expansion) -> np.ndarray | None:
        """Symmetry leaves an equation or two, which any row could meet. So the sum must fit too."""
        weights = self.layout.weights
        if not isinstance(self.layout.chart, Barycentric) and self.layout.columns.sizes is None:
            return None
        columns = np.add.reduceat(self._moments, np.cumsum(orbits.sizes) - orbits.sizes, axis=1)
        for total in (float(self.layout.chart.volume), 1):
            changes = (weights.sum() - total) / orbits.sizes
            misses = np.linalg.norm((self._moments @ weights)[:, None] - columns * changes, axis=0)
            if misses.min() <= EXACT / 10 * total and len(misses) > 1:
                return weights - changes[misses.argmin()] * (orbits.rows == misses.argmin())
        return None

    @cached_property
    def one_point_off(self) -> bool:
        """Whether moving one point to put the centroid right would put the low moments right."""
        points, shares = self.layout.points, self.layout.weights / self.layout.weights.sum()
        moved = points - (shares @ points - centroid(self.cell)) / shares[:, None]
        changes = (low_moments(self.cell, moved) - self._moments) * shares
        misses = np.linalg.norm((self._moments @ shares)[:, None] + changes, axis=0)
        return len(points) > 2 and bool((misses <= EXACT).any())

    @cached_property
    def total(self) -> float:
        """What the weights were meant to sum to, as far as can be told."""
        return (self.layout.weights if self.mended is None else self.mended).sum()

    @cached_property
    def unmatched(self) -> int:
        return 0 if self.layout.orbits else unmatched(self.cell, self.layout.points)

    @cached_property
    def paired(self) -> bool:
        """Whether any row is an image of another."""
        points = self.layout.row_points
        return clusters(fold(self.cell, points), SOUND).max() + 1 < len(points)

    @property
    def has_twins(self) -> bool:
        """Whether the rows lie inside, and one has an exact image with an equal weight."""
        layout = self.layout
        if layout.columns.spare is not None or self.strays:
            return False
        rows = np.column_stack([fold(self.cell, layout.points), layout.weights])
        return clusters(rows, layout.table.tolerance).max() + 1 < len(rows)

    @cached_property
    def on_mirrors(self) -> int:
        """How many orbits lie on a mirror, the centre aside. Points do not do so by chance."""
        if (orbits := self.layout.orbits) is None or orbits.group != "orbits":
            return 0
        small = (orbits.sizes > 1) & (orbits.sizes < len(self.cell.group))
        return max(int(small.sum()) - orbits.snapped, 0)

    @cached_property
    def convincing(self) -> bool:
        """Whether the moments are right, or nearly, or would be but for one weight."""
        near = max(self.offset, self.excess, self.error / 3) <= NEAR
        return self.sound or near or self.mended is not None

    @property
    def has_true_weights(self) -> bool:
        """Whether the weights fit too well to be a further coordinate."""
        fit = self.error <= EXACT or (self.convincing and self._excess(self.total) <= NEAR)
        return self.sound or (fit and not repeats(self.layout.points))

    @cached_property
    def plausible(self) -> bool:
        """Whether this is more than a guess: a rule on its cell, but for a fault or two."""
        layout, rows = self.layout, len(self.layout.row_points)
        if layout.orbits:
            return self._plausible_orbits(layout.orbits)
        whole = self.excess <= SOUND and not layout.oddities and self.strays < rows
        if self.strays > rows / 2 and not (whole or self.sound):
            return False
        if layout.oddities and repeats(layout.points) > (layout.columns.spare is None):
            return False
        if layout.columns.spare is not None:
            return self.convincing and rows > 1
        if self.sound or (whole and self.paired):
            return True
        if self.strays > rows / 2:
            return False
        if self.strays <= 1 and rows > 2 and self.convincing:
            return True
        if self.strays <= 1 and rows > 2 and self.excess <= SOUND and self.one_point_off:
            return True
        if rows <= 2 and not (self.strays or layout.oddities) and self.excess <= SOUND:
            return self.offset <= 10 * NEAR and np.ptp(layout.weights) <= SOUND
        # What is left must be symmetric, weights and all, but for a few rows.
        scale = np.median(layout.weights)
        if scale <= 0 or repeats(layout.points) > 1 or (rows <= 2 and layout.oddities):
            return False
        uneven = unmatched(self.cell, layout.points, layout.weights / scale / 20)
        if not uneven or uneven > max(rows // 3, 2):
            return not uneven
        return not self.unmatched or (
            self.paired and (rows > 4 or self.unmatched == 1 or self.excess <= SOUND)
        )

    def _plausible_orbits(self, orbits: Expansion) -> bool:
        """Expanding makes any rows symmetric, so they must also make a rule of degree 2."""
        layout = self.layout
        if (layout.chart.defects(layout.written) > 2 * SOUND).sum() > min(1, len(orbits.sizes) - 1):
            return False
        column = layout.columns.sizes
        counted = column is not None and (layout.table.floats[:, column] == orbits.sizes).all()
        told = counted or self.request.rows == orbits.group
        if orbits.group != "orbits" and self.request.rows != orbits.group:
            return self.sound and exceeds_its_rows(layout)
        if self.excess > NEAR and not (told or isinstance(layout.chart, Barycentric)):
            return False
        exact = max(self.excess, self.error) <= min(SOUND, max(10 * layout.table.tolerance, 1e-5))
        if exact:
            fits = True
        elif not (self.on_mirrors or told or self.sound) or self.strays > 1:
            fits = False
        elif told or isinstance(layout.chart, Barycentric):
            fits = self.mended is not None or self.excess <= NEAR
        else:
            fits = max(self.excess, self.error) <= NEAR / 3
        return fits and (told or self._looks_like_orbits(orbits, exact) or exceeds_its_rows(layout))

    def _looks_like_orbits(self, orbits: Expansion, exact: bool) -> bool:
        """Whether the rows lie on one half of a line, or on mirrors: most of them, if they pass."""
        if self.cell.dim == 1:
            return bool(np.prod(np.sort(self.layout.row_points[:, 0])[[0, -1]]) >= 0)
        rows = (orbits.sizes > 1).sum()
        needed = min(rows / 2, MANY_ON_MIRRORS) if exact and orbits.shared else 0
        return self.on_mirrors + orbits.snapped >= min(max(needed, 2), rows)

    @cached_property
    def penalty(self) -> float:
        """About zero for plain rows of a positive, symmetric, interior rule of degree 2 or more."""
        layout, points = self.layout, self.layout.points
        weights = layout.weights if self.mended is None else self.mended
        penalty = ODDITY * layout.oddities + 0.5 * is_flat(points)
        if orbits := layout.orbits:
            penalty += ODDITY / 2 if orbits.snapped else 0.1 * (orbits.nearest < ALL_BUT_ON_MIRROR)
        penalty += 2 * self.strays / len(layout.row_points) + self.unmatched / len(points)
        penalty += (repeats(points) + (weights < 0).sum() / 2) / len(points)
        penalty += min(3 * offset(self.cell, points, weights), 1)
        penalty += min(3 * self._excess(self.total), 0.4) + 0.1 * min(self.error, 0.1)
        if layout.table.rearranged and len(set(layout.table.floats.shape)) == 1 and not self.sound:
            penalty += 1  # a small square table can be its own transpose, but for a typo
        if self.mended is None and self.error > 5 * NEAR:  # not even nearly of degree 2
            penalty += 1 if isinstance(layout.chart, Collapsed) else 0.5
        if isinstance(layout.chart, Barycentric):  # three numbers do not sum to 1 by chance
            penalty -= ODDITY / 2
        elif layout.orbits and self.cell.dim == 3:
            sums = np.abs(layout.written.sum(0) - 1) <= layout.table.tolerance
            penalty += sums.sum() >= max(len(sums) - 1, 1)
        if isinstance(layout.chart, Collapsed):  # a cube's rule is one of these too
            heights = layout.chart.on_cube(layout.written)[2].round(3)
            penalty += np.isin(heights, -heights).mean() > 0.5
        return float(np.nan_to_num(penalty, nan=np.inf))
