"""Mutations that take orbits from a candidate and give it others, on any cell.

Everything is judged by columns of moments. Two orbits are alike, whatever their types, if their
columns are nearly parallel. An orbit is significant if w·Σψ² is large and no other is like it.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchquad_sym.search import tuning
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.consistency import Conditions
from torchquad_sym.search.starts import columns
from torchquad_sym.solver.conversion import random_theta
from torchquad_sym.solver.residuals import Moments

MOST_ATOM_VALUES = 2_000_000


class Window(NamedTuple):
    """Mutants have `low` to `high` points, and at best no more than `goal`."""

    low: int
    goal: int
    high: int


class _Atoms(NamedTuple):
    """Random orbits of one type, from which new ones are picked."""

    theta: np.ndarray  # (dim, atoms)
    directions: np.ndarray  # (atoms, equations), of unit length; single precision will do
    lengths: np.ndarray


class _Anatomy(NamedTuple):
    """What the moves need to know about a parent."""

    weighted: np.ndarray  # (orbits, equations): each orbit's part of the moments
    lack: np.ndarray  # (equations,): what the moments lack
    likeness: np.ndarray  # (orbits, orbits)
    ease: np.ndarray  # (orbits,): the odds of being taken
    menus: dict[Window, tuple[np.ndarray, np.ndarray]]  # moves, and their cumulative odds


def draw(cumulative: np.ndarray, uniform: float | np.ndarray) -> np.ndarray:
    """Indices with the given cumulative odds, from numbers in [0, 1)."""
    return cumulative.searchsorted(uniform * cumulative[-1], side="right")


class Mutator:
    """Draws mutants whose decompositions meet the conditions. It expects log weights."""

    def __init__(self, moments: Moments, conditions: Conditions) -> None:
        self.moments, self.conditions = moments, conditions
        cell = moments.cell
        types = range(len(cell.sizes))
        bags = [
            bag
            for size in range(tuning.MOST_EXCHANGED + 1)
            for bag in itertools.combinations_with_replacement(types[::-1], size)
        ]
        self._moves = list(itertools.product(bags, bags))[1:]
        self._taken, given = np.array(
            [[[bag.count(kind) for kind in types] for bag in move] for move in self._moves]
        ).transpose(1, 0, 2)
        self._change = given - self._taken
        self._growth = self._change @ cell.sizes
        saving = -self._growth * cell.unknowns[-1] / cell.sizes[-1]
        self._prior = tuning.COMPLEXITY ** (self._taken + given).sum(1)
        self._prior *= np.exp(tuning.GREED * saving.clip(-4, 1.5))
        self._allowed = lru_cache(maxsize=1024)(self._list_allowed)
        self._anatomies: WeakKeyDictionary[Candidate, _Anatomy] = WeakKeyDictionary()
        self._atoms = [self._make_atoms(kind) for kind in types]

    def mutate(
        self, parents: Sequence[Candidate], window: Window, rng: np.random.Generator
    ) -> list[Candidate]:
        """A mutant of each parent that has one within the window."""
        self._dissect([p for p in dict.fromkeys(parents) if p not in self._anatomies])
        mutants = []
        for parent in parents:
            parent.tries += 1
            mutant = self._thin(parent, window.low, rng) or self._exchange(parent, window, rng)
            if mutant:
                mutants.append(mutant)
        return mutants

    def _make_atoms(self, kind: int) -> _Atoms:
        cell = self.moments.cell
        number = tuning.ATOMS * (int(self.conditions.caps[kind]) + 2)
        number = min(number, MOST_ATOM_VALUES // self.conditions.equations)
        number = number if cell.orbit_types[kind].nparams else 1
        theta = random_theta(np.random.default_rng(kind), cell.dim, number)
        values = columns(self.moments, np.full(number, kind), theta)
        lengths = np.linalg.norm(values, axis=1)
        return _Atoms(theta, (values / lengths[:, None]).astype(np.float32), lengths)

    def _list_allowed(self, counts: tuple[int, ...]) -> np.ndarray:
        possible = (self._taken <= counts).all(1)
        return np.flatnonzero(possible & self.conditions.hold(counts + self._change, counts))

    def _dissect(self, parents: Sequence[Candidate]) -> None:
        if not parents:
            return
        state = np.hstack([p.state for p in parents])
        values = columns(self.moments, np.concatenate([p.kinds for p in parents]), state[1:])
        lengths, shares = np.linalg.norm(values, axis=1), np.exp(state[0])
        directions, weighted = values / lengths[:, None], values * shares[:, None]
        end = 0
        for parent in parents:
            rows = slice(end, end := end + len(parent.kinds))
            likeness = directions[rows] @ directions[rows].T
            np.fill_diagonal(likeness, 0)
            significance = shares[rows] * lengths[rows] ** 2
            significance *= np.sqrt(1.0001 - likeness.max(1) ** 2)
            ease = (significance / significance.mean() + 0.05) ** -tuning.LIGHTNESS
            lack = -weighted[rows].sum(0)
            lack[0] += 1
            self._anatomies[parent] = _Anatomy(weighted[rows].copy(), lack, likeness, ease, {})

    def _thin(self, parent: Candidate, low: int, rng: np.random.Generator) -> Candidate | None:
        """Drop many light orbits at once, while unknowns are plentiful."""
        cell, conditions = parent.cell, self.conditions
        budget = tuning.THINNING * (cell.unknowns @ parent.counts - conditions.equations)
        if not parent.exact or budget <= cell.unknowns[-1] or rng.random() > tuning.THINNING_SHARE:
            return None
        budget *= 2 * rng.random() / (1 + parent.tries / tuning.FRESH_TRIES)
        odds = (
            self._anatomies[parent].ease
            * (cell.sizes / cell.unknowns)[parent.kinds] ** tuning.THINNING_THRIFT
        )
        counts, kept = np.array(parent.counts), np.ones(len(odds), dtype=bool)
        for orbit in np.argsort(rng.exponential(size=len(odds)) / odds):
            kind = parent.kinds[orbit]
            counts[kind] -= 1
            if counts @ cell.sizes < low or not conditions.hold(counts, parent.counts):
                counts[kind] += 1
                continue
            kept[orbit] = False
            if (budget := budget - cell.unknowns[kind]) <= 0:
                break
        if kept.all():
            return None
        return Candidate(cell, parent.kinds[kept], parent.state[:, kept], parent.origin)

    def _menu(self, parent: Candidate, window: Window) -> tuple[np.ndarray, np.ndarray]:
        anatomy = self._anatomies[parent]
        if window not in anatomy.menus:
            moves = self._allowed(parent.counts)
            npts = parent.npts + self._growth[moves]
            fits = (npts >= window.low) & (npts <= (window.high if parent.exact else window.goal))
            moves, npts = moves[fits], npts[fits]
            ease = np.bincount(parent.kinds, anatomy.ease, len(parent.counts)) + 1e-9
            odds = np.exp(self._taken[moves] @ np.log(ease / ease.max()) * tuning.TYPE_LIGHTNESS)
            odds *= self._prior[moves] * np.where(npts <= window.goal, 1, tuning.NO_RECORD)
            if parent.exact:
                odds *= np.where(npts < parent.npts, 1, tuning.NO_SAVING)
            anatomy.menus.clear()
            anatomy.menus[window] = moves, odds.cumsum()
        return anatomy.menus[window]

    def _exchange(
        self, parent: Candidate, window: Window, rng: np.random.Generator
    ) -> Candidate | None:
        """Take a few light orbits that lie together, and give a few."""
        anatomy, (moves, odds) = self._anatomies[parent], self._menu(parent, window)
        if not len(moves):
            return None
        taken, given = self._moves[moves[draw(odds, rng.random())]]
        kept = np.ones(len(parent.kinds), dtype=bool)
        ease, gap = anatomy.ease, np.zeros_like(anatomy.lack)
        for kind in taken:
            orbit = draw((ease * (kept & (parent.kinds == kind))).cumsum(), rng.random())
            kept[orbit] = False
            gap += anatomy.weighted[orbit]
            ease = ease * np.exp(tuning.NEIGHBOURLINESS * anatomy.likeness[orbit])

        kinds = np.concatenate([parent.kinds[kept], np.array(given, dtype=int)])
        state = np.empty((len(parent.state), len(kinds)))
        state[:, : len(kinds) - len(given)] = parent.state[:, kept]
        for place, kind in enumerate(given, len(kinds) - len(given)):
            atoms, overlap = self._atoms[kind], 0.0
            if taken and kind not in taken and rng.random() < tuning.HEIR:
                atom, overlap = _most_alike(atoms, gap, tuning.HEIR_NOISE, rng)
                gap -= tuning.HEIR * overlap * atoms.directions[atom]  # leaves some for a second
            elif not parent.exact and rng.random() < tuning.GUIDED:
                atom, _ = _most_alike(atoms, anatomy.lack, tuning.GUIDED_NOISE, rng)
            else:
                atom = int(rng.integers(len(atoms.lengths)))
            length = atoms.lengths[atom]
            state[0, place] = np.log(max(overlap, tuning.GROWN_WEIGHT / length) / length)
            state[1:, place] = atoms.theta[:, atom]
        state[1:].clip(-tuning.FREE_THETA, tuning.FREE_THETA, out=state[1:])
        return Candidate(parent.cell, kinds, state, parent.origin)


def _most_alike(
    atoms: _Atoms, moments: np.ndarray, noise: float, rng: np.random.Generator
) -> tuple[int, float]:
    overlaps = atoms.directions @ moments.astype(np.float32)
    atom = int((overlaps + noise * abs(overlaps.max()) * rng.gumbel(size=len(overlaps))).argmax())
    return atom, float(overlaps[atom])
