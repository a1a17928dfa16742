"""One seeded, self-contained piece of a search: what a worker is given, and what it returns."""

import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch

from torchquad_sym.search import tuning
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.finishing import CPU, FINISHED, finish, polish_all
from torchquad_sym.search.island import Island
from torchquad_sym.search.population import Population, Scatter
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import Ranked
from torchquad_sym.search.tally import Tallies, tally_starts
from torchquad_sym.search.workload import workload
from torchquad_sym.solver.conversion import Solution
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.residuals import LogWeights, LstsqWeights, Moments

MOST_FINISHED = 8  # rules a batch: verifying one costs as much as solving a hundred
POLISH_GRACE = 0.5  # seconds past the end of a search
FIRST_RULE_EFFORT = 6  # times its effort that a batch may take while it has no rule at all


class Goal(NamedTuple):
    """A batch stops early once it has found `rules` new ones of at most `npts` points."""

    npts: int
    rules: float


@dataclass(frozen=True)
class Batch:
    """Plain arrays and numbers. Running a batch does not change it."""

    problem: Problem
    seed: tuple[int, int]  # the search's, and the number of the batch
    islands: Sequence[Island]  # a worker with room for more adds new ones
    scatter: Scatter | None
    width: int | None  # members solved at once; None leaves that to the worker
    effort: float  # seconds by `step_seconds`: counting work and not time keeps runs repeatable
    seconds: float  # until the search ends
    useful: float  # the most points of a rule worth reporting
    goal: Goal
    record: float = inf  # the fewest points that other islands have reached
    known: frozenset[int] = frozenset()  # checksums of the rules that have been reported


@dataclass
class Outcome:
    islands: list[Island]
    width: int  # the members that this worker can solve at once
    is_wide: bool  # whether that is much more than a core would
    capacity: int  # the islands that this worker can run at once
    rounds: int
    effort: float  # that was spent
    tallies: Tallies
    rules: list[Ranked] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)


def scouting_dtype(device: torch.device) -> torch.dtype:
    """float32, unless the caller's settings round its products to fewer bits, as TF32 does."""
    matrix = torch.full((64, 64), 1 + 2.0**-14, dtype=torch.float32, device=device)
    return torch.float32 if float((matrix @ matrix)[0, 0]) > 64 else torch.float64


def _member_bytes(batch: Batch, moments: Moments) -> int:
    """A bound on the memory that one member takes."""
    m, terms, cell = moments.size, moments.basis.terms, moments.cell
    orbits = [2 * m // cell.dim, 2 * (batch.problem.npts or 0) // int(cell.sizes[-1])]
    orbits += [len(island.base.kinds) for island in batch.islands if island.base]
    orbits += [int(batch.scatter.decompositions.sum(1).max())] if batch.scatter else []
    numbers = max(orbits) * (terms + 24 * m + 4 * moments.degree + 500) + 3 * m * m
    return moments.dtype.itemsize * numbers


def layout(batch: Batch, moments: Moments, memory: int) -> tuple[int, int]:
    """The islands that a worker runs at once, and the places of each."""
    load, on_cpu = workload(batch.problem), moments.device.type == "cpu"
    width = batch.width or (load.cpu_width if on_cpu else tuning.GPU_WIDTH)
    width = max(min(width, memory // _member_bytes(batch, moments)), 1)
    islands = load.capacity(width)
    return islands, width // islands


def run_batch(batch: Batch, device: torch.device, memory: int) -> Outcome:
    """Search for `batch.effort`, with no more than `memory` bytes, and finish the rules found."""
    with torch.autocast(device.type, enabled=False):
        deadline = time.monotonic() + batch.seconds
        if batch.scatter and batch.scatter.lstsq:  # its ridge is below float32's resolution
            moments: Moments = batch.problem.moments(LstsqWeights, device, torch.float64)
        else:
            moments = batch.problem.moments(LogWeights, device, scouting_dtype(device))
        with torch.inference_mode():  # which takes a third off the cost of a small operation
            outcome = _scout(batch, moments, memory, deadline)
        _report(batch, moments, outcome, deadline + POLISH_GRACE)
    return outcome


def _scout(batch: Batch, moments: Moments, memory: int, deadline: float) -> Outcome:
    """Run rounds until the effort is spent, the goal is met, or half the islands have stalled."""
    began = time.monotonic()
    capacity, places = layout(batch, moments, memory)
    rng = np.random.default_rng(batch.seed)
    thrifts = rng.uniform(*tuning.THRIFT_RANGE, max(capacity - len(batch.islands), 0))
    islands = [*batch.islands[:capacity], *(Island(thrift=thrift) for thrift in thrifts.tolist())]
    draws = Draws(batch.seed, moments.device, moments.dtype)
    population = Population(
        batch.problem, moments, islands, batch.scatter, places, batch.goal.npts, batch.record, draws
    )
    old_hits = population.look.hits if batch.problem.npts else 0
    load, effort, rounds = workload(batch.problem), 0.0, 0
    # A GPU stands idle while islands travel and rules are finished, and its speed has no model.
    earliest = 0.0
    if moments.device.type != "cpu" and not batch.scatter:
        now = time.monotonic()
        earliest = now + max(tuning.GPU_BATCH_SECONDS, tuning.GPU_BATCH_UPLOADS * (now - began))
    while time.monotonic() < deadline:
        effort += load.period * load.step_seconds(population.round())
        look, rounds = population.look, rounds + 1
        stalled = 2 * look.stalled >= capacity and not batch.scatter
        empty = look.empty == capacity and not batch.scatter
        spent = effort >= batch.effort * (FIRST_RULE_EFFORT if empty else 1)
        if look.hits - old_hits >= batch.goal.rules:
            break
        if (stalled or spent) and time.monotonic() >= earliest:
            break
    islands = [*population.download(), *batch.islands[capacity:]]
    width, tallies = capacity * places, tally_starts(population.history())
    return Outcome(islands, width, width > 2 * load.cpu_width, capacity, rounds, effort, tallies)


def _checksum(numbers: np.ndarray) -> int:
    return zlib.crc32(numbers.astype(np.float32).tobytes())


def _report(batch: Batch, moments: Moments, outcome: Outcome, deadline: float) -> None:
    """Finish the smallest new rule in the pools or, for a given point count, the first few.

    The nearest misses are tried too: a nearly singular rule is slow to converge in float32.
    """
    problem, sizes = batch.problem, moments.types.sizes
    found = [
        (npts, number, row)
        for number, island in enumerate(outcome.islands)
        if island.best <= batch.useful + sizes[-1]
        for row, npts in enumerate(island.pool.npts(sizes).tolist())
        if island.pool.residual[row] < tuning.SOLVED[moments.dtype] and npts <= batch.useful
    ]
    wanted = 1 if problem.npts is None else min(MOST_FINISHED, batch.goal.rules)
    rejected: dict[int, list[int]] = {}
    for _, number, row in sorted(found):
        late = outcome.rules and time.monotonic() > deadline
        if len(outcome.rules) >= wanted or len(outcome.checksums) >= 3 * MOST_FINISHED or late:
            break
        island = outcome.islands[number]
        kinds = island.pool.kinds[row]
        state = torch.from_numpy(island.pool.state[row][:, kinds >= 0]).double()
        if (checksum := _checksum(state.numpy())) in batch.known:
            continue
        solution = _in_float64(problem, moments, kinds[kinds >= 0], state)
        (ranked,) = finish(problem, [solution], _provenance(batch, island))
        if ranked is None:
            rejected.setdefault(number, []).append(row)
            outcome.checksums.append(checksum)
            continue
        # The same rule, solved again, has other digits in the pool but the same weights now.
        finished = _checksum(np.sort(ranked.rule.weights))
        if finished not in batch.known and finished not in outcome.checksums:
            outcome.rules.append(ranked)
        outcome.checksums += [checksum, finished]
    for number, rows in rejected.items():
        outcome.islands[number] = _without(outcome.islands[number], rows, sizes)
    if right := [ranked for ranked in outcome.rules if ranked.rule.npts == problem.npts]:
        fewer = [ranked for ranked in outcome.rules if ranked.rule.npts != problem.npts]
        outcome.rules = fewer + polish_all(problem, right, deadline)


def _in_float64(
    problem: Problem, moments: Moments, kinds: np.ndarray, state: torch.Tensor
) -> Solution:
    """A scouted rule solved on in its own form: least squares could turn its weights negative."""
    precise = problem.moments(type(moments), CPU, torch.float64)
    orbits = precise.orbits(torch.from_numpy(kinds)[None])
    loop = LevenbergMarquardt(precise, orbits, state[:, None], tuning.CONFIRMING_DAMPING)
    loop.converge(max(FINISHED, problem.noise), tuning.CONFIRMING_STEPS, tuning.CONFIRMING_PATIENCE)
    state = loop.state[:, 0]
    state[0] = moments.shares(state)
    return Solution(kinds, state.numpy())


def _provenance(batch: Batch, island: Island) -> dict[str, Any]:
    method = "minimize" if batch.problem.npts is None else "find"
    provenance = {"method": method, "start": island.origin, "seed": batch.seed[0]}
    return provenance | batch.problem.provenance


def _without(island: Island, rows: list[int], sizes: np.ndarray) -> Island:
    """The island without rules that finishing has rejected. If none is left, it begins anew.

    Near a singular rule, as a Gauss product is, many candidates only seem exact in float32. The
    island would soon come upon its best again, so if that goes it counts as stalled.
    """
    pool = island.pool.without(np.isin(np.arange(len(island.pool.kinds)), rows))
    rules = pool.npts(sizes)[pool.residual == 0]
    if not len(rules):
        return Island(thrift=island.thrift)
    return replace(
        island,
        pool=pool,
        best=int(rules.min()),
        stalled=bool(island.stalled or rules.min() > island.best),
    )
