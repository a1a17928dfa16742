"""How well a layout's points and weights fit their cell.

Every cell, in every chart, has a centroid and a volume of its own, so the first moments identify a
sound rule. A faulty rule must be recognised as well. For that, they are joined by the evidence of
the points alone (inside the cell, symmetric) and of the second moments, with the worst weight left
out: one wrong number spoils little of the total.
"""

from functools import cache, cached_property

import numpy as np

from torchquad_sym.formats.reading.charts import Barycentric, Chart, Collapsed
from torchquad_sym.formats.reading.layouts import SOUND, Layout, Orbits
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import clusters, fold
from torchquad_sym.rules.polynomials import blocks

NEAR = 0.03  # what a table of two or three digits, or a slip in a late one, leaves
EXACT = 3e-3  # an error in the low moments that is only rounding
ALL_BUT_ON_MIRROR = 4e-4  # two points of an orbit this close are more likely one, mistyped
ODDITY = 0.06  # the penalty for each way in which a layout is unusual


@cache
def centroid(cell: Cell) -> np.ndarray:
    # A pyramid's centroid is a quarter of the way up, and the mean of its vertices a fifth.
    return np.array([0, 0, -0.5]) if cell.shape == "pyr" else np.mean(cell.vertices, axis=0)


def offset(cell: Cell, points: np.ndarray, weights: np.ndarray) -> float:
    """How far the centroid of a rule on the paper's cell lies from that of the cell."""
    total = weights.sum()
    return np.abs(weights @ points / total - centroid(cell)).max() if total > 1e-300 else np.inf


def excess(chart: Chart, total: float) -> float:
    """By what share a sum of weights misses the volume, or else 1."""
    return min(abs(total / float(chart.volume) - 1), abs(total - 1))


def unmatched(cell: Cell, points: np.ndarray, *more: np.ndarray) -> int:
    """The most points that any mirror leaves without an image, equal also in the `more` columns."""
    counts = []
    for mirror in cell.mirrors:
        images = np.column_stack([*mirror(*points.T), *more])
        labels = clusters(np.vstack([np.column_stack([points, *more]), images]), SOUND)
        counts.append(np.isin(labels[len(points) :], labels[: len(points)], invert=True).sum())
    return max(counts)


def strays(chart: Chart, written: np.ndarray, points: np.ndarray) -> np.ndarray:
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
    """What speaks for a layout. With `any_scale`, the sum of the weights does not count."""

    def __init__(self, layout: Layout, any_scale: bool) -> None:
        self.layout, self.cell, self.any_scale = layout, layout.cell, any_scale
        self.offset = offset(self.cell, layout.points, layout.weights)
        self.excess = self._excess(layout.weights.sum())
        # The offset is on the paper's cell, which is twice as wide as the unit ones.
        self.balanced = self.offset <= 2 * SOUND and self.excess <= SOUND

    def _excess(self, total: float) -> float:
        return 0 if self.any_scale and total > 0 else excess(self.layout.chart, total)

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

    def _mended_orbit(self, orbits: Orbits) -> np.ndarray | None:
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

    @cached_property
    def on_mirrors(self) -> int:
        """How many orbits lie on a mirror, the centre aside. Points do not do so by chance."""
        if (orbits := self.layout.orbits) is None:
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
        if layout.oddities and repeats(layout.points) > (layout.columns.spare is None):
            return False
        if layout.columns.spare is not None:
            return self.convincing and rows > 1
        if self.sound:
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
        few = not self.unmatched or (
            self.paired and (rows > 4 or self.unmatched == 1 or self.excess <= SOUND)
        )
        allowed = max(rows // 3, 2) if few else 0
        return unmatched(self.cell, layout.points, layout.weights / scale / 20) <= allowed

    def _plausible_orbits(self, orbits: Orbits) -> bool:
        """Expanding makes any rows symmetric, so they must also make a rule of degree 2."""
        layout = self.layout
        if (layout.chart.defects(layout.written) > 2 * SOUND).sum() > min(1, len(orbits.sizes) - 1):
            return False
        counted = layout.columns.sizes is not None and orbits.sizes.max() > 1
        if orbits.shared and not counted and self.on_mirrors < min(2, len(orbits.sizes)):
            # The rows of a rule without symmetry would pass too, as one orbit each.
            weights = layout.table.floats[:, layout.columns.weight]
            if offset(self.cell, layout.row_points, weights) < max(10 * self.error, 10 * SOUND):
                return False
        if max(self.excess, self.error) <= min(SOUND, max(10 * layout.table.tolerance, 1e-5)):
            return True
        if not (self.on_mirrors or counted or self.sound) or self.strays > 1:
            return False
        if counted or isinstance(layout.chart, Barycentric):
            return self.mended is not None or self.excess <= NEAR
        return max(self.excess, self.error) <= NEAR / 3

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
