"""Orbit parameters bounded by sigmoids.

Each orbit has `dim` parameters θ, of which its type may ignore the last few. The sigmoid σ(2θ)
lies in the unit box, and the type's multilinear map takes that box into the cell. So no value of
θ puts a point outside, while an orbit is free to cross mirrors.
"""

import itertools
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.rules.cells import Cell
from torchquad_sym.solver.orbit_types import OrbitTypes, get_types

THETA_LIMIT = 6.0  # box coordinates stay 6e-6 from 0 and 1, where the slope is still of use
OVERSHOOT = 0.02  # with points allowed on the boundary, the sigmoid's range is wider by this


def _coefficients(types: OrbitTypes) -> np.ndarray:
    """Each type's point as a multilinear polynomial in its box: (2, ..., 2, dim, types)."""
    dim, kinds = types.cell.dim, [offer.type for offer in types.offers]
    corners = list(itertools.product((0.0, 1.0), repeat=dim))
    table = np.array(
        [[kind.point(*kind.box(*corner[: kind.nparams])) for corner in corners] for kind in kinds],
        dtype=float,
    )
    table = table.transpose(1, 2, 0).reshape((2,) * dim + (dim, -1))
    for axis in range(dim):
        table = np.diff(table, axis=axis, prepend=0)
    return table


class Chart:
    """The map from θ to one point of each orbit. Orbits run along the last axis."""

    def __init__(
        self, types: OrbitTypes, device: torch.device, boundary: bool, dtype: torch.dtype
    ) -> None:
        cell = types.cell
        self.cell, self.types, self.device = cell, types, device
        self.overshoot = OVERSHOOT if boundary else 0.0
        coefficients = _coefficients(types)
        points = np.moveaxis(coefficients, -2, 0)
        # `collapse` is affine, and only the constant coefficient takes its offset.
        offset = np.array(cell.collapse(0 * points))
        fractions = np.array(cell.collapse(points)) - offset
        constant = (slice(None),) * 2 + (0,) * cell.dim
        fractions[constant] += offset[constant]
        fractions = np.moveaxis(fractions, (0, 1), (-3, -2)).copy()
        self._points = torch.from_numpy(coefficients).to(device, dtype)
        self._fractions = torch.from_numpy(fractions).to(device, dtype)
        # Only a point on the boundary can be where a collapsed coordinate is 0/0.
        self._singular = boundary or bool(types.on_boundary.any())

    def box(self, theta: Tensor) -> Tensor:
        box = torch.sigmoid(theta + theta)
        if self.overshoot:
            box = ((1 + 2 * self.overshoot) * box - self.overshoot).clamp(0, 1)
        return box

    def theta(self, box: np.ndarray) -> np.ndarray:
        """The inverse of `box`, as far as the limit on θ allows."""
        centred = (2 * box - 1) / (1 + 2 * self.overshoot)
        return np.arctanh(centred.clip(-np.tanh(THETA_LIMIT), np.tanh(THETA_LIMIT)))

    def _multilinear(self, table: Tensor, theta: Tensor) -> Tensor:
        for u in self.box(theta).unbind():
            constant, slope = table.unbind()
            table = torch.addcmul(constant, slope, u)
        return table

    def points(self, kinds: Tensor, theta: Tensor) -> Tensor:
        """Points (dim, orbits) from types (orbits,) and θ (dim, orbits)."""
        return self._multilinear(self._points.index_select(-1, kinds), theta)

    def select(self, kinds: Tensor) -> Tensor:
        """What `coordinates` and `linearise` need to know about orbits of these types."""
        table = self._fractions.flatten(0, -2)
        with torch.inference_mode(False):  # so that autograd may keep the result
            selected = table.gather(1, kinds.clamp_min(0).expand(table.shape[0], -1))
            return selected.view(*self._fractions.shape[:-1], -1)

    def coordinates(self, selected: Tensor, theta: Tensor) -> Tensor:
        """Collapsed coordinates (dim, orbits) from θ (dim, orbits)."""
        top, scale = self._multilinear(selected, theta).unbind()
        return top / (scale.clamp_min(1e-14) if self._singular else scale)

    def linearise(self, selected: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Collapsed coordinates, and their derivatives by θ as (dim of θ, dim, orbits).

        An orbit depends on its own θ alone, and each coordinate gets a copy of it. So a single
        backward pass of autograd gives every derivative of every orbit in the batch.
        """
        with torch.inference_mode(False):  # which also turns gradients on
            copies = torch.stack([theta.detach()] * theta.shape[0], 1).requires_grad_()
            coordinates = self.coordinates(selected, copies)
            (derivatives,) = torch.autograd.grad(coordinates.sum(), copies)
        return coordinates.detach(), derivatives


@lru_cache(maxsize=128)
def get_chart(
    cell: Cell,
    device: torch.device,
    boundary: bool = False,
    dtype: torch.dtype = torch.float64,
    types: OrbitTypes | None = None,
) -> Chart:
    """A chart that is kept between calls. The types default to the cell's own."""
    with torch.inference_mode(False):
        return Chart(types or get_types(cell), device, boundary, dtype)
