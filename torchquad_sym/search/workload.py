"""How wide a batch is and how long it runs, from a rough model of its cost on a CPU core.

Counting modelled work, and not time, makes a search on one worker repeatable.
"""

from typing import NamedTuple

import numpy as np

from torchquad_sym.search import tuning
from torchquad_sym.search.problem import Problem

STEP_OVERHEAD = 1.2e-3  # seconds of launching operations, with a step's part of the round's
SHORTEST_BATCH = 0.6  # seconds
FEWEST_STEPS = 300  # in a batch: the members that are unfinished at its end are lost
FIRST_SCATTER = 0.05  # seconds of random starts, which soon succeed if they ever do


class Workload(NamedTuple):
    equations: int
    extra_seconds: float = 0.0  # of a member's step, for a user's functions

    @property
    def member_seconds(self) -> float:
        """Of one step."""
        return 1e-5 + 1.5e-8 * self.equations**2 + 1.5e-11 * self.equations**3 + self.extra_seconds

    @property
    def cpu_width(self) -> int:
        """Members enough to outweigh the overhead. More would learn less from each other."""
        width = tuning.WIDTH_SCALE / self.member_seconds**tuning.WIDTH_POWER
        return int(np.clip(width, *tuning.CPU_WIDTHS))

    def capacity(self, width: int | None) -> int:
        """The islands in a batch of `width` members, which by default is a core's."""
        width = width or self.cpu_width
        few = min(width // tuning.FEWEST_PLACES, tuning.FEW_ISLANDS)
        return max(width // tuning.ISLAND_PLACES, few, 1)

    @property
    def descent_seconds(self) -> float:
        """About what one core takes to shrink a start until gains are rare."""
        return 0.3 + (self.equations / 70) ** 1.7

    @property
    def period(self) -> int:
        """The steps in a round."""
        return next(steps for below, steps in tuning.PERIODS if self.equations < below)

    def step_seconds(self, members: int) -> float:
        """A batch that is wider than a core's takes as many steps, so it counts no more."""
        return STEP_OVERHEAD + min(members, self.cpu_width) * self.member_seconds

    def effort(self, number: int, scatter: bool) -> float:
        """The seconds of the batch with this `number`."""
        full = max(SHORTEST_BATCH, FEWEST_STEPS * self.step_seconds(self.cpu_width))
        return min(full, FIRST_SCATTER * (1 + number)) if scatter else full


def workload(problem: Problem) -> Workload:
    m = problem.conditions.equations
    if problem.span:  # each function is evaluated at some images of about m / 2 points
        return Workload(m, 3e-8 * m * len(problem.span.maps) * problem.span.mix.shape[1])
    return Workload(m)
