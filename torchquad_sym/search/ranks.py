"""The exact rank of the invariant polynomials on a set of a cell's own orbit types."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import DENOMINATOR, expansion
from torchquad_sym.solver.orbit_types import get_types

# Ranks are exact in arithmetic modulo a prime, where rounding cannot blur them. Products of two
# residues fit an int64.
_PRIME = 2**31 - 1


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


@cache
def _monomials(cell: Cell, degree: int) -> np.ndarray:
    return np.array(cell.monomials(degree))


def rank(cell: Cell, degree: int, kinds: Sequence[int]) -> int:
    """r(S): the number of independent invariants of at most `degree` on the types in `kinds`."""
    within = get_types(cell).within
    outer = tuple(s for s in kinds if not any(within[s, t] for t in kinds if t != s))
    if not outer or len(cell.orbit_types) - 1 in outer:
        return cell.equations(degree) if outer else 0
    # A multiple of a dependent monomial is dependent. Past twice the degree of the squared product
    # of all mirrors there are no others (the tests check it), so no elimination is needed there.
    last = 4 * sum(d - 1 for d in cell.invariants)
    dependent = _dependent(cell, outer, min(degree, last))
    monomials = _monomials(cell, degree)
    multiples = np.any(np.all(monomials[:, None] >= dependent, axis=2), axis=1)
    return len(monomials) - int(multiples.sum())
