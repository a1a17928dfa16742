"""The one Levenberg–Marquardt loop, for a batch of any decompositions.

The step is -D Jᵀ(J D Jᵀ + μI)⁻¹ r, with μ = λ‖r‖ and Marquardt's scaling D. Its matrix has the
size of the equations whatever the decomposition, and where unknowns are spare it takes the
shortest way to a solution.

A step that raises the residual is taken all the same, with more damping to follow, and the best
point is remembered. The residual's valleys are narrow and curved: cutting across them solves
several times more random starts in the same number of steps than descending does.
"""

import torch
from torch import Tensor

from torchquad_sym.solver.chart import THETA_LIMIT
from torchquad_sym.solver.residuals import Moments, Orbits

DAMPING_FACTOR = 2.0  # λ shrinks by this after a step that gained, and otherwise grows by it
DAMPING_RANGE = (1e-7, 1e7)
LONGEST_STEP = 1.0
WEIGHT_MOBILITY = 1.5  # of a weight's column, against that of a coordinate
SHORT_COLUMN = 0.05  # of the mean square: shorter columns are not scaled up any further
STRIP = 64  # rows of the Gram matrix in one product, on a CPU


def _gram(jacobian: Tensor) -> Tensor:
    """J Jᵀ, of which only the upper triangle need be filled."""
    batch, rows, _ = jacobian.shape
    if rows < 2 * STRIP or not jacobian.is_cpu:
        return torch.bmm(jacobian, jacobian.mT)
    gram = jacobian.new_empty(batch, rows, rows)
    height = -(-rows // min(rows // STRIP, 6))
    for top in range(0, rows, height):
        strip = slice(top, top + height)
        gram[:, strip, top:] = torch.bmm(jacobian[:, strip], jacobian[:, top:].mT)
    return gram


def scale_columns(jacobian: Tensor) -> tuple[Tensor, Tensor]:
    """J √D as (batch, equations, unknowns), and √D as (batch, 1, unknowns)."""
    squares = (jacobian * jacobian).sum(1, keepdim=True).contiguous()
    scale = (squares / squares.mean((2, 3), keepdim=True).add_(1e-300)).add_(SHORT_COLUMN).rsqrt_()
    scale[:, :, 0] *= WEIGHT_MOBILITY
    scaled = torch.mul(jacobian, scale, out=jacobian.new_empty(jacobian.shape))
    return scaled.flatten(2), scale.flatten(2)


def whiten(jacobian: Tensor, shift: Tensor | float, sides: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ `sides` and L, where L Lᵀ = J Jᵀ + `shift` I. A member that fails gets NaN."""
    gram = _gram(jacobian)
    gram.diagonal(dim1=1, dim2=2).add_(shift)
    factor, failed = torch.linalg.cholesky_ex(gram.mT)
    solved = torch.linalg.solve_triangular(factor, sides, upper=False)
    return solved.masked_fill_(failed[:, None, None] != 0, torch.nan), factor


def shortest_step(jacobian: Tensor, shift: Tensor | float, residual: Tensor) -> Tensor:
    """Jᵀ(J Jᵀ + `shift` I)⁻¹ r as (batch, 1, unknowns), and zero where that is not finite."""
    half, factor = whiten(jacobian, shift, residual[..., None])
    dual = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return torch.bmm(dual.mT, jacobian).nan_to_num_(0, 0, 0)


class LevenbergMarquardt:
    """Steps for a whole batch. A member that is singular or not finite stands still.

    `state` (1 + dim, batch, orbits) and `norm` (batch,) are the best point that each member has
    visited, and its residual. `step` waits for the device only inside `torch.linalg.lstsq`.
    """

    FIRST_DAMPING = 0.06  # the first step, which always gains, halves it

    def __init__(self, moments: Moments, orbits: Orbits, state: Tensor) -> None:
        self.moments, self.orbits = moments, orbits
        self.state = self.current = state
        self.norm = self.last = state.new_full(state.shape[1:2], torch.inf)
        self.damping = torch.full_like(self.norm, self.FIRST_DAMPING)

    def step(self) -> None:
        state, residual, jacobian = self.moments.linearise(self.orbits, self.current)
        norm = torch.linalg.vector_norm(residual, dim=1)
        best = norm < self.norm
        self.state = torch.where(best[:, None], state, self.state)
        self.norm = torch.where(best, norm, self.norm)
        eased, stiffened = self.damping / DAMPING_FACTOR, self.damping * DAMPING_FACTOR
        self.damping = torch.where(norm < self.last, eased, stiffened).clamp_(*DAMPING_RANGE)
        self.last = norm

        scaled, scale = scale_columns(jacobian)
        shift = (self.damping * norm).add_(1e-14)[:, None]
        step = shortest_step(scaled, shift, residual).mul_(scale.nan_to_num_())
        step.div_(step.abs().amax(2, keepdim=True).div_(LONGEST_STEP).clamp_min_(1))
        self.current = state - step.view(len(step), len(state), -1).transpose(0, 1)
        self.current[1:].clamp_(-THETA_LIMIT, THETA_LIMIT)

    def converge(self, tolerance: float, limit: int, patience: int = 3) -> None:
        """Step until each member is within `tolerance`, or has not halved its residual lately."""
        history = []
        for _ in range(limit):
            self.step()
            history.append(self.norm)
            active = self.norm > tolerance
            if len(history) > patience:
                active &= self.norm < history[-1 - patience] / 2
            if not active.any():
                break
