"""The orthonormal basis of the polynomials that a cell's symmetries leave unchanged.

Every cell is a triangle or a square, or a prism or a cone over one. So the basis is built in
stages: products of one factor in a and one in b are mixed into the invariants of the cross
section, and those are multiplied by a factor in c. Symmetries that change c, as the
tetrahedron's and the hexahedron's do, need mixing once more. Each factor is held as Chebyshev
coefficients, so that a table of factors, with their derivatives, is one matrix product.

The measure has total mass 1: the first function is the constant 1, and weights sum to 1.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchquad_sym.rules.cells import Cell

GROUP_TERMS = 48  # products that are formed and mixed at a time
# The collocation that finds the invariants: its points an unknown, and the images of each.
SAMPLES, IMAGES = 3, 5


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


def _samples(cell: Cell, axis: int, count: int) -> np.ndarray:
    """Collapsed coordinates of random points and of some of their images: (dim, count, images).

    The symmetries of a stage are those that leave the coordinates after `axis` alone.
    """
    general, rng = cell.orbit_types[-1], np.random.default_rng(0)
    box = np.sin(np.pi / 2 * rng.uniform(0.02, 0.98, (cell.dim, count))) ** 2
    box[axis + 1 :] = 0  # near an apex, the earlier coordinates would lose up to three digits
    of_stage = (cell.group == cell.group[0])[:, axis + 1 :].all((1, 2))
    images = cell.images(np.transpose(general.point(*general.box(*box))))[:, of_stage]
    others = rng.permuted(np.tile(np.arange(1, of_stage.sum()), (count, 1)), axis=1)
    chosen = np.pad(others[:, :IMAGES], ((0, 0), (1, 0)))
    return np.divide(*cell.collapse(images[np.arange(count)[:, None], chosen].transpose(2, 0, 1)))


class _Level(NamedTuple):
    """The functions of one total degree that a stage makes from those of the stage before."""

    degree: int
    inputs: np.ndarray  # (terms,): the earlier function in each product
    factors: np.ndarray  # (terms, degree + 1): the Chebyshev coefficients of its other factor
    mix: np.ndarray | None  # (functions, terms), or None if each product is invariant as it is


def _evaluate(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.moveaxis(chebyshev.chebvander(x, coefficients.shape[1] - 1) @ coefficients.T, -1, 0)


def _products(level: _Level, earlier: np.ndarray, x: np.ndarray) -> np.ndarray:
    return earlier[level.inputs] * _evaluate(level.factors, x)


def _functions(level: _Level, earlier: np.ndarray, x: np.ndarray) -> np.ndarray:
    products = _products(level, earlier, x)
    return products if level.mix is None else np.tensordot(level.mix, products, 1)


@lru_cache(maxsize=40)
def _tables(cell: Cell, degree: int) -> tuple[np.ndarray, list[list[_Level]]]:
    """The factors in the first coordinate, and the levels of a stage for each further one."""
    steps = [2 if axis in cell.even_axes else 1 for axis in range(cell.dim)]
    first = _factors(0, 0, degree)[:: steps[0]]
    degrees, stages = np.arange(0, degree + 1, steps[0]), list[list[_Level]]()
    for axis in range(1, cell.dim):
        levels = []
        for total in range(degree + 1):
            inputs = np.flatnonzero((degrees <= total) & ((total - degrees) % steps[axis] == 0))
            before = [(0,) * (axis - 1) + (d,) for d in degrees[inputs].tolist()]
            factors = [_factor(cell, axis, b, total - b[-1], degree)[: total + 1] for b in before]
            levels += [_Level(total, inputs, np.array(factors), None)] if factors else []
        if axis == 1 or sum(len(level.inputs) for level in levels) > cell.equations(degree):
            samples = _samples(cell, axis, SAMPLES * len(levels[-1].inputs) + 8)
            earlier = _evaluate(first, samples[0])
            for stage, x in zip(stages, samples[1:]):
                earlier = np.vstack([_functions(v, earlier, x) for v in stage])
            mixes = [_invariant_rows(_products(v, earlier, samples[axis])) for v in levels]
            levels = [v._replace(mix=mix) for v, mix in zip(levels, mixes) if len(mix)]
        if all(_height(v) == len(v.inputs) for v in levels):
            levels = [v._replace(mix=None) for v in levels]
        stages.append(levels)
        degrees = np.repeat([v.degree for v in levels], [_height(v) for v in levels])
    return first, stages


def _height(level: _Level) -> int:
    return len(level.inputs if level.mix is None else level.mix)


class _Factors:
    """Polynomials in one coordinate and their derivatives, each distinct one computed once."""

    def __init__(self, coefficients: np.ndarray, like: Tensor) -> None:
        self.orders = coefficients.shape[1]
        derivative = chebyshev.chebder(np.eye(self.orders + 1))[:, :-1].T
        numbers: dict[bytes, int] = {}
        places = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in coefficients])
        distinct = coefficients[np.unique(places, return_index=True)[1]]
        repeats = 2 * len(distinct) < len(coefficients)
        rows = distinct if repeats else coefficients
        self.matrix = torch.from_numpy(rows).to(like)
        self.both = torch.from_numpy(np.stack([rows, rows @ derivative], 1)).flatten(0, 1).to(like)
        self.places = torch.from_numpy(places).to(like.device) if repeats else None

    def values(self, table: Tensor) -> Tensor:
        """(factors, points) from a table of Chebyshev polynomials."""
        return _pick(self.matrix @ table[: self.orders], self.places)

    def with_slopes(self, table: Tensor) -> Tensor:
        """(factors, 2, points): the values, and the derivatives."""
        return _pick((self.both @ table[: self.orders]).view(-1, 2, table.shape[1]), self.places)


def _pick(rows: Tensor, index: Tensor | slice | None) -> Tensor:
    if isinstance(index, Tensor):  # torch copies whole rows quickly only from a matrix
        return rows.flatten(1).index_select(0, index).view(-1, *rows.shape[1:])
    return rows if index is None else rows[index]


class _Group:
    """Neighbouring levels of a stage: enough to be worth the overhead, and few to stay in cache."""

    def __init__(self, levels: Sequence[_Level], like: Tensor) -> None:
        top = levels[-1].degree
        factors = [np.pad(level.factors, ((0, 0), (0, top - level.degree))) for level in levels]
        self.factors = _Factors(np.vstack(factors), like)
        inputs = np.concatenate([level.inputs for level in levels])
        leading = np.array_equal(inputs, np.arange(len(inputs)))
        self.inputs = slice(len(inputs)) if leading else torch.from_numpy(inputs).to(like.device)
        mixes = [torch.from_numpy(level.mix) for level in levels if level.mix is not None]
        self.mix = torch.block_diag(*mixes).to(like) if mixes else None
        self.height = sum(map(_height, levels))

    def values(self, earlier: Tensor, table: Tensor) -> Tensor:
        products = _pick(earlier, self.inputs) * self.factors.values(table)
        return products if self.mix is None else self.mix @ products

    def differentiate(self, earlier: Tensor, table: Tensor, out: Tensor) -> None:
        """From values and k partial derivatives, (functions, 1 + k, points), to k + 1 of them."""
        earlier = _pick(earlier, self.inputs)
        value, slope = self.factors.with_slopes(table).split_with_sizes((1, 1), 1)
        products = out if self.mix is None else out.new_empty(earlier.shape[0], *out.shape[1:])
        old, new = products.split_with_sizes((earlier.shape[1], 1), 1)
        torch.mul(earlier, value, out=old)
        torch.mul(earlier[:, :1], slope, out=new)
        if self.mix is not None:
            torch.mm(self.mix, products.flatten(1), out=out.flatten(1))


def _grouped(levels: Sequence[_Level], like: Tensor) -> list[_Group]:
    """On a GPU, where launches cost more than memory traffic, the groups are larger."""
    terms = sum(len(level.inputs) for level in levels)
    enough = GROUP_TERMS * (1 if like.is_cpu else 8) * (4 if levels[0].mix is None else 1)
    groups: list[list[_Level]] = [[]]
    for level in reversed(levels):
        held = sum(len(other.inputs) for other in groups[0])
        if held >= enough and terms >= enough / 2:
            groups.insert(0, [])
        groups[0].insert(0, level)
        terms -= len(level.inputs)
    return [_Group(group, like) for group in groups]


class Basis:
    """The `size` invariant polynomials of at most `degree`, lowest degree first."""

    def __init__(self, cell: Cell, degree: int, device: torch.device, dtype: torch.dtype) -> None:
        first, stages = _tables(cell, degree)
        self.size, self._degree = cell.equations(degree), degree
        self._orders = like = torch.arange(degree + 1, dtype=dtype, device=device)[:, None]
        self._first = _Factors(first, like)
        self._stages = [_grouped(levels, like) for levels in stages]
        self.terms = sum(len(level.inputs) for level in stages[-1]) if stages else self.size

    def values(self, coordinates: Tensor) -> Tensor:
        """The basis at collapsed coordinates (dim, points): (size, points).

        This is plain arithmetic, so every transform of torch applies, to any order.
        """
        rows = [torch.ones_like(coordinates), coordinates]
        for _ in range(self._degree - 1):
            rows.append(2 * coordinates * rows[-1] - rows[-2])
        return self._combine(torch.stack(rows[: self._degree + 1], 1))

    def plain_values(self, coordinates: Tensor) -> Tensor:
        """`values` in fewer operations, where no derivative is needed."""
        return self._combine(self._chebyshev(coordinates))

    def _chebyshev(self, coordinates: Tensor) -> Tensor:
        return (coordinates.clamp(-1, 1).acos_()[:, None] * self._orders).cos_()

    def _combine(self, tables: Tensor) -> Tensor:
        first, *others = tables.unbind()
        values = self._first.values(first)
        for groups, table in zip(self._stages, others):
            parts = [group.values(values, table) for group in groups]
            values = torch.cat(parts) if len(parts) > 1 else parts[0]
        return values

    def push(self, coordinates: Tensor, scale: Tensor, tangents: Tensor) -> Tensor:
        """The values and their forward-mode derivatives along several tangents in one pass.

        `coordinates` is (dim, points) and `tangents` is (count, dim, points). Returns
        (size, 1 + count, points), the values first, with each point's column times `scale`.
        """
        first, *others = self._chebyshev(coordinates).unbind()
        partials = self._first.with_slopes(first.mul_(scale))
        for groups, table in zip(self._stages, others):
            heights = [group.height for group in groups]
            later = partials.new_empty(sum(heights), partials.shape[1] + 1, partials.shape[2])
            for group, out in zip(groups, later.split_with_sizes(heights)):
                group.differentiate(partials, table, out)
            partials = later
        value, *slopes = partials.split_with_sizes([1] * partials.shape[1], 1)
        along = tangents.unbind(1)
        jet = value.new_empty(self.size, 1 + tangents.shape[0], value.shape[2])
        head, tail = jet.split_with_sizes((1, tangents.shape[0]), 1)
        head.copy_(value)
        torch.mul(slopes[0], along[0], out=tail)
        for slope, direction in zip(slopes[1:], along[1:]):
            tail.addcmul_(slope, direction)
        return jet


@lru_cache(maxsize=80)
def get_basis(
    cell: Cell, degree: int, device: torch.device, dtype: torch.dtype = torch.float64
) -> Basis:
    """A basis that is kept between calls, so that a worker builds it once."""
    with torch.inference_mode(False):
        return Basis(cell, degree, device, dtype)


class _BlockDiagonal:
    """Layers that release 0.1.0 pickled whole name this class. They rebuild it as they load."""
