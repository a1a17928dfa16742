"""What mutations need to know about their parents, on any cell.

Everything is judged by columns of moments. Two orbits are alike, whatever their types, if their
columns are nearly parallel. An orbit is significant if w·Σψ² is large and no other is like it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import (
    Candidates,
    columns,
    count_types,
    on_device,
    random_orbits,
)
from torchquad_sym.search.consistency import Conditions
from torchquad_sym.search.draws import Draws
from torchquad_sym.solver.residuals import Moments


class Parents(NamedTuple):
    """Candidates to mutate, each with the point counts that its island wants of a mutant."""

    candidates: Candidates
    exact: Tensor  # (parents,) whether it is a rule, and not a near miss
    tries: Tensor  # (parents,) mutants drawn from it so far
    goal: Tensor  # (parents,) the most points of a mutant that would be the island's best
    most_points: Tensor  # (parents,)


class Survey(NamedTuple):
    npts: Tensor  # (parents,)
    spare: Tensor  # (parents,): unknowns beyond the equations
    slack: Tensor  # (parents, limits): how far each is from breaking each limit on its counts
    parts: Tensor  # (parents, orbits, equations): each orbit's part of the moments
    lengths: Tensor  # (parents, orbits): of those parts
    likeness: Tensor  # (parents, orbits, orbits)
    heft: Tensor  # (parents, orbits): w·Σψ², over the mean significance
    removal_odds: Tensor  # (parents, orbits)


def lightness(significance: Tensor, power: float) -> Tensor:
    """The odds of changing an orbit, from the significance of the change over the mean."""
    return significance.add(0.05).log_().mul_(-power).exp_()


def unlikeness(cosines: Tensor) -> Tensor:
    """The part of an orbit's moments that another, at this angle to it, cannot take over."""
    return (1.0001 - cosines.square()).clamp_min_(1e-4).sqrt_()


class Surveyor:
    """It expects log weights. The limits on a decomposition are `counts @ matrix >= bounds`.

    They are the conditions, then the cap of each free type, and then its floor of 0.
    """

    def __init__(self, moments: Moments, conditions: Conditions) -> None:
        self.moments, types = moments, moments.types
        free = np.eye(len(types), dtype=int)[:, types.free]
        self.matrix = np.hstack([conditions.supply.T, -free, free])
        bounds = np.concatenate([conditions.demand, -conditions.caps @ free, 0 * free[0]])
        self._totals = on_device(
            np.column_stack([types.sizes, types.unknowns, self.matrix]), moments
        )
        self._bounds = on_device([0, conditions.equations, *bounds], moments)

    def survey(self, parents: Candidates) -> Survey:
        present, shares = parents.kinds >= 0, parents.state[:, 0].exp()
        parts = (columns(self.moments, parents) * shares[:, None]).mT.contiguous()
        products = torch.bmm(parts, parts.mT)
        squares = products.diagonal(dim1=1, dim2=2).clamp_min(1e-20)
        lengths = squares.sqrt()
        likeness = products.div_(lengths[:, None]).div_(lengths[:, :, None])
        likeness.diagonal(dim1=1, dim2=2).zero_()
        heft, apart = squares.div_(shares).mul_(present), unlikeness(likeness.amax(2))
        heft /= (heft * apart).sum(1, keepdim=True) / present.sum(1, keepdim=True)
        odds = lightness(heft * apart, tuning.LIGHTNESS).mul_(present).nan_to_num_()
        totals = count_types(parents.kinds, self.moments) @ self._totals - self._bounds
        # A limit that a parent breaks already, as a product rule may, just must not get worse.
        slack = totals[:, 2:].clamp_min(0)
        return Survey(totals[:, 0], totals[:, 1], slack, parts, lengths, likeness, heft, odds)


class Atoms:
    """`count` random orbits of each of the first `ntypes` types, from which new ones are picked."""

    def __init__(self, moments: Moments, ntypes: int) -> None:
        self.count = int(np.clip(tuning.ATOMS * moments.size, *tuning.ATOMS_RANGE))
        kinds = torch.arange(ntypes, device=moments.device)[:, None].expand(-1, self.count)
        atoms = random_orbits(kinds, moments, Draws([0], moments.device, moments.dtype))
        values = columns(moments, atoms)
        lengths = values.square().sum(1).sqrt_().clamp_min_(0.03)
        atoms.state[:, 0] = lengths
        self._states = atoms.state.mT.flatten(0, 1)  # the length of ψ, and θ
        self.directions = (values / lengths[:, None]).mT.contiguous()  # (types, count, equations)

    def state(self, kinds: Tensor, places: Tensor, overlaps: Tensor) -> Tensor:
        """(parents, 1 + dim, orbits), with moments as long as `overlaps`, or else light."""
        state = self._states[kinds * self.count + places].mT
        length = state[:, 0]
        length.copy_(torch.maximum(overlaps, tuning.GROWN_WEIGHT / length).div_(length).log_())
        return state
