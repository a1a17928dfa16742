"""Lagrange shape functions of degree 1 and 2 on the reference cells, with nodes in any ordering.

Every shape function and its derivatives are combinations of the monomials of at most degree 2 in
each variable. The variables are the coordinates, except on the pyramid: there they are the depth
t = (1 - z)/2 below the apex and ξ = x/t, η = y/t, which keeps the triangular faces polynomial.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn.orderings import ORDERINGS
from torchquad_sym.rules.cells import ALL_CELLS
from torchquad_sym.rules.limits import whole

# For each shape and number of nodes, which exponents of the variables span the element. The first
# has degree 1 and the last has degree 2. Between them is the serendipity element, if there is one.
SPANS: dict[str, dict[int, Callable[..., bool]]] = {
    "line": {2: lambda a: a <= 1, 3: lambda a: True},
    "tri": {3: lambda a, b: a + b <= 1, 6: lambda a, b: a + b <= 2},
    "quad": {4: lambda *p: max(p) <= 1, 8: lambda *p: p.count(2) <= 1, 9: lambda *p: True},
    "tet": {4: lambda *p: sum(p) <= 1, 10: lambda *p: sum(p) <= 2},
    "pri": {
        6: lambda a, b, c: max(a + b, c) <= 1,
        15: lambda a, b, c: a + b <= 2 and a + b + c <= 3,
        18: lambda a, b, c: a + b <= 2,
    },
    "pyr": {
        5: lambda a, b, m: max(a, b) <= m <= 1,
        13: lambda a, b, m: max(a, b) <= m and a + b <= 3,
        14: lambda a, b, m: max(a, b) <= m,
    },
    "hex": {8: lambda *p: max(p) <= 1, 20: lambda *p: p.count(2) <= 1, 27: lambda *p: True},
}
DENOMINATOR = 64  # of every coefficient, so rounding makes them exact


class Element(NamedTuple):
    shape: str
    ordering: str
    affine: bool  # a simplex of degree 1, whose derivatives are constant
    coefficients: Tensor  # (1 + dim, monomials, nodes): of the values, then of each derivative
    nodal_slopes: Tensor  # (dim, 1 + nodes, nodes): the derivatives at the middle and each node
    signed: bool = False  # whether the measure of its map keeps the determinant's sign

    def tabulate(self, points: Tensor) -> Tensor:
        """The values at (npts, dim) points, then each derivative: (1 + dim, npts, nodes)."""
        return _monomials(self.shape, points) @ self.coefficients.to(points)


def _monomials(shape: str, points: Tensor) -> Tensor:
    """(npts, 3^dim), with the exponent of the last variable changing fastest."""
    if shape == "pyr":
        depth = (1 - points[:, 2:]) / 2
        points = torch.cat([points[:, :2] / torch.where(depth == 0, 1, depth), depth], 1)
    products, *others = torch.stack([torch.ones_like(points), points, points**2], 2).unbind(1)
    for powers in others:
        products = (products[:, :, None] * powers[:, None]).flatten(1)
    return products


def _derivative(shape: str, exponents: tuple[int, ...], axis: int) -> tuple[float, list[int]]:
    """The derivative of a monomial along a coordinate, as a factor and exponents."""
    factor, lowered = float(exponents[axis]), list(exponents)
    lowered[axis] -= 1
    if shape == "pyr" and axis < 2:
        lowered[2] -= 1
    elif shape == "pyr":
        factor = (exponents[0] + exponents[1] - exponents[2]) / 2
    return factor, lowered


def _terms(shape: str, count: int) -> Tensor:
    """(1 + dim, monomials, count): the element's monomials and their derivatives."""
    dim = ALL_CELLS[shape].dim
    every = list(itertools.product(range(3), repeat=dim))
    terms = [[[0.0] * count for _ in every] for _ in range(1 + dim)]
    for column, exponents in enumerate(p for p in every if SPANS[shape][count](*p)):
        terms[0][every.index(exponents)][column] = 1
        for axis in range(dim):
            factor, lowered = _derivative(shape, exponents, axis)
            if factor:
                terms[1 + axis][every.index(tuple(lowered))][column] = factor
    return torch.tensor(terms, dtype=torch.float64, device="cpu")


@torch.inference_mode(False)
def _elements(shape: str, count: int) -> dict[str, Element]:
    """The element in each ordering that has it."""
    cell, terms, found = ALL_CELLS[shape], _terms(shape, count), {}
    for ordering, numberings in ORDERINGS.items():
        if shape not in numberings or len(nodes := numberings[shape].nodes()) < count:
            continue
        means = [
            [
                sum(cell.vertices[i][axis] for i in corners) / len(corners)
                for axis in range(cell.dim)
            ]
            for corners in [list(range(len(cell.vertices))), *nodes[:count]]
        ]
        monomials = _monomials(shape, terms.new_tensor(means))
        inverse = torch.linalg.inv(monomials[1:] @ terms[0])
        coefficients = terms @ (DENOMINATOR * inverse).round() / DENOMINATOR
        affine = count == cell.dim + 1
        found[ordering] = Element(
            shape, ordering, affine, coefficients, monomials @ coefficients[1:]
        )
    return found


# Made in advance, because torch.compile cannot trace into a cache.
ELEMENTS = {shape: {count: _elements(shape, count) for count in SPANS[shape]} for shape in SPANS}


def get_element(shape: str, count: int, ordering: str) -> Element:
    """The element with `count` nodes, which must be one of the shape's `SPANS`."""
    # Comparing, unlike looking up, tells torch.compile that this size is a constant.
    elements = next(found for nodes, found in ELEMENTS[shape].items() if nodes == count)
    if ordering in elements:
        return elements[ordering]
    name = f"a {ALL_CELLS[shape].name} of {count} nodes"
    if ordering == "meshio":
        raise InputError(
            f"meshio leaves {name} in the order of its file. Pass ordering='gmsh' for a mesh from "
            "Gmsh, or ordering='vtk' for one from a VTK file."
        )
    raise InputError(f"The ordering {ordering!r} lacks {name}. Choose from {', '.join(elements)}.")


def element_of_degree(geometry: Element, degree: int | None) -> Element:
    """The complete element of `degree` on the same cell, or for None the geometry's own."""
    if degree is None:
        return geometry
    counts = list(SPANS[geometry.shape])
    linear = whole("degree of the shape functions", degree, 1, 2) == 1
    return get_element(geometry.shape, counts[0 if linear else -1], geometry.ordering)


def element_of_mesh(shape: str, ordering: str, vertices: object) -> Element:
    """The element that maps the reference cell to `vertices`, (cells, nodes, space)."""
    cell, (corners, *curved) = ALL_CELLS[shape], SPANS[shape]
    if not isinstance(vertices, Tensor) or not vertices.is_floating_point():
        found = vertices.dtype if isinstance(vertices, Tensor) else type(vertices).__name__
        raise InputError(f"The vertices must be a floating-point tensor, not {found}.")
    if (
        vertices.ndim != 3
        or not any(vertices.shape[1] == count for count in SPANS[shape])
        or not cell.dim <= vertices.shape[2] <= 3
    ):
        wanted = " or ".join(f"(cells, {corners}, {space})" for space in range(cell.dim, 4))
        raise InputError(
            f"The vertices of a {cell.name} mesh must have shape {wanted}, not "
            f"{tuple(vertices.shape)}. Curved cells have {' or '.join(map(str, curved))} nodes in "
            f"place of {corners}. From nodes and a table of cells, pass nodes[cells]."
        )
    return get_element(shape, vertices.shape[1], ordering)
