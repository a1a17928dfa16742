"""Moving exact rules along their families, to lower the truncation error.

Each round takes a damped Gauss–Newton step on the moments of the first missed degree, in the null
space of the exact ones, and returns to the family with the Levenberg–Marquardt loop. Left alone
that drives points onto the boundary and weights to zero, so penalties join the objective.
"""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.solver.basis import Basis
from torchquad_sym.solver.chart import THETA_LIMIT
from torchquad_sym.solver.conversion import Solution, pad, unpad
from torchquad_sym.solver.lm import LevenbergMarquardt, scale_columns, shortest_steps, whiten
from torchquad_sym.solver.residuals import LogWeights, Orbits

ROUNDS = 80
ON_FAMILY = 1e-11
SETTLED = 1e-5  # a rule stops when a step promises less than this part of its objective
# A penalty is STIFFNESS times the logarithm of a shortfall. It sets in at CUSHION times the margin
# and outweighs the whole truncation error, which counts 1, before the margin itself is reached.
STIFFNESS, CUSHION = 6.0, 1.2
CLIMB = 1.5  # below the margin, each round asks for this much more: only the nearest points feel it
LIGHTEST = 0.05  # least w·Σψ² of an orbit, which is about 3 in a good rule
LIGHTEST_ON_FACET = -2.5  # least last θ of an orbit whose weight on a facet is unknown
LONGEST_STEP = 0.5


class _Objective:
    """The missed moments and the penalties of a batch, as one residual."""

    def __init__(self, exact: LogWeights, kinds: Tensor, orbits: Orbits, state: Tensor) -> None:
        cell, types, self.kinds = exact.cell, exact.types, kinds
        self.wider, self.missed = exact, slice(0)  # a user's functions have no next degree
        if isinstance(exact.basis, Basis):
            degree = cell.full_degree(exact.degree) + 1
            self.wider = LogWeights(cell, degree, exact.device, types=types)
            self.missed = slice(exact.basis.size, self.wider.basis.size)
        self.orbits = orbits._replace(target=self.wider.integrals)
        # No margin is asked of an orbit that cannot move, or from a facet that it has to lie on.
        excused = np.pad(types.touches | (types.nparams == 0), ((0, 0), (0, 1)), constant_values=1)
        self.excused = torch.from_numpy(excused).to(exact.device)[:, kinds]
        weighted = np.append(types.weighted_on_facet, False)
        self.weighted_on_facet = torch.from_numpy(weighted).to(exact.device)[kinds]
        self.unit = torch.full_like(state[0, :, :1], 1e6)
        self.rescale(state)
        squares = exact.matrix(orbits, state[1:]).square().sum(1)
        self.lightest = torch.minimum(state[0], (LIGHTEST / squares).log())

    def rescale(self, state: Tensor) -> None:
        """Make the largest truncation error so far count 1: gaining a margin can raise it."""
        missed = self.wider.linearise(self.orbits, state).residual[:, self.missed]
        self.unit = torch.minimum(self.unit, 1 / missed.norm(dim=1, keepdim=True))

    def margins(self, state: Tensor) -> Tensor:
        """(facets, batch, orbits)."""
        points = self.wider.chart.points(self.kinds.flatten().clamp_min(0), state[1:].flatten(1))
        facets = torch.stack(list(self.wider.cell.facets(*points))).unflatten(1, self.kinds.shape)
        return torch.where(self.excused, 1, facets.clamp_min(1e-300))

    def linearise(self, state: Tensor, goal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual, its Jacobian, and the Jacobian of the exact moments."""
        _, residual, jacobian = self.wider.linearise(self.orbits, state)
        with torch.enable_grad():
            leaf = state.detach().requires_grad_()
            close = (CUSHION * goal[:, None] / self.margins(leaf)).log().relu()
            light = (self.lightest - leaf[0]).relu()
            light = light + (LIGHTEST_ON_FACET - leaf[-1]).relu() * self.weighted_on_facet
            penalty = STIFFNESS * (close.square().sum(0) + light.square() + 1e-30).sqrt()
            (slopes,) = torch.autograd.grad(penalty.sum(), leaf)  # each orbit has its own
        missed = self.missed
        penalty_slopes = torch.diag_embed(slopes.transpose(0, 1)).transpose(1, 2)
        return (
            torch.cat([residual[:, missed] * self.unit, penalty.detach()], 1),
            torch.cat([jacobian[:, missed] * self.unit[..., None, None], penalty_slopes], 1),
            torch.cat([jacobian[:, : missed.start or 0], jacobian[:, missed.stop :]], 1),
        )


def _project(exact: LogWeights, orbits: Orbits, state: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    loop = LevenbergMarquardt(exact, orbits, state)
    loop.converge(ON_FAMILY, limit, patience=limit // 4)
    return loop.state, loop.norm <= ON_FAMILY


def descend(
    exact: LogWeights, solutions: Sequence[Solution], margin: float, deadline: float
) -> list[list[Solution]]:
    """For each solution, the ever better members of its family that were visited; maybe none."""
    kinds, state = pad(solutions, exact.device)
    signs = state[0].sign()
    orbits = exact.orbits(kinds)._replace(present=signs)
    state[0] = torch.where(signs == 0, 0, state[0].abs().log())
    state, active = _project(exact, orbits, state, 24)
    objective = _Objective(exact, kinds, orbits, state)
    damping = torch.ones_like(state[0, :, :1])
    paths: list[list[Solution]] = [[] for _ in solutions]
    for _ in range(ROUNDS):
        goal = (CLIMB * objective.margins(state).amin((0, 2))).clamp_max(margin)
        objective.rescale(state)
        residual, slopes, constraints = objective.linearise(state, goal)
        constraints, scale, _ = scale_columns(constraints)
        normals = whiten(constraints, 1e-13, constraints)[0]
        slopes = slopes.flatten(2) * scale
        slopes = slopes - slopes @ normals.mT @ normals
        step = shortest_steps(slopes, damping, residual[..., None])
        value = residual.square().sum(1)
        promised = value - (residual - (slopes @ step.mT)[..., 0]).square().sum(1)
        active &= promised > SETTLED * value.clamp(1e-6, 1)
        if not active.any() or time.monotonic() > deadline:
            break
        step = step * scale * active[:, None, None]
        step /= (step.abs().amax(2, keepdim=True) / LONGEST_STEP).clamp_min(1)
        trial = state - step.view(len(step), len(state), -1).transpose(0, 1)
        trial[1:].clamp_(-THETA_LIMIT, THETA_LIMIT)
        trial, landed = _project(exact, orbits, trial, 8)
        better = active & landed & (objective.linearise(trial, goal)[0].square().sum(1) < value)
        state = torch.where(better[:, None], trial, state)
        damping = torch.where(better[:, None], damping / 3, damping * 6).clamp_min(1e-8)
        visited = unpad(solutions, torch.cat([state[:1].exp() * signs, state[1:]]))
        for row in better.nonzero().flatten().tolist():
            paths[row].append(visited[row])
    return paths
