"""The ways to make a point count from orbits."""

from collections.abc import Callable, Sequence

import numpy as np

from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.cells import FULL, Cell, searchable_cell
from torchquad_sym.rules.groups import ANY, check_symmetry, with_group
from torchquad_sym.rules.limits import MAX_NPTS, check_degree, whole
from torchquad_sym.search.consistency import Conditions, get_conditions
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.orbit_types import OrbitTypes

MAX_LISTED = 200_000
SAMPLE = 4_000  # decompositions that a search draws its random starts from


def _most(cell: Cell, kind: int, npts: int) -> int:
    """A type without parameters is one fixed orbit."""
    return min(npts // int(cell.sizes[kind]), npts if cell.orbit_types[kind].nparams else 1)


def count(cell: Cell, npts: int) -> int:
    """The number of decompositions, without listing them."""
    ways = [1] + [0] * npts
    for kind in cell.orbit_types:
        totals = range(kind.size, npts + 1)
        for total in totals if kind.nparams else reversed(totals):
            ways[total] += ways[total - kind.size]
    return ways[npts]


def enumerate_counts(
    cell: Cell, npts: int, conditions: Conditions | None = None, limit: int = SAMPLE
) -> np.ndarray:
    """Decompositions as (rows, types), in order; a fixed random sample if over `limit`."""
    rng = np.random.default_rng(0)
    rows = np.zeros((1, len(cell.sizes)), dtype=int)
    last = next(kind for kind, orbit in enumerate(cell.orbit_types) if orbit.nparams)
    for kind in reversed(range(len(cell.sizes))):
        left = npts - rows @ cell.sizes
        high = np.minimum(left // cell.sizes[kind], _most(cell, kind, npts))
        low = np.zeros_like(high)
        if kind <= last:  # at most a centre is still to come
            low = np.maximum(-(-(left - kind) // cell.sizes[kind]), 0)
        if conditions:
            low = np.maximum(low, conditions.least(rows, kind))
            low = np.maximum(
                low, -((conditions.caps @ _before(cell, kind) - left) // cell.sizes[kind])
            )
            high = np.minimum(high, conditions.caps[kind])
        ends = np.cumsum(np.maximum(high - low + 1, 0))
        total = int(ends[-1]) if len(ends) else 0
        picks = (
            rng.choice(total, 20 * limit, replace=False) if total > 20 * limit else np.arange(total)
        )
        parents = np.searchsorted(ends, picks, side="right")
        rows = rows[parents]
        rows[:, kind] = high[parents] - (ends[parents] - 1 - picks)
        if conditions:  # filling up greedily overshoots the cheapest way by less than two orbits
            cheapest = conditions.completed(rows, kind) @ cell.sizes
            rows = rows[cheapest <= npts + 2 * cell.sizes[max(kind - 1, 0)]]
    rows = rows[rows @ cell.sizes == npts]
    if conditions:
        rows = rows[conditions.hold(rows)]
    if len(rows) > limit:
        rows = rng.permutation(rows)[:limit]
    return rows[np.lexsort(rows.T[::-1])]


def _before(cell: Cell, kind: int) -> np.ndarray:
    return cell.sizes * (np.arange(len(cell.sizes)) < kind)


def _nearest(npts: int, allowed: Callable[[int], bool], low: int, high: int) -> str:
    sides = range(min(npts - 1, high), low - 1, -1), range(npts + 1, high + 1)
    found = [n for side in sides if (n := next(filter(allowed, side), None))]
    return ("counts are " if len(found) > 1 else "count is ") + " and ".join(map(str, found))


def _where(cell: Cell) -> str:
    group = "" if cell.symmetry == FULL else f" with the symmetry {cell.symmetry}"
    return f"on a {cell.name}{group}"


def check_npts(cell: Cell, npts: object) -> int:
    """A point count that has a decomposition."""
    npts = whole("number of points", npts, 1, MAX_NPTS)
    if not count(cell, npts):
        raise InputError(
            f"No symmetric rule {_where(cell)} has {npts} points. "
            f"The nearest {_nearest(npts, lambda n: count(cell, n) > 0, 1, MAX_NPTS)}."
        )
    return npts


def check_decomposition(
    cell: Cell, counts: Sequence[int], npts: int | None, outside: int = 0
) -> tuple[int, ...]:
    """Counts of each orbit type that exist, and that with `outside` more points make `npts`."""
    if len(counts) != len(cell.sizes):
        raise InputError(
            f"A decomposition {_where(cell)} has {len(cell.sizes)} counts, for orbits of "
            f"{', '.join(map(str, cell.sizes))} points, not {len(counts)}."
        )
    counts = [
        whole(f"count of orbit type {kind + 1}", n, 0, _most(cell, kind, MAX_NPTS))
        for kind, n in enumerate(counts)
    ]
    total = whole("number of points", int(cell.sizes @ counts) + outside, 1, MAX_NPTS)
    if npts is not None and npts != total:
        raise InputError(f"The decomposition {label(counts)} has {total} points, not {npts}.")
    return tuple(counts)


def counted_cell(shape: str, symmetry: str) -> Cell:
    """The cell whose orbit types a decomposition counts."""
    cell = searchable_cell(shape)
    if check_symmetry(cell, symmetry) == ANY:
        raise InputError("A decomposition counts the orbits of one group. Name the symmetry.")
    return with_group(cell.shape, symmetry)


def label(counts: Sequence[int]) -> str:
    return ",".join(map(str, counts))


def outside_points(types: OrbitTypes) -> int:
    """The points that a rule must have in orbits which are not of the cell's own types."""
    own = len(types.cell.sizes)
    return int(types.required[own:] @ types.sizes[own:])


def _starts_of(problem: Problem, npts: int) -> np.ndarray:
    """Counts (rows, types) of `npts` points: the cell's own types, then the required others."""
    cell, types = problem.cell, problem.types
    if problem.decomposition is not None:
        rows = np.array([problem.decomposition])
    else:
        filtered = problem.use_filter and npts > types.required @ types.sizes
        conditions = problem.conditions.inside() if filtered else None
        rows = enumerate_counts(cell, max(npts - outside_points(types), 0), conditions)
    rows = np.hstack([rows, np.tile(types.required[len(cell.sizes) :], (len(rows), 1))])
    rows = rows[(rows >= types.required).all(1) & (rows @ types.sizes == npts)]
    if problem.use_filter:  # required orbits alone get a try: they may be a rule already
        rows = rows[problem.conditions.hold(rows) | (rows == types.required).all(1)]
    return rows


def to_search(problem: Problem) -> np.ndarray:
    """The decompositions for `find`'s random starts, or an error that says what is possible.

    There are none where the search chooses the boundary orbits too: it then only shrinks rules.
    """
    cell, npts, conditions = problem.cell, problem.npts or 0, problem.conditions
    low, high = conditions.lower_estimate, int(conditions.caps @ problem.types.sizes)
    if problem.types.free[len(cell.sizes) :].any():
        if npts >= low:
            return np.zeros((0, len(problem.types)), dtype=int)
    elif len(rows := _starts_of(problem, npts)):
        return rows
    if not problem.use_filter:
        raise InputError(f"No symmetric rule of {npts} points has the orbits that were asked for.")
    if problem.decomposition is not None:
        raise SearchError(
            f"The consistency filter rules out the decomposition {label(problem.decomposition)} "
            f"{problem.demand}. See `decompositions` for those it keeps, or switch it off "
            "(--no-filter)."
        )
    if npts < low:
        allowed = f"The smallest count that it allows is {low}"
    else:
        nearest = _nearest(npts, lambda n: len(_starts_of(problem, n)) > 0, low, high)
        allowed = f"Of those it allows, the smallest is {low} and the nearest {nearest}"
    raise SearchError(
        f"The consistency filter rules out {npts} points {problem.demand} on a {cell.name}. "
        f"{allowed}. To search anyway, switch the filter off (--no-filter)."
    )


def decompositions(
    shape: str, npts: int, degree: int | None = None, *, symmetry: str = FULL
) -> list[tuple[int, ...]]:
    """The counts of each orbit type, in the paper's order, that make up `npts` points.

    With a `degree`, only those that the consistency filter keeps. `symmetry` names a group, whose
    own types are then counted.

    >>> decompositions("tri", 7)
    [(1, 0, 1), (1, 2, 0)]
    >>> decompositions("tri", 7, degree=5)
    [(1, 2, 0)]
    """
    cell = counted_cell(shape, symmetry)
    npts = check_npts(cell, npts)
    conditions = None if degree is None else get_conditions(cell, check_degree(cell, degree))
    if (total := count(cell, npts)) > MAX_LISTED:
        raise InputError(
            f"{npts} points on a {cell.name} have {total:,} decompositions, and at most "
            f"{MAX_LISTED:,} can be listed. A search samples them instead."
        )
    return [tuple(row) for row in enumerate_counts(cell, npts, conditions, MAX_LISTED).tolist()]
