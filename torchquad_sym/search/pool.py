"""The candidates that a search mutates."""

import copy
from math import inf, isfinite, log, log1p

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.search import tuning
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.moves import Window, draw

# Fingerprints this close belong to one rule, or to one local minimum that was not quite reached.
SAME_RULE, SAME_MISS = 1e-6, 2e-3


class Pool:
    """Exact rules of few points, and near misses with fewer points than any of them.

    A residual says how near a miss was, where a failure says nothing. So mutating the nearest
    misses hops from basin to basin towards a smaller rule. No member has fewer than `low` points.
    """

    def __init__(self, cell: Cell, degree: int, low: int) -> None:
        self.cell, self.low = cell, low
        self.patience = tuning.PATIENCE * cell.equations(degree)
        self.exact: list[Candidate] = []
        self.near: list[Candidate] = []
        self.best: float = inf
        self.spent = 0  # candidates solved
        self.gained = 0  # `spent` at the last gain
        self.woken = 0  # `spent` when it was last taken up again after stalling
        self._unknown = float(cell.sizes[-1] / cell.unknowns[-1])  # in points

    @property
    def idle(self) -> int:
        return self.spent - self.gained

    @property
    def window(self) -> Window:
        best = int(self.best)
        uphill = max(int(tuning.UPHILL * best), int(self.cell.sizes[-1]) // 2)
        return Window(self.low, max(best - 1, self.low), best + uphill)

    @property
    def stale(self) -> bool:
        return bool(self.exact) and self.spent - max(self.gained, self.woken) > self.patience

    @property
    def prospect(self) -> float:
        """The log-odds of being taken up again: high for few points, falling as it stays idle."""
        points = self.best / self._unknown / tuning.SHELF_TEMPERATURE
        return -points - 2 * log1p(self.idle / self.patience)

    def copy(self) -> "Pool":
        other = copy.copy(self)
        other.exact, other.near = list(self.exact), list(self.near)
        return other

    def _score(self, member: Candidate) -> float:
        """Minus the logarithm of the odds of being a parent."""
        wear = 2 * log1p(member.tries / tuning.FRESH_TRIES)
        if member.exact:
            return member.npts / self._unknown / tuning.EXACT_TEMPERATURE + wear
        return log(member.residual) / tuning.NEAR_TEMPERATURE + wear

    def add(self, new: Candidate) -> None:
        """Keep a solved candidate if it is new, and better than the worst of its kind."""
        if new.npts < self.low or not isfinite(new.residual):
            return
        if new.exact and new.npts < self.best:
            self.best, self.gained = new.npts, self.spent
            _, goal, high = self.window
            self.exact = [member for member in self.exact if member.npts <= high]
            self.near = [member for member in self.near if member.npts <= goal]
        if not isfinite(self.best) or new.npts > self.window[2 if new.exact else 1]:
            return
        members, size, same = self.near, tuning.NEAR_SIZE, SAME_MISS
        if new.exact:
            members, size, same = self.exact, tuning.EXACT_SIZE, SAME_RULE
        rivals = [member for member in members if member.counts == new.counts]
        for twin in rivals:
            if abs(twin.fingerprint - new.fingerprint) <= same * new.fingerprint:
                twin.tries = max(twin.tries, new.tries)
                if not new.exact and new.residual < 0.8 * twin.residual:
                    members[members.index(twin)] = new
                return
        members.append(new)
        if len(rivals) >= tuning.PER_DECOMPOSITION:
            members.remove(max([*rivals, new], key=self._score))
        elif len(members) > size:
            members.remove(max(members, key=self._score))

    def discard(self, member: Candidate) -> None:
        """Forget a rule that finishing has rejected."""
        self.exact = [other for other in self.exact if other is not member]
        self.best = min((other.npts for other in self.exact), default=inf)
        if not self.exact:
            self.near = []

    def merge(self, other: "Pool", solved: int) -> None:
        """Take in what a batch made of a copy of this pool, by solving `solved` candidates."""
        self.spent += solved
        for member in (*other.exact, *other.near):
            self.add(member)

    def sample(self, number: int, rng: np.random.Generator) -> list[Candidate]:
        share = tuning.NEAR_SHARE * min(1, self.idle / tuning.NEAR_ONSET)
        near = int(rng.binomial(number, share)) if self.near else 0
        parents = []
        for members, count in ((self.exact, number - near), (self.near, near)):
            if count:
                scores = np.array([self._score(member) for member in members])
                odds = np.exp(scores.min() - scores).cumsum()
                parents += [members[i] for i in draw(odds, rng.random(count))]
        return parents
