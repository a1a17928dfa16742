"""The six reference cells of Witherden & Vincent, their 29 orbit types, and the line, as data."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from fractions import Fraction
from functools import cached_property
from inspect import signature
from operator import mul
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError

# Formulas use + - * / alone, so that each serves fractions, floats, arrays and tensors alike.
Formula = Callable[..., Sequence[Any]]

FULL = "full"  # the name of the group of all of a cell's symmetries


def affine_matrix(formula: Formula, arguments: int) -> np.ndarray:
    """The exact matrix M with formula(*p) = M @ (*p, 1), as an array of fractions."""
    inputs = np.eye(arguments + 1, arguments, dtype=int).tolist()
    outputs = [[Fraction(x) for x in formula(*map(Fraction, row))] for row in inputs]
    matrix = np.array(outputs, dtype=object).T
    matrix[:, :-1] -= matrix[:, -1:]
    return matrix


@dataclass(frozen=True, eq=False)
class OrbitType:
    """The orbits of `size` points that share a stabiliser.

    `point` is affine and takes the paper's parameters to one point of the orbit. `box` is
    multilinear and takes the unit box onto every parameter that keeps this point in the cell.
    Parameter i depends on box coordinates i and later only, which makes `box` easy to invert.
    """

    size: int
    point: Formula
    box: Formula

    @cached_property
    def nparams(self) -> int:
        return len(signature(self.point).parameters)

    @cached_property
    def matrix(self) -> np.ndarray:
        """`point` as an exact matrix, (dim, nparams + 1)."""
        return affine_matrix(self.point, self.nparams)

    def shrunk(self, centre: np.ndarray, factor: float) -> "OrbitType":
        """The type whose box keeps its point in the cell as scaled about `centre`."""
        matrix = self.matrix.astype(float)
        fixed = (np.linalg.pinv(matrix[:, :-1]) @ (centre - matrix[:, -1])).tolist()
        return replace(
            self, box=lambda *u: [c + factor * (p - c) for p, c in zip(self.box(*u), fixed)]
        )

    def unbox(self, params: np.ndarray) -> np.ndarray:
        """The box coordinates of parameters, both (orbits, nparams)."""
        box = np.zeros_like(params)
        for i in reversed(range(self.nparams)):
            low = self.box(*box.T)[i].copy()
            box[:, i] = 1
            width = self.box(*box.T)[i] - low
            box[:, i] = (params[:, i] - low) / np.maximum(width, 1e-300)
        return box


@dataclass(frozen=True, eq=False)
class Cell:
    """A reference cell.

    `facets` gives one affine function a facet, positive inside; the least of them is a point's
    margin. `mirrors` generate the symmetry group. Axis k shrinks to the coordinate `apex` as any
    axis in `collapsed_by[k]` goes to 1, which fixes the collapsed coordinates and the exponents of
    the orthogonal basis.
    """

    shape: str
    name: str
    volume: Fraction
    vertices: tuple[tuple[int, ...], ...]  # in Basix's order
    facets: Formula
    mirrors: tuple[Formula, ...]
    collapsed_by: tuple[tuple[int, ...], ...]
    apex: int
    orbit_types: tuple[OrbitType, ...]  # in the paper's order, which ends with the general one
    symmetry: str = FULL  # the name of the group; `rules.groups` makes the cells that have less
    conjugate: int = 0  # which of the groups of that name

    def __reduce__(self) -> tuple[Any, ...]:
        return get_cell, (self.shape,)

    @cached_property
    def dim(self) -> int:
        return len(self.collapsed_by)

    @cached_property
    def is_simplex(self) -> bool:
        return len(self.vertices) == self.dim + 1

    @cached_property
    def has_mirrors(self) -> bool:
        return any(kind.nparams == self.dim - 1 for kind in self.orbit_types)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The points in an orbit of each type."""
        return np.array([kind.size for kind in self.orbit_types])

    @cached_property
    def unknowns(self) -> np.ndarray:
        """The unknowns that an orbit of each type brings, its weight included."""
        return np.array([kind.nparams + 1 for kind in self.orbit_types])

    @cached_property
    def group(self) -> np.ndarray:
        """Every symmetry as an integer matrix on (*x, 1), identity first: (order, dim, dim + 1)."""
        found = [np.eye(self.dim + 1, dtype=int)]
        last = found[0][-1:]
        mirrors = [np.vstack([affine_matrix(m, self.dim).astype(int), last]) for m in self.mirrors]
        seen = {found[0].tobytes()}
        for element in found:
            for product in (mirror @ element for mirror in mirrors):
                if product.tobytes() not in seen:
                    seen.add(product.tobytes())
                    found.append(product)
        return np.array(found)[:, :-1]

    @cached_property
    def even_axes(self) -> tuple[int, ...]:
        """The collapsed coordinates whose change of sign is a symmetry."""
        point = np.array([[-0.61, -0.47, -0.29][: self.dim]])
        tops = np.array(self.collapse(self.images(point)[0].T)[0]).T
        flips = 1 - 2 * np.eye(self.dim)
        return tuple(
            k for k in range(self.dim) if np.abs(tops - tops[0] * flips[k]).max(1).min() < 1e-12
        )

    def images(self, points: np.ndarray) -> np.ndarray:
        """Points (n, dim) under every symmetry: (n, order, dim)."""
        return np.einsum("gij,nj->ngi", self.group[..., :-1], points) + self.group[..., -1]

    def margins(self, points: np.ndarray) -> np.ndarray:
        """The margin of each of (n, dim) points: positive inside, zero on the boundary."""
        return np.min(self.facets(*points.T), axis=0)

    def collapse(self, x: Any) -> tuple[list[Any], list[Any]]:
        """Affine functions t and s of x, (dim, ...), such that t/s are collapsed coordinates."""
        scales = [1 - sum(((1 + x[j]) / 2 for j in by), 0 * x[0]) for by in self.collapsed_by]
        return [x[k] + self.apex * (s - 1) for k, s in enumerate(scales)], scales

    def uncollapse(self, collapsed: Any) -> list[Any]:
        """The coordinates, (dim, ...), of the points that have these collapsed ones."""
        x = list(collapsed)
        for k, by in enumerate(self.collapsed_by):
            for j in by:
                x[k] = self.apex + (x[k] - self.apex) * (1 - collapsed[j]) / 2
        return x

    def exponent(self, axis: int, degrees: Sequence[int]) -> int:
        """α of the Jacobi polynomials on `axis`, given the degrees on the axes before it."""
        return sum(2 * degrees[k] + 1 for k in range(axis) if axis in self.collapsed_by[k])

    @cached_property
    def _characteristic_polynomials(self) -> Counter[tuple[int, ...]]:
        """det(I - tA) of the symmetries A, by coefficients from the highest power down to t."""
        polynomials = (np.poly(matrix).real.round() for matrix in self.group[..., :-1])
        return Counter(tuple(map(int, polynomial[:0:-1])) for polynomial in polynomials)

    def equations(self, degree: int) -> int:
        """The number of independent invariant polynomials of at most `degree`.

        It is a coefficient of Molien's series: the group's mean of 1 / ((1 - t) det(I - tA)).
        """
        total = 0
        for polynomial, copies in self._characteristic_polynomials.items():
            series = [0] * self.dim
            for _ in range(degree + 1):
                series.append(1 - sum(map(mul, polynomial, series[-self.dim :])))
            total += copies * series[-1]
        return total // len(self.group)

    def full_degree(self, degree: int) -> int:
        """The degree that symmetry gives a rule of `degree` for free: odd on squares and cubes."""
        return degree + (self.equations(degree + 1) == self.equations(degree))


def _simplex(*barycentric: Any) -> tuple[Any, ...]:
    return tuple(2 * x - 1 for x in barycentric[1:])


def _signed(*box: Any) -> tuple[Any, ...]:
    return tuple(2 * u - 1 for u in box)


def _corners(dim: int) -> tuple[tuple[int, ...], ...]:
    return tuple(corner[::-1] for corner in itertools.product((-1, 1), repeat=dim))


_THIRD = Fraction(-1, 3)

LINE = Cell(
    shape="line",
    name="line",
    volume=Fraction(2),
    vertices=_corners(1),
    facets=lambda x: (1 + x, 1 - x),
    mirrors=(lambda x: (-x,),),
    collapsed_by=((),),
    apex=0,
    orbit_types=(OrbitType(1, lambda: (0,), _signed), OrbitType(2, lambda a: (a,), _signed)),
)

_TRI = Cell(
    shape="tri",
    name="triangle",
    volume=Fraction(2),
    vertices=_corners(2)[:3],
    facets=lambda x, y: (-(x + y) / 2, (1 + x) / 2, (1 + y) / 2),
    mirrors=(lambda x, y: (y, x), lambda x, y: (-1 - x - y, y)),
    collapsed_by=((1,), ()),
    apex=-1,
    orbit_types=(
        OrbitType(1, lambda: (_THIRD, _THIRD), _signed),
        OrbitType(3, lambda a: _simplex(a, a, 1 - 2 * a), lambda u: (u / 2,)),
        OrbitType(6, lambda a, b: _simplex(1 - a - b, a, b), lambda u, v: (u * (1 - v), v)),
    ),
)

_QUAD = Cell(
    shape="quad",
    name="quadrilateral",
    volume=Fraction(4),
    vertices=_corners(2),
    facets=lambda x, y: (1 + y, 1 + x, 1 - x, 1 - y),
    mirrors=(lambda x, y: (y, x), lambda x, y: (-x, y)),
    collapsed_by=((), ()),
    apex=0,
    orbit_types=(
        OrbitType(1, lambda: (0, 0), _signed),
        OrbitType(4, lambda a: (a, 0), _signed),
        OrbitType(4, lambda a: (a, a), _signed),
        OrbitType(8, lambda a, b: (a, b), _signed),
    ),
)

_TET = Cell(
    shape="tet",
    name="tetrahedron",
    volume=Fraction(4, 3),
    vertices=((-1, -1, -1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)),
    facets=lambda x, y, z: (-(1 + x + y + z) / 2, (1 + x) / 2, (1 + y) / 2, (1 + z) / 2),
    mirrors=(
        lambda x, y, z: (y, x, z),
        lambda x, y, z: (x, z, y),
        lambda x, y, z: (-2 - x - y - z, y, z),
    ),
    collapsed_by=((1, 2), (2,), ()),
    apex=-1,
    orbit_types=(
        OrbitType(1, lambda: (Fraction(-1, 2),) * 3, _signed),
        OrbitType(4, lambda a: _simplex(a, a, a, 1 - 3 * a), lambda u: (u / 3,)),
        OrbitType(6, lambda a: (2 * a - 1, -2 * a, -2 * a), lambda u: (u / 2,)),
        OrbitType(
            12, lambda a, b: _simplex(a, a, 1 - 2 * a - b, b), lambda u, v: (u * (1 - v) / 2, v)
        ),
        OrbitType(
            24,
            lambda a, b, c: _simplex(1 - a - b - c, a, b, c),
            lambda u, v, w: (u * (1 - v) * (1 - w), v * (1 - w), w),
        ),
    ),
)


def _extruded(base: OrbitType) -> tuple[OrbitType, OrbitType]:
    """A triangle's orbit type in the prism's middle plane, and at a pair of heights."""
    paired: tuple[Formula, ...] = (
        lambda c: (*base.point(), c),
        lambda a, c: (*base.point(a), c),
        lambda a, b, c: (*base.point(a, b), c),
    )
    middle: tuple[Formula, ...] = (
        lambda: (*base.point(), 0),
        lambda a: (*base.point(a), 0),
        lambda a, b: (*base.point(a, b), 0),
    )
    return (
        OrbitType(base.size, middle[base.nparams], base.box),
        OrbitType(
            2 * base.size, paired[base.nparams], lambda *u: (*base.box(*u[:-1]), 2 * u[-1] - 1)
        ),
    )


_PRI = Cell(
    shape="pri",
    name="prism",
    volume=Fraction(4),
    vertices=tuple((*corner, z) for z in (-1, 1) for corner in _TRI.vertices),
    facets=lambda x, y, z: (*_TRI.facets(x, y), 1 - z, 1 + z),
    mirrors=(
        lambda x, y, z: (y, x, z),
        lambda x, y, z: (-1 - x - y, y, z),
        lambda x, y, z: (x, y, -z),
    ),
    collapsed_by=((1,), (), ()),
    apex=-1,
    orbit_types=tuple(kind for base in _TRI.orbit_types for kind in _extruded(base)),
)


def _tapered(*box: Any) -> tuple[Any, ...]:
    return (*(x * (1 - box[-1]) for x in _signed(*box[:-1])), 2 * box[-1] - 1)


_PYR = Cell(
    shape="pyr",
    name="pyramid",
    volume=Fraction(8, 3),
    vertices=(*((*corner, -1) for corner in _corners(2)), (0, 0, 1)),
    facets=lambda x, y, z: (*((1 - z) / 2 + side for side in (-x, x, -y, y)), 1 + z),
    mirrors=(lambda x, y, z: (y, x, z), lambda x, y, z: (-x, y, z)),
    collapsed_by=((2,), (2,), ()),
    apex=0,
    orbit_types=(
        OrbitType(1, lambda c: (0, 0, c), _tapered),
        OrbitType(4, lambda a, c: (a, 0, c), _tapered),
        OrbitType(4, lambda a, c: (a, a, c), _tapered),
        OrbitType(8, lambda a, b, c: (a, b, c), _tapered),
    ),
)

_HEX = Cell(
    shape="hex",
    name="hexahedron",
    volume=Fraction(8),
    vertices=_corners(3),
    facets=lambda x, y, z: (1 + z, 1 + y, 1 + x, 1 - x, 1 - y, 1 - z),
    mirrors=(lambda x, y, z: (y, x, z), lambda x, y, z: (x, z, y), lambda x, y, z: (-x, y, z)),
    collapsed_by=((), (), ()),
    apex=0,
    orbit_types=(
        OrbitType(1, lambda: (0, 0, 0), _signed),
        OrbitType(6, lambda a: (a, 0, 0), _signed),
        OrbitType(8, lambda a: (a, a, a), _signed),
        OrbitType(12, lambda a: (a, a, 0), _signed),
        OrbitType(24, lambda a, b: (a, b, 0), _signed),
        OrbitType(24, lambda a, b: (a, a, b), _signed),
        OrbitType(48, lambda a, b, c: (a, b, c), _signed),
    ),
)

CELLS = {cell.shape: cell for cell in (_TRI, _QUAD, _TET, _PRI, _PYR, _HEX)}  # to search on
ALL_CELLS = {"line": LINE} | CELLS
_NAMES = ALL_CELLS | {cell.name: cell for cell in CELLS.values()}
_NAMES |= {"interval": LINE, "tetra": _TET, "wedge": _PRI}  # as Basix and meshio say


def get_cell(shape: str) -> Cell:
    """The cell with a short or a full name, Basix's or meshio's, or a `basix.CellType`."""
    name = shape.name if isinstance(shape, Enum) else shape
    cell = _NAMES.get(name.strip().lower()) if isinstance(name, str) else None
    if cell is None:
        raise InputError(f"Unknown shape {shape!r}. Choose from {', '.join(ALL_CELLS)}.")
    return cell


def searchable_cell(shape: str) -> Cell:
    """Like `get_cell`, but refuses the line, where the best rules are known."""
    cell = get_cell(shape)
    if cell.dim == 1:
        raise InputError(
            "There is nothing to search for on a line, where Gauss rules have the fewest points. "
            "Get one with: torchquad-sym get -s line -q DEGREE"
        )
    return cell
