"""What `find` and `minimize` try next, and what they make of the results."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.lanes import Lane, next_lane
from torchquad_sym.search.batch import Batch, Goal, Outcome
from torchquad_sym.search.design import in_each_group
from torchquad_sym.search.population import Scatter
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import SAME, Ranked, can_interpolate, signature
from torchquad_sym.search.tally import Tallies

ENSEMBLE = 1000  # rules kept in memory, unless more were asked for
MOST_TALLIES = 5000
MOST_CHECKSUMS = 2000
RANDOM_STARTS_FADE = 30  # equations
UNISOLVENT_ODDS = 30
RIVAL_TURNS = 4  # one batch in so many may finish a rule that is no smaller than the best


class Event(NamedTuple):
    """A sentence for the user, and the new rule that it announces, if any."""

    text: str
    rule: Rule | None


class _Task(NamedTuple):
    """The fields of a `Batch` that depend on the kind of plan."""

    lane: Lane
    goal: Goal
    useful: float
    scatter: Scatter | None = None


class Plan(ABC):
    """All the state of a search. It issues batches and merges their outcomes.

    `problems` are one problem in each group to search. `width` is the members that a worker solves
    at once, and None leaves that to the worker.
    """

    def __init__(
        self, problems: Sequence[Problem], seed: int, width: int | None, seeds: Sequence[Rule] = ()
    ) -> None:
        self.problem, self.seed, self.width = problems[0], seed, width
        self.lanes = [Lane(problem, seed, seeds) for problem in problems]
        self.lower_estimate = min(lane.lower_estimate for lane in self.lanes)
        self.ranked: list[Ranked] = []  # best first
        self.batches = self.rounds = self.starts = 0
        self._out: dict[int, tuple[Lane, float]] = {}  # by ticket, with the batch's effort
        self._checksums: list[int] = []
        self._narrowed = False

    @property
    def front(self) -> Lane:
        """The lane of the best rule, or else the first."""
        best = self.best
        return next((x for x in self.lanes if best and x.symmetry == best.symmetry), self.lanes[0])

    @property
    def counts_by_group(self) -> dict[str, int | None]:
        """The fewest points with at least each group, if the search minimises in several."""
        if len(self.lanes) == 1 or self.problem.npts:
            return {}
        return {lane.symmetry: lane.best.npts if lane.best else None for lane in self.lanes}

    @property
    def best(self) -> Rule | None:
        return self.ranked[0].rule if self.ranked else None

    @property
    @abstractmethod
    def kept(self) -> int:
        """The most rules that `ranked` holds."""

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether the search has what it was asked for."""

    @abstractmethod
    def offer(self, new: Ranked) -> Event | None:
        """Take a verified rule, and say so if it is news."""

    @abstractmethod
    def leading(self, npts: int) -> bool:
        """Whether decompositions of so many points are still of interest."""

    @abstractmethod
    def _task(self) -> _Task:
        """What the next batch is to do."""

    def issue(self, seconds: float, width: int | None = None) -> tuple[int, Batch]:
        """A ticket for `merge` or `lost`, and a batch that ends within `seconds`.

        It has islands enough for a worker of this `width`, which by default is a core's.
        """
        ticket, (lane, goal, useful, scatter) = self.batches, self._task()
        capacity = lane.load.capacity(width or self.width)
        adopt = lane.best if self.problem.npts is None else None
        batch = Batch(
            problem=lane.problem,
            seed=(self.seed, ticket),
            islands=[] if scatter else lane.scheduler.lend(ticket, capacity, adopt),
            scatter=scatter,
            width=self.width,
            effort=lane.load.effort(lane.batches, bool(scatter)),
            seconds=seconds,
            useful=useful,
            goal=goal,
            record=lane.scheduler.reached,
            known=frozenset(self._checksums),
        )
        self._out[ticket] = lane, batch.effort
        lane.effort += batch.effort
        lane.batches += 1
        self.batches += 1
        return ticket, batch

    def merge(self, ticket: int, outcome: Outcome) -> Iterator[Event]:
        lane, planned = self._out.pop(ticket)
        lane.effort += outcome.effort - planned
        self.starts += outcome.tallies.starts
        self.rounds += outcome.rounds
        lane.tallies.absorb(outcome.tallies)
        if len(old := lane.tallies) > MOST_TALLIES:
            sizes = lane.problem.types.sizes
            kept = sorted(old, key=lambda d: (not self.leading(sizes @ d), -old[d].starts))
            lane.tallies = Tallies({d: old[d] for d in kept[: MOST_TALLIES * 4 // 5]})
        self._checksums = [*self._checksums, *outcome.checksums][-MOST_CHECKSUMS:]
        if ticket in lane.scheduler.lent:
            lane.scheduler.take_back(ticket, outcome.islands, outcome.capacity)
        if self.width and outcome.width < 0.9 * self.width and not self._narrowed:
            self._narrowed = True
            yield Event(f"Memory allows a batch of {outcome.width}, not {self.width}", None)
        yield from filter(None, map(self.offer, outcome.rules))

    def lost(self, ticket: int) -> None:
        """Give up on a batch that has failed."""
        lane, planned = self._out.pop(ticket)
        lane.effort -= planned
        if ticket in lane.scheduler.lent:
            lane.scheduler.recall(ticket)


def _order(rule: Rule) -> int:
    return len(rule.spec.cell.group)


class MinimizePlan(Plan):
    """The one rule with the fewest points. It is done at `target` or at the lower estimate."""

    kept = 1

    def __init__(
        self,
        problem: Problem,
        seed: int,
        width: int | None,
        target: int | None,
        seeds: Sequence[Rule] = (),
    ) -> None:
        super().__init__(in_each_group(problem), seed, width, seeds)
        self.enough_points = max(target or 0, self.lower_estimate)

    @property
    def done(self) -> bool:
        return self.best is not None and self.best.npts <= self.enough_points

    def offer(self, new: Ranked) -> Event | None:
        for lane in self.lanes:
            lane.notice(new.rule)
        old = self.ranked[0].key if self.ranked else None
        if old and new.key >= old._replace(truncation=0.999 * old.truncation):
            return None
        if old and new.key.npts == old.npts and _order(new.rule) < _order(self.ranked[0].rule):
            return None
        if not old or new.key.npts < old.npts:
            news = ""
        elif new.key.measure == old.measure:
            news = f", now with truncation error {new.key.truncation:.4g}"
        else:
            news = f", now with margin {-new.key.measure:.2g}"
        self.ranked = [new]
        group = f", symmetry {new.rule.symmetry}" if len(self.lanes) > 1 else ""
        text = f"{new.rule.npts} points{group}{news} (lower estimate {self.lower_estimate})"
        return Event(text, new.rule)

    def leading(self, npts: int) -> bool:
        return not self.best or npts <= self.best.npts

    def _task(self) -> _Task:
        lane = next_lane(self.lanes, self.best.npts if self.best else inf)
        useful = lane.best.npts - 1 if lane.best else inf
        if lane is self.front and (lane.batches + 1) % RIVAL_TURNS == 0:
            useful += 1  # now and then a rule of the same size is finished, as it may be better
        return _Task(lane, Goal(max(self.enough_points, lane.lower_estimate), 1), useful)


class _Turns:
    """The kinds of batch that take turns in one group: random starts in either form, and shrinking.

    `decompositions` (rows, types) are for the random starts.
    """

    def __init__(self, problem: Problem, decompositions: np.ndarray) -> None:
        self._decompositions = decompositions
        self._keys = [tuple(row) for row in decompositions.tolist()]
        # Unknowns to spare make a solution likelier, up to a point.
        conditions, types = problem.conditions, problem.types
        spare = decompositions @ types.unknowns - conditions.equations
        self._prior = 1.5 ** spare.clip(-4, 3)
        if problem.rank_by == "condition":
            self._prior *= [UNISOLVENT_ODDS ** can_interpolate(types, row) for row in self._keys]
        self._turns = ["log"] * (problem.weights == "auto")
        self._turns += ["lstsq"] * (problem.weights == "lstsq" or problem.allow_negative)
        largest = conditions.caps @ types.sizes
        reachable = conditions.lower_estimate <= (problem.npts or 0) <= largest
        if not self._keys:
            self._turns = ["shrink"]
        elif problem.weights == "auto" and problem.decomposition is None and reachable:
            self._turns += ["shrink"] * (1 if conditions.equations < RANDOM_STARTS_FADE else 3)

    def scatter(self, lane: Lane) -> Scatter | None:
        """The random starts of the lane's next batch, or None if it is to shrink rules."""
        turn = self._turns[lane.batches % len(self._turns)]
        if turn == "shrink":
            return None
        odds = self._prior * lane.tallies.promise(self._keys)
        return Scatter(self._decompositions, odds, lstsq=turn == "lstsq")


class FindPlan(Plan):
    """Distinct rules with a given point count, from random starts and from shrinking down to it.

    It is done once it has `count` of them. `searches` has the decompositions of each problem.
    """

    def __init__(
        self,
        searches: Mapping[Problem, np.ndarray],
        seed: int,
        width: int | None,
        count: int | None,
    ) -> None:
        super().__init__(list(searches), seed, width)
        self.count = count
        self.fewest = inf  # points of the smaller rules met on the way
        self._turns = {lane: _Turns(lane.problem, searches[lane.problem]) for lane in self.lanes}
        self._signatures: list[np.ndarray] = []

    @property
    def kept(self) -> int:
        return max(ENSEMBLE, self.count or 0)

    @property
    def done(self) -> bool:
        return self.count is not None and len(self.ranked) >= self.count

    def leading(self, npts: int) -> bool:
        return npts == self.problem.npts

    def offer(self, new: Ranked) -> Event | None:
        if (npts := new.rule.npts) != self.problem.npts:
            if npts >= self.fewest:
                return None
            self.fewest = npts
            text = f"A solution has orbits that merge or vanish: {npts} points are enough"
            return Event(text, None)
        mark = signature(new.rule)
        if self.done or (self.ranked and np.abs(self._signatures - mark).max(1).min() < SAME):
            return None
        place = bisect.bisect([ranked.key for ranked in self.ranked], new.key)
        if place >= self.kept:
            return None
        self.ranked.insert(place, new)
        self._signatures.insert(place, mark)
        del self.ranked[self.kept :], self._signatures[self.kept :]
        news = "" if place else ", the best so far"
        figure = f"{self.problem.rank_by} {abs(new.key.measure):.4g}"
        if self.problem.rank_by == "truncation":
            figure = f"truncation error {new.key.truncation:.4g}"
        return Event(f"Rule {len(self.ranked)}: {figure}{news}", new.rule)

    def _task(self) -> _Task:
        lane, npts = next_lane(self.lanes, inf), self.problem.npts or 0
        missing = self.count - len(self.ranked) if self.count else inf
        return _Task(lane, Goal(npts, missing), npts, self._turns[lane].scatter(lane))
