"""What `find` and `minimize` try next, and what they make of the results."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from torchquad_sym.rules.orbits import DENOMINATOR, expansion
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.lanes import Lane, Lanes
from torchquad_sym.search import tuning
from torchquad_sym.search.batch import Batch, Outcome, Scatter, Shrink
from torchquad_sym.search.consistency import get_conditions
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import SAME, Ranked, condition, signature
from torchquad_sym.search.tally import Tallies

ENSEMBLE = 1000  # rules kept in memory, unless more were asked for
MOST_TALLIES = 5000
FIRST_EFFORT, FULL_EFFORT = 0.03, 0.5  # seconds a batch: short at first, as most searches are
RANDOM_STARTS_FADE = 30  # equations
UNISOLVENT_ODDS = 30

Event = tuple[str, Rule | None]


class Plan:
    """The state of a search. As it stands it shrinks pools, which is `minimize`."""

    def __init__(
        self, problem: Problem, seed: int, goal: int | None, seeds: Sequence[Rule] = ()
    ) -> None:
        """`goal` ends the search: a point count here, and a number of rules in `FindPlan`."""
        self.problem, self.seed, self.goal = problem, seed, goal
        self.conditions = get_conditions(problem.cell, problem.degree)
        self.ranked: list[Ranked] = []
        self.tallies = Tallies()
        self.lanes = Lanes(problem, seed, seeds)
        self.batches = self.starts = 0
        self._known: dict[float, None] = {}

    @property
    def best(self) -> Rule | None:
        return self.ranked[0].rule if self.ranked else None

    @property
    def _enough(self) -> tuple[float, int]:
        return max(self.goal or 0, self.conditions.lower_estimate), 1

    @property
    def done(self) -> bool:
        return self.best is not None and self.best.npts <= self._enough[0]

    def offer(self, new: Ranked) -> Event | None:
        """Take a verified rule, and say so if it is news."""
        if self.ranked and new.key >= (*self.ranked[0].key[:2], self.ranked[0].key[2] * 0.999):
            return None
        npts, measure, truncation = new.key
        if not self.ranked or npts < self.ranked[0].key[0]:
            news = ""
        elif measure == self.ranked[0].key[1]:
            news = f", now with truncation error {truncation:.4g}"
        else:
            news = f", now with margin {-measure:.2g}"
        self.ranked = [new]
        return (
            f"{new.rule.npts} points{news} (lower estimate {self.conditions.lower_estimate})",
            new.rule,
        )

    def leading(self, counts: tuple[int, ...]) -> bool:
        """Whether a decomposition is still of interest."""
        return not self.best or self.problem.cell.sizes @ counts <= self.best.npts

    def _lane(self, workers: int) -> Lane:
        return self.lanes.pick(workers, self.best if self.problem.npts is None else None)

    def _work(self, lane: Lane) -> Scatter | Shrink:
        assert lane.shrink
        return replace(lane.shrink, pool=lane.shrink.pool.copy())

    def issue(self, workers: int, seconds: float) -> tuple[Lane, Batch]:
        lane = self._lane(workers)
        # Large rules take long to verify, which a batch does once.
        full = max(FULL_EFFORT, self.conditions.equations / 150)
        batch = Batch(
            problem=self.problem,
            seed=(self.seed, self.batches),
            work=self._work(lane),
            members=lane.leftovers.pop() if lane.leftovers else [],
            effort=min(full, full / FULL_EFFORT * FIRST_EFFORT * (2 + self.batches)),
            seconds=seconds,
            useful=self.problem.npts or (self.best.npts if self.best else inf),
            enough=self._enough,
            known=frozenset(self._known),
        )
        self.batches = lane.turn = self.batches + 1
        return lane, batch

    def merge(self, lane: Lane, outcome: Outcome) -> Iterator[Event]:
        solved = outcome.tallies.starts
        self.starts += solved
        self.tallies.absorb(outcome.tallies)
        if len(self.tallies) > MOST_TALLIES:
            kept = sorted(
                self.tallies, key=lambda d: (not self.leading(d), -self.tallies[d].starts)
            )
            self.tallies = Tallies({d: self.tallies[d] for d in kept[: MOST_TALLIES * 4 // 5]})
        self._known |= dict.fromkeys(outcome.fingerprints)
        self._known = dict.fromkeys(list(self._known)[-200:])
        yield from filter(None, map(self.offer, outcome.rules))
        lane.leftovers.append(outcome.members)
        if outcome.pool:  # a pool that has no moves left must age too
            self.lanes.merge(
                lane, outcome.pool, solved or tuning.FRESH_TRIES * (not outcome.members)
            )


class FindPlan(Plan):
    """An ensemble with a given point count, from random starts and from shrinking down to it."""

    def __init__(
        self, problem: Problem, seed: int, count: int | None, decompositions: np.ndarray
    ) -> None:
        super().__init__(problem, seed, count)
        self.decompositions = decompositions
        self._keys = [tuple(row) for row in decompositions.tolist()]
        self._signatures: list[np.ndarray] = []
        self.fewest = inf  # of the smaller rules met on the way
        # Unknowns to spare make a solution likelier, up to a point.
        spare = decompositions @ problem.cell.unknowns - self.conditions.equations
        self._prior = 1.5 ** spare.clip(-4, 3)
        if problem.rank_by == "condition":
            self._prior *= [UNISOLVENT_ODDS ** self._can_interpolate(row) for row in self._keys]
        forms = [False] * (problem.weights == "auto")
        forms += [True] * (problem.weights == "lstsq" or problem.allow_negative)
        self._scatters = [Lane(None, lstsq) for lstsq in forms]
        self._shrinks = 0  # batches for each one of random starts
        conditions = self.conditions
        reachable = (
            conditions.lower_estimate <= (problem.npts or 0) <= conditions.caps @ problem.cell.sizes
        )
        if problem.weights == "auto" and problem.decomposition is None and reachable:
            self._shrinks = 1 if conditions.equations < RANDOM_STARTS_FADE else 5

    def _can_interpolate(self, counts: tuple[int, ...]) -> bool:
        """Symmetry alone makes most decompositions singular, wherever their orbits lie."""
        cell, rng = self.problem.cell, np.random.default_rng(0)
        points = []
        for kind in np.repeat(np.arange(len(counts)), counts).tolist():
            orbit_type = cell.orbit_types[kind]
            params = orbit_type.box(*rng.uniform(0.02, 0.98, orbit_type.nparams))
            points.append(expansion(cell, kind) @ [*params, 1] / DENOMINATOR)
        return condition(cell, np.vstack(points)) < inf

    @property
    def _enough(self) -> tuple[float, int]:
        return self.problem.npts or 0, self.goal - len(self.ranked) if self.goal else 10**9

    @property
    def done(self) -> bool:
        return self._enough[1] <= 0

    def leading(self, counts: tuple[int, ...]) -> bool:
        return bool(self.problem.cell.sizes @ counts == self.problem.npts)

    def offer(self, new: Ranked) -> Event | None:
        if (npts := new.rule.npts) != self.problem.npts:
            if npts >= self.fewest:
                return None
            self.fewest = npts
            return f"A solution has orbits that merge or vanish: {npts} points are enough", None
        mark = signature(new.rule)
        if self.done or (self.ranked and np.abs(self._signatures - mark).max(1).min() < SAME):
            return None
        place = bisect.bisect([ranked.key for ranked in self.ranked], new.key)
        if place >= (size := max(ENSEMBLE, self.goal or 0)):
            return None
        self.ranked.insert(place, new)
        self._signatures.insert(place, mark)
        del self.ranked[size:], self._signatures[size:]
        news = "" if place else ", the best so far"
        figure = f"{self.problem.rank_by} {abs(new.key[1]):.4g}"
        if self.problem.rank_by == "truncation":
            figure = f"truncation error {new.key[2]:.4g}"
        return f"Rule {len(self.ranked)}: {figure}{news}", new.rule

    def _lane(self, workers: int) -> Lane:
        turn = self.batches % (len(self._scatters) + self._shrinks)
        if turn < len(self._scatters):
            return self._scatters[turn]
        return super()._lane(workers)

    def _work(self, lane: Lane) -> Scatter | Shrink:
        if lane.shrink:
            return super()._work(lane)
        odds = self._prior * self.tallies.promise(self._keys)
        return Scatter(self.decompositions, odds, lane.lstsq)
