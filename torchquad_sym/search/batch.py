"""One seeded, self-contained piece of a search: what a worker is given, and what it returns."""

import time
from dataclasses import dataclass, field
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np
import torch

from torchquad_sym.rules.cells import Cell
from torchquad_sym.search import starts, tuning
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.consistency import get_conditions
from torchquad_sym.search.finishing import finish, polish_all
from torchquad_sym.search.moves import Mutator, draw
from torchquad_sym.search.pool import Pool
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import Ranked
from torchquad_sym.search.stream import advance, member_bytes
from torchquad_sym.search.tally import Tallies
from torchquad_sym.solver.conversion import Solution
from torchquad_sym.solver.residuals import LogWeights, LstsqWeights, Moments

MOST_FINISHED = 8  # rules a batch: verifying one costs as much as solving twenty
POLISH_GRACE = 0.5  # seconds past the end of a search


@dataclass
class Scatter:
    """Random starts in decompositions (rows, types), drawn with the given odds."""

    decompositions: np.ndarray
    odds: np.ndarray
    lstsq: bool


@dataclass
class Shrink:
    """Mutants of a pool. While that is empty: `start`, then starts grown from it or random."""

    pool: Pool
    start: Solution | None = None
    as_is: bool = False  # whether to try `start` before growing it
    origin: str = "random"
    thrift: float = 2.0  # see `oversized`


@dataclass
class Batch:
    problem: Problem
    seed: tuple[int, int]  # the search's, and the number of the batch
    work: Scatter | Shrink
    members: list[Candidate]  # that an earlier batch left unfinished
    effort: float  # seconds by `step_seconds`: counting work and not time keeps runs repeatable
    seconds: float  # until the search ends
    useful: float  # the most points of a rule worth reporting
    enough: tuple[float, int]  # stop early with rules of at most these points, and this many
    known: frozenset[float] = frozenset()  # rounded fingerprints of rules already reported


@dataclass
class Outcome:
    members: list[Candidate]
    pool: Pool | None
    tallies: Tallies = field(default_factory=Tallies)
    rules: list[Ranked] = field(default_factory=list)
    fingerprints: list[float] = field(default_factory=list)


def step_seconds(equations: int, members: float) -> float:
    """A rough model of the time of one step on a CPU core."""
    return 5e-4 + members * (1e-5 + 3e-8 * equations**2)


@lru_cache(maxsize=2)
def get_mutator(cell: Cell, degree: int, device: torch.device, boundary: bool) -> Mutator:
    return Mutator(LogWeights(cell, degree, device, boundary), get_conditions(cell, degree))


def _first_members(
    moments: Moments, work: Shrink, number: int, first: bool, rng: np.random.Generator
) -> list[Candidate]:
    conditions, pool = get_conditions(moments.cell, moments.degree), work.pool
    least, most = tuning.EXCESS_RANGE
    excess = min(least + conditions.equations / tuning.EXCESS_RAMP, most)
    excess *= 1 + pool.spent / max(100, 4000 / conditions.equations)  # more, after failures
    if work.start is None:
        rows = [
            starts.oversized(conditions, excess, work.thrift, pool.low, rng) for _ in range(number)
        ]
        return starts.random_starts(moments, np.array(rows), rng)
    given = starts.given_start(moments, work.start, work.origin)
    if first and work.as_is and conditions.hold(np.array(given.counts), given.counts):
        return [given]
    excess = 1 + (excess - 1) * tuning.GROWN_EXCESS
    rows = [
        starts.oversized(conditions, excess, work.thrift, pool.low, rng, given.counts)
        for _ in range(number)
    ]
    return [starts.grown_start(moments, given, row, rng) for row in rows]


def _refill(
    moments: Moments, batch: Batch, busy: int, width: int, rng: np.random.Generator
) -> list[Candidate]:
    work = batch.work
    if isinstance(work, Scatter):
        rows = draw(work.odds.cumsum(), rng.random(max(width - busy, 0)))
        return starts.random_starts(moments, work.decompositions[rows], rng) if len(rows) else []
    pool = work.pool
    if pool.idle < width or not pool.exact:
        width = min(width, max(2, width // tuning.DESCENT_NARROWING))
    if (number := width - busy) <= 0:
        return []
    if not pool.exact:
        first = not pool.spent and not busy
        waiting = not pool.spent and busy and work.as_is
        return [] if waiting else _first_members(moments, work, number, first, rng)
    mutator = get_mutator(
        moments.cell, moments.degree, moments.device, batch.problem.allow_boundary
    )
    return mutator.mutate(pool.sample(number, rng), pool.window, rng)


def _rounded(candidate: Candidate) -> float:
    return float(f"{candidate.fingerprint:.7g}")


def run_batch(batch: Batch, device: torch.device, memory: int) -> Outcome:
    """Solve for `batch.effort`, with no more than `memory` bytes, and finish the rules found."""
    problem, work, members = batch.problem, batch.work, batch.members
    deadline, rng = time.monotonic() + batch.seconds, np.random.default_rng(batch.seed)
    form = LstsqWeights if isinstance(work, Scatter) and work.lstsq else LogWeights
    moments = form(problem.cell, problem.degree, device, problem.allow_boundary)
    m, widening = moments.basis.size, 1 if device.type == "cpu" else tuning.GPU_WIDENING
    width = int(np.clip(tuning.WIDTH_TIMES_EQUATIONS // m, tuning.NARROWEST, tuning.WIDEST))
    outcome = Outcome(members, work.pool if isinstance(work, Shrink) else None)
    found: dict[float, Candidate] = {}
    effort, room = 0.0, max(1, memory // member_bytes(moments, m))
    while effort < batch.effort and time.monotonic() < deadline:
        members = members + _refill(moments, batch, len(members), min(width * widening, room), rng)
        effort += tuning.PERIOD * step_seconds(m, min(len(members), room) / widening)
        if not members:
            continue
        room = max(1, memory // member_bytes(moments, max(len(c.kinds) for c in members)))
        going, done = advance(moments, members[:room], deadline)
        members = going + members[room:]
        for candidate in done:
            valid = candidate.exact and (
                form is LogWeights or problem.allow_negative or candidate.state[0].min() > 0
            )
            outcome.tallies.count(candidate.counts, candidate.residual, valid)
            if outcome.pool:
                outcome.pool.spent += 1
                outcome.pool.add(candidate)
            if valid and candidate.npts <= batch.useful and _rounded(candidate) not in batch.known:
                found[_rounded(candidate)] = candidate
        if sum(c.npts <= batch.enough[0] for c in found.values()) >= batch.enough[1]:
            break
        if outcome.pool and outcome.pool.stale:
            break
    outcome.members = members
    _report(batch, moments, list(found.values()), outcome, deadline + POLISH_GRACE)
    return outcome


def _report(
    batch: Batch, moments: Moments, found: list[Candidate], outcome: Outcome, deadline: float
) -> None:
    """Finish the smallest rule found or, for a given point count, the first few."""
    problem, device = batch.problem, moments.device
    wanted = 1 if problem.npts is None else min(MOST_FINISHED, batch.enough[1])
    for candidate in sorted(found, key=lambda c: c.npts)[: 2 * MOST_FINISHED]:
        if len(outcome.rules) >= wanted or (outcome.rules and time.monotonic() > deadline):
            break
        provenance: dict[str, Any] = {
            "method": "minimize" if problem.npts is None else "find",
            "start": candidate.origin,
            "seed": batch.seed[0],
        }
        shares = moments.shares(torch.from_numpy(candidate.state)).numpy()
        solution = Solution(candidate.kinds, np.vstack([shares, candidate.state[1:]]))
        (ranked,) = finish(problem, [solution], provenance, device)
        outcome.fingerprints.append(_rounded(candidate))
        if ranked:
            outcome.rules.append(ranked)
        elif outcome.pool:
            outcome.pool.discard(candidate)
    right = [ranked for ranked in outcome.rules if ranked.rule.npts == (problem.npts or inf)]
    if right:
        fewer = [ranked for ranked in outcome.rules if ranked.rule.npts != problem.npts]
        outcome.rules = fewer + polish_all(problem, right, device, deadline)
