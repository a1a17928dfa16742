"""The orthonormal basis of the polynomials that a cell's symmetries leave unchanged.

Every cell is a triangle or a square, or a prism or a cone over one. So the basis is built in
stages: products of one factor in a and one in b are mixed into the invariants of the cross
section, and those are multiplied by a factor in c. Only the tetrahedron and the hexahedron have
more symmetry than their cross section, and need mixing once more. Each factor is held as Chebyshev
coefficients, so that a table of factors, with their derivatives, is one matrix product.

The measure has total mass 1: the first function is the constant 1, and weights sum to 1.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchquad_sym.rules.cells import Cell

BLOCK_ROWS = 24  # diagonal blocks are merged to this size, where a product is worth its overhead
SAMPLES = 3  # points an unknown, in the collocation that finds the invariants


@lru_cache(maxsize=512)
def _factors(alpha: int, power: int, degree: int) -> np.ndarray:
    """Chebyshev coefficients of ((1 - x)/2)^power Pₙ^(α,0)(x), normalised: (n, degree + 1)."""
    x = chebyshev.chebpts1(degree + 1)
    rows = [0 * x, ((1 - x) / 2) ** power * np.sqrt(alpha + 1)]
    below = 0.0
    for n in range(1, degree - power + 1):  # the symmetric recurrence of orthonormal polynomials
        c = 2 * n + alpha
        middle = -(alpha**2) / (c * (c - 2)) if alpha else 0.0
        above = 2 * n * (n + alpha) / (c * np.sqrt(c * c - 1))
        rows.append(((x - middle) * rows[-1] - below * rows[-2]) / above)
        below = above
    coefficients = np.array(rows[1:]) @ chebyshev.chebvander(x, degree) * 2 / (degree + 1)
    coefficients[:, 0] /= 2
    return coefficients / np.sqrt(alpha - 2 * power + 1)


def _factor(cell: Cell, axis: int, before: Sequence[int], n: int, degree: int) -> np.ndarray:
    power = sum(d for k, d in enumerate(before) if axis in cell.collapsed_by[k])
    return _factors(cell.exponent(axis, before), power, degree)[n]


def _invariant_rows(values: np.ndarray) -> np.ndarray:
    """Orthonormal rows that mix functions into invariants.

    `values` is (functions, points, images), the first image being the point itself.
    """
    lengths = np.linalg.norm(values, axis=(0, 2), keepdims=True)
    changes = ((values[..., 1:] - values[..., :1]) / lengths).reshape(len(values), -1)
    eigenvalues, vectors = np.linalg.eigh(changes @ changes.T)
    rows = vectors[:, eigenvalues < 1e-11].T
    return rows * np.sign(rows @ np.linspace(1, 2, len(values)))[:, None]


def _samples(cell: Cell, count: int, mirrors: Sequence[Callable]) -> np.ndarray:
    """Collapsed coordinates of random points and their mirror images: (dim, count, images)."""
    general = cell.orbit_types[-1]
    box = np.sin(np.pi / 2 * np.random.default_rng(0).uniform(0.02, 0.98, (cell.dim, count))) ** 2
    point = general.point(*general.box(*box))
    return np.divide(*cell.collapse(np.stack([point, *(m(*point) for m in mirrors)], -1)))


class _Tables(NamedTuple):
    factors: list[np.ndarray]  # for each axis, (terms, degree + 1)
    section: list[np.ndarray]  # diagonal blocks from products in a and b to their invariants
    layers: np.ndarray  # for each factor in c, the invariant of the section that it multiplies
    solid: list[np.ndarray]  # diagonal blocks from those products to the basis; none if identity


@cache
def _tables(cell: Cell, degree: int) -> _Tables:
    def values(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.moveaxis(chebyshev.chebvander(x, degree) @ coefficients.T, -1, 0)

    def steps(axis: int, top: int) -> range:
        return range(0, top + 1, 2 if axis in cell.even_axes else 1)

    # The section of degree d is made of the products with i + j = d.
    probe = (0.3, 0.2, 0.1)[: cell.dim]
    level = [m for m in cell.mirrors if tuple(m(*probe)[2:]) == probe[2:]]
    a, b = _samples(cell, SAMPLES * degree + 8, level)[:2]
    sections = {}
    for d in range(degree + 1):
        if pairs := [(i, d - i) for i in steps(0, d) if d - i in steps(1, d)]:
            in_a = np.array([_factor(cell, 0, (), i, degree) for i, _ in pairs])
            in_b = np.array([_factor(cell, 1, (i,), j, degree) for i, j in pairs])
            if len(mix := _invariant_rows(values(in_a, a) * values(in_b, b))):
                sections[d] = (in_a, in_b, mix)
    *by_axis, section = map(list, zip(*sections.values()))
    factors = [np.vstack(rows) for rows in by_axis]
    if cell.dim == 2:
        return _Tables(factors, section, np.zeros(0, dtype=int), [])

    degrees = [d for d, (*_, mix) in sections.items() for _ in mix]
    terms = sorted((d + k, s, k) for s, d in enumerate(degrees) for k in steps(2, degree - d))
    totals, layers, _ = np.array(terms).T
    factors.append(np.array([_factor(cell, 2, (0, t - k), k, degree) for t, _, k in terms]))
    solid = []
    if len(terms) > cell.equations(degree):
        a, b, c = _samples(cell, SAMPLES * np.bincount(totals).max() + 8, cell.mirrors)
        planes = np.concatenate(
            [np.tensordot(m, values(f, a) * values(g, b), 1) for f, g, m in sections.values()]
        )
        for chosen in (totals == total for total in np.unique(totals)):
            solid.append(_invariant_rows(planes[layers[chosen]] * values(factors[2][chosen], c)))
    return _Tables(factors, section, layers, solid)


class _BlockDiagonal:
    """A block-diagonal matrix that multiplies (..., columns, points) from the left."""

    def __init__(self, blocks: Sequence[np.ndarray], device: torch.device) -> None:
        groups: list[list[Tensor]] = [[]]
        for block in blocks:
            if sum(len(b) for b in groups[-1]) >= BLOCK_ROWS:
                groups.append([])
            groups[-1].append(torch.from_numpy(block))
        self.blocks = [torch.block_diag(*group).to(device) for group in groups]
        self.widths = [block.shape[1] for block in self.blocks]

    def __matmul__(self, x: Tensor) -> Tensor:
        parts = [
            torch.bmm(block.expand(len(x), -1, -1), part)
            for block, part in zip(self.blocks, x.split(self.widths, 1))
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class _Factors:
    """Polynomials in one coordinate and their derivatives, each distinct one computed once."""

    def __init__(self, coefficients: np.ndarray, device: torch.device) -> None:
        derivative = chebyshev.chebder(np.eye(coefficients.shape[1] + 1))[:, :-1].T
        distinct, places = np.unique(coefficients, axis=0, return_inverse=True)
        repeats = 2 * len(distinct) < len(coefficients)
        rows = distinct if repeats else coefficients
        self.matrix = torch.from_numpy(np.stack([rows, rows @ derivative])).to(device)
        self.places = torch.from_numpy(places.ravel()).to(device) if repeats else None

    def at(self, table: Tensor, orders: int) -> Tensor:
        """(orders, factors, points) from a Chebyshev table: values, then derivatives if 2."""
        rows = (self.matrix[:orders].flatten(0, 1) @ table).view(orders, -1, table.shape[1])
        return rows if self.places is None else rows.index_select(1, self.places)


class Basis:
    """The `size` invariant polynomials of at most `degree`, lowest degree first."""

    def __init__(self, cell: Cell, degree: int, device: torch.device) -> None:
        tables = _tables(cell, degree)
        self.size = cell.equations(degree)
        self.terms = max(len(f) for f in tables.factors)
        self._degree = degree
        self._orders = torch.arange(degree + 1, dtype=torch.float64, device=device)[:, None]
        self._factors = [_Factors(f, device) for f in tables.factors]
        self._section = _BlockDiagonal(tables.section, device)
        self._layers = torch.from_numpy(tables.layers).to(device)
        self._solid = _BlockDiagonal(tables.solid, device) if tables.solid else None

    def values(self, coordinates: Tensor) -> Tensor:
        """The basis at collapsed coordinates (dim, points): (size, points).

        This is plain arithmetic, so every transform of torch applies, to any order.
        """
        rows = [torch.ones_like(coordinates), coordinates]
        for _ in range(self._degree - 1):
            rows.append(2 * coordinates * rows[-1] - rows[-2])
        table = torch.stack(rows[: self._degree + 1], 1)
        a, b, *c = (f.at(t, 1)[0] for f, t in zip(self._factors, table))
        values = self._section @ (a * b)[None]
        if c:
            values = values.index_select(1, self._layers) * c[0]
        return (self._solid @ values if self._solid else values)[0]

    def push(self, coordinates: Tensor, scale: Tensor, tangents: Tensor) -> Tensor:
        """The values and their forward-mode derivatives along several tangents in one pass.

        `coordinates` is (dim, points) and `tangents` is (count, dim, points). Returns
        (1 + count, size, points), the values first, with each point's column times `scale`.
        """
        table = (coordinates.clamp(-1, 1).acos()[:, None] * self._orders).cos_()
        table[0].mul_(scale)
        a, b, *c = (f.at(t, 2) for f, t in zip(self._factors, table.unbind()))
        products = a.new_empty((3, *a.shape[1:]))
        torch.mul(a, b[0], out=products[:2])
        torch.mul(a[0], b[1], out=products[2])
        value, by_a, by_b = (self._section @ products).unbind()
        along = tangents[:, :, None].unbind(1)
        jet = value.new_empty((1 + len(tangents), *value.shape))
        jet[0] = value
        torch.mul(by_a, along[0], out=jet[1:]).addcmul_(by_b, along[1])
        if not c:
            return jet
        jet = jet.index_select(1, self._layers)
        by_c = c[0][1].mul_(jet[0])
        jet.mul_(c[0][0])[1:].addcmul_(by_c, along[2])
        return self._solid @ jet if self._solid else jet


@lru_cache(maxsize=8)
def get_basis(cell: Cell, degree: int, device: torch.device) -> Basis:
    """A basis that is kept between calls, so that a worker builds it once."""
    with torch.inference_mode(False):
        return Basis(cell, degree, device)
