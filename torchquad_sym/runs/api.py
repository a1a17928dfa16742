"""`find` and `minimize`. Arguments are checked before torch is imported, so errors come at once."""

import pickle
import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchquad_sym.catalogue.lookup import Offer, build, fewest, read
from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.cells import FULL, Cell, searchable_cell
from torchquad_sym.rules.groups import ANY, includes
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_NPTS, check_choice, check_degree, whole
from torchquad_sym.rules.polynomials import nodal_degree, nodal_npts
from torchquad_sym.rules.rule import Rule, group_of, lacking, nearest_orbits, relabel, without_pair
from torchquad_sym.rules.spec import Spec, specify
from torchquad_sym.rules.verification import check_rule
from torchquad_sym.runs.executors import LocalWorkers
from torchquad_sym.runs.progress import Progress, Watcher
from torchquad_sym.runs.resources import Devices, PathLike, Resources, open_resources
from torchquad_sym.search import decomposition as counting
from torchquad_sym.search.design import SpaceLike, in_each_group, pose, wants_product
from torchquad_sym.search.problem import (
    DEFAULT_MARGIN,
    RANKINGS,
    WEIGHTS,
    Problem,
    check_margin,
    check_walltime,
)

CATALOGUE = "catalogue"
MAX_COUNT = 10_000
MAX_BATCH = 2**18


def check_seed(seed: int | None) -> int:
    return secrets.randbelow(10**9) if seed is None else whole("seed", seed, 0, 2**63 - 1)


def check_batch(batch: int | None) -> int | None:
    return None if batch is None else whole("batch", batch, 1, MAX_BATCH)


def check_portable(problem: Problem, resources: Resources) -> None:
    """Refuse now a user's functions that our own worker processes could not be sent."""
    executor = resources.workforce.executor
    if problem.span and isinstance(executor, LocalWorkers):
        try:
            pickle.dumps(problem.span.space)
        except Exception as error:
            raise InputError(
                f"The functions of {problem.span.name} cannot be sent to other processes: {error}. "
                "Define them with def at the top level of a module, or use one worker."
            ) from None


def element_product(spec: Spec, progress: Watcher | None) -> Rule:
    """The product rule for the element's space, of which the watcher is told."""
    degree = check_degree(spec.cell, spec.degree)
    rule = build(Offer(spec).choose(degree))
    if progress:
        event = f"No search is needed: a product rule of {rule.npts} points is the answer"
        progress(
            Progress(
                spec.shape, degree, None, 0.0, 0.0, rule.npts, rule, 1, 0.0, 0, (), {},
                event=event, rule=rule, design="the element's space",
            )
        )  # fmt: skip
    return rule


def _check_nodal(cell: Cell, npts: int) -> None:
    if nodal_degree(cell, npts) is None:
        above = next(k for k in range(npts) if nodal_npts(cell, k) > npts)
        raise InputError(
            f"Ranking by condition needs the point count of a nodal basis, and on a {cell.name} "
            f"{npts} is none. The nearest are {nodal_npts(cell, above - 1)} and "
            f"{nodal_npts(cell, above)}."
        )


def _with_count(problem: Problem, npts: int | None, counts: Sequence[int] | None) -> Problem:
    """The problem with its number of points, which a decomposition implies."""
    cell, types = problem.spec.cell, problem.types
    if counts is not None:
        cell = counting.counted_cell(problem.shape, problem.spec.symmetry)
        if types.free[len(cell.sizes) :].any():
            raise InputError(
                "A decomposition counts the orbits inside the cell. With free facets, give those "
                "on the boundary too (--orbits)."
            )
        outside = counting.outside_points(types)
        counts = counting.check_decomposition(cell, counts, npts, outside)
        return replace(problem, npts=int(cell.sizes @ counts) + outside, decomposition=counts)
    if npts is None:
        raise InputError("Give the number of points (-n), or use `minimize` to find the fewest.")
    if len(types) > len(problem.cell.sizes):
        return replace(problem, npts=whole("number of points", npts, 1, MAX_NPTS))
    return replace(problem, npts=counting.check_npts(cell, npts))


def _searches(problem: Problem) -> dict[Problem, np.ndarray]:
    """The problem in each group that `find` is to try, with the decompositions for its starts."""
    if problem.spec.symmetry != ANY:
        return {problem: counting.to_search(problem)}
    searches, problems = {}, in_each_group(problem)
    for each in problems:
        with suppress(InputError, SearchError):
            searches[each] = counting.to_search(each)
    lowest = min(problems, key=lambda each: each.conditions.lower_estimate)
    return searches or {lowest: counting.to_search(lowest)}  # which says what is possible


def find(
    shape: str,
    degree: int | None = None,
    npts: int | None = None,
    *,
    space: SpaceLike = None,
    facets: str | None = None,
    pin: Any = None,
    orbits: Mapping[str, int] | None = None,
    symmetry: str = FULL,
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
    batch: int | None = None,
    executor: Executor | None = None,
    store: PathLike | None = None,
    progress: Watcher | None = None,
) -> list[Rule]:
    """Search for distinct rules of `degree` with `npts` points: verified, polished, best first.

    The search ends after `walltime` seconds or `count` rules. It runs in this process on the CPU,
    where the same `seed` and `count` give the same rules, unless `devices`, `workers` or an
    `executor` say otherwise. Each device solves `batch` candidates at once. With a `store` the
    search saves as it goes, and resumes. `decomposition` fixes the count of each of the cell's
    orbit types, and so `npts`.

    A `Space` as `space` adds the user's own functions, and makes `degree` optional. With `facets`,
    "gauss", "lobatto" or "free", the nodes on each facet carry a rule too. `pin` is points
    (n, dim) that the rule must contain. `orbits` gives the number of each orbit on the boundary
    by name, as in {"vertex": 1, "edge": 2}.

    `symmetry` is the group that a rule must have at least: "full", "rotations", "central", "none"
    or another of the cell's groups. "any" shares the time among all of them.

    Raises `SearchError` if nothing is found or the filter rules the count out. After Ctrl-C,
    `SearchInterrupted.rules` holds what was found.
    """
    cell = searchable_cell(shape)
    spec = specify(
        shape, degree, space=space, facets=facets, pin=pin, orbits=orbits, symmetry=symmetry
    )
    walltime, seed, batch = check_walltime(walltime), check_seed(seed), check_batch(batch)
    count = None if count is None else whole("count of rules", count, 1, MAX_COUNT)
    if wants_product(spec):
        product = element_product(spec, None)
        if npts not in (None, product.npts) or decomposition is not None:
            raise InputError(
                f"For the element's space on a {cell.name} a product rule of {product.npts} points "
                "is the answer. Leave out the number of points and the decomposition."
            )
        return [element_product(spec, progress)]
    problem = pose(
        spec,
        use_filter=bool(use_filter),
        weights=check_choice("form of the weights", weights, WEIGHTS),
        allow_negative=bool(allow_negative),
        allow_boundary=bool(allow_boundary),
        rank_by=check_choice("ranking", rank_by, RANKINGS),
        margin=check_margin(margin),
    )
    problem = _with_count(problem, npts, decomposition)
    if rank_by == "condition":
        _check_nodal(cell, problem.npts or 0)
    searches = _searches(problem)
    with open_resources(devices, workers, executor, store) as resources:
        from torchquad_sym.runs.plans import FindPlan
        from torchquad_sym.runs.session import FindSession

        check_portable(problem, resources)
        plan = FindPlan(searches, seed, batch, count)
        return FindSession(plan, walltime, resources, progress).run()


def _check_start(spec: Spec, start: Rule) -> Rule:
    if check_rule(start).shape != spec.shape:
        raise InputError(f"The start is a rule on a {start.shape}, not on a {spec.shape}.")
    whole("number of points in a start", start.npts, 1, MAX_NPTS)
    if not includes(spec.shape, group := group_of(start), spec.symmetry):
        if nearest_orbits(start, spec.symmetry) is None:
            raise lacking(start, spec.symmetry)
        group = spec.symmetry  # but for some digits
    provenance = {"method": "minimize", "start": "given"}
    return relabel(without_pair(start), symmetry=group, provenance=provenance)


def _from_catalogue(spec: Spec) -> list[Rule]:
    """Our smallest rules of the degree and of those beside it, as asked for and fully symmetric."""
    degree, chosen = check_degree(spec.cell, spec.degree), []
    for offer in Offer(spec), Offer(replace(spec, symmetry=FULL)):
        degrees = {entry.degree for entry in offer.entries}
        below, above = [q for q in degrees if q < degree], sorted(q for q in degrees if q >= degree)
        chosen += [fewest(offer.entries, q) for q in (*above[:2], *sorted(below)[-1:])]
    if not chosen:
        raise InputError(f"The catalogue has no such rule on a {spec.cell.name} to start from.")
    return [read(entry, digits=DOUBLE_DIGITS) for entry in dict.fromkeys(chosen) if entry]


def minimize(
    shape: str,
    degree: int | None = None,
    *,
    space: SpaceLike = None,
    facets: str | None = None,
    pin: Any = None,
    orbits: Mapping[str, int] | None = None,
    symmetry: str = FULL,
    walltime: float = 30.0,
    target: int | None = None,
    start: Rule | str | None = None,
    seed: int | None = None,
    allow_boundary: bool = False,
    margin: float = DEFAULT_MARGIN,
    devices: Devices = None,
    workers: int | None = None,
    batch: int | None = None,
    executor: Executor | None = None,
    store: PathLike | None = None,
    progress: Watcher | None = None,
) -> Rule:
    """Search for the rule of `degree` with the fewest points, and return it verified and polished.

    The search ends after `walltime` seconds, at `target` points or fewer, or at the lower
    estimate. It begins from nothing, or from `start`, which is grown first if its degree is too
    low. With `start="catalogue"` it begins from our own rules of that degree and those beside it.
    The other arguments are those of `find`.

    If time is too short for any rule of total degree, the result is a symmetrised Gauss product
    rule. `SearchError` is raised if it is too short for another kind of rule, if no worker came,
    or if every batch failed.
    """
    searchable_cell(shape)
    spec = specify(
        shape, degree, space=space, facets=facets, pin=pin, orbits=orbits, symmetry=symmetry
    )
    walltime, seed, batch = check_walltime(walltime), check_seed(seed), check_batch(batch)
    target = None if target is None else whole("target", target, 1)
    if isinstance(start, str):
        check_choice("start", start, [CATALOGUE])
        seeds = _from_catalogue(spec)
    else:
        seeds = [] if start is None else [_check_start(spec, start)]
    if wants_product(spec):
        return element_product(spec, progress)
    problem = pose(spec, allow_boundary=bool(allow_boundary), margin=check_margin(margin))
    with open_resources(devices, workers, executor, store) as resources:
        from torchquad_sym.runs.plans import MinimizePlan
        from torchquad_sym.runs.session import MinimizeSession

        check_portable(problem, resources)
        plan = MinimizePlan(problem, seed, batch, target, seeds)
        session = MinimizeSession(plan, walltime, resources, progress)
        session.hold(seeds)
        return session.run()[0]
