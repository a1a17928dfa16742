"""The groups that a search runs in, and how they share its time.

No one group has the smallest rules, and the lower estimates do not tell which has. So each group
is given a hope, which is a point count. Its share of the time falls steeply with that, and
with the cost of a descent and the number that it has had.
"""

from collections.abc import Sequence
from functools import cached_property
from math import exp, inf

from torchquad_sym.rules.groups import includes
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.scheduler import Scheduler
from torchquad_sym.search import tuning
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.tally import Tallies


class Lane:
    """The part of a search that is in one group."""

    def __init__(self, problem: Problem, seed: int, seeds: Sequence[Rule]) -> None:
        self.problem, self.symmetry = problem, problem.cell.symmetry
        self.scheduler = Scheduler(problem, seed, seeds)
        self.load, self.lower_estimate = self.scheduler.load, problem.conditions.lower_estimate
        self.tallies = Tallies()
        self.best: Rule | None = None  # the smallest rule so far that has at least this group
        self.batches = 0
        self.effort = 0.0  # of its batches, with those that are out

    def notice(self, rule: Rule) -> None:
        """Take note of a verified rule of any group."""
        if includes(rule.shape, rule.symmetry, self.symmetry):
            self.best = min(rule, self.best or rule, key=lambda each: each.npts)

    @cached_property
    def _first_hope(self) -> float:
        """The lower estimate counts on many orbits on the mirrors, of which some cannot be had."""
        cell = self.problem.cell
        all_general = self.load.equations * tuning.points_per_unknown(cell)
        loss = tuning.MIRROR_LOSS if cell.has_mirrors else tuning.AXIS_LOSS
        return self.lower_estimate + loss * max(all_general - self.lower_estimate, 0)

    @property
    def hope(self) -> float:
        """The points that more time may bring. Results count for more with every descent."""
        reached, descents = self.scheduler.reached, self.effort / self.load.descent_seconds
        if reached == inf:
            return self._first_hope
        guess = min(self._first_hope, reached * (1 - tuning.OPTIMISM))
        return guess + (reached - guess) * descents / (descents + tuning.HOPEFUL_DESCENTS)


def next_lane(lanes: Sequence[Lane], fewest: float) -> Lane:
    """The lane that is furthest behind its share, of those that could get below `fewest` points.

    A group that was asked for by name is the first lane, and has at least half of the time.
    """
    first, *others = lanes = [lane for lane in lanes if lane.lower_estimate < fewest] or lanes[:1]
    named = first.symmetry == first.problem.spec.symmetry
    if not others or (named and first.effort < sum(lane.effort for lane in others)):
        return first
    least = min(lane.hope for lane in lanes)

    def claim(lane: Lane) -> float:
        share = exp((1 - lane.hope / least) / tuning.LANE_TEMPERATURE)
        descent = lane.load.descent_seconds
        freshness = 1 / (1 + lane.effort / descent / tuning.FRESH_DESCENTS)
        return share * freshness / descent**tuning.CHEAPNESS / (lane.effort + descent)

    return max(lanes, key=claim)
