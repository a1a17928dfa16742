"""The one Levenberg–Marquardt method, for a batch of any decompositions.

The step is -D Jᵀ(J D Jᵀ + μI)⁻¹ r, with μ = λ‖r‖ and Marquardt's scaling D. Its matrix has the
size of the equations whatever the decomposition, and where unknowns are spare it takes the
shortest way to a solution.

A step that raises the residual is taken all the same, with more damping to follow, and the best
point is remembered. The residual's valleys are narrow and curved: cutting across them solves
several times more random starts in the same number of steps than descending does.

An iteration is `measure` and then `move`. A search drops its finished members between the two.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquad_sym.solver.chart import THETA_LIMIT
from torchquad_sym.solver.residuals import Linearisation, Moments, Orbits

FIRST_DAMPING = 0.04
EASING, STIFFENING = 0.6, 1.3  # factors on λ after a step that gained, and after one that lost
DAMPING_RANGE = (1e-7, 1e7)
LEAST_SHIFT = {torch.float64: 1e-14, torch.float32: 1e-6}  # keeps J Jᵀ definite despite rounding
LONGEST_STEP = 0.9  # in any unknown
LONGEST_SHIFT = 1.3  # of an orbit, as the change in its moments over their size
WEIGHT_MOBILITY = 3.5  # of a weight's column, against that of a coordinate
SHORT_COLUMN = 0.02  # of the mean square: shorter columns are not scaled up any further
SLIDE, SLIDE_IN_WEIGHTS = 0.5, 3.2  # a pull's part of the longest step, and that in the weights
LEAST_LEFT = 0.1  # of a weight, after a pull
STRIP = 64  # rows of the Gram matrix in one product, on a CPU


class SolverState(NamedTuple):
    """Where each member of a batch stands. Points are (batch, 1 + dim, orbits)."""

    current: Tensor
    best: Tensor  # the point with the least residual so far
    norm: Tensor  # (batch,): that residual
    last: Tensor  # (batch,): the residual where it was last measured
    damping: Tensor  # (batch,): λ


def begin(points: Tensor, damping: float = FIRST_DAMPING) -> SolverState:
    unknown = torch.full_like(points[:, 0, 0], torch.inf)
    return SolverState(points, points, unknown, unknown, torch.full_like(unknown, damping))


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


class Scaled(NamedTuple):
    """A Jacobian with Marquardt's scaling."""

    jacobian: Tensor  # J √D, (batch, equations, unknowns)
    scale: Tensor  # √D, (batch, 1, unknowns)
    squares: Tensor  # the squared lengths of the columns of J, (batch, 1, unknowns)


def scale_columns(jacobian: Tensor) -> Scaled:
    flat = jacobian.flatten(2)
    squares = (flat * flat).sum(1, keepdim=True)
    scale = (squares / squares.mean(2, keepdim=True)).add_(SHORT_COLUMN).rsqrt_().nan_to_num_(1)
    scale[..., : jacobian.shape[3]].mul_(WEIGHT_MOBILITY)
    return Scaled(flat * scale, scale, squares)


def whiten(jacobian: Tensor, shift: Tensor | float, sides: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ `sides` and L, where L Lᵀ = J Jᵀ + `shift` I. A member that fails gets NaN."""
    gram = _gram(jacobian)
    gram.diagonal(dim1=1, dim2=2).add_(shift)
    if gram.shape[1] < 2 * STRIP:  # LAPACK's routine for small matrices is faster this way round
        upper, failed = torch.linalg.cholesky_ex(gram.mT, upper=True)
        factor = upper.mT
    else:
        factor, failed = torch.linalg.cholesky_ex(gram.mT)
    solved = torch.linalg.solve_triangular(factor, sides, upper=False)
    return solved.masked_fill_(failed.bool()[:, None, None], torch.nan), factor


def shortest_steps(jacobian: Tensor, shift: Tensor | float, sides: Tensor) -> Tensor:
    """Jᵀ(J Jᵀ + `shift` I)⁻¹ `sides` as (batch, sides, unknowns), or zero if that is not finite."""
    half, factor = whiten(jacobian, shift, sides)
    dual = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return torch.bmm(dual.mT, jacobian).nan_to_num_(0, 0, 0)


def measure(
    moments: Moments, orbits: Orbits, solver: SolverState
) -> tuple[SolverState, Linearisation]:
    """Linearise at the current points, note any that is the best so far, and adapt λ."""
    linear = moments.linearise(orbits, solver.current.transpose(0, 1))
    current, norm = linear.state.transpose(0, 1), torch.linalg.vector_norm(linear.residual, dim=1)
    best = torch.where((norm < solver.norm)[:, None, None], current, solver.best)
    damping = torch.where(norm < solver.last, solver.damping * EASING, solver.damping * STIFFENING)
    damping.clamp_(*DAMPING_RANGE)
    return SolverState(current, best, torch.fmin(norm, solver.norm), norm, damping), linear


class Pull(NamedTuple):
    """A wish to lower the logarithms of the weights, as far as that leaves the moments alone."""

    gradient: Tensor  # (batch, orbits)
    vigour: Tensor  # (batch,): from 0, for a plain step, to 1


def _length(step: Tensor, squares: Tensor, longest_in_weights: float) -> Tensor:
    """A step over the longest allowed, (batch, 1, 1).

    At high degrees a small step in θ takes an orbit past its neighbours, so both are limited.
    """
    squares, sizes = squares.view(step.shape), step * step
    shifts = ((sizes * squares)[:, 1:].sum(1) / squares[:, 0]).nan_to_num_(0, 0, 0)
    if longest_in_weights != LONGEST_STEP:
        sizes[:, 0] *= (LONGEST_STEP / longest_in_weights) ** 2
    excess = torch.maximum(sizes.amax((1, 2)) / LONGEST_STEP**2, shifts.amax(1) / LONGEST_SHIFT**2)
    return excess.sqrt_()[:, None, None]


def move(
    solver: SolverState, residual: Tensor, jacobian: Tensor, pull: Pull | None = None
) -> SolverState:
    """Step from the points just measured. A member that is singular or not finite stands still."""
    scaled, scale, squares = scale_columns(jacobian)
    shift = (solver.damping * solver.last).add_(LEAST_SHIFT[scaled.dtype])[:, None]
    shape, sides = solver.current.shape, residual[..., None]
    if pull:
        gradient = pull.gradient[:, None] * scale[..., : shape[2]]
        sides = torch.cat([sides, scaled[..., : shape[2]] @ gradient.mT], 2)
    steps = shortest_steps(scaled, shift, sides)
    step = (steps[:, :1] * scale).view(shape)
    current = solver.current - step.div_(_length(step, squares, LONGEST_STEP).clamp_min_(1))
    if pull:  # the gradient, less its part that would change the moments
        slide = steps[:, 1:].neg()
        slide[..., : shape[2]] += gradient
        slide = slide.mul_(scale).view(shape)
        slide *= SLIDE * pull.vigour[:, None, None] / _length(slide, squares, SLIDE_IN_WEIGHTS)
        # The moments are linear in the weights, so a weight can fall to nothing in one step.
        slide[:, 0] = (1 - slide[:, 0]).clamp_min_(LEAST_LEFT).log_().neg_()
        current -= slide.nan_to_num_(0, 0, 0)
    current[:, 1:].clamp_(-THETA_LIMIT, THETA_LIMIT)
    return solver._replace(current=current)


class LevenbergMarquardt:
    """Iterations on a batch whose members stay the same.

    `state` (1 + dim, batch, orbits) and `norm` (batch,) are the best point that each member has
    visited, and its residual. `step` waits for the device only inside `torch.linalg.lstsq`.
    """

    def __init__(
        self, moments: Moments, orbits: Orbits, state: Tensor, damping: float = FIRST_DAMPING
    ) -> None:
        self.moments, self.orbits = moments, orbits
        self._solver = begin(state.transpose(0, 1), damping)

    @property
    def state(self) -> Tensor:
        return self._solver.best.transpose(0, 1)

    @property
    def norm(self) -> Tensor:
        return self._solver.norm

    def step(self) -> None:
        solver, linear = measure(self.moments, self.orbits, self._solver)
        self._solver = move(solver, linear.residual, linear.jacobian)

    def converge(self, tolerance: float, limit: int, patience: int = 3) -> None:
        """Step until each member is within `tolerance`, or has not halved its residual lately."""
        history = []
        for _ in range(limit):
            self._solver, linear = measure(self.moments, self.orbits, self._solver)
            history.append(self.norm)
            active = self.norm > tolerance
            if len(history) > patience:
                active &= self.norm < history[-1 - patience] / 2
            if not active.any():
                break
            self._solver = move(self._solver, linear.residual, linear.jacobian)
