"""`minimize` over many cells and degrees, sharing one walltime."""

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.cells import FULL, searchable_cell
from torchquad_sym.rules.limits import check_degree
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.api import check_batch, check_portable, check_seed, element_product
from torchquad_sym.runs.progress import Progress, Watcher
from torchquad_sym.runs.resources import Devices, PathLike, Resources, open_resources
from torchquad_sym.search.design import SpaceLike, in_each_group, pose, wants_product
from torchquad_sym.search.problem import DEFAULT_MARGIN, Problem, check_margin, check_walltime
from torchquad_sym.search.workload import workload

SHORTEST_TURN = 0.3  # seconds
LONGEST_TURN = 30.0
CHEAP = 3.0  # seconds that any search may stand still: trying on costs next to nothing
GROUPS_TRIED = 8  # times as long that a search in many groups takes as one in the largest
MOST_NAMED = 8  # searches in a message


class UnfinishedSweep(SearchError):
    """Time ran out before each search had a rule, though nothing failed."""


@dataclass
class _Entry:
    """One search of a sweep, with the seconds that it has had in all runs."""

    problem: Problem
    best: Rule | None = None
    seconds: float = 0.0
    gained: float = 0.0  # `seconds` at the last smaller rule
    is_product: bool = False  # and so needs no search

    @property
    def npts(self) -> int | None:
        return self.best.npts if self.best else None

    @property
    def descent(self) -> float:
        """About the seconds of one core after which gains are rare."""
        return workload(self.problem).descent_seconds * (
            1 if self.problem.spec.symmetry == FULL else GROUPS_TRIED
        )

    @cached_property
    def lower_estimate(self) -> int:
        return min(problem.conditions.lower_estimate for problem in in_each_group(self.problem))

    @property
    def urgency(self) -> float:
        """The gap to the lower estimate, discounted by how long it has stood still."""
        if self.best is None and not self.seconds:
            return float("inf")
        lower = self.lower_estimate
        # A gap beyond a tenth is mostly the estimate's fault.
        gap = min(1 - lower / self.best.npts, 0.1) if self.best else 1
        return gap / (1 + (self.seconds - self.gained) / (CHEAP + self.descent))


def _restore(entry: _Entry, resources: Resources) -> None:
    assert resources.store
    if search := resources.store.find_search(entry.problem.key()):
        entry.best = next(iter(resources.store.rules(search.id, 1)), None)
        entry.seconds = search.seconds
        entry.gained = resources.store.state(search.id).get("gained", 0.0)


def sweep(
    shapes: str | Iterable[str],
    degrees: int | Iterable[int],
    *,
    store: PathLike,
    space: SpaceLike = None,
    facets: str | None = None,
    pin: Any = None,
    orbits: Mapping[str, int] | None = None,
    symmetry: str = FULL,
    walltime: float = 600.0,
    seed: int | None = None,
    margin: float = DEFAULT_MARGIN,
    devices: Devices = None,
    workers: int | None = None,
    batch: int | None = None,
    executor: Executor | None = None,
    progress: Watcher | None = None,
) -> list[Rule]:
    """The smallest rule found for each shape and degree, in that order.

    Each search gets a first turn, and then time goes to those whose gap to the lower estimate is
    closing. Each is fed the rules of the degrees next to it. Everything is kept in `store`, where
    `minimize` and a later `sweep` take it up. Where a centre of symmetry gives the next degree for
    free, one search serves both. See `find` for the other arguments.
    """
    cells = [searchable_cell(s) for s in ([shapes] if isinstance(shapes, str) else shapes)]
    margin, walltime, seed = check_margin(margin), check_walltime(walltime), check_seed(seed)
    listed = list(degrees) if isinstance(degrees, Iterable) else [degrees]
    if not cells or not listed or store is None:
        raise InputError("A sweep needs at least one shape and one degree, and a store.")
    batch = check_batch(batch)
    entries: dict[tuple[str, int], _Entry] = {}
    for cell in cells:
        asked = specify(
            cell.shape, space=space, facets=facets, pin=pin, orbits=orbits, symmetry=symmetry
        )
        for degree in sorted({asked.cell.full_degree(check_degree(cell, q)) for q in listed}):
            spec = asked.asking(degree=degree)
            if wants_product(spec):
                entry = _Entry(Problem(spec), element_product(spec, progress), is_product=True)
            else:
                entry = _Entry(pose(spec, margin=margin))
            entries[cell.shape, degree] = entry
    searches = [entry for entry in entries.values() if not entry.is_product]
    if not searches:
        return _rules(entries)

    with open_resources(devices, workers, executor, store) as resources:
        check_portable(searches[0].problem, resources)
        try:
            _take_turns(searches, resources, walltime, seed, batch, progress)
        except InputError as error:  # the store failed between two turns
            if not resources.workforce.delivered:
                raise
            message = f"{error} The sweep stopped. The store holds every rule found so far."
            raise SearchError(message) from None
        finally:  # no rules if the workers did nothing, so that no file is replaced
            resources.found[:] = [] if resources.workforce.fault else _rules(entries)
    if missing := [f"{shape} {q}" for (shape, q), entry in entries.items() if not entry.best]:
        more = f" and {len(missing) - MOST_NAMED} more" if len(missing) > MOST_NAMED else ""
        raise UnfinishedSweep(
            f"Time ran out before {', '.join(missing[:MOST_NAMED])}{more}. The store has rules for "
            f"{len(entries) - len(missing)} of the {len(entries)} searches.",
            _rules(entries),
        )
    return _rules(entries)


def _rules(entries: dict[tuple[str, int], _Entry]) -> list[Rule]:
    return [entry.best for entry in entries.values() if entry.best]


def _neighbours(entry: _Entry, resources: Resources) -> list[Rule]:
    """The stored rules of the next degree down and up, whichever sweep or search found them."""
    cell, degree = entry.problem.spec.cell, entry.problem.degree
    below = next((q for q in range(degree - 1, 0, -1) if cell.full_degree(q) < degree), None)
    others = [q for q in (below, cell.full_degree(degree + 1)) if q is not None]
    neighbours = [_Entry(entry.problem.at_degree(q)) for q in others]
    for neighbour in neighbours:
        _restore(neighbour, resources)
    return [neighbour.best for neighbour in neighbours if neighbour.best]


def _take_turns(
    entries: list[_Entry],
    resources: Resources,
    walltime: float,
    seed: int,
    batch: int | None,
    progress: Watcher | None,
) -> None:
    from torchquad_sym.runs.plans import MinimizePlan
    from torchquad_sym.runs.session import MinimizeSession, NoRuleYet

    began = time.monotonic()

    def watcher(snapshot: Progress) -> None:
        if progress and not (snapshot.event or "").startswith("Resumed"):
            counts = {(e.problem.shape, e.problem.degree): e.npts for e in entries}
            if snapshot.best:
                counts[snapshot.shape, snapshot.degree] = snapshot.best.npts
            elapsed = time.monotonic() - began
            progress(replace(snapshot, elapsed=elapsed, walltime=walltime, sweep=counts))

    for entry in entries:
        _restore(entry, resources)
    while (left := began + walltime - time.monotonic()) > 0:
        entry = max(entries, key=lambda entry: entry.urgency)
        if entry.urgency <= 0:
            return
        turn = min(entry.descent + (entry.seconds - entry.gained) / 2, LONGEST_TURN, left)
        if entry.best is None:  # leave a first turn for each of the others
            turn = min(turn, left * entry.descent / sum(e.descent for e in entries if not e.best))
        neighbours = _neighbours(entry, resources)
        plan = MinimizePlan(entry.problem, seed, batch, None, neighbours)
        session = MinimizeSession(plan, max(turn, SHORTEST_TURN), resources, watcher, left)
        try:
            session.hold([rule for rule in neighbours if (rule.degree or 0) > entry.problem.degree])
            with suppress(NoRuleYet):  # it gets another turn
                session.run()
        finally:
            entry.best = plan.best or entry.best  # which a failing store may not have taken
        _restore(entry, resources)
