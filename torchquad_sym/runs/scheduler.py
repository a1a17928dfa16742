"""Which islands a search works on: those under way, new ones, or the best that have stalled.

Where a descent ends depends much on where it began, and the last gains come slowly. So part of
the effort goes to new islands, each given up soon, and the rest to the archive of the best. An
archived island goes on as it was, or its best rule is regrown with more orbits and descends again.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, log1p

import numpy as np

from torchquad_sym.rules.groups import includes
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.portfolio import SEED, Portfolio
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


def _left_the_archive(island: Island) -> bool:
    """Whether it has come out of the archive, as it was or regrown."""
    return island.woken > 0 or island.start == REGROWN


class Scheduler:
    """Lends islands to batches. `seeds` are rules to start from, or to grow if too small."""

    def __init__(self, problem: Problem, seed: int, seeds: Sequence[Rule]) -> None:
        self.problem, self.seed = problem, seed
        self._seeds = {
            f"{SEED} {number}": rule
            for number, rule in enumerate(seeds)
            if includes(rule.shape, rule.symmetry, problem.cell.symmetry) and not _is_fallback(rule)
        }
        self._lattices = lattices(problem.shape, problem.degree) if problem.ordinary else {}
        self._bases: dict[str, Solution] = {}  # of the lattices that have been tried
        self.portfolio = Portfolio(self._starts(), tuning.points_per_unknown(problem.cell))
        self.waiting: list[Island] = []  # under way; the last to come back is the first to go out
        self.lent: dict[int, list[Island]] = {}  # by the number of their batch
        self.archive: list[Island] = []
        self.opened = 0  # islands so far
        self.credit = 0  # effort that the archive is owed, in candidates solved
        self.reached = inf  # the fewest points of its own descents
        self._widest = 1  # the most islands that any worker has run at once
        self.load = load = workload(problem)
        self._patience = tuning.patience(load.cpu_width // load.capacity(None))
        self._adopted = inf
        self._chart = get_chart(problem.cell, CPU, problem.allow_boundary, types=problem.types)

    def _starts(self) -> list[str]:
        """The seeds, the lattices and random orbits, in the order in which to try them."""
        fewest = self.problem.npts or 1
        names = [name for name, lattice in self._lattices.items() if lattice.sizes.sum() >= fewest]
        if not self.problem.cell.has_mirrors:  # a lattice then has too much symmetry
            return [*self._seeds, "random", *names[:1]]
        names.insert(tuning.RANDOM_PLACE, "random")
        return [*self._seeds, *names]

    @property
    def active(self) -> list[Island]:
        return [*self.waiting, *(island for group in self.lent.values() for island in group)]

    def lend(self, batch: int, count: int, best: Rule | None) -> list[Island]:
        """`count` islands. The rule `best` gets one if no island has a rule as small."""
        islands = self.lent[batch] = []
        rng = np.random.default_rng([self.seed, batch])
        fewest = min([self._adopted, *(island.best for island in self.archive + self.active)])
        if best and best.npts < fewest and not _is_fallback(best):
            own = best.symmetry == self.problem.cell.symmetry
            origin = best.provenance.get("start", "given") if own else "split"
            islands.append(self._from_rule(best, origin, True, rng))
            self._adopted, self.opened = best.npts, self.opened + 1
        # Islands that are out of the archive have not been charged to it yet.
        owed = self.credit - self._patience * sum(map(_left_the_archive, self.active))
        while len(islands) < count:
            if self.waiting:
                islands.append(self.waiting.pop())
            elif self.archive and owed > 0:
                islands.append(self._from_archive(rng))
                owed -= self._patience
            else:
                islands.append(self._new(rng))
        return islands

    def take_back(self, batch: int, islands: Sequence[Island], capacity: int) -> None:
        """Receive what a batch made of its islands. Those that have stalled go to the archive."""
        self._widest = max(self._widest, capacity)
        before = [island.spent for island in self.lent.pop(batch)]
        share = tuning.ARCHIVE_SHARE if len(self.archive) >= tuning.ARCHIVE_ONSET else 0
        odds = share / (1 - share)
        for island, spent in reversed(list(zip(islands, before + [0] * len(islands)))):
            self.credit += int((island.spent - spent) * (-1 if _left_the_archive(island) else odds))
            if not island.stalled:
                self.waiting.append(island)
            # A regrown island that has only come back to its parent's count is no news.
            elif island.start != REGROWN or island.woken or island.best < self._size(island.base):
                self.archive.append(island)
            if island.stalled and not island.woken:
                self.portfolio.record(island.start, island.best)
            if island.origin != "split" or island.best < self._adopted:
                self.reached = min(self.reached, island.best)
        del self.waiting[: -WAITING * self._widest]
        self.archive.sort(key=lambda island: island.best)
        del self.archive[ARCHIVE + self._widest :]

    def _size(self, solution: Solution | None) -> float:
        return inf if solution is None else self._chart.types.sizes[solution.kinds].sum()

    def recall(self, batch: int) -> None:
        """Have the islands of a batch that was lost wait again, as they were."""
        self.waiting += self.lent.pop(batch)

    def _from_archive(self, rng: np.random.Generator) -> Island:
        prospects = np.array([self._prospect(island) for island in self.archive])
        place = int((prospects + rng.gumbel(size=len(prospects))).argmax())
        if rng.random() < tuning.REGROWN_SHARE:
            return self._regrown(place, rng)
        island = self.archive.pop(place)
        return replace(island, woken=island.spent, stalled=False)

    def _regrown(self, place: int, rng: np.random.Generator) -> Island:
        """An island that adds orbits to the best rule of an archived one, and descends again."""
        parent, sizes = self.archive[place], self._chart.types.sizes
        self.archive[place] = replace(parent, spent=parent.spent + self._patience)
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
        idle = (island.spent - island.gained) / (self._patience * tuning.ARCHIVE_PATIENCE)
        return -unknowns / tuning.ARCHIVE_TEMPERATURE - 2 * log1p(idle)

    def _new(self, rng: np.random.Generator) -> Island:
        self.opened += 1
        share = 1 / (1 + (self.load.equations / tuning.RANDOM_FADE) ** 2)
        by_chance = self.opened > 1 + len(self._seeds) and rng.random() < share
        name = self.portfolio.choose(rng, "random" if by_chance else None)
        thrift = rng.uniform(*tuning.THRIFT_RANGE)
        first = self.portfolio.tries[name] == 1
        if rule := self._seeds.get(name):
            origin = "given" if rule.provenance.get("start", "given") == "given" else "neighbour"
            return replace(self._from_rule(rule, origin, first, rng), start=name)
        if name in self._lattices:
            if name not in self._bases:
                self._bases[name] = self._lattices[name].solution(self._chart)
            return Island("lattice", self._bases[name], True, thrift, start=name)
        # The orbits that every rule must have may be a rule by themselves.
        as_given = first and bool(self._chart.types.required.any())
        return Island(as_given=as_given, thrift=thrift, start=name)

    def _from_rule(self, rule: Rule, origin: str, first: bool, rng: np.random.Generator) -> Island:
        """An island that tries the rule as it is, the `first` time and if that can succeed."""
        types = self._chart.types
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
