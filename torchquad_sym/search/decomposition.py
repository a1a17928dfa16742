"""The ways to make a point count from orbits."""

from collections.abc import Callable, Sequence

import numpy as np

from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import MAX_NPTS, check_degree, whole
from torchquad_sym.search.consistency import Conditions, get_conditions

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


def check_npts(cell: Cell, npts: object) -> int:
    """A point count that has a decomposition."""
    npts = whole("number of points", npts, 1, MAX_NPTS)
    if not count(cell, npts):
        raise InputError(
            f"No symmetric rule on a {cell.name} has {npts} points. "
            f"The nearest {_nearest(npts, lambda n: count(cell, n) > 0, 1, MAX_NPTS)}."
        )
    return npts


def check_decomposition(cell: Cell, counts: Sequence[int], npts: int | None) -> tuple[int, ...]:
    """Counts of each orbit type that exist, and that add up to `npts` if it is given."""
    if len(counts) != len(cell.sizes):
        raise InputError(
            f"A decomposition on a {cell.name} has {len(cell.sizes)} counts, for orbits of "
            f"{', '.join(map(str, cell.sizes))} points, not {len(counts)}."
        )
    counts = [
        whole(f"count of orbit type {kind + 1}", n, 0, _most(cell, kind, MAX_NPTS))
        for kind, n in enumerate(counts)
    ]
    total = whole("number of points", int(cell.sizes @ counts), 1, MAX_NPTS)
    if npts is not None and npts != total:
        raise InputError(f"The decomposition {label(counts)} has {total} points, not {npts}.")
    return tuple(counts)


def label(counts: Sequence[int]) -> str:
    return ",".join(map(str, counts))


def to_search(
    cell: Cell, degree: int, npts: int, chosen: Sequence[int] | None, use_filter: bool
) -> np.ndarray:
    """The decompositions for random starts, or an error that says what the filter allows."""
    if not use_filter:
        return enumerate_counts(cell, npts) if chosen is None else np.array([chosen])
    conditions = get_conditions(cell, degree)
    if chosen is not None:
        if conditions.hold(np.array(chosen)):
            return np.array([chosen])
        raise SearchError(
            f"The consistency filter rules out the decomposition {label(chosen)} at degree "
            f"{degree}. See `decompositions` for those it keeps, or switch it off (--no-filter)."
        )
    if len(rows := enumerate_counts(cell, npts, conditions)):
        return rows
    low, high = conditions.lower_estimate, int(conditions.caps @ cell.sizes)
    if npts < low:
        allowed = f"The smallest count that it allows is {low}"
    else:
        nearest = _nearest(
            npts, lambda n: len(enumerate_counts(cell, n, conditions)) > 0, low, high
        )
        allowed = f"Of those it allows, the smallest is {low} and the nearest {nearest}"
    raise SearchError(
        f"The consistency filter rules out {npts} points at degree {degree} on a {cell.name}. "
        f"{allowed}. To search anyway, switch the filter off (--no-filter)."
    )


def decompositions(shape: str, npts: int, degree: int | None = None) -> list[tuple[int, ...]]:
    """The counts of each orbit type, in the paper's order, that make up `npts` points.

    With a `degree`, only those that the consistency filter keeps.

    >>> decompositions("tri", 7)
    [(1, 0, 1), (1, 2, 0)]
    >>> decompositions("tri", 7, degree=5)
    [(1, 2, 0)]
    """
    cell = get_cell(shape)
    npts = check_npts(cell, npts)
    conditions = None if degree is None else get_conditions(cell, check_degree(cell, degree))
    if (total := count(cell, npts)) > MAX_LISTED:
        raise InputError(
            f"{npts} points on a {cell.name} have {total:,} decompositions, and at most "
            f"{MAX_LISTED:,} can be listed. A search samples them instead."
        )
    return [tuple(row) for row in enumerate_counts(cell, npts, conditions, MAX_LISTED).tolist()]
