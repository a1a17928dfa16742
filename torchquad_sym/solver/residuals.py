"""The moment equations Σ wⱼ ψ(xⱼ) = b of a batch, and their Jacobians, in two forms.

A batch's state is (1 + dim, batch, orbits). Row 0 is the logarithm of each orbit's share of the
volume for `LogWeights`, and the share itself for `LstsqWeights`. The other rows are θ. Members
with fewer orbits are padded with type -1, which has no weight.

Where the facets carry a rule with unknown weights, its equations stand below the cell's. An orbit
on the boundary has a row of θ to spare, the last, which sets its share of a facet.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.solver.basis import get_basis
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.orbit_types import OrbitTypes

if TYPE_CHECKING:
    from torchquad_sym.solver.span import Span

RIDGE = 1e-8  # under the least-squares matrix; it biases the residual by its square


class Functions(Protocol):
    """What the equations need of a basis. `Basis` documents the methods."""

    size: int
    terms: int

    def values(self, coordinates: Tensor) -> Tensor: ...
    def plain_values(self, coordinates: Tensor) -> Tensor: ...
    def push(self, coordinates: Tensor, scale: Tensor, tangents: Tensor) -> Tensor: ...


class Orbits(NamedTuple):
    """What is fixed while a batch is solved."""

    selected: Tensor  # see `Chart.select`
    present: Tensor  # (batch, orbits): 1, or 0 for padding
    target: Tensor  # (batch or 1, equations): the moments b


class Linearisation(NamedTuple):
    state: Tensor
    residual: Tensor  # (batch, equations)
    jacobian: Tensor  # (batch, equations, 1 + dim, orbits), by the state


def facet_ratio(types: OrbitTypes) -> float:
    """An orbit's share of a facet over its share of the volume, where its last θ is 0.

    It is about the inverse of the volume that the boundary's nodes stand for.
    """
    return ((types.facet_degree or 0) / 2 + 2) ** 2 / 6


class Moments:
    """The equations of a degree on a cell. Subclasses decide what the weights are.

    `types` default to the cell's own. A `span` replaces the polynomials of `degree`.
    """

    def __init__(
        self,
        cell: Cell,
        degree: int,
        device: torch.device,
        boundary: bool = False,
        *,
        dtype: torch.dtype = torch.float64,
        types: OrbitTypes | None = None,
        span: "Span | None" = None,
    ) -> None:
        self.cell, self.degree, self.device, self.dtype = cell, degree, device, dtype
        self.chart = get_chart(cell, device, boundary, dtype, types)
        self.types = self.chart.types
        self.basis: Functions = (
            span.basis(device, dtype) if span else get_basis(cell, degree, device, dtype)
        )
        integrals = span.integrals if span else np.eye(1, self.basis.size)[0]
        self._facet_basis = None
        if self.types.facet_degree is not None:
            facet = get_cell("line" if cell.dim == 2 else "tri")
            self._facet_basis = get_basis(facet, self.types.facet_degree, device, dtype)
            integrals = np.append(integrals, np.eye(1, self._facet_basis.size))
        self.size = len(integrals)
        self.integrals = torch.from_numpy(integrals[None]).to(device, dtype)

    def orbits(self, kinds: Tensor, target: Tensor | None = None) -> Orbits:
        """Prepare types (batch, orbits). The target defaults to the cell's own moments."""
        selected, present = self.chart.select(kinds.flatten()), (kinds >= 0).to(self.dtype)
        return Orbits(selected, present, self.integrals if target is None else target)

    def _facet_scale(self, coordinates: Tensor, theta: Tensor) -> Tensor:
        """Each orbit's share of a facet over its share of the volume; 0 if it lies inside."""
        return (coordinates[-1] == -1) * theta[-1].exp() * facet_ratio(self.types)

    def matrix(self, orbits: Orbits, theta: Tensor, *, differentiable: bool = True) -> Tensor:
        """ψ at each orbit, (batch, equations, orbits), from θ (dim, batch, orbits)."""
        flat = theta.flatten(1)
        coordinates = self.chart.coordinates(orbits.selected, flat)
        values = (self.basis.values if differentiable else self.basis.plain_values)(coordinates)
        if self._facet_basis:
            below = self._facet_basis.values(coordinates[:-1])
            values = torch.cat([values, below * self._facet_scale(coordinates, flat)])
        return (values.unflatten(1, theta.shape[1:]) * orbits.present).transpose(0, 1)

    def jet(self, orbits: Orbits, theta: Tensor, scale: Tensor) -> Tensor:
        """`scale` times ψ and its derivatives by θ: (batch, equations, 1 + dim, orbits)."""
        flat = theta.flatten(1)
        coordinates, tangents = self.chart.linearise(orbits.selected, flat)
        jet = self.basis.push(coordinates, scale.flatten(), tangents)
        if self._facet_basis:
            shares = scale.flatten() * self._facet_scale(coordinates, flat)
            below = self._facet_basis.push(coordinates[:-1], shares, tangents[:, :-1])
            below[:, -1] = below[:, 0]  # the derivative of an exponential
            jet = torch.cat([jet, below])
        return jet.unflatten(2, scale.shape).permute(2, 0, 1, 3)

    def linearise(self, orbits: Orbits, state: Tensor) -> Linearisation:
        raise NotImplementedError

    def shares(self, state: Tensor) -> Tensor:
        """Each orbit's share of the volume, (batch, orbits)."""
        return state[0]

    def encode(self, shares: Tensor) -> Tensor:
        """Row 0 of the state, for these shares."""
        return shares


class LogWeights(Moments):
    """Weights are unknowns exp(v), so they stay positive."""

    def shares(self, state: Tensor) -> Tensor:
        return state[0].exp()

    def encode(self, shares: Tensor) -> Tensor:
        return shares.abs().clamp_min(1e-30).log()

    def linearise(self, orbits: Orbits, state: Tensor) -> Linearisation:
        jacobian = self.jet(orbits, state[1:], self.shares(state).mul_(orbits.present))
        return Linearisation(state, jacobian[:, :, 0].sum(-1).sub_(orbits.target), jacobian)


def least_squares(matrix: Tensor, sides: Tensor, prior: Tensor | None = None) -> Tensor:
    """Solve (batch, rows, n) @ x = (batch, rows, k); NaN for members that are not finite.

    `gels` is the one driver that CUDA has and that repeats its answers, but it assumes full rank
    and fails a whole batch for one member. Hence the mask, and the ridge, which draws whatever
    the equations leave open towards `prior` (batch, n, k), or else zero.
    """
    batch, _, n = matrix.shape
    finite = (matrix.sum((1, 2)) + sides.sum((1, 2))).isfinite()[:, None, None]
    ridge = RIDGE * torch.eye(n, dtype=matrix.dtype, device=matrix.device).expand(batch, n, n)
    below = sides.new_zeros(batch, n, sides.shape[2]) if prior is None else RIDGE * prior
    solution = torch.linalg.lstsq(
        torch.cat([torch.where(finite, matrix, 0), ridge], 1),
        torch.where(finite, torch.cat([sides, below], 1), 0),
        driver="gels",
    ).solution
    return torch.where(finite, solution, torch.nan)


class LstsqWeights(Moments):
    """The paper's form: weights are the least-squares solution at the current points.

    The Jacobian is Kaufman's for variable projection. It leaves out a term that is proportional
    to the residual, so it is exact at a solution.
    """

    def linearise(self, orbits: Orbits, state: Tensor) -> Linearisation:
        jet = self.jet(orbits, state[1:], orbits.present).contiguous()
        matrix, slopes = jet[:, :, 0], jet[:, :, 1:].flatten(2)
        target = orbits.target.expand(len(jet), -1)[..., None]
        prior = torch.nn.functional.pad(state[0, :, :, None].nan_to_num(), (0, slopes.shape[2]))
        solution = least_squares(matrix, torch.cat([target, slopes], 2), prior)
        weights, fitted = solution[..., 0], matrix @ solution
        jacobian = torch.zeros_like(jet)
        projected = (slopes - fitted[..., 1:]).view_as(jet[:, :, 1:])
        jacobian[:, :, 1:] = projected * weights[:, None, None]
        state = torch.cat([weights[None], state[1:]])
        return Linearisation(state, fitted[..., 0] - target[..., 0], jacobian)
