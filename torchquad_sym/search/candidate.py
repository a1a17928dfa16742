"""Orbits on their way to being a rule, as plain arrays that can be sent and stored."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.search.tuning import EXACT


class Flight(NamedTuple):
    """Where the solver left a candidate that it has not finished with."""

    kinds: np.ndarray
    state: np.ndarray
    residual: float
    damping: float
    history: tuple[float, ...]  # of the best residual


@dataclass(eq=False)
class Candidate:
    """Types (orbits,) and the solver's state (1 + dim, orbits) at the best residual so far."""

    cell: Cell
    kinds: np.ndarray
    state: np.ndarray
    origin: str  # the kind of start that it descends from
    residual: float = inf
    tries: int = 0  # mutants drawn from it
    flight: Flight | None = None
    counts: tuple[int, ...] = field(init=False)
    npts: int = field(init=False)

    def __post_init__(self) -> None:
        counts = np.bincount(self.kinds, minlength=len(self.cell.sizes))
        self.counts, self.npts = tuple(counts.tolist()), int(counts @ self.cell.sizes)

    @property
    def exact(self) -> bool:
        return self.residual < EXACT

    @cached_property
    def fingerprint(self) -> float:
        """A number that tells solved candidates apart, whatever the order of their orbits."""
        return float(np.exp(2 * self.state[0].clip(max=10)) @ np.sqrt(1 + self.kinds))
