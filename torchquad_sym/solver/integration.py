"""Integrals of a user's functions over a reference cell, refined until they settle.

The rules are Gauss products in collapsed coordinates, where the pyramid's rational functions are
polynomials. A function that is not smooth may still be smooth after a change of variable, so
several are tried, the cheapest rule first. A result counts once two successive resolutions under
the same change of variable agree.

Like every method that samples, this can miss a peak that lies between all points of both rules.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules.cells import Cell

Function = Callable[[Tensor], Tensor]

MAX_AXIS = 512  # points along an axis
MAX_POINTS = 2**20  # in one rule
MAX_VALUES = 2**27  # points times functions in one rule, all of which a gradient has to keep
CHUNK_POINTS, CHUNK_VALUES = 2**14, 2**21  # in one call of the integrand
FIRST_CHUNK = 512  # points in the call that shows how many functions there are
GROWTH = 1.4  # of the points along an axis, from one resolution to the next
ACCURACY = 0.75  # the tolerance is this power of the machine epsilon: 2e-12 in float64


class Substitution(NamedTuple):
    """An axis cut into equal `pieces`, on each of which x = sin(πt/2) is applied `sines` times."""

    pieces: int
    sines: int
    reluctance: int  # a factor on the cost of its rules, so that smooth functions seldom pay


SUBSTITUTIONS = (
    Substitution(pieces=1, sines=0, reluctance=1),  # smooth functions
    Substitution(pieces=1, sines=1, reluctance=8),  # half-integer powers, as in Chebyshev's weight
    Substitution(pieces=2, sines=1, reluctance=8),  # kinks on the middle planes, such as |x|
    Substitution(pieces=1, sines=2, reluctance=8),  # other powers, and logarithms, at the boundary
)


class _Largest(torch.autograd.Function):
    """The largest entry. Under vmap it is that of the whole batch, so code can branch on it."""

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.max() if values.numel() else values.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], values: Tensor) -> tuple[Tensor, None]:
        return _Largest.apply(values), None


def _largest(values: Tensor) -> float:
    return float(_Largest.apply(values.detach()))


@cache
def _axis_rule(substitution: Substitution, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [-1, 1], with `count` of them on each piece."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    for _ in range(substitution.sines):
        nodes, weights = np.sin(np.pi / 2 * nodes), weights * np.pi / 2 * np.cos(np.pi / 2 * nodes)
    pieces = substitution.pieces
    middles = np.arange(1 - pieces, pieces, 2)[:, None]
    return (middles + nodes).ravel() / pieces, np.tile(weights, pieces) / pieces


def _product_rule(cell: Cell, substitution: Substitution, count: int) -> tuple[np.ndarray, ...]:
    """Points (npts, dim) and weights (npts,) on the cell."""
    nodes, weights = (
        np.reshape(np.meshgrid(*[part] * cell.dim), (cell.dim, -1))
        for part in _axis_rule(substitution, count)
    )
    scales = np.array([np.prod((1 - nodes[list(by)]) / 2, axis=0) for by in cell.collapsed_by])
    return (cell.apex + (nodes - cell.apex) * scales).T, (weights * scales).prod(0)


def _counts(cell: Cell, pieces: int, degree: int) -> Iterator[int]:
    """The points on a piece at each resolution: at least two, and then all within the limits."""
    # The collapsed coordinates' Jacobian adds up to dim - 1 to the degree.
    count, made = (degree + cell.dim - 1) // 2 + 1, 0
    longest = min(MAX_AXIS, MAX_POINTS ** (1 / cell.dim))
    while count * pieces <= longest or (pieces == 1 and made < 2):
        yield count
        # Odd and even counts alternate. Two even rules agree on any step near the middle.
        count, made = count + 2 * int(count * (GROWTH - 1) / 2) + 1, made + 1


class _Estimate(NamedTuple):
    integrals: Tensor
    magnitudes: Tensor  # the integrals of the absolute values
    epsilon: float  # of the integrand's dtype
    width: int  # the values computed at each point


def _estimate(
    integrand: Function, against: Function | None, points: Tensor, weights: Tensor, width: int
) -> _Estimate:
    """One rule's sums, a chunk of points at a time. `width` is 0 until it is known."""
    integrals: Any = 0
    magnitudes: Any = 0
    start = 0
    while start < len(points):
        size = min(CHUNK_POINTS, max(CHUNK_VALUES // width, 1)) if width else FIRST_CHUNK
        chunk, factors = points[start : start + size], weights[start : start + size, None]
        if against is not None:
            factors = factors * against(chunk)
        values = integrand(chunk.clone())  # a user's function may write to its argument
        epsilon = torch.finfo(values.dtype if values.is_floating_point() else torch.float64).eps
        integrals = integrals + values.double().T @ factors
        magnitudes = magnitudes + values.detach().double().abs().T @ factors.detach().abs()
        start, width = start + size, values.shape[1] + factors.shape[1]
    return _Estimate(integrals, magnitudes, epsilon, width)


def settled_integrals(
    cell: Cell,
    integrand: Function,
    *,
    against: Function | None = None,
    degree: int = 20,
    tolerance: float | None = None,
    device: torch.device | str = "cpu",
    name: str = "the functions",
    advice: str = "",
) -> Tensor:
    """∫ f dx over the paper's cell as float64 (k,), for real f from points (n, dim) to (n, k).

    With `against`, a second function g to (n, m), the result is ∫ fᵢ gⱼ dx as (k, m). Both are
    called many times, on chunks of float64 points. Gradients and vmap pass through.

    The first rule is exact to `degree`. Two resolutions must agree within `tolerance` times each
    integral of |f|, by default near the rounding of f's dtype. So a function that is nothing but
    rounding error, such as an odd function averaged over the symmetries, never settles.

    Raises `InputError` if f is not finite, and `ConvergenceError` if the limits of size are reached
    first. The messages speak of `name`, and the second ends with `advice`.
    """
    schedule = sorted(
        ((count * way.pieces) ** cell.dim * way.reluctance, rank, count)
        for rank, way in enumerate(SUBSTITUTIONS)
        for count in _counts(cell, way.pieces, degree)
    )
    previous: dict[int, Tensor] = {}  # the last integrals under each substitution
    abandoned: set[int] = set()
    closest, most_points, width = torch.inf, 0, 0
    for _, rank, count in schedule:
        npts = (count * SUBSTITUTIONS[rank].pieces) ** cell.dim
        if rank in abandoned or (npts * width > MAX_VALUES and closest < torch.inf):
            continue
        rule = _product_rule(cell, SUBSTITUTIONS[rank], count)
        points, weights = (torch.as_tensor(part, device=device) for part in rule)
        found = _estimate(integrand, against, points, weights, width)
        most_points, width = max(most_points, npts), found.width
        if not _largest(found.magnitudes) < torch.inf:
            abandoned.add(rank)  # a point hit a singularity, which other rules may avoid
            continue
        if rank in previous:
            scale = found.magnitudes.clamp_min(torch.finfo(torch.float64).tiny)
            change = _largest((found.integrals.detach() - previous[rank]).abs() / scale)
            if change <= (found.epsilon**ACCURACY if tolerance is None else tolerance):
                return found.integrals[:, 0] if against is None else found.integrals
            closest = min(closest, change)
        previous[rank] = found.integrals.detach()
    if closest == torch.inf and abandoned:
        raise InputError(f"Some values of {name} are not finite inside the {cell.name}.")
    raise ConvergenceError(
        f"The integrals of {name} over the {cell.name} did not settle: on rules of up to "
        f"{most_points:,} points they still change by {closest:.0e} of their size. The usual "
        f"causes are a jump, a kink, a narrow peak or a strong singularity. {advice}".strip()
    )
