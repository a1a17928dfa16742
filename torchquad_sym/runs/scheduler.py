"""Which islands a search works on: those under way, new ones, or the best that have stalled.

Where a descent ends depends much on where it began, and the last gains come slowly. So part of
the effort goes to new islands, each given up soon, and the rest to the archive of the best.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import inf, log1p, log2

import numpy as np

from torchquad_sym.rules.groups import includes
from torchquad_sym.rules.rule import Rule
from torchquad_sym.search import tuning
from torchquad_sym.search.finishing import CPU, solution_of
from torchquad_sym.search.island import Island
from torchquad_sym.search.lattices import lattices
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.workload import workload
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.conversion import Solution, representatives

ARCHIVE = 6  # stalled islands that are kept, besides one for each that a worker can run
REGROWN = "regrown"
WAITING = 8  # batches of the widest worker; more islands wait only after workers have left


def _is_fallback(rule: Rule) -> bool:
    """Whether it is the product rule of a search that ran out of time, which is a poor start."""
    return rule.provenance.get("start") == "product" and "seed" not in rule.provenance


class Results:
    """Where the descents from each start have stalled, and which start deserves the next."""

    def __init__(self) -> None:
        self.tries: Counter[str] = Counter()
        self.ends: dict[str, list[float]] = {}

    def choose(self, starts: Sequence[str], rng: np.random.Generator) -> str:
        """One of `starts`, which are in the order of their promise."""
        ends = {
            name: (min(self.ends[name]) + np.mean(self.ends[name])) / 2
            for name in starts
            if name in self.ends
        }
        fewest = min(ends.values(), default=1)
        excess = [
            (ends[name] / fewest - 1 if name in ends else tuning.START_STEP * place)
            + tuning.START_WEAR * log2(1 + self.tries[name])
            for place, name in enumerate(starts)
        ]
        luck = tuning.START_NOISE * rng.gumbel(size=len(starts)) * bool(ends)
        name = starts[int(np.argmin(excess - luck))]
        self.tries[name] += 1
        return name


class Scheduler:
    """Lends islands to batches. `seeds` are rules to start from, or to grow if too small."""

    def __init__(self, problem: Problem, seed: int, seeds: Sequence[Rule]) -> None:
        self.problem, self.seed = problem, seed
        self.seeds = [
            rule
            for rule in seeds
            if includes(rule.shape, rule.symmetry, problem.cell.symmetry) and not _is_fallback(rule)
        ]
        self.waiting: list[Island] = []  # under way; the last to come back is the first to go out
        self.lent: dict[int, list[Island]] = {}  # by the number of their batch
        self.archive: list[Island] = []
        self.opened = 0  # islands so far
        self.credit = 0  # effort that the archive is owed, in candidates solved
        self.reached = inf  # the fewest points of its own descents
        self.results = Results()
        self._widest = 1  # the most islands that any worker has run at once
        self._places = min(workload(problem).cpu_width, tuning.ISLAND_PLACES)
        self._adopted, self._draws = inf, 0
        self._chart = get_chart(problem.cell, CPU, problem.allow_boundary, types=problem.types)

    @property
    def active(self) -> list[Island]:
        return [*self.waiting, *(island for group in self.lent.values() for island in group)]

    def lend(self, batch: int, count: int, best: Rule | None) -> list[Island]:
        """`count` islands. The rule `best` gets one if no island has a rule as small."""
        islands = self.lent[batch] = []
        while len(islands) < count:
            islands.append(self.waiting.pop() if self.waiting else self._next(best))
        return islands

    def take_back(self, batch: int, islands: Sequence[Island], capacity: int) -> None:
        """Receive what a batch made of its islands. Those that have stalled go to the archive."""
        self._widest = max(self._widest, capacity)
        before = [island.spent for island in self.lent.pop(batch)]
        share = tuning.ARCHIVE_SHARE if len(self.archive) >= tuning.ARCHIVE_ONSET else 0
        odds = share / (1 - share)
        for island, spent in reversed(list(zip(islands, before + [0] * len(islands)))):
            regrown = island.start == REGROWN
            self.credit += int((island.spent - spent) * (-1 if island.woken or regrown else odds))
            if not island.stalled:
                self.waiting.append(island)
            elif not regrown or island.woken or island.best < self._size(island.base):
                self.archive.append(island)
            if island.stalled and not island.woken:
                self.results.ends.setdefault(island.start, []).append(island.best)
            if island.origin != "split" or island.best < self._adopted:
                self.reached = min(self.reached, island.best)
        del self.waiting[: -WAITING * self._widest]
        self.archive.sort(key=lambda island: island.best)
        del self.archive[ARCHIVE + self._widest :]

    def _size(self, solution: Solution | None) -> float:
        return inf if solution is None else self.problem.types.sizes[solution.kinds].sum()

    def recall(self, batch: int) -> None:
        """Have the islands of a batch that was lost wait again, as they were."""
        self.waiting += self.lent.pop(batch)

    def _next(self, best: Rule | None) -> Island:
        self._draws += 1
        rng = np.random.default_rng([self.seed, self.opened, abs(self.credit), self._draws])
        fewest = min(island.best for island in [Island(), *self.archive, *self.active])
        if best and best.npts < min(fewest, self._adopted) and not _is_fallback(best):
            self._adopted, self.opened = best.npts, self.opened + 1
            own = best.symmetry == self.problem.cell.symmetry
            origin = best.provenance.get("start", "given") if own else "split"
            return self._from_rule(best, origin, True, rng)
        if not self.archive or self.credit <= 0:
            return self._new(rng)
        prospects = np.array([self._prospect(island) for island in self.archive])
        place = int((prospects + rng.gumbel(size=len(prospects))).argmax())
        if rng.random() < tuning.REGROWN_SHARE:
            return self._regrown(place, rng)
        island = self.archive.pop(place)
        return replace(island, woken=island.spent, stalled=False)

    def _regrown(self, place: int, rng: np.random.Generator) -> Island:
        """An island that adds orbits to the best rule of an archived one, and descends again."""
        parent, sizes = self.archive[place], self.problem.types.sizes
        self.archive[place] = replace(parent, spent=parent.spent + tuning.patience(self._places))
        pool = parent.pool
        row = rng.choice(np.flatnonzero((pool.residual == 0) & (pool.npts(sizes) == parent.best)))
        present = pool.kinds[row] >= 0
        state = pool.state[row][:, present].astype(float)
        state[0] = np.exp(state[0])
        base, thrift = Solution(pool.kinds[row][present], state), rng.uniform(*tuning.THRIFT_RANGE)
        return Island(parent.origin, base, thrift=thrift, start=REGROWN)

    def _prospect(self, island: Island) -> float:
        """The log-odds of leaving the archive: high for few points, falling as it stays idle."""
        unknowns = island.best / tuning.points_per_unknown(self.problem.cell)
        idle = (island.spent - island.gained) / tuning.patience(self._places, woken=True)
        return -unknowns / tuning.ARCHIVE_TEMPERATURE - 2 * log1p(idle)

    def _new(self, rng: np.random.Generator) -> Island:
        """From each seed at first, and then from whichever start has done best."""
        problem, self.opened = self.problem, self.opened + 1
        seeds = {f"seed {number}": rule for number, rule in enumerate(self.seeds)}
        structured = lattices(problem.shape, problem.degree) if problem.ordinary else {}
        names = [
            name
            for name, lattice in structured.items()
            if lattice.sizes.sum() >= (problem.npts or 1)
        ]
        if problem.cell.has_mirrors:
            names.insert(tuning.RANDOM_PLACE, "random")
        else:  # a lattice then has no cheap orbits, and more symmetry than is good for it
            names = ["random", *names[:1]]
        name = self.results.choose([*seeds, *names], rng)
        thrift, first = rng.uniform(*tuning.THRIFT_RANGE), self.results.tries[name] == 1
        if rule := seeds.get(name):
            origin = "given" if rule.provenance.get("start", "given") == "given" else "neighbour"
            island = self._from_rule(rule, origin, first, rng)
        elif name in structured:
            island = Island("lattice", structured[name].solution(self._chart), True, thrift)
        else:  # the orbits that every rule must have may be a rule by themselves
            island = Island(
                as_given=first and bool(self.problem.types.required.any()), thrift=thrift
            )
        return replace(island, start=name)

    def _from_rule(self, rule: Rule, origin: str, first: bool, rng: np.random.Generator) -> Island:
        """An island that tries the rule as it is, the `first` time and if that can succeed."""
        types = self.problem.types
        kinds, state = solution_of(self.problem, rule)
        if types.on_boundary.any():  # nodes of another degree's facets would stick to the boundary
            points = self._chart.cell.margins(representatives(self._chart, Solution(kinds, state)))
            kept = types.on_boundary[kinds] | (points > 1e-4)
            kinds, state = kinds[kept], state[:, kept]
        conditions = self.problem.conditions
        enough = conditions.supply @ np.bincount(kinds, minlength=len(types)) >= conditions.demand
        exact = (rule.degree or 0) >= self.problem.degree
        thrift = rng.uniform(*tuning.THRIFT_RANGE)
        base = Solution(kinds, state) if len(kinds) else None
        return Island(origin, base, first and (exact or bool(enough.all())), thrift)
