"""The map from a reference cell to the cells of a mesh, by the lowest Lagrange element.

A cell's map is the combination of a few terms that takes each reference corner to its vertex. The
terms are 1, the coordinates, and the products below. On the pyramid the product is divided by
1 - z, which keeps the triangular faces flat.
"""

import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from math import prod

import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import CELLS

PRODUCTS = {
    "tri": (),
    "quad": ((0, 1),),
    "tet": (),
    "pri": ((0, 2), (1, 2)),
    "pyr": ((0, 1),),
    "hex": ((0, 1), (0, 2), (1, 2), (0, 1, 2)),
}
FOLDED = (
    "A cell is folded over itself, so its integral is wrong. Corners must be in Basix's order: "
    "those of a quadrilateral go in a Z, and not around its edge as in Gmsh or VTK."
)


def _terms(shape: str, points: Tensor) -> Tensor:
    """The terms at (npts, dim) points, then their derivatives: (1 + dim, npts, corners)."""
    x = points.unbind(1)
    one, zero, axes = torch.ones_like(x[0]), torch.zeros_like(x[0]), range(len(x))
    columns = []
    for term in ((), *((k,) for k in axes), *PRODUCTS[shape]):
        slopes = [prod([one, *(x[j] for j in term if j != k)]) if k in term else zero for k in axes]
        columns.append([prod([one, *(x[j] for j in term)]), *slopes])
    if shape == "pyr":
        gap = torch.where(x[2] == 1, 1, 1 - x[2])  # at the apex the product is zero anyway
        value, by_x, by_y, _ = (entry / gap for entry in columns[-1])
        columns[-1] = [value, by_x, by_y, value / gap]
    return torch.stack([torch.stack(column) for column in columns], -1)  # type: ignore[arg-type]


def _coefficients(shape: str) -> list[list[float]]:
    """(terms, corners): the combinations of terms that are 1 at one corner and 0 at the others."""
    corners = torch.tensor(CELLS[shape].vertices, dtype=torch.float64, device="cpu")
    eighths = 8 * torch.linalg.inv(_terms(shape, corners)[0])
    return (eighths.round() / 8).tolist()


# Plain numbers, which torch.compile takes as constants.
COEFFICIENTS = {shape: _coefficients(shape) for shape in PRODUCTS}


def check_vertices(shape: str, dim: int, vertices: object) -> None:
    corners = len(COEFFICIENTS[shape])
    if not isinstance(vertices, Tensor) or not vertices.is_floating_point():
        found = vertices.dtype if isinstance(vertices, Tensor) else type(vertices).__name__
        raise InputError(f"The vertices must be a floating-point tensor, not {found}.")
    if vertices.ndim != 3 or vertices.shape[1] != corners or not dim <= vertices.shape[2] <= 3:
        wanted = " or ".join(f"(cells, {corners}, {space})" for space in range(dim, 4))
        raise InputError(
            f"The vertices of a {CELLS[shape].name} mesh must have shape {wanted}, not "
            f"{tuple(vertices.shape)}. From nodes and a table of cells, pass nodes[cells]."
        )


def _full_precision(device: str) -> AbstractContextManager:
    """Autocast would leave the points with three digits."""
    if device in ("cpu", "cuda") and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def _warn_if_folded(signed: Tensor) -> None:
    """Warn if a cell's measure, (cells, npts), changes sign. Traced code cannot branch on that."""
    if torch.compiler.is_compiling() or signed.shape[1] == 1:
        return
    if signed.is_cuda and torch.cuda.is_current_stream_capturing():
        return
    with suppress(RuntimeError):  # under vmap, or on a device that holds no values
        least, most = signed.detach().aminmax(dim=1)
        if ((least < 0) & (most > 0)).any():
            warnings.warn(FOLDED, stacklevel=2)


def _measure(tangents: list[tuple[Tensor, ...]]) -> Tensor:
    """The area or volume spanned by two or three tangents, each given by its components."""
    u, v, *rest = tangents
    if len(u) == 2:
        signed = u[0] * v[1] - u[1] * v[0]
    else:
        normal = [u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]
        other = rest[0] if rest else [n[:, :1] for n in normal]  # a surface's first normal
        signed = normal[0] * other[0] + normal[1] * other[1] + normal[2] * other[2]
    _warn_if_folded(signed)
    if len(u) > len(tangents):  # unlike a square root's, this gradient is finite on a flat cell
        return torch.linalg.vector_norm(torch.stack(normal, -1), dim=-1)
    return signed.abs()


def map_rule(
    shape: str, points: Tensor, weights: Tensor, vertices: Tensor
) -> tuple[Tensor, Tensor]:
    """A reference rule on every cell: points (cells, npts, space) and weights (cells, npts)."""
    check_vertices(shape, points.shape[1], vertices)
    points, weights, space = points.to(vertices), weights.to(vertices), vertices.shape[2]
    coefficients = torch.tensor(COEFFICIENTS[shape], dtype=points.dtype, device=points.device)
    identity = torch.eye(space, dtype=points.dtype, device=points.device)
    with _full_precision(vertices.device.type):
        table = _terms(shape, points) @ coefficients
        # One matrix product for the whole mesh, whose result needs no transposing.
        spread = table[0].T[:, None, :, None] * identity[:, None]
        mapped = vertices.flatten(1) @ spread.flatten(2).flatten(0, 1)
        # A simplex has one Jacobian. Edges keep the digits of a small cell far from the origin.
        slopes = table[1:] if PRODUCTS[shape] else table[1:, :1]
        edges = (vertices[:, 1:] - vertices[:, :1]).permute(2, 0, 1).contiguous()
        measure = _measure([(edges @ slope[:, 1:].T).unbind() for slope in slopes.unbind()])
    return mapped.unflatten(1, (points.shape[0], space)), measure * weights
