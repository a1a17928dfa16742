"""Pieces of cells, as boxes in collapsed coordinates.

Every cell is the image of a unit box (`Cell.uncollapse`), so halving boxes along any of their axes
subdivides all seven. A piece grows thin only along an axis on which the integrand is rough, as it
must to follow a singular edge.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.rules.cells import ALL_CELLS

BOXES = {1: "line", 2: "quad", 3: "hex"}  # by dimension
GRADED = 1 / 16  # a piece this narrow crowds its points towards the cell's boundary, if it is there


def _corners(dim: int, device: torch.device) -> Tensor:
    """Those of the unit box, as booleans (2^dim, dim)."""
    return torch.tensor(ALL_CELLS[BOXES[dim]].vertices, device=device) > 0


class Pieces(NamedTuple):
    """Boxes within unit boxes. Distances from both ends keep every digit next to either."""

    cells: Tensor  # (pieces,): the cell that each belongs to
    gaps: Tensor  # (pieces, dim, 2): on each axis, from 0 to the box and from the box to 1
    widths: Tensor  # (pieces, dim)

    @classmethod
    def grid(cls, count: int, dim: int, parts: int, device: torch.device) -> "Pieces":
        """Each of `count` cells, in so many equal parts along every axis."""
        below = torch.tensor(list(np.ndindex((parts,) * dim)), dtype=torch.float64, device=device)
        gaps = torch.stack([below, parts - 1 - below], 2).repeat(count, 1, 1) / parts
        cells = torch.arange(count, device=device).repeat_interleave(len(below))
        return cls(cells, gaps, torch.full_like(gaps[..., 0], 1 / parts))

    @property
    def uncut(self) -> Tensor:
        return (self.widths == 1).all(1)

    def take(self, chosen: Tensor | slice) -> "Pieces":
        return Pieces(*(field[chosen] for field in self))

    def halve(self, axes: Tensor) -> tuple["Pieces", Tensor]:
        """Cut along the `axes` (pieces, dim) that are true. Returns children and their parents."""
        corners = _corners(axes.shape[1], axes.device)
        parents, corner = (corners <= axes[:, None]).all(2).nonzero().unbind(1)
        cells, gaps, widths = self.take(parents)
        upper, removed = corners[corner], axes[parents] * widths / 2
        gaps = gaps + removed[..., None] * torch.stack([upper, ~upper], 2)
        return Pieces(cells, gaps, widths - removed), parents

    def place(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Points (npts, dim) of the paper's box, on each piece.

        Returns their distances from 0 and from 1, (pieces, dim, 2, npts), and the measure of the
        map, (pieces, npts). Grading substitutes t² for the distance t from the boundary, which
        makes its half-integer powers smooth and weakens other singularities.
        """
        within = torch.stack([1 + points.T, 1 - points.T], 1) / 2
        measures = (self.widths / 2).prod(1, keepdim=True).expand(-1, len(points))
        if (graded := self.graded).any():
            away = (graded.flip(2).double() - graded.double())[..., None]  # from each end
            within = within * (1 + away * within.flip(1))
            measures = measures * (1 - away[:, :, 0] * points.T).prod(1)
        return self.gaps[..., None] + self.widths[..., None, None] * within, measures

    @property
    def graded(self) -> Tensor:
        """The ends that a piece crowds its points towards, (pieces, dim, 2)."""
        return (self.gaps == 0) & (self.widths <= GRADED)[..., None]

    def graded_corners(self) -> Tensor:
        """The corners that lie at such an end, (pieces, 2^dim)."""
        upper = _corners(self.widths.shape[1], self.widths.device)
        low, high = self.graded[:, None].unbind(3)
        return torch.where(upper, high, low).any(2)
