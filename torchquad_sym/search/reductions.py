"""Mutations that only save points, at one orbit or at many.

An orbit is dropped, or it collapses: an orbit of fewer points that is most like it takes its place.
An orbit that lies near a mirror collapses onto it almost for free, and so loses half its points
for one unknown.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import Candidates, on_device
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.survey import Atoms, Parents, Survey, Surveyor, lightness, unlikeness


class Reduced(NamedTuple):
    candidates: Candidates  # a dropped orbit leaves a gap
    changed: Tensor  # (parents,)


class Reductions:
    """An orbit's *fate* is a type with fewer points than the largest, or last of all none."""

    def __init__(self, surveyor: Surveyor, atoms: Atoms) -> None:
        moments, self._atoms = surveyor.moments, atoms
        types, self._dim = moments.types, moments.cell.dim
        offered = np.arange(len(atoms.directions))
        smaller = offered[types.free[offered] & (types.sizes[offered] < types.sizes.max())]
        fates = np.append(smaller, -1)
        self._fates = torch.from_numpy(fates).to(moments.device)
        self._directions = atoms.directions[self._fates[:-1]].flatten(0, 1).T
        # By type and fate, with a last row for padding: what is lost of each of these totals.
        totals = np.column_stack([types.sizes, types.unknowns, surveyor.matrix])
        totals = np.pad(totals, ((0, 1), (0, 0)))
        losses = totals[:, None] - totals[fates]
        possible = (losses[..., 0] > 0) & np.append(types.free, False)[:, None]
        losses[..., 1] = losses[..., 1].clip(1)
        self._losses, self._possible = on_device(losses, moments), on_device(possible, moments) > 0
        self._dearness = on_device([*types.sizes / types.unknowns, 0], moments)

    def reduce(self, parents: Parents, survey: Survey, fewest_points: int, draws: Draws) -> Reduced:
        """Some rules with unknowns to spare are thinned, and in some others orbits collapse.

        Thinning drops many light orbits at once. It is rougher than shedding, and so gets a rule
        out of a pattern that holds it.
        """
        (kinds, state), tries = parents.candidates, parents.tries
        amount, thinning_coin, collapsing_coin = draws.uniform(3, len(tries))
        thinning = (survey.spare >= tuning.ROOMY) & (thinning_coin < tuning.THINNING_SHARE)
        overlaps = survey.parts @ self._directions
        overlaps = overlaps.view(*kinds.shape, len(self._fates) - 1, self._atoms.count)
        nearest = overlaps.amax(3)
        cost = unlikeness(nearest / survey.lengths[..., None]).mul_(survey.heft[..., None])
        thrift = tuning.THINNING_THRIFT[self._dim] / (1 + tries / tuning.THRIFT_TRIES)
        dropping = survey.removal_odds * self._dearness[kinds] ** thrift[:, None]
        by_fate = [
            lightness(cost, tuning.COLLAPSE_LIGHTNESS).mul_(~thinning[:, None, None]),
            (dropping * thinning[:, None])[..., None],
        ]
        allowed = (self._losses[:, :, 2:] <= survey.slack[:, None, None]).all(3) & self._possible
        rows = torch.arange(len(tries), device=tries.device)[:, None]
        odds = torch.cat(by_fate, 2).mul_(allowed[rows, kinds]).nan_to_num_(0)
        wear = 1 + tries / tuning.COLLAPSE_TRIES
        chance = 1 + tuning.COLLAPSE_RIVALRY * survey.removal_odds.sum(1) / odds.sum((1, 2))
        collapsing = collapsing_coin * wear * chance < tuning.COLLAPSE_SHARE

        keys, fates = draws.race(odds).max(2)
        keys, order = keys.topk(max(kinds.shape[1] // 3, 1), 1)
        fates, old = fates.gather(1, order), kinds.gather(1, order)
        losses = self._losses[old, fates]
        lost = losses.cumsum(1)
        part = tuning.THINNING / (1 + tries / tuning.THINNING_TRIES)
        part = torch.where(thinning, part, tuning.COLLAPSE_PART / wear)
        budget = 2 * amount * part * survey.spare.clamp_min(0)
        chosen = (keys > 0) & (parents.exact & (thinning | collapsing))[:, None]
        chosen &= lost[..., 1] - losses[..., 1] <= budget[:, None]
        chosen &= (lost[..., 2:] <= survey.slack[:, None]).all(2)
        chosen &= survey.npts[:, None] - lost[..., 0] >= fewest_points
        new = self._fates[fates]
        if len(self._fates) > 1:
            overlap, place = overlaps[rows, order, fates.clamp_max(len(self._fates) - 2)].max(2)
            heirs = self._atoms.state(new.clamp_min(0), place, overlap)
            places = order[:, None].expand_as(heirs)
            heirs = torch.where(chosen[:, None], heirs, state.gather(2, places))
            state = state.scatter(2, places, heirs)
        kinds = kinds.scatter(1, order, torch.where(chosen, new, old))
        return Reduced(Candidates(kinds, state), chosen.any(1))
