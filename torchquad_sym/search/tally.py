"""What has become of the starts in each decomposition, and which deserve more."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

PROMISING = 0.02  # smaller residuals are all as good a sign as a solution
EVEN_SHARE = 0.15  # of the starts, whatever the residuals say


class Tally(NamedTuple):
    starts: int = 0
    residual: float = inf  # the best
    solved: int = 0


class Tallies(dict[tuple[int, ...], Tally]):
    """By decomposition."""

    def count(self, counts: tuple[int, ...], residual: float, solved: int, starts: int = 1) -> None:
        old = self.get(counts, Tally())
        self[counts] = Tally(old.starts + starts, min(old.residual, residual), old.solved + solved)

    def absorb(self, other: "Tallies") -> None:
        for counts, tally in other.items():
            if counts in self:
                self.count(counts, tally.residual, tally.solved, tally.starts)
            else:
                self[counts] = tally

    @property
    def starts(self) -> int:
        return sum(tally.starts for tally in self.values())

    def promise(self, decompositions: Sequence[tuple[int, ...]]) -> np.ndarray:
        """Odds for the next starts: high after low residuals, and falling as starts fail."""
        starts, residuals, solved = np.array([self.get(d, Tally()) for d in decompositions]).T
        tried = np.isfinite(residuals)
        hope = np.percentile(residuals[tried], 25) if tried.any() else 1.0
        residuals = np.where(tried, residuals, hope).clip(PROMISING, None)
        odds = residuals**-2 * np.sqrt((1 + np.minimum(solved, 4)) / (4 + starts))
        return (1 - EVEN_SHARE) * odds / odds.sum() + EVEN_SHARE / len(odds)


def tally_starts(history: np.ndarray) -> Tallies:
    """From a row for each start: its counts, its residual, and 1 if it was solved."""
    if not len(history):
        return Tallies()
    history = history[np.lexsort(history[:, :-2].T)]
    counts = history[:, :-2].astype(int)
    firsts = np.flatnonzero(np.diff(counts, axis=0, prepend=-1).any(1))
    starts = np.diff(firsts, append=len(history)).tolist()
    residuals = np.minimum.reduceat(history[:, -2], firsts).tolist()
    solved = np.add.reduceat(history[:, -1], firsts).astype(int).tolist()
    return Tallies(zip(map(tuple, counts[firsts].tolist()), map(Tally, starts, residuals, solved)))
