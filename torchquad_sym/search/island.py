"""An island as plain arrays, which is how it travels to a worker and rests between batches."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.solver.conversion import Solution


class Pool(NamedTuple):
    """An island's rules and near misses, padded with type -1 to the most orbits of any."""

    kinds: np.ndarray  # (candidates, orbits)
    state: np.ndarray  # (candidates, 1 + dim, orbits)
    residual: np.ndarray  # (candidates,), and 0 for a rule
    tries: np.ndarray  # (candidates,): the mutants drawn from each

    def npts(self, sizes: np.ndarray) -> np.ndarray:
        """The points of each candidate, given those in an orbit of each type."""
        return (sizes[self.kinds] * (self.kinds >= 0)).sum(1)

    def without(self, unwanted: np.ndarray) -> "Pool":
        return Pool(*[part[~unwanted] for part in self])


EMPTY = Pool(np.zeros((0, 0), dtype=int), np.zeros((0, 1, 0)), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Island:
    """One descent: how it begins, its pool, and how much has been spent on it.

    Until the pool has a rule, the island's members are starts. Each is `base`, if there is one,
    with random orbits added. Effort is counted in candidates solved.
    """

    origin: str = "random"  # the kind of start, for the provenance of its rules
    base: Solution | None = None
    as_given: bool = False  # whether to try `base` before anything is added to it
    thrift: float = 2.0  # its taste for orbits with few points an unknown
    pool: Pool = EMPTY
    best: float = inf  # the fewest points of a rule in the pool
    spent: int = 0
    gained: int = 0  # `spent` when `best` last fell
    woken: int = 0  # `spent` when it last came out of the archive
    start: str = ""  # which start it had, where there are several of its kind
    stalled: bool = False  # at the end of its last batch
