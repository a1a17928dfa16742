"""Which pool a search works on: a new descent, or one of the best that have stalled.

Where a descent ends depends much on where it began, and the last gains come slowly. So about half
of the effort goes to new descents, each given up soon, and half to carrying on with the best.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from torchquad_sym.rules.product import gather, product_rule
from torchquad_sym.rules.rule import Rule
from torchquad_sym.search import tuning
from torchquad_sym.search.batch import Shrink
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.finishing import CPU
from torchquad_sym.search.moves import draw
from torchquad_sym.search.pool import Pool
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.conversion import from_params, from_rule

WORKERS_A_POOL = 2  # more of them would try the same mutants
SHELF = 6  # stalled pools that are kept


@dataclass(eq=False)
class Lane:
    """A line of work: its pool if it shrinks, and members that its batches left unfinished."""

    shrink: Shrink | None
    lstsq: bool = False
    turn: int = 0  # the number of its latest batch
    leftovers: list[list[Candidate]] = field(default_factory=list)


class Lanes:
    def __init__(self, problem: Problem, seed: int, seeds: Sequence[Rule]) -> None:
        """`seeds` are rules to start from, or to grow if their degree is too low."""
        self.problem, self.seed, self.seeds = problem, seed, list(seeds)
        self.active: list[Lane] = []
        self.shelf: list[Pool] = []
        self.opened = 0  # descents so far
        self._adopted = inf
        self.credit = 0  # candidates solved in new descents, less those in resumed ones

    def pick(self, workers: int, best: Rule | None) -> Lane:
        """The lane that has waited longest."""
        number = -(-workers // WORKERS_A_POOL)
        while len(self.active) < number:
            self.active.append(self._next(best))
        return min(self.active[:number], key=lambda lane: lane.turn)

    def merge(self, lane: Lane, returned: Pool, solved: int) -> None:
        assert lane.shrink
        pool = lane.shrink.pool
        pool.merge(returned, solved)
        self.credit += -solved if pool.woken else solved
        if pool.stale and lane in self.active:
            self.active.remove(lane)
            self.shelf = sorted([pool, *self.shelf], key=lambda pool: pool.best)[:SHELF]

    def _next(self, best: Rule | None) -> Lane:
        rng = np.random.default_rng([self.seed, self.opened, abs(self.credit)])
        if not self.shelf or self.credit <= 0:
            return Lane(self._descent(best, rng))
        scores = np.array([pool.prospect for pool in self.shelf])
        pool = self.shelf.pop(int(draw(np.exp(scores - scores.max()).cumsum(), rng.random())))
        pool.woken = pool.spent
        return Lane(Shrink(pool))

    def _unpooled(self, best: Rule) -> bool:
        """Whether the best rule came from elsewhere, and has yet to be mutated."""
        pools = [*self.shelf, *(lane.shrink.pool for lane in self.active if lane.shrink)]
        new = best.npts < min([self._adopted, *(pool.best for pool in pools)])
        self._adopted = min(self._adopted, best.npts)
        return new

    def _descent(self, best: Rule | None, rng: np.random.Generator) -> Shrink:
        """From the best rule if no pool has it, or else from each seed and nothing in turn."""
        problem, turn, cell = self.problem, self.opened, self.problem.cell
        self.opened += 1
        work = Shrink(Pool(cell, problem.degree, problem.npts or 1))
        work.thrift = rng.uniform(*tuning.THRIFT_RANGE)
        chart = get_chart(cell, CPU, problem.allow_boundary)
        choices = [*self.seeds, None]
        lost = best and self._unpooled(best)
        if rule := best if lost else choices[turn % len(choices)]:
            work.start, work.as_is = from_rule(chart, rule), lost or turn < len(self.seeds)
            work.origin = rule.provenance.get("start", "given")
            if rule is not best and work.origin != "given":
                work.origin = "neighbour"
        elif turn and rng.random() < tuning.PRODUCT_SHARE:
            points, shares = product_rule(cell, problem.degree)
            kinds, params, shares = gather(cell, points, shares, 1e-9)
            if (problem.npts or 1) <= cell.sizes[kinds].sum() == len(points):
                work.start = from_params(chart, kinds, params, shares)
                work.as_is, work.origin = True, "product"
        return work
