"""Shedding orbits: a rule with unknowns to spare slides along its family until weights vanish.

The slide lowers Σ cⱼ log wⱼ, where an orbit costs more the more points it has for an unknown, and
the lighter it is. It is a part of each solver step, and shares that step's factorisation. The
family itself decides which orbits can go, and they go with little change to the moments.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import on_device
from torchquad_sym.search.draws import Draws
from torchquad_sym.solver import lm
from torchquad_sym.solver.residuals import Linearisation, Moments


class Slide(NamedTuple):
    """Where each member stands in shedding."""

    quota: Tensor  # (members,): the unknowns that it has yet to shed, if that is above 0
    idle: Tensor  # (members,): steps since it last shed an orbit
    costs: Tensor  # (members, orbits)


class Shedding:
    """It expects log weights, and leaves no member with fewer than `fewest_points`."""

    def __init__(self, moments: Moments, fewest_points: int) -> None:
        types, self._fewest_points = moments.types, fewest_points
        dearness = types.sizes / types.unknowns / tuning.points_per_unknown(types.cell)
        # By type, with a last entry for padding.
        self._costs = on_device([*dearness**tuning.SHED_THRIFT * types.free, 0], moments)
        self._sizes = on_device([*types.sizes, 0], moments)
        self._unknowns = on_device([*types.unknowns, 0], moments)

    def begin(self, kinds: Tensor, quota: Tensor, draws: Draws) -> Slide:
        """Costs vary by chance, so that two mutants of one rule go different ways."""
        luck = draws.uniform(*kinds.shape).mul_(tuning.SHED_NOISE).exp_()
        return Slide(quota, torch.zeros_like(quota), luck.mul_(self._costs[kinds]))

    def move(
        self, kinds: Tensor, solver: lm.SolverState, slide: Slide, linear: Linearisation
    ) -> tuple[Tensor, lm.SolverState, Slide]:
        """A solver step in which members with a quota slide too. Shed orbits become padding."""
        present, sliding, log_weights = kinds >= 0, slide.quota > 0, solver.current[:, 0]
        heft = linear.jacobian[:, :, 0].square().sum(1).div_(log_weights.exp()).nan_to_num_(0)
        heft /= heft.sum(1, keepdim=True) / present.sum(1, keepdim=True)  # w·Σψ² over its mean
        pull = slide.costs * present * (heft + 0.1) ** -tuning.SHED_LIGHTNESS
        # Only a member that is near its family slides.
        vigour = (tuning.SHED_RESIDUAL / solver.last).clamp_max_(1).pow_(3).mul_(sliding)
        solver = lm.move(solver, linear.residual, linear.jacobian, lm.Pull(pull, vigour))

        heft *= (solver.current[:, 0] - log_weights).exp_()
        shed = (heft < tuning.SHED_BELOW) & (pull > 0) & (vigour > 0.01)[:, None]
        if self._fewest_points > 1:
            sizes = self._sizes[kinds]
            shed &= sizes.sum(1, keepdim=True) - (sizes * shed).cumsum(1) >= self._fewest_points
        lost = (self._unknowns[kinds] * shed).sum(1)
        idle = (slide.idle + 1).masked_fill_(lost > 0, 0)
        quota = (slide.quota - lost).masked_fill_(idle > tuning.SHED_PATIENCE, 0)
        solver = solver._replace(norm=solver.norm.masked_fill(sliding, torch.inf))
        return kinds.masked_fill(shed, -1), solver, Slide(quota, idle, slide.costs)
