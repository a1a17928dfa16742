"""Conditions that a decomposition must meet to have generic solutions.

For a set S of orbit types, let r(S) be the rank of the m equations on those types. The other
m - r(S) equations can be written to vanish on S, so the orbits outside S must bring that many
unknowns. And more than r({t}) orbits of type t are wasted, as their weights are dependent.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import expansion
from torchquad_sym.solver.orbit_types import OrbitTypes, get_types

BEAM = 5000  # partial decompositions that the lower estimate follows up; the cells need fewer


class Subsystem(NamedTuple):
    """Some of the equations, which by themselves must have enough unknowns."""

    equations: int
    unknowns: np.ndarray  # that an orbit of each type brings to them
    rank: Callable[[Sequence[int]], int]  # r(S)


@dataclass(frozen=True, eq=False)
class Conditions:
    """`supply @ counts >= demand` and `types.required <= counts <= caps`."""

    types: OrbitTypes
    equations: int
    supply: np.ndarray  # (conditions, types)
    demand: np.ndarray  # (conditions,)
    caps: np.ndarray  # (types,)

    def hold(self, counts: np.ndarray) -> np.ndarray:
        """Which of (..., types) decompositions the filter keeps."""
        enough = (counts @ self.supply.T >= self.demand).all(-1)
        return enough & ((counts >= self.types.required) & (counts <= self.caps)).all(-1)

    @cached_property
    def order(self) -> list[int]:
        """The types whose counts are free, from the most special to the most general."""
        return [kind for kind in self.types.order if self.types.free[kind]]

    def decided_by(self, kind: int) -> np.ndarray:
        """The conditions that `kind` helps to meet, and that no more special type does."""
        special = self.order[: self.order.index(kind)]
        return ~self.supply[:, special].any(1) & (self.supply[:, kind] > 0)

    def least(self, counts: np.ndarray, kind: int) -> np.ndarray:
        """The fewest orbits of `kind` that rows need, once the more general types are settled."""
        decided = self.decided_by(kind)
        supply = self.supply[decided]
        others = counts @ supply.T - counts[:, kind, None] * supply[:, kind]
        return (-((others - self.demand[decided]) // supply[:, kind])).max(1, initial=0)

    def completed(self, counts: np.ndarray, kind: int | None = None) -> np.ndarray:
        """Rows with the fewest orbits of each type that is more special than `kind`, in turn."""
        counts = counts.copy()
        for special in reversed(self.order[: None if kind is None else self.order.index(kind)]):
            counts[:, special] = self.least(counts, special)
        return counts

    @cached_property
    def lower_estimate(self) -> int:
        """The fewest points that the conditions allow."""
        # General types cost more points an unknown, so an extra orbit pays only through rounding.
        counts, sizes = self.types.required[None].copy(), self.types.sizes
        for kind in reversed(self.order):
            counts[:, kind] = self.least(counts, kind)
            extra = np.arange(4)[:, None, None] * np.eye(len(sizes), dtype=int)[kind]
            counts = (counts + extra).reshape(-1, len(sizes))
            counts = counts[counts[:, kind] <= self.caps[kind]]
            if len(counts) > BEAM:
                counts = counts[np.argsort(self.completed(counts, kind) @ sizes)[:BEAM]]
        allowed = counts[self.hold(counts)] @ sizes
        return max(int(allowed.min() if len(allowed) else self.types.required @ sizes), 1)

    def inside(self) -> "Conditions":
        """The conditions on the cell's own types, given the orbits that the others require."""
        own = get_types(self.types.cell)
        demand = self.demand - self.supply[:, len(own) :] @ self.types.required[len(own) :]
        supply, caps = self.supply[:, : len(own)], self.caps[: len(own)]
        return Conditions(own, self.equations, supply, demand, caps)


def _closed_sets(types: OrbitTypes) -> list[np.ndarray]:
    """Sets of types, as masks, that hold their own limits and every pinned orbit.

    Adding to S a limit of its types leaves r(S) as it is and tightens the condition. Adding a
    pinned orbit raises r(S) by no more than the unknowns that it brings.
    """
    pinned = ~types.free & (types.nparams == 0)
    sets = np.tile(pinned, (2 ** int((~pinned).sum()), 1))
    sets[:, ~pinned] = list(itertools.product((False, True), repeat=int((~pinned).sum())))
    closed = ~((sets @ types.within.T) & ~sets).any(1)
    return list(sets[closed])


def derive_conditions(
    types: OrbitTypes, blocks: Sequence[Subsystem], leeway: int = 0
) -> Conditions:
    """The conditions of each block, less `leeway` unknowns. The first block has all equations."""
    needs: dict[tuple[int, ...], int] = {}
    for chosen, block in itertools.product(_closed_sets(types), blocks):
        supply = block.unknowns * ~chosen
        if supply[types.free].any():  # or else no search can do anything about it
            demand = block.equations - block.rank(np.flatnonzero(chosen).tolist())
            needs[tuple(supply)] = max(demand - leeway, needs.get(tuple(supply), 0))
    needs = {supply: demand for supply, demand in needs.items() if demand > 0}
    ranks = [blocks[0].rank([kind]) if types.nparams[kind] else 1 for kind in range(len(types))]
    return Conditions(
        types,
        blocks[0].equations,
        np.array(list(needs), dtype=int).reshape(-1, len(types)),
        np.array(list(needs.values()), dtype=int),
        np.where(types.free, ranks, types.required),
    )


def rank(cell: Cell, degree: int, kinds: Sequence[int]) -> int:
    """r(S) for total `degree` and a cell's own types, which are flats through its centroid.

    An invariant that vanishes on a mirror vanishes twice. So those that vanish on n mirrors are a
    fixed product times any invariant of 2n degrees less. Each axis outside these mirrors then puts
    one condition on the homogeneous part of each degree k. Those conditions have the rank of the
    matrix Σ (a·gb)ᵏ, over the symmetries g, for directions a and b of the axes.
    """
    nparams, within = cell.unknowns - 1, get_types(cell).within
    outer = [s for s in kinds if not any(within[s, t] for t in kinds if t != s)]
    if not outer or nparams[outer].max() == cell.dim:
        return cell.equations(degree) if outer else 0
    if not nparams[outer].any():  # the centre
        return 1
    mirrors = [kind for kind in outer if nparams[kind] == cell.dim - 1]
    left = degree - 2 * sum(_count_flats(cell, kind) for kind in mirrors)
    found = cell.equations(degree) - cell.equations(left)
    if axes := [cell.orbit_types[kind].matrix[:, 0] for kind in outer if kind not in mirrors]:
        linear = cell.group[..., :-1]
        root = np.linalg.cholesky((linear.transpose(0, 2, 1) @ linear).sum(0))
        images = np.array(axes, dtype=float) @ linear.transpose(0, 2, 1) @ root
        images /= np.linalg.norm(images, axis=-1, keepdims=True)  # in a metric that the group keeps
        powers = (images @ images[0].T) ** np.arange(left + 1)[:, None, None, None]
        found += np.linalg.matrix_rank(powers.sum(1), 1e-9).sum() if left >= 0 else 0
    return int(found)


@cache
def _count_flats(cell: Cell, kind: int) -> int:
    """The different flats on which the points of an orbit of this type lie."""
    directions = expansion(cell, kind)[..., :-1]
    projections = (directions @ np.linalg.pinv(directions)).round(6)
    return len({tuple(projection.flat) for projection in projections})


@cache
def get_conditions(cell: Cell, degree: int) -> Conditions:
    """The conditions for total `degree` with the cell's own types."""
    block = Subsystem(cell.equations(degree), cell.unknowns, partial(rank, cell, degree))
    return derive_conditions(get_types(cell), [block])
