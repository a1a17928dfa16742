"""Integrals of a user's functions over a reference cell, to nearly every digit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules.cells import Cell
from torchquad_sym.solver.adaptive import Partition, Sample, Subdivision
from torchquad_sym.solver.null_rules import TINY, get_null_rules
from torchquad_sym.solver.pieces import BOXES, Pieces

Function = Callable[[Tensor], Tensor]

CPU = torch.device("cpu")
BOX_DEGREES = {1: 41, 2: 25, 3: 21}  # by dimension
FEWEST = 1500  # samples in the first pass
MAX_POINTS, MAX_VALUES = 2**22, 2**28  # after the start; values are points times functions
ACCURACY = 0.75  # the tolerance is this power of the machine epsilon: 2e-12 in float64


class _Columns(torch.autograd.Function):
    """A table (n, k) as it is. Under vmap it gains every member's columns, so code can branch."""

    @staticmethod
    def forward(table: Tensor) -> Tensor:
        return table.view_as(table)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], table: Tensor) -> tuple[Tensor, None]:
        return _Columns.apply(table.movedim(in_dims[0], 2).flatten(1)), None


class Integration:
    """The paper's cell, cut for a real function from float64 points (n, dim) to (n, count).

    The first pass has at least `samples` points. Each error is to be within `tolerance` times the
    integral of |f|. With `against`, a smooth function to (n, m), the cuts serve all the products.
    """

    def __init__(
        self,
        cell: Cell,
        integrand: Function,
        count: int,
        samples: int,
        *,
        against: Function | None = None,
        tolerance: float | None = None,
        device: torch.device = CPU,
    ) -> None:
        self.cell, self.integrand, self.against = cell, integrand, against
        self.rule = get_null_rules(BOXES[cell.dim], BOX_DEGREES[cell.dim], device)
        self.tolerance = tolerance or torch.finfo(torch.float64).eps ** ACCURACY
        self.spare = min(MAX_POINTS, MAX_VALUES // max(count, 1))
        self.engine, self.outcome = self._run(max(samples, FEWEST))
        if self.outcome.status != "converged" and samples > FEWEST:
            # Fine pieces put points so near a singular boundary that their rounding shows. Coarse
            # ones may converge, and count if they miss nothing that the fine ones have seen.
            (engine, outcome), fine = self._run(FEWEST), self.outcome.leaves
            gap = (outcome.leaves.integrals.sum(0) - fine.integrals.sum(0)).abs()
            allowed = fine.errors.sum(0) + self.tolerance * fine.magnitudes.sum(0)
            if outcome.status == "converged" and (gap <= allowed).all():
                self.engine, self.outcome = engine, outcome

    def _run(self, samples: int) -> tuple[Subdivision, Partition]:
        dim, npts = self.cell.dim, len(self.rule.points)
        parts = 2 * math.ceil((samples / npts) ** (1 / dim) / 2)  # even, for a kink in the middle
        start = Pieces.grid(1, dim, parts, self.rule.points.device)
        engine = Subdivision(self._sample, self.rule, self.tolerance, TINY, of_magnitude=True)
        return engine, engine.run(start, self.rule, len(start.cells) * npts + self.spare)

    def _place(self, pieces: Pieces, points: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the box on each piece, (pieces, npts, dim), and the measures there."""
        places, measures = pieces.place(points)
        low, high = places.unbind(2)
        for axes in self.cell.collapsed_by:
            measures = 2 * measures * high[:, list(axes)].prod(1)
        return torch.stack(self.cell.uncollapse((low - high).unbind(1)), 2), measures

    def _sample(self, pieces: Pieces, points: Tensor) -> Sample:
        points, measures = self._place(pieces, points)
        if self.against is not None:  # one combination that has all of them stands for each
            factors = self.against(points.flatten(0, 1))
            mix = 2 + torch.arange(factors.shape[1]).to(factors).square().cos()
            measures = measures * (factors @ mix).view_as(measures)
        values = _Columns.apply(self.integrand(points.flatten(0, 1).clone()).detach())
        return Sample(points, measures, values.unflatten(0, measures.shape))

    def require_convergence(self, name: str, advice: str = "") -> None:
        """Raise `InputError` for values that are not finite, or else `ConvergenceError`."""
        status, leaves, trouble, component = self.outcome
        if status == "converged":
            return
        middle = self._place(trouble, self.rule.points)[0][0].mean(0)
        where = f"near ({', '.join(f'{x:.4g}' for x in middle.tolist())})"
        error = float(leaves.errors[:, component].sum() / leaves.magnitudes[:, component].sum())
        if not math.isfinite(error):
            raise InputError(
                f"Some values of {name} are not finite in the {self.cell.name} {where}."
            )
        raise ConvergenceError(
            f"The integrals of {name} over the {self.cell.name} did not settle: after "
            f"{self.engine.evaluations:,} points one has an error of {error:.0e} of its size, most "
            f"of all {where}. The usual causes are a jump, a kink or a strong singularity. "
            f"{advice}".strip()
        )

    def totals(self) -> tuple[np.ndarray, ...]:
        """∫ f, ∫ |f| and the estimated error of the first, each (count,)."""
        leaves = self.outcome.leaves
        return tuple(x.sum(0).numpy() for x in (leaves.integrals, leaves.magnitudes, leaves.errors))

    def products(self) -> Tensor:
        """∫ fᵢ gⱼ dx as (count, m), where g is `against`. Gradients and vmap pass through."""
        assert self.against is not None
        total: Any = 0
        for pieces in self.engine.chunks(self.outcome.leaves.pieces, self.rule):
            points, measures = self._place(pieces, self.rule.points[: len(self.rule.weights)])
            points, weights = points.flatten(0, 1), (measures * self.rule.weights).view(-1, 1)
            total = total + self.integrand(points.clone()).double().T @ (
                weights * self.against(points)
            )
        return total
