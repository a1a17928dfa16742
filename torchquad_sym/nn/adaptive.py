"""Integrals over the cells of a mesh, to a tolerance."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.nn.geometry import MeshLayer, box_table, map_boxes, map_rule
from torchquad_sym.nn.layer import Function, check_dtype, evaluate, weighted_sum
from torchquad_sym.nn.orderings import ORDERINGS, check_ordering
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.limits import whole
from torchquad_sym.solver.adaptive import Sample, Subdivision
from torchquad_sym.solver.null_rules import PINNED, get_null_rules
from torchquad_sym.solver.pieces import BOXES, Pieces

BOX_DEGREES = {1: 41, 2: 25, 3: 15}  # of the rule on the pieces of a cell, by dimension
SPARE_EVALUATIONS = 10**7  # the default budget is this, and ten times the first pass
ADVICE = {
    "budget": "Raise max_evaluations, loosen the tolerance, give an atol if the integral may be "
    "zero, or let the mesh follow any jump or kink.",
    "precision": "The tolerance is below the rounding error. Loosen rtol, to 1e-5 or more in "
    "float32, or work in float64. An integral that is zero, or nearly, needs an atol.",
    "zero": "The integrand is zero at every sample. If it is so everywhere, give an atol. If it "
    "has a narrow peak, give a finer mesh there.",
    "resolution": "The pieces there are as small as their coordinates can resolve. If the integral "
    "exists, loosen the tolerance, or move the singularity to a vertex at the origin.",
    "not finite": "The integrand is NaN or infinite there. If that is a singularity, loosen the "
    "tolerance, or move it to a vertex at the origin.",
}


class AdaptiveResult(NamedTuple):
    """What `AdaptiveQuadrature.attempt` returns."""

    integrals: Tensor  # (cells, *trailing), or (*trailing) without a mesh
    errors: Tensor  # estimates of their absolute errors, in the same shape
    converged: bool  # whether the summed errors are within the tolerance in every component
    evaluations: int  # that finding the rule took; gradients take one more pass over its points


class _Call:
    """One function on one mesh, subdivided."""

    def __init__(self, layer: "AdaptiveQuadrature", f: Function, vertices: Tensor | None) -> None:
        self.f, self.meshless, self.tracked = f, vertices is None, False
        self.vertices = vertices = layer.corners if vertices is None else vertices
        self.geometry = layer._geometry(vertices)
        if vertices.dtype not in (torch.float32, torch.float64):
            raise InputError(f"Estimating errors takes float32 or float64, not {vertices.dtype}.")
        dim, device = get_cell(layer.shape).dim, vertices.device
        self.table = box_table(self.geometry, vertices.shape[1]).to(device)
        self.cell_rule = get_null_rules(layer.shape, layer.degree, device)
        self.box_rule = get_null_rules(BOXES[dim], BOX_DEGREES[dim], device)
        first_pass = len(vertices) * len(self.cell_rule.points)
        budget = layer.max_evaluations or SPARE_EVALUATIONS + 10 * first_pass
        if budget < first_pass:
            raise InputError(
                f"One pass over these cells takes {first_pass:,} evaluations, and max_evaluations "
                f"is {budget:,}. Raise it, or lower the degree."
            )
        self.engine = Subdivision(self.sample, self.box_rule, layer.rtol, layer.atol)
        start = Pieces.grid(len(vertices), dim, 1, device)
        self.outcome = self.engine.run(start, self.cell_rule, budget)

    def place(self, pieces: Pieces, points: Tensor) -> tuple[Tensor, Tensor]:
        """Images and measures of points of the cell, or of the box if the `pieces` are cut."""
        nodes = self.vertices.index_select(0, pieces.cells)
        if pieces.uncut.all():
            return map_rule(self.geometry, points, torch.ones_like(points[:, 0]), nodes)
        places, measures = pieces.place(points)
        images, stretches = map_boxes(self.geometry, self.table, places, nodes)
        return images, stretches * measures

    def values(self, points: Tensor) -> Tensor:
        """From points (pieces, npts, space) to (pieces, npts, k), floating or complex."""
        values = evaluate(self.f, points.flatten(0, 1).clone(), "integrand")  # f may write to them
        self.trailing, self.dtype = values.shape[1:], torch.result_type(values, points)
        if not (values.is_floating_point() or values.is_complex()):
            values = values.to(points.dtype)
        return values.reshape(*points.shape[:2], self.trailing.numel())

    def sample(self, pieces: Pieces, points: Tensor) -> Sample:
        # The function may differentiate by its points, so it runs in the caller's grad mode. Each
        # chunk's graph is dropped here.
        points, measures = self.place(pieces, points)
        values = self.values(points)
        self.tracked |= _is_tracked(values) or _is_tracked(measures)
        return Sample(points.detach(), measures.detach(), values.detach())

    def final_rule(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """In chunks: points (pieces, npts, space), weights (pieces, npts) and cells (pieces,)."""
        pieces = self.outcome.leaves.pieces
        for chosen, rule in ((pieces.uncut, self.cell_rule), (~pieces.uncut, self.box_rule)):
            if chosen.any() or not len(chosen):
                for chunk in self.engine.chunks(pieces.take(chosen), rule):
                    points, measures = self.place(chunk, rule.points[: len(rule.weights)])
                    yield points, (measures * rule.weights).to(points.dtype), chunk.cells

    def by_cell(self, cells: Tensor, parts: Tensor, dtype: torch.dtype) -> Tensor:
        """From (pieces, k) to (cells, *trailing), or to (*trailing) without a mesh."""
        totals = parts.new_zeros(len(self.vertices), parts.shape[1]).index_add(0, cells, parts)
        totals = totals.reshape(len(totals), *self.trailing).to(dtype)
        return totals[0] if self.meshless else totals

    def result(self) -> AdaptiveResult:
        leaves = self.outcome.leaves
        cells, parts = leaves.cells, leaves.integrals
        if self.tracked:
            sums = [(c, weighted_sum(self.values(x), w)) for x, w, c in self.final_rule()]
            cells, parts = map(torch.cat, zip(*sums))
        return AdaptiveResult(
            self.by_cell(cells, parts.to(leaves.integrals.dtype), self.dtype),
            self.by_cell(leaves.cells, leaves.errors, self.dtype.to_real()),
            self.outcome.status == "converged",
            self.engine.evaluations,
        )

    def converged(self) -> "_Call":
        """Itself, or else raise `ConvergenceError`."""
        status, leaves, trouble, component = self.outcome
        if status == "converged":
            return self
        rule = self.cell_rule if trouble.uncut.all() else self.box_rule
        middle = self.place(trouble, rule.points)[0][0].mean(0)
        index = [int(i) for i in np.unravel_index(component, self.trailing)]
        name = f"Component {index} of the integral" if index else "The integral"
        raise ConvergenceError(
            f"{name} is about {leaves.integrals[:, component].sum().item():.10g} with an error of "
            f"{leaves.errors[:, component].sum().item():.1e} after {self.engine.evaluations:,} "
            f"evaluations, and has not converged. The most trouble is in cell "
            f"{int(trouble.cells)}, near ({', '.join(f'{x:.6g}' for x in middle.tolist())}). "
            f"{ADVICE[status]} attempt() returns the result as it stands."
        )


def _is_tracked(tensor: Tensor) -> bool:
    """Whether derivatives may be wanted, in reverse or forward mode, or by `torch.func`."""
    if tensor.requires_grad or unpack_dual(tensor).tangent is not None:
        return True
    return torch._C._are_functorch_transforms_active()


class AdaptiveQuadrature(MeshLayer):
    """∫ f dx over the reference cell or over each cell of a mesh, cut until it is accurate enough.

    It is called like `Quadrature`, but calls `f` several times, on points (n, space) from any
    cells. The estimated errors of all cells add up to less than max(atol, rtol |total|) in each
    component. `degree` is that of the rule on cells that are not cut; 11 suits a fine mesh.

    Gradients are those of the final rule, whose cuts they treat as fixed. They are right only if
    every jump and singularity of `f` moves with the mesh.

    >>> layer = AdaptiveQuadrature("tri", rtol=1e-10)
    >>> vertices = torch.tensor([[[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]]], dtype=torch.float64)
    >>> round(layer(lambda x: 1 / x.norm(dim=-1), vertices).sinh().item(), 9)
    1.0
    """

    rtol: float
    atol: float
    degree: int
    max_evaluations: int | None
    corners: Tensor

    def __init__(
        self,
        shape: str,
        rtol: float = 1e-8,
        atol: float = 0,
        *,
        degree: int | None = None,
        max_evaluations: int | None = None,
        ordering: str = "basix",
        signed: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        cell = get_cell(shape)
        self.shape, self.signed = cell.shape, signed
        self.ordering = check_ordering(cell.shape, ordering)
        if not (isinstance(rtol, Real) and 0 <= rtol < 1):
            hint = " A degree is given as degree=." * isinstance(rtol, int)
            raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}.{hint}")
        if not (isinstance(atol, Real) and 0 <= atol < torch.inf and (atol or rtol)):
            raise InputError(f"atol must be positive, or 0 if rtol is positive, not {atol!r}.")
        self.rtol, self.atol = float(rtol), float(atol)
        self.degree = BOX_DEGREES[cell.dim] if degree is None else whole("degree", degree, 0)
        if self.degree not in PINNED[cell.shape]:
            raise InputError(f"The degree must be one of {list(PINNED[cell.shape])}, not {degree}.")
        if max_evaluations is not None:
            max_evaluations = whole("max_evaluations", max_evaluations, 1)
        self.max_evaluations = max_evaluations
        own_order = ORDERINGS[self.ordering][cell.shape].corners
        corners = [[cell.vertices[int(corner)] for corner in own_order]]
        reference = torch.tensor(corners, device=device, dtype=check_dtype(dtype))
        self.register_buffer("corners", reference, persistent=False)

    def forward(self, f: Function, vertices: Tensor | None = None) -> Tensor:
        """The integrals, (*trailing) or (cells, *trailing). Raises `ConvergenceError`."""
        return _Call(self, f, vertices).converged().result().integrals

    def attempt(self, f: Function, vertices: Tensor | None = None) -> AdaptiveResult:
        """As `forward`, but with the errors, and a status in place of the exception."""
        return _Call(self, f, vertices).result()

    def points_and_weights(
        self, f: Function, vertices: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The final rule for `f`: points (n, space), weights (n,) and the cell of each (n,)."""
        parts = [
            (points.flatten(0, 1), weights.flatten(), cells.repeat_interleave(weights.shape[1]))
            for points, weights, cells in _Call(self, f, vertices).converged().final_rule()
        ]
        points, weights, cells = map(torch.cat, zip(*parts))
        return points, weights, cells

    def extra_repr(self) -> str:
        return f"{self.shape!r}, rtol={self.rtol:g}, atol={self.atol:g}, degree={self.degree}"
