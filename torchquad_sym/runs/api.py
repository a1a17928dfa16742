"""`find` and `minimize`. Arguments are checked before torch is imported, so errors come at once."""

import os
import secrets
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, NamedTuple

from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import MAX_NPTS, check_degree, whole
from torchquad_sym.rules.polynomials import nodal_degree, nodal_npts
from torchquad_sym.rules.rule import Rule, nearest_orbits, relabel
from torchquad_sym.rules.verification import check_rule
from torchquad_sym.runs.devices import choose_devices
from torchquad_sym.runs.executors import Inline, LocalWorkers
from torchquad_sym.runs.progress import Watcher
from torchquad_sym.search import decomposition as counting
from torchquad_sym.search.problem import (
    DEFAULT_MARGIN,
    RANKINGS,
    WEIGHTS,
    Problem,
    check_choice,
    check_margin,
    check_walltime,
)
from torchquad_sym.storage.store import Store

if TYPE_CHECKING:
    from torchquad_sym.runs.workforce import Workforce

MAX_COUNT = 10_000
Devices = str | Sequence[str] | None
PathLike = str | os.PathLike[str]


class Resources(NamedTuple):
    """Where a search runs, and where it is kept."""

    workforce: "Workforce"
    store: Store | None


def _executor_device(devices: Devices, workers: int | None) -> str | None:
    """The device for the workers of a user's executor. None leaves the choice to each."""
    if workers is not None or devices not in (None, "auto", "cpu", "cuda"):
        raise InputError(
            "An executor or a scheduler brings its own workers, each with its own device. "
            "Leave out the workers, and limit the devices to auto, cpu or cuda."
        )
    return {"cpu": "cpu", "cuda": "cuda:0"}.get(str(devices))


@contextmanager
def open_resources(
    devices: Devices, workers: int | None, executor: Executor | None, store: PathLike | None
) -> Iterator[Resources]:
    """Open the store and set up the workers. No process outlives this context."""
    with ExitStack() as stack:
        opened = None if store is None else stack.enter_context(closing(Store(store, create=True)))
        if executor is not None:
            device = _executor_device(devices, workers)
        elif devices is None and workers is None:
            executor, device = Inline(), "cpu"
        else:
            chosen = choose_devices("cpu" if devices is None else devices, workers)
            if chosen and len(chosen) == 1:
                executor, device = Inline(), check_device(chosen[0])
            else:  # the first batches run on this process's core, while the workers start
                executor, device = stack.enter_context(LocalWorkers(chosen)), "cpu"
        from torchquad_sym.runs.workforce import Workforce

        yield Resources(Workforce(executor, device), opened)


def check_device(name: str) -> str:
    from torchquad_sym.runs.worker import probe

    if name != "cpu" and (cause := probe(name)):
        raise SearchError(f"Cannot use {name}. {cause}")
    return name


def check_seed(seed: int | None) -> int:
    return secrets.randbelow(10**9) if seed is None else whole("seed", seed, 0, 2**63 - 1)


def _check_nodal(cell: Cell, npts: int) -> None:
    if nodal_degree(cell, npts) is None:
        above = next(k for k in range(npts) if nodal_npts(cell, k) > npts)
        raise InputError(
            f"Ranking by condition needs the point count of a nodal basis, and on a {cell.name} "
            f"{npts} is none. The nearest are {nodal_npts(cell, above - 1)} and "
            f"{nodal_npts(cell, above)}."
        )


def find(
    shape: str,
    degree: int,
    npts: int | None = None,
    *,
    walltime: float = 10.0,
    count: int | None = None,
    seed: int | None = None,
    decomposition: Sequence[int] | None = None,
    use_filter: bool = True,
    weights: str = "auto",
    allow_negative: bool = False,
    allow_boundary: bool = False,
    rank_by: str = "truncation",
    margin: float = DEFAULT_MARGIN,
    devices: Devices = None,
    workers: int | None = None,
    executor: Executor | None = None,
    store: PathLike | None = None,
    progress: Watcher | None = None,
) -> list[Rule]:
    """Search for distinct rules of `degree` with `npts` points: verified, polished, best first.

    The search ends after `walltime` seconds or `count` rules. It runs in this process on the CPU,
    where the same `seed` and `count` give the same rules, unless `devices`, `workers` or an
    `executor` say otherwise. With a `store` it saves as it goes, and resumes. `decomposition`
    fixes the count of each orbit type, and so `npts`.

    Raises `SearchError` if nothing is found or the filter rules the count out. After Ctrl-C,
    `SearchInterrupted.rules` holds what was found.
    """
    cell = get_cell(shape)
    degree = check_degree(cell, degree)
    if decomposition is not None:
        decomposition = counting.check_decomposition(cell, decomposition, npts)
        npts = int(cell.sizes @ decomposition)
    elif npts is None:
        raise InputError("Give the number of points (-n), or use `minimize` to find the fewest.")
    npts = counting.check_npts(cell, npts)
    problem = Problem(
        cell.shape,
        degree,
        npts,
        decomposition,
        bool(use_filter),
        check_choice("form of the weights", weights, WEIGHTS),
        bool(allow_negative),
        bool(allow_boundary),
        check_choice("ranking", rank_by, RANKINGS),
        check_margin(margin),
    )
    if rank_by == "condition":
        _check_nodal(cell, npts)
    walltime, seed = check_walltime(walltime), check_seed(seed)
    count = None if count is None else whole("count of rules", count, 1, MAX_COUNT)
    rows = counting.to_search(cell, degree, npts, decomposition, use_filter)
    with open_resources(devices, workers, executor, store) as resources:
        from torchquad_sym.runs.plans import FindPlan
        from torchquad_sym.runs.session import FindSession

        plan = FindPlan(problem, seed, count, rows)
        return FindSession(plan, walltime, resources, progress).run()


def _check_start(cell: Cell, start: Rule) -> Rule:
    check_rule(start)
    if start.shape != cell.shape:
        raise InputError(f"The start is a rule on a {start.shape}, not on a {cell.shape}.")
    whole("number of points in a start", start.npts, 1, MAX_NPTS)
    if nearest_orbits(start) is None:
        raise InputError("The start is not fully symmetric, so it has no orbits to move.")
    return relabel(start, provenance={"method": "minimize", "start": "given"})


def minimize(
    shape: str,
    degree: int,
    *,
    walltime: float = 30.0,
    target: int | None = None,
    start: Rule | None = None,
    seed: int | None = None,
    allow_boundary: bool = False,
    margin: float = DEFAULT_MARGIN,
    devices: Devices = None,
    workers: int | None = None,
    executor: Executor | None = None,
    store: PathLike | None = None,
    progress: Watcher | None = None,
) -> Rule:
    """Search for the rule of `degree` with the fewest points, and return it verified and polished.

    The search ends after `walltime` seconds, at `target` points or fewer, or at the lower
    estimate. It begins from nothing, or from `start`, which is grown first if its degree is too
    low. The other arguments are those of `find`.

    If time is too short for any rule, the result is a symmetrised Gauss product rule. If no worker
    came or every batch failed, `SearchError` is raised instead.
    """
    cell = get_cell(shape)
    problem = Problem(
        cell.shape,
        check_degree(cell, degree),
        allow_boundary=bool(allow_boundary),
        margin=check_margin(margin),
    )
    walltime, seed = check_walltime(walltime), check_seed(seed)
    target = None if target is None else whole("target", target, 1)
    seeds = [] if start is None else [_check_start(cell, start)]
    with open_resources(devices, workers, executor, store) as resources:
        from torchquad_sym.runs.plans import Plan
        from torchquad_sym.runs.session import MinimizeSession

        session = MinimizeSession(Plan(problem, seed, target, seeds), walltime, resources, progress)
        session.hold(seeds)
        return session.run()[0]
