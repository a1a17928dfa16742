"""What `find` and `minimize` try next, and what they make of the results."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.scheduler import Scheduler
from torchquad_sym.search.batch import Batch, Goal, Outcome
from torchquad_sym.search.population import Scatter
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import SAME, Ranked, can_interpolate, signature
from torchquad_sym.search.tally import Tallies
from torchquad_sym.search.workload import workload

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


class Plan(ABC):
    """All the state of a search. It issues batches and merges their outcomes.

    `width` is the members that a worker solves at once, and None leaves that to the worker.
    """

    def __init__(
        self, problem: Problem, seed: int, width: int | None, seeds: Sequence[Rule] = ()
    ) -> None:
        self.problem, self.seed, self.width = problem, seed, width
        self.conditions = problem.conditions
        self.ranked: list[Ranked] = []  # best first
        self.tallies = Tallies()
        self.scheduler = Scheduler(problem, seed, seeds)
        self.batches = self.rounds = self.starts = 0
        self._checksums: list[int] = []
        self._narrowed = False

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
    def leading(self, counts: tuple[int, ...]) -> bool:
        """Whether a decomposition is still of interest."""

    @abstractmethod
    def _batch(self, seconds: float) -> Batch:
        """The next batch, whose number is `batches`."""

    def issue(self, seconds: float) -> tuple[int, Batch]:
        """A ticket for `merge` or `lost`, and a batch that ends within `seconds`."""
        batch = self._batch(seconds)
        self.batches += 1
        return self.batches - 1, batch

    def _assemble(
        self, seconds: float, goal: Goal, useful: float, scatter: Scatter | None
    ) -> Batch:
        adopt = self.best if self.problem.npts is None else None
        return Batch(
            problem=self.problem,
            seed=(self.seed, self.batches),
            islands=[] if scatter else self.scheduler.lend(self.batches, adopt),
            scatter=scatter,
            width=self.width,
            effort=workload(self.problem).effort(self.batches, bool(scatter)),
            seconds=seconds,
            useful=useful,
            goal=goal,
            known=frozenset(self._checksums),
        )

    def merge(self, ticket: int, outcome: Outcome) -> Iterator[Event]:
        self.starts += outcome.tallies.starts
        self.rounds += outcome.rounds
        self.tallies.absorb(outcome.tallies)
        if len(self.tallies) > MOST_TALLIES:
            kept = sorted(
                self.tallies, key=lambda d: (not self.leading(d), -self.tallies[d].starts)
            )
            self.tallies = Tallies({d: self.tallies[d] for d in kept[: MOST_TALLIES * 4 // 5]})
        self._checksums = [*self._checksums, *outcome.checksums][-MOST_CHECKSUMS:]
        if ticket in self.scheduler.lent:
            places = outcome.width // outcome.capacity
            self.scheduler.take_back(ticket, outcome.islands, outcome.capacity, places)
        if self.width and outcome.width < 0.9 * self.width and not self._narrowed:
            self._narrowed = True
            yield Event(f"Memory allows a batch of {outcome.width}, not {self.width}", None)
        yield from filter(None, map(self.offer, outcome.rules))

    def lost(self, ticket: int) -> None:
        """Give up on a batch that has failed."""
        if ticket in self.scheduler.lent:
            self.scheduler.recall(ticket)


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
        super().__init__(problem, seed, width, seeds)
        self.enough_points = max(target or 0, self.conditions.lower_estimate)

    @property
    def done(self) -> bool:
        return self.best is not None and self.best.npts <= self.enough_points

    def offer(self, new: Ranked) -> Event | None:
        old = self.ranked[0].key if self.ranked else None
        if old and new.key >= old._replace(truncation=0.999 * old.truncation):
            return None
        if not old or new.key.npts < old.npts:
            news = ""
        elif new.key.measure == old.measure:
            news = f", now with truncation error {new.key.truncation:.4g}"
        else:
            news = f", now with margin {-new.key.measure:.2g}"
        self.ranked = [new]
        estimate = self.conditions.lower_estimate
        return Event(f"{new.rule.npts} points{news} (lower estimate {estimate})", new.rule)

    def leading(self, counts: tuple[int, ...]) -> bool:
        return not self.best or self.problem.types.sizes @ counts <= self.best.npts

    def _batch(self, seconds: float) -> Batch:
        useful = inf
        if self.best:  # now and then a rule of the same size is finished, as it may be better
            useful = self.best.npts - bool((self.batches + 1) % RIVAL_TURNS)
        return self._assemble(seconds, Goal(self.enough_points, 1), useful, None)


class FindPlan(Plan):
    """Distinct rules with a given point count, from random starts and from shrinking down to it.

    It is done once it has `count` of them. `decompositions` (rows, types) are for random starts.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        width: int | None,
        count: int | None,
        decompositions: np.ndarray,
    ) -> None:
        super().__init__(problem, seed, width)
        self.count, self.decompositions = count, decompositions
        self.fewest = inf  # points of the smaller rules met on the way
        self._keys = [tuple(row) for row in decompositions.tolist()]
        self._signatures: list[np.ndarray] = []
        # Unknowns to spare make a solution likelier, up to a point.
        conditions, types = self.conditions, problem.types
        spare = decompositions @ types.unknowns - conditions.equations
        self._prior = 1.5 ** spare.clip(-4, 3)
        if problem.rank_by == "condition":
            self._prior *= [UNISOLVENT_ODDS ** can_interpolate(types, row) for row in self._keys]
        # The kinds of batch, which take turns: random starts in either form, and shrinking.
        self._turns = ["log"] * (problem.weights == "auto")
        self._turns += ["lstsq"] * (problem.weights == "lstsq" or problem.allow_negative)
        largest = conditions.caps @ types.sizes
        reachable = conditions.lower_estimate <= (problem.npts or 0) <= largest
        if not self._keys:
            self._turns = ["shrink"]
        elif problem.weights == "auto" and problem.decomposition is None and reachable:
            self._turns += ["shrink"] * (1 if conditions.equations < RANDOM_STARTS_FADE else 3)

    @property
    def kept(self) -> int:
        return max(ENSEMBLE, self.count or 0)

    @property
    def done(self) -> bool:
        return self.count is not None and len(self.ranked) >= self.count

    def leading(self, counts: tuple[int, ...]) -> bool:
        return bool(self.problem.types.sizes @ counts == self.problem.npts)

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

    def _batch(self, seconds: float) -> Batch:
        turn, npts, scatter = self._turns[self.batches % len(self._turns)], self.problem.npts, None
        assert npts
        if turn != "shrink":
            odds = self._prior * self.tallies.promise(self._keys)
            scatter = Scatter(self.decompositions, odds, lstsq=turn == "lstsq")
        missing = self.count - len(self.ranked) if self.count else inf
        return self._assemble(seconds, Goal(npts, missing), npts, scatter)
