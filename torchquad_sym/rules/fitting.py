"""Which symmetry a table of points and weights has, and its orbits under that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.groups import conjugates, groups_of
from torchquad_sym.rules.orbits import Orbit, clusters, expand, recover

TOLERANCES = (1e-9, 1e-6, 1e-4, 3e-3, 3e-2)  # on coordinates, for tables with wrong digits
WAVE = (37.0, 23.0, 51.0)  # of a cosine whose sum over a table shows which symmetries it lacks


class Fit(NamedTuple):
    """Orbits close to a table. They are in canonical order, and of the types of `cell`."""

    cell: Cell
    orbits: tuple[Orbit, ...]
    places: np.ndarray  # of each row in the orbits' expansion
    misses: np.ndarray  # (npts,) Decimals: how far each row is from its place

    @property
    def owners(self) -> np.ndarray:
        """The orbit of each row."""
        sizes = self.cell.sizes[[orbit.kind for orbit in self.orbits]]
        return np.repeat(np.arange(len(sizes)), sizes)[self.places]

    def table(self) -> np.ndarray:
        """The rows as the orbits have them, at the precision of the current decimal context."""
        return expand(self.cell, self.orbits)[self.places]


def fit_orbits(shape: str, symmetry: str, table: np.ndarray, finest: float) -> Fit | None:
    """The nearest orbits to a table of Decimals, under any of the groups that have this name."""
    for tolerance in [finest, *(t for t in TOLERANCES if t > finest)]:
        fits = [
            Fit(cell, *found, np.abs(expand(cell, found.orbits)[found.places] - table).max(1))
            for cell in conjugates(shape, symmetry)
            if (found := recover(cell, table, tolerance))
        ]
        if fits:
            return min(fits, key=lambda fit: fit.misses.max())
    return None


def possible_groups(shape: str, table: np.ndarray, tolerance: float) -> Iterator[str]:
    """The groups that a quick test leaves to float rows within `tolerance`, the largest first."""
    cell, weights = get_cell(shape), table[:, -1]
    with np.errstate(all="ignore"):  # a point far outside may overflow
        waves = np.cos(cell.images(table[:, :-1]) @ WAVE[: cell.dim] + 1)
        kept = set(range(len(cell.group)))
        # The weights may integrate the wave so well that every image gives the same sum.
        for factors in (weights, np.ones(len(table))):
            sums = factors @ waves
            allowed = 4 * max(tolerance, 1e-14) * (sum(WAVE) * np.abs(factors).sum() + len(table))
            kept &= set(np.flatnonzero(np.abs(sums - sums[0]) <= allowed).tolist())
    for group in groups_of(shape):
        if any(members <= kept for members in group.conjugates):
            yield group.name


def is_kept(cell: Cell, table: np.ndarray) -> bool:
    """Whether the cell's group permutes float rows of `x y [z] weight`, to rounding error."""
    images = cell.images(table[:, :-1]).transpose(1, 0, 2)
    shares = table[:, -1] / (np.abs(table[:, -1]).sum() or 1)
    rows = np.column_stack([np.concatenate(images), np.tile(shares, len(images))])
    labels = np.sort(clusters(rows, 1e-13).reshape(len(images), -1))
    return bool((labels == labels[0]).all())
