"""Where a descent begins: random orbits, alone or added to a given rule."""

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

SIZES_TRIED = 160  # for each start, from one more orbit to all that the caps allow


class Starts:
    """Draws decompositions that have unknowns to spare, and places their orbits at random."""

    def __init__(self, moments: Moments, conditions: Conditions) -> None:
        self.moments, self.equations = moments, conditions.equations
        types = moments.types
        self._sizes = on_device(types.sizes, moments)
        self._unknowns = on_device(types.unknowns, moments)
        self._required = on_device(types.required, moments)
        self._caps = on_device(conditions.caps, moments)
        self._needed = on_device(conditions.completed(types.required[None])[0], moments)
        self._supply = on_device(conditions.supply.T, moments)
        self._demand = on_device(conditions.demand, moments)
        # For each type, general ones first: the orbits of it that make up for a lacking unknown.
        self._remedies = [
            (
                kind,
                on_device(
                    conditions.decided_by(kind) / conditions.supply[:, kind].clip(1), moments
                ),
            )
            for kind in reversed(conditions.order)
            if conditions.decided_by(kind).any()
        ]
        self._amounts = on_device(
            np.geomspace(0.2, 20 * conditions.caps.sum(), SIZES_TRIED), moments
        )

    def as_given(self, base: Candidates) -> Tensor:
        """The counts (starts, types) of each base, with the orbits that every rule must have."""
        return torch.maximum(count_types(base.kinds, self.moments), self._required)

    def oversized(
        self, base: Candidates, excess: Tensor, thrift: Tensor, fewest_points: int, draws: Draws
    ) -> Tensor:
        """Counts (starts, types) that meet the conditions with `excess` unknowns an equation.

        Orbits are added to those of `base`. Types with a high rank are favoured, and so are those
        with few points an unknown, the more so the higher `thrift` is. Many amounts are tried at
        once, and the least that is enough is taken.
        """
        given = self.as_given(base)
        from_nothing = (base.kinds[:, :1] < 0) * excess[:, None]
        floor = torch.maximum(given, from_nothing * self._needed)
        favour = self._caps * (self._unknowns / self._sizes) ** thrift[:, None]
        favour = favour / favour.sum(1, keepdim=True)
        rounding = draws.uniform(*favour.shape)
        counts = ((floor + rounding)[:, None] + self._amounts[:, None] * favour[:, None]).floor_()
        caps = torch.maximum(self._caps, given)[:, None]
        counts = torch.minimum(counts, caps)
        for kind, remedy in self._remedies:
            lacking = (self._demand - counts @ self._supply) * remedy
            counts[..., kind] += lacking.amax(2).sub_(1e-3).ceil_().clamp_min_(0)
            counts = torch.minimum(counts, caps)
        enough = counts @ self._unknowns >= excess[:, None] * self.equations
        enough &= counts @ self._sizes >= fewest_points
        first = (~enough).sum(1).clamp_max_(SIZES_TRIED - 1)
        return counts.gather(1, first[:, None, None].expand(-1, 1, counts.shape[2]))[:, 0]

    def place(self, base: Candidates, counts: Tensor, draws: Draws) -> Candidates:
        """Each base with random orbits added up to its row of `counts`.

        A new orbit's share of the volume is in proportion to 1/Σψ², as in good rules. Beside the
        orbits of a base it is light, and without a base the shares add up to the volume.
        """
        moments = self.moments
        ends = (counts - count_types(base.kinds, moments)).cumsum(1)
        width = max(int(ends[:, -1].max()), 1)  # a wait, but only while starts are being made
        places = torch.arange(width, device=moments.device, dtype=moments.dtype)
        kinds = torch.searchsorted(ends, places.repeat(len(ends), 1), right=True)
        kinds.masked_fill_(kinds == len(moments.types), -1)
        state = random_orbits(kinds, moments, draws).state
        values = columns(moments, Candidates(kinds, state))
        shares = values.square().sum(1).clamp_min_(1e-3).reciprocal_()
        reached = ((values * shares[:, None]).sum(2) * moments.integrals).sum(1, keepdim=True)
        scale = (moments.integrals.square().sum() / reached).nan_to_num_(1).clamp_(0.1, 100)
        scale = torch.where(base.kinds[:, :1] < 0, scale, tuning.GROWN_WEIGHT)
        state[:, 0] = moments.encode(shares * scale)
        grown = Candidates(torch.cat([base.kinds, kinds], 1), torch.cat([base.state, state], 2))
        return grown.packed()
