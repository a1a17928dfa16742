"""Closed forms for the Jacobians of a mesh.

A vector is a sequence of components, each (npts, cells), and a Jacobian is a sequence of tangent
vectors, one for each reference coordinate. For such small matrices this is much faster than
`torch.linalg`, most of all with the cells on the last axis, and it serves lines and surfaces too.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Vector = Sequence[Tensor]


def edges_of(vertices: Tensor) -> Tensor:
    """Nodes less their cell's first, (space, nodes - 1, cells).

    Differences keep the digits of a small cell far from the origin.
    """
    nodes, space = vertices.shape[1:]
    # A product with entries 0 and ±1 rounds as subtracting does, and transposes for free.
    unit = torch.eye(nodes * space, dtype=vertices.dtype, device=vertices.device)
    unit = unit.unflatten(0, (nodes, space)).transpose(0, 1)
    differences = (unit[:, 1:] - unit[:, :1]).flatten(0, 1)
    return (differences @ vertices.flatten(1).T).unflatten(0, (space, nodes - 1))


def tangents_of(edges: Tensor, slopes: Tensor) -> list[Vector]:
    """The Jacobians where the shape functions have the derivatives `slopes`, (dim, npts, nodes)."""
    components = edges.unbind()
    return [[slope @ x for x in components] for slope in slopes[:, :, 1:].unbind()]


def dot(u: Vector, v: Vector) -> Tensor:
    total = u[0] * v[0]
    for a, b in zip(u[1:], v[1:]):
        total = torch.addcmul(total, a, b)
    return total


def _minor(u: Vector, v: Vector, i: int, j: int) -> Tensor:
    return torch.addcmul(u[i] * v[j], u[j], v[i], value=-1)


def _cross(u: Vector, v: Vector) -> Vector:
    return [_minor(u, v, i, j) for i, j in ((1, 2), (2, 0), (0, 1))]


def oriented_measure(tangents: Sequence[Vector]) -> Vector:
    """The determinant as one component, or a line's tangent, or a surface's normal."""
    u, *others = tangents
    if not others:
        return u
    if len(u) == 2:
        return [_minor(u, others[0], 0, 1)]
    normal = _cross(u, others[0])
    return normal if len(others) == 1 else [dot(normal, others[1])]


def length(vector: Vector) -> Tensor:
    if len(vector) == 1:
        return vector[0].abs()
    # Unlike a square root's, this gradient is finite at zero.
    return torch.linalg.vector_norm(torch.stack(list(vector), -1), dim=-1)


def direction(vector: Vector) -> Vector:
    """The unit vector, or zero for zero."""
    if len(vector) == 1:
        return [vector[0].sign()]
    size = length(vector)
    size = torch.where(size == 0, 1, size)
    return [component / size for component in vector]


def cofactors(tangents: Sequence[Vector], oriented: Vector) -> list[Vector]:
    """The physical gradient of each reference coordinate, times the measure."""
    unit = direction(oriented)
    if len(tangents) == 1:
        return [unit]
    if len(unit) == 3:
        return [_cross(tangents[1], unit), _cross(unit, tangents[0])]
    signed: list[Vector]
    if len(tangents) == 2:
        u, v = tangents
        signed = [(v[1], -v[0]), (-u[1], u[0])]
    else:
        signed = [_cross(tangents[i], tangents[j]) for i, j in ((1, 2), (2, 0), (0, 1))]
    return [[unit[0] * component for component in vector] for vector in signed]
