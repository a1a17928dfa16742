"""The starts that a search can choose from, and which of them deserves the next descent."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from torchquad_sym.search import tuning

SEED = "seed"  # how the name of a given rule begins
MOST_ENDS = 50  # that are remembered of a start


class Portfolio:
    """`starts` are names, in the order of their promise. An unknown is worth `unit` points."""

    def __init__(self, starts: Sequence[str], unit: float) -> None:
        self._starts, self._unit = starts, unit
        self.tries = dict.fromkeys(starts, 0)
        self._ends: dict[str, list[float]] = {}
        self._scores: dict[str, float] = {}

    def record(self, start: str, npts: float) -> None:
        """Take note of where a descent has stalled. The best of a start's ends counts most."""
        if start in self._starts:
            ends = self._ends[start] = [*self._ends.get(start, []), npts][-MOST_ENDS:]
            self._scores[start] = (min(ends) + fmean(ends)) / 2

    def state(self) -> dict[str, Any]:
        """What a store keeps of it, as JSON."""
        return {name: [tries, self._ends.get(name, [])] for name, tries in self.tries.items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Seeds differ from run to run, so their results are left out."""
        for name in self._starts:
            if name in state and not name.startswith(SEED):
                self.tries[name] = int(state[name][0])
                for npts in state[name][1]:
                    self.record(name, float(npts))

    def choose(self, rng: np.random.Generator, name: str | None = None) -> str:
        fewest = min(self._scores.values(), default=np.inf)
        coarseness = max(1, self._unit / fewest / tuning.START_GRAIN)
        handicaps = [
            self._scores[name] / fewest - 1 if name in self._scores else tuning.START_STEP * place
            for place, name in enumerate(self._starts)
        ]
        wear = tuning.START_WEAR * np.log2([1 + self.tries[name] for name in self._starts])
        luck = tuning.START_NOISE * rng.gumbel(size=len(wear)) if self._scores else 0
        name = name or self._starts[int((handicaps + coarseness * (wear - luck)).argmin())]
        self.tries[name] += 1
        return name
