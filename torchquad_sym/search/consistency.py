"""Conditions that a decomposition must meet to have generic solutions.

For a set S of orbit types, let r(S) be the rank of the invariant polynomials on those types. The
other m - r(S) equations can be written to vanish on S, so the orbits outside S must bring that
many unknowns. And more than r({t}) orbits of type t are wasted, as their weights are dependent.
"""

import itertools
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import DENOMINATOR, expansion, project

# Ranks are exact in arithmetic modulo a prime, where rounding cannot blur them. Products of two
# residues fit an int64.
_PRIME = 2**31 - 1


@cache
def _within(cell: Cell) -> np.ndarray:
    """Whether type s lies in the closure of type t, as [s, t]."""
    probes = [kind.point(*(0.11, 0.17, 0.29)[: kind.nparams]) for kind in cell.orbit_types]
    images = cell.images(np.array(probes, dtype=float))
    return np.array([project(cell, t, images)[1].min(1) < 1e-9 for t in range(len(probes))]).T


def _basic_invariants(cell: Cell, kind: int, count: int) -> np.ndarray:
    """Basic invariants at random points of a type, modulo the prime: (invariants, count).

    Sums over the group of powers of generic linear forms are basic invariants.
    """
    matrix = expansion(cell, kind)[0]
    params = np.random.default_rng(kind).integers(2**24, size=(count, matrix.shape[1]))
    params[:, -1] = 1
    points = np.column_stack([params @ matrix.T, np.full(count, DENOMINATOR)])
    images = cell.group @ points.T
    forms = np.random.default_rng(0).integers(2**20, size=(len(cell.invariants), cell.dim))
    sums = []
    for form, degree in zip(forms, cell.invariants):
        power = linear = form @ images % _PRIME
        for _ in range(degree - 1):
            power = power * linear % _PRIME
        sums.append(power.sum(0) % _PRIME)
    return np.array(sums)


@cache
def _dependent(cell: Cell, kinds: tuple[int, ...], degree: int) -> np.ndarray:
    """The monomials in the invariants that, on these types, are combinations of earlier ones."""
    monomials = cell.monomials(degree)
    enough = [min(len(monomials), (degree + 1) ** cell.orbit_types[k].nparams) for k in kinds]
    values = np.hstack([_basic_invariants(cell, k, n) for k, n in zip(kinds, enough)])
    rows = {monomials[0]: np.ones(values.shape[1], dtype=np.int64)}
    for powers in monomials[1:]:
        k = next(k for k, p in enumerate(powers) if p)
        rows[powers] = rows[(*powers[:k], powers[k] - 1, *powers[k + 1 :])] * values[k] % _PRIME
    rest, found = np.array(list(rows.values())), []
    for powers in monomials:
        row, rest = rest[0], rest[1:]
        if row[pivot := row.argmax()]:
            rest = (rest * row[pivot] - rest[:, pivot, None] * row) % _PRIME
        else:
            found.append(powers)
    return np.array(found, dtype=int).reshape(-1, len(cell.invariants))


def rank(cell: Cell, degree: int, kinds: Sequence[int]) -> int:
    """r(S): the number of independent invariants of at most `degree` on the types in `kinds`."""
    within = _within(cell)
    outer = tuple(s for s in kinds if not any(within[s, t] for t in kinds if t != s))
    if not outer or len(cell.orbit_types) - 1 in outer:
        return cell.equations(degree) if outer else 0
    # A multiple of a dependent monomial is dependent. Past twice the degree of the squared product
    # of all mirrors there are no others (the tests check it), so no elimination is needed there.
    last = 4 * sum(d - 1 for d in cell.invariants)
    dependent = _dependent(cell, outer, min(degree, last))
    monomials = np.array(cell.monomials(degree))
    multiples = np.any(np.all(monomials[:, None] >= dependent, axis=2), axis=1)
    return len(monomials) - int(multiples.sum())


class Conditions:
    """`supply @ counts >= demand` and `counts <= caps`, for counts of each orbit type."""

    def __init__(self, cell: Cell, degree: int) -> None:
        self.cell, self.equations = cell, cell.equations(degree)
        types, within = range(len(cell.orbit_types)), _within(cell)
        sets = [np.array(bits) for bits in itertools.product((False, True), repeat=len(types))]
        # Adding to S what lies in its closure leaves r(S) as it is, and tightens the condition.
        closed = [s for s in sets[:-1] if not within[~s][:, s].any()]
        ranks = [rank(cell, degree, np.flatnonzero(s).tolist()) for s in closed]
        self.supply = np.array([cell.unknowns * ~s for s in closed])
        self.demand = self.equations - np.array(ranks)
        self.caps = np.array([rank(cell, degree, [t]) for t in types])

    def hold(self, counts: np.ndarray, had: Sequence[int] | int = 0) -> np.ndarray:
        """Which of (..., types) decompositions the filter keeps, excusing the waste one `had`."""
        enough = (counts @ self.supply.T >= self.demand).all(-1)
        return enough & ((counts >= 0) & (counts <= np.maximum(self.caps, had))).all(-1)

    def least(self, counts: np.ndarray, kind: int) -> np.ndarray:
        """The fewest orbits of `kind` that rows need, once their later types are settled."""
        decided = ~self.supply[:, :kind].any(1) & (self.supply[:, kind] > 0)
        later = counts[:, kind + 1 :] @ self.supply[decided, kind + 1 :].T
        short = (self.demand[decided] - later).max(1, initial=0)
        return -(-short // self.cell.unknowns[kind])

    def completed(self, counts: np.ndarray, kind: int) -> np.ndarray:
        """Rows whose types before `kind` are filled with the fewest orbits, one after another."""
        counts = counts.copy()
        for earlier in reversed(range(kind)):
            counts[:, earlier] = self.least(counts, earlier)
        return counts

    @cached_property
    def lower_estimate(self) -> int:
        """The fewest points that the conditions allow."""
        # Later types cost more points an unknown, so an extra orbit pays only through rounding.
        counts = np.zeros((1, len(self.caps)), dtype=int)
        for kind in reversed(range(len(self.caps))):
            counts[:, kind] = self.least(counts, kind)
            extra = np.arange(4)[:, None, None] * np.eye(len(self.caps), dtype=int)[kind]
            counts = (counts + extra).reshape(-1, len(self.caps))
            counts = counts[counts[:, kind] <= self.caps[kind]]
        return int((counts[self.hold(counts)] @ self.cell.sizes).min())


@cache
def get_conditions(cell: Cell, degree: int) -> Conditions:
    return Conditions(cell, degree)
