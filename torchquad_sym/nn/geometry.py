"""A reference rule carried to the cells of a mesh, or to their facets.

A cell is the image of the reference cell under x = Σ vertexᵢ φᵢ, where φ are the shape functions of
the element that has as many nodes as the cell.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn import jacobians
from torchquad_sym.nn.elements import Element, element_of_mesh
from torchquad_sym.nn.folds import find_inverted, warn_if_folded
from torchquad_sym.nn.jacobians import Vector
from torchquad_sym.rules.cells import ALL_CELLS

# From a polynomial's values at evenly spaced points of [0, 1] to its derivatives there.
STRAIGHT = ((-1, 1), (-1, 1))
CURVED = ((-3, 4, -1), (-1, 0, 1), (1, -4, 3))


class Tabulation(NamedTuple):
    """What assembly needs at the points of a rule on every cell, or on chosen facets.

    On facets, `reference_points` and `values` have a leading axis of cells too.
    """

    reference_points: Tensor  # (npts, dim), on the paper's cell
    points: Tensor  # (cells, npts, space)
    weights: Tensor  # (cells, npts), with the measure of the cell or the facet
    jacobians: Tensor  # (cells, npts, space, dim), of the map from the paper's cell
    values: Tensor  # (npts, functions), of the shape functions
    gradients: Tensor  # (cells, npts, functions, space), in physical coordinates
    normals: Tensor | None  # (cells, npts, space) on facets: outward, of unit length


class MeshLayer(torch.nn.Module):
    """A layer that takes the nodes of a mesh's cells."""

    shape: str
    ordering: str
    signed = False  # also for a layer that was pickled before it had the choice

    def _geometry(self, vertices: Tensor) -> Element:
        geometry = element_of_mesh(self.shape, self.ordering, vertices)
        if not self.signed:
            return geometry
        _require_sign(self.shape, vertices)
        return Element(*geometry[:-1], signed=True)

    def inverted(self, vertices: Tensor) -> Tensor:
        """Which cells are mirror images of the reference cell, wholly or in part: (cells,)."""
        geometry = self._geometry(vertices)
        _require_sign(self.shape, vertices)
        with _full_precision(vertices.device.type):
            return find_inverted(geometry, jacobians.edges_of(vertices.detach()))


def _require_sign(shape: str, vertices: Tensor) -> None:
    if vertices.shape[2] != (cell := ALL_CELLS[shape]).dim:
        raise InputError(
            f"A {cell.name} in {vertices.shape[2]} dimensions has no determinant, so it has no "
            f"sign and cannot be inverted. If the mesh is flat, pass vertices[..., :{cell.dim}]."
        )


def _full_precision(device: str) -> AbstractContextManager:
    """Autocast would leave the points with three digits."""
    if device in ("cpu", "cuda") and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


class _Map(NamedTuple):
    """The cells' maps at some points. An affine cell's derivatives are at one point only."""

    points: Tensor
    tangents: Sequence[Vector]
    oriented: Vector

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The Jacobians and the transposes of their inverses, both (cells, npts, space, dim)."""
        cofactors = jacobians.cofactors(self.tangents, self.oriented)
        forward = _matrices(self.tangents)
        backward = _matrices(cofactors) / _lengths(self.oriented)[..., None, None]
        size = (*self.points.shape, len(self.tangents))
        return forward.expand(size), backward.expand(size)


def _matrices(columns: Sequence[Vector]) -> Tensor:
    """(cells, npts, space, columns)."""
    entries = torch.stack([entry.T for row in zip(*columns) for entry in row], 2)
    return entries.unflatten(2, (len(columns[0]), len(columns)))


def _lengths(vector: Vector) -> Tensor:
    """(cells, npts)."""
    return jacobians.length(vector).T.contiguous()


def _measures(geometry: Element, oriented: Vector) -> Tensor:
    return oriented[0] if geometry.signed else jacobians.length(oriented)


def _map_cells(geometry: Element, points: Tensor, vertices: Tensor) -> _Map:
    """The same reference points (npts, dim) on every cell."""
    table, space = geometry.tabulate(points), vertices.shape[2]
    # One matrix product for the whole mesh, whose result needs no transposing.
    identity = torch.eye(space, dtype=points.dtype, device=points.device)
    spread = table[0].T[:, None, :, None] * identity[:, None]
    mapped = vertices.flatten(1) @ spread.flatten(2).flatten(0, 1)
    edges = jacobians.edges_of(vertices)
    tangents = jacobians.tangents_of(edges, table[1:, :1] if geometry.affine else table[1:])
    oriented = jacobians.oriented_measure(tangents)
    warn_if_folded(geometry, edges, oriented)
    return _Map(mapped.unflatten(1, (points.shape[0], space)), tangents, oriented)


def map_rule(
    geometry: Element, points: Tensor, weights: Tensor, vertices: Tensor
) -> tuple[Tensor, Tensor]:
    """A reference rule on every cell: points (cells, npts, space) and weights (cells, npts)."""
    with _full_precision(vertices.device.type):
        cells = _map_cells(geometry, points.to(vertices), vertices)
        measures = _measures(geometry, cells.oriented).T.contiguous()
        return cells.points, measures * weights.to(vertices)


def box_table(geometry: Element, count: int) -> Tensor:
    """The shape functions and their derivatives along the axes of the cell's unit box.

    There they have degree 1 or 2 on each axis, so their values on a grid of 2 or 3 points on each
    axis determine them: (grid, 1 + dim, nodes).
    """
    cell, like = ALL_CELLS[geometry.shape], geometry.coefficients
    derivative = like.new_tensor(STRAIGHT if count == len(cell.vertices) else CURVED)
    axis = like.new_tensor(np.linspace(-1, 1, len(derivative)))
    grid = torch.stack(cell.uncollapse(torch.meshgrid(*[axis] * cell.dim, indexing="ij")), -1)
    values = geometry.tabulate(grid.flatten(0, -2))[0]
    values = values.unflatten(0, grid.shape[:-1])
    slopes = [(values.movedim(k, -1) @ derivative.T).movedim(-1, k) for k in range(cell.dim)]
    return torch.stack([values, *slopes], -2).flatten(0, -3)


def map_boxes(
    geometry: Element, table: Tensor, places: Tensor, vertices: Tensor
) -> tuple[Tensor, Tensor]:
    """Different points on each cell, given by their distances from the ends of its unit box.

    From the `box_table` and `places` (cells, dim, 2, npts) in float64 come the points (cells, npts,
    space) and their measures. Products of distances keep every digit of a point near the origin.
    """
    nodes = vertices.double()
    slopes = table[:, 1:].flatten(0, 1) @ (nodes - nodes[:, :1])
    grid = torch.cat([table[:, 0] @ nodes, slopes.reshape(len(nodes), len(table), -1)], 2)
    low, high = places.unbind(2)
    factors = [high, low]
    if len(table) > 2 ** places.shape[1]:
        factors = [high * (high - low), 4 * low * high, low * (low - high)]
    products, *others = torch.stack(factors, 2).unbind(1)
    for factor in others:
        products = (products[:, :, None] * factor[:, None]).flatten(1, 2)
    points, *tangents = (grid.mT @ products).split(nodes.shape[2], 1)
    oriented = jacobians.oriented_measure([tangent.unbind(1) for tangent in tangents])
    return points.mT.to(vertices.dtype), _measures(geometry, oriented)


def tabulate_cells(
    geometry: Element, functions: Element, points: Tensor, weights: Tensor, vertices: Tensor
) -> Tabulation:
    """A reference rule and the shape functions of the element `functions` on every cell."""
    points = points.to(vertices)
    with _full_precision(vertices.device.type):
        cells, table = _map_cells(geometry, points, vertices), functions.tabulate(points)
        weights = _measures(geometry, cells.oriented).T.contiguous() * weights.to(vertices)
        forward, backward = cells.derivatives()
        gradients = torch.einsum("dpn,cpsd->cpns", table[1:], backward)
    return Tabulation(points, cells.points, weights, forward, table[0], gradients, None)


class FacetRules(NamedTuple):
    """A rule on each facet of the reference cell, and the facet to take on each cell of a mesh."""

    points: Tensor  # (facets, npts, dim)
    weights: Tensor  # (facets, npts)
    normals: Tensor  # (facets, dim), outward and of unit length
    chosen: Tensor  # (cells,)

    def choose(self, table: Tensor) -> Tensor:
        """From a row for each facet to a row for each cell."""
        return table.index_select(0, self.chosen)

    def tabulate(self, element: Element) -> Tensor:
        """The values and derivatives of the shape functions, (cells, 1 + dim, npts, nodes)."""
        table = element.tabulate(self.points.flatten(0, 1))
        return self.choose(table.unflatten(1, self.points.shape[:2]).transpose(0, 1))


def _map_facets(
    geometry: Element, rules: FacetRules, vertices: Tensor
) -> tuple[_Map, Tensor, Tensor]:
    """The cells' maps on their facets, the weights, and the outward normals."""
    table, edges = rules.tabulate(geometry), jacobians.edges_of(vertices)
    slopes = torch.einsum("cdpn,snc->dspc", table[:, 1:, :, 1:], edges)
    tangents = [tangent.unbind() for tangent in slopes.unbind()]
    oriented = jacobians.oriented_measure(tangents)
    warn_if_folded(geometry, edges, oriented)
    # Nanson's formula: n ds = |det J| J⁻ᵀ N dS, where N and dS are the reference facet's.
    reference = rules.choose(rules.normals).unbind(1)
    area = [jacobians.dot(row, reference) for row in zip(*jacobians.cofactors(tangents, oriented))]
    if geometry.signed:  # so that the divergence theorem gives the signed volume
        area = [component * oriented[0].sign() for component in area]
    return (
        _Map(table[:, 0] @ vertices, tangents, oriented),
        _lengths(area) * rules.choose(rules.weights),
        _matrices([jacobians.direction(area)])[..., 0],
    )


def map_facet_rules(
    geometry: Element, rules: FacetRules, vertices: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Points (cells, npts, space), weights (cells, npts) and normals on one facet of each cell."""
    with _full_precision(vertices.device.type):
        facets, weights, normals = _map_facets(geometry, rules, vertices)
    return facets.points, weights, normals


def tabulate_facets(
    geometry: Element, functions: Element, rules: FacetRules, vertices: Tensor
) -> Tabulation:
    """The facets' rules, and the shape functions of the cells that they belong to."""
    with _full_precision(vertices.device.type):
        facets, weights, normals = _map_facets(geometry, rules, vertices)
        table, (forward, backward) = rules.tabulate(functions), facets.derivatives()
        gradients = torch.einsum("cdpn,cpsd->cpns", table[:, 1:], backward)
    reference = rules.choose(rules.points)
    return Tabulation(reference, facets.points, weights, forward, table[:, 0], gradients, normals)
