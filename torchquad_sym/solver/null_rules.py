"""A rule's error, estimated from the values that it has sampled.

Orthonormalise the polynomials on the rule's own points. Those of one degree, times the weights,
give zero on all lower degrees: they are null rules. Their sizes on an integrand, by falling degree,
show whether it is resolved and how fast it converges (Berntsen & Espelid, 1991). They are taken in
bands of at least two degrees, as symmetry can silence one of two.

A jump or a kink between the outermost points and the boundary leaves no trace in them. But if it is
flat it cuts off a vertex, so a probe of weight zero beside each vertex looks for it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.catalogue.lookup import get
from torchquad_sym.rules.cells import ALL_CELLS

# The catalogue's point count for each degree. Both name a rule for good, so results never change.
PINNED = {
    "line": {11: 6, 15: 8, 21: 11, 41: 21},
    "tri": {11: 28, 15: 49, 21: 87, 25: 120},
    "quad": {11: 28, 15: 48, 21: 85, 25: 120},
    "tet": {11: 96, 15: 209, 21: 521},
    "pri": {11: 97, 15: 215, 21: 538},
    "pyr": {11: 92, 15: 203, 21: 515},
    "hex": {11: 90, 15: 199, 21: 495},
}
INSET = 1e-4  # of a probe, as a share of the way from its vertex to the middle
MARGIN = 0.02  # roughly the share of a cell that lies outside its outermost points
NOISE = 30  # epsilons of the integrand's size: a band below this is rounding error
TINY = torch.finfo(torch.float64).tiny
# These were tuned on Genz's families, on powers of |x - a| and on compact bumps.
SAFETY = 2.0  # the error of an unresolved integrand, over the size of its highest band
SLOW = 0.4  # a band that is this share of the one below it promises no convergence
REACH = 0.55  # the power to which a faster decay is continued, per degree of the rule
FLOOR, FLOOR_REACH = 0.03, 0.2  # a factor and a power for a slow part that a fast one may hide
LEANING = 4  # the power of an axis's share of a polynomial's degree, by which it counts


class Estimate(NamedTuple):
    """For each piece and each component of the integrand, (pieces, k)."""

    integrals: Tensor
    magnitudes: Tensor  # the integrals of the absolute values
    errors: Tensor
    unresolved: Tensor  # the size of the highest band, which is about the error at half the degree
    roughness: Tensor  # (pieces, k, dim): each axis's part in the error, over the largest


class NullRules(NamedTuple):
    """A rule on the paper's cell, its probes, and the sums that measure an integrand."""

    points: Tensor  # (npts + probes, dim)
    weights: Tensor  # (npts,)
    sums: Tensor  # (npts, sums): null rules
    groups: Tensor  # (sums, 2 + dim): adds their squares for the two bands and for each axis
    fits: Tensor  # (npts, probes): the value at each probe of a polynomial fitted to the points
    sides: Tensor  # (dim, probes, pairs): the differences between probes across each axis
    allowance: float  # the misfit at the probes that a highest band of size 1 accounts for
    degree: int  # to which a decay is continued

    def estimate(self, values: Tensor, epsilon: float) -> Estimate:
        """From the integrand times the pieces' measure, (pieces, k, npts + probes), as doubles.

        A probe whose value is not finite is passed over.
        """
        layout = values.shape[:2]
        values, probed = values.flatten(0, 1).tensor_split([len(self.weights)], 1)
        integrals, magnitudes = values @ self.weights.to(values.dtype), values.abs() @ self.weights
        scale = magnitudes[:, None] + TINY  # so that squares stay in range
        squares = (values @ self.sums.to(values.dtype)).div_(scale).abs().square_()
        sizes = (squares @ self.groups).sqrt() * scale
        highest, below, roughness = sizes[:, 0], sizes[:, 1], sizes[:, 2:]
        decay, noise = highest / (below + TINY), NOISE * epsilon * magnitudes
        hoped = (decay / SLOW) ** (REACH * self.degree)
        share = hoped.maximum(FLOOR * decay ** (FLOOR_REACH * self.degree)).clamp_max(1)
        errors = highest * torch.where(highest < noise, 1, SAFETY * share)

        misfits = (probed - values @ self.fits.to(values.dtype)).nan_to_num(0, 0, 0)
        misfit = misfits.abs().amax(1) * self.weights.sum()
        hidden = MARGIN * (misfit - self.allowance * highest.maximum(noise))
        across = (misfits @ self.sides.to(values.dtype)).abs().sum(2).T
        roughness = torch.where((hidden > errors)[:, None], across, roughness) + TINY
        roughness = roughness / roughness.amax(1, keepdim=True)
        found = integrals, magnitudes, errors.maximum(hidden), highest, roughness
        return Estimate(*(field.unflatten(0, layout) for field in found))


def _polynomials(points: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """By degree, the values (npts, count) of polynomials that are orthonormal under the shares."""
    blocks = [np.ones((len(points), 1))]
    while blocks[-1].size:
        lower = np.hstack(blocks)
        block = np.hstack([x[:, None] * blocks[-1] for x in points.T])
        for _ in range(2):  # the second time removes the rounding of the first
            block = block - lower @ (lower.T * shares @ block)
        _, sizes, mixes = np.linalg.svd(block * np.sqrt(shares)[:, None], full_matrices=False)
        blocks.append(block @ mixes[sizes > 1e-8].T / sizes[sizes > 1e-8])
    return blocks[:-1]


def _legendre_band(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Legendre products of `degree` and one less, and how far each leans to each axis of a box."""
    powers = np.array(list(np.ndindex((degree + 1,) * points.shape[1])))
    powers = powers[np.isin(powers.sum(1), (degree - 1, degree))]
    factors = np.polynomial.legendre.legvander(points, degree) * np.sqrt(np.r_[: degree + 1] + 0.5)
    return factors[:, np.arange(points.shape[1]), powers].prod(2), (powers / degree) ** LEANING


def get_null_rules(shape: str, degree: int, device: torch.device) -> NullRules:
    """For one of the `PINNED` degrees."""
    *arrays, allowance, trusted = _null_rules(shape, degree)
    tensors = [torch.as_tensor(array, device=device) for array in arrays]
    return NullRules._make([*tensors, allowance, trusted])


@cache  # of arrays, as a tensor would keep the autograd mode in which it was made
def _null_rules(shape: str, degree: int) -> tuple:
    cell, rule = ALL_CELLS[shape], get(shape, degree, PINNED[shape][degree])
    vertices, probes = np.array(cell.vertices), np.eye(len(cell.vertices))
    points = np.vstack([rule.points, vertices + INSET * (vertices.mean(0) - vertices)])
    shares = np.append(rule.weights / float(cell.volume), np.zeros(len(vertices)))
    blocks = _polynomials(points, shares)

    # The rule is exact for products of polynomials up to half its degree, so those can be fitted.
    half = degree // 2
    fitted = np.hstack(blocks[: half + 1])
    fits = (shares[:, None] * fitted)[: rule.npts] @ fitted[rule.npts :].T
    allowance = 2 * float(np.linalg.norm(blocks[half][rule.npts :], axis=1).max())

    # A line has one null rule of each degree, which is too few to measure a decay by.
    top, trusted = (half - 2, 0) if cell.dim == 1 else (min(half + 1, len(blocks) - 2), degree)
    bands = [np.hstack(blocks[top:]), np.hstack(blocks[top - 2 : top])]
    groups = np.repeat(np.eye(2, 2 + cell.dim), [band.shape[1] for band in bands], axis=0)
    if any(cell.collapsed_by):  # its axes are not those of its box, so they count alike
        sides = np.array([probes - probes.mean()] * cell.dim)
    else:
        products, leanings = _legendre_band(points, half)
        bands.append(products)
        groups = np.vstack([groups, np.pad(leanings, ((0, 0), (2, 0)))])
        sides = np.array([probes[:, x > 0] - probes[:, x < 0] for x in vertices.T])
    sums = rule.weights[:, None] * np.hstack(bands)[: rule.npts]
    return points, rule.weights.copy(), sums, groups, fits, sides, allowance, trusted
