"""Mutations that take orbits from a candidate and give it others, on any cell.

Everything is judged by columns of moments. Two orbits are alike, whatever their types, if their
columns are nearly parallel. An orbit is significant if w·Σψ² is large and no other is like it.
"""

import itertools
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

NO_ORBIT = -2  # in a move that takes or gives fewer than two; padding is -1
AMPLE = 30  # slack that no move can use up, so that slack fits a byte


class Parents(NamedTuple):
    """Candidates to mutate, each with the point counts that its island wants of a mutant."""

    candidates: Candidates
    exact: Tensor  # (parents,) whether it is a rule, and not a near miss
    tries: Tensor  # (parents,) mutants drawn from it so far
    goal: Tensor  # (parents,) the most points of a mutant that would be the island's best
    most_points: Tensor  # (parents,)


class _Survey(NamedTuple):
    """What the moves need to know about the parents."""

    counts: Tensor  # (parents, types)
    npts: Tensor  # (parents,)
    slack: Tensor  # (parents, limits): how far each is from breaking each limit on its counts
    parts: Tensor  # (parents, equations, orbits): each orbit's part of the moments
    likeness: Tensor  # (parents, orbits, orbits)
    removal_odds: Tensor  # (parents, orbits)


class Moves:
    """Draws mutants whose decompositions meet the conditions. It expects log weights.

    A move is a row of a table: the types of up to two orbits taken, and of up to two given.
    """

    def __init__(self, moments: Moments, conditions: Conditions) -> None:
        self.moments, self.equations, types = moments, conditions.equations, moments.types
        self._free_theta = tuning.free_theta(types.cell, self.equations)
        self._sizes = on_device(types.sizes, moments)
        self._unknowns = on_device(types.unknowns, moments)
        # The limits are `counts @ matrix >= bounds`: the conditions, the caps, and the floors.
        identity = np.eye(len(types), dtype=int)
        free = identity[:, types.free]
        matrix = np.hstack([conditions.supply.T, -free, free])
        bounds = np.concatenate([conditions.demand, -conditions.caps @ free, 0 * free[0]])
        self._matrix, self._bounds = on_device(matrix, moments), on_device(bounds, moments)

        self._removable = on_device(types.free, moments) > 0
        options = [*reversed(conditions.order), NO_ORBIT]
        pairs = np.array(list(itertools.combinations_with_replacement(options, 2)))
        bags = (pairs[..., None] == np.arange(len(types))).sum(1)
        taken, given = np.indices((len(pairs), len(pairs))).reshape(2, -1)
        growth = (bags[given] - bags[taken]) @ types.sizes
        touched = (bags[given] + bags[taken]).sum(1)
        useful = (touched > 0) & (growth <= types.sizes.max())
        taken, given, growth, touched = (x[useful] for x in (taken, given, growth, touched))
        change = (bags[given] - bags[taken]) @ matrix
        change[:, -free.shape[1] :] = -bags[taken] @ free  # only what is there can be taken
        saving = -growth / tuning.points_per_unknown(types.cell)
        prior = tuning.COMPLEXITY**touched * np.exp(tuning.GREED * saving.clip(-4, 1.5))
        self._table = torch.from_numpy(np.hstack([pairs[taken], pairs[given]])).to(moments.device)
        self._change = torch.from_numpy(change.T.copy()).to(moments.device, torch.int8)
        self._taken = on_device(bags[taken].T, moments)
        self._growth, self._prior = on_device(growth, moments), on_device(prior, moments)
        self._make_atoms(max(conditions.order) + 1)

    def _make_atoms(self, ntypes: int) -> None:
        """Random orbits of the first `ntypes` types, from which new ones are picked."""
        moments = self.moments
        count = int(np.clip(tuning.ATOMS * self.equations, *tuning.ATOMS_RANGE))
        draws = Draws([0], moments.device, moments.dtype)
        kinds = torch.arange(ntypes, device=moments.device)[:, None].expand(-1, count)
        atoms = random_orbits(kinds, moments, draws)
        state, values = atoms.state, columns(moments, atoms)
        lengths = values.square().sum(1).sqrt_().clamp_min_(0.03)
        state[:, 0] = lengths
        self._atoms = state.mT.flatten(0, 1)  # (types * count, 1 + dim): the length of ψ, and θ
        self._directions = (values / lengths[:, None]).mT.flatten(0, 1)
        self._atoms_a_type, self._atom_numbers = count, torch.arange(count, device=moments.device)

    def mutate(
        self, parents: Parents, fewest_points: int, roomy: bool, draws: Draws
    ) -> tuple[Candidates, Tensor]:
        """A mutant of each parent, and the unknowns that it is to shed.

        Only if some parents are `roomy`, with many unknowns to spare, are any thinned or made to
        shed. A parent with no move left gets a mutant without orbits.
        """
        kinds, state = parents.candidates
        survey = self._survey(parents.candidates)
        move, possible = self._choose_moves(parents, survey, fewest_points, draws)
        quota = torch.zeros_like(survey.npts)
        if roomy:
            dropped = self._thin(parents, survey, fewest_points, draws)
            thinned = dropped.any(1)
            quota = self._quota(parents, survey, draws) * ~thinned
            instead = (thinned | (quota > 0))[:, None]
            move, possible = move.masked_fill_(instead, NO_ORBIT), possible | instead
        taken = self._take(kinds, move[:, :2], survey, draws)
        added = self._give(parents.exact, move, taken, survey, draws)
        if roomy:
            taken |= dropped
        kinds = torch.cat([kinds.masked_fill(taken, -1), move[:, 2:].clamp_min(-1)], 1)
        state = torch.cat([state, added], 2)
        state[:, 1:].clamp_(-self._free_theta, self._free_theta)
        return Candidates(kinds.masked_fill_(~possible, -1), state).packed(), quota

    def _survey(self, parents: Candidates) -> _Survey:
        values = columns(self.moments, parents).contiguous()
        present, shares = parents.kinds >= 0, parents.state[:, 0].exp()
        products = torch.bmm(values.mT, values)
        squares = products.diagonal(dim1=1, dim2=2).clamp_min(1e-6)
        inverse = squares.rsqrt()
        likeness = products.mul_(inverse[:, None]).mul_(inverse[:, :, None])
        likeness.diagonal(dim1=1, dim2=2).zero_()
        apart = (1.0001 - likeness.amax(2).square_()).clamp_min_(1e-4).sqrt_()
        significance = (shares * squares).mul_(apart).mul_(present)
        mean = significance.sum(1, keepdim=True) / present.sum(1, keepdim=True)
        odds = (significance / mean).add_(0.05).log_().mul_(-tuning.LIGHTNESS).exp_().mul_(present)
        counts = count_types(parents.kinds, self.moments)
        # A limit that a parent breaks already, as a product rule may, just must not get worse.
        slack = (counts @ self._matrix - self._bounds).clamp_min_(0)
        parts = values.mul_(shares[:, None])
        return _Survey(counts, counts @ self._sizes, slack, parts, likeness, odds.nan_to_num_())

    def _choose_moves(
        self, parents: Parents, survey: _Survey, fewest_points: int, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        """A row of the table for each parent, and whether it had any to choose from."""
        slack = survey.slack.clamp_max(AMPLE).to(torch.int8)
        allowed = (slack[:, :, None] + self._change).amin(1) >= 0
        npts = survey.npts[:, None] + self._growth
        allowed &= (npts >= fewest_points) & (npts <= parents.most_points[:, None])
        by_type = survey.counts.new_full((len(slack), survey.counts.shape[1] + 1), 1e-9)
        by_type.scatter_add_(1, parents.candidates.kinds + 1, survey.removal_odds)
        by_type = by_type.div_(by_type.amax(1, keepdim=True))[:, 1:].log()
        odds = (by_type.mul_(tuning.TYPE_LIGHTNESS) @ self._taken).exp_().mul_(self._prior)
        odds = torch.where(npts <= parents.goal[:, None], odds, odds * tuning.NO_RECORD)
        no_saving = parents.exact[:, None] & (self._growth >= 0)
        odds = torch.where(no_saving, odds * tuning.NO_SAVING, odds).mul_(allowed)
        return self._table[draws.pick(odds)[:, 0]], odds.sum(1, keepdim=True) > 0

    def _take(self, kinds: Tensor, wanted: Tensor, survey: _Survey, draws: Draws) -> Tensor:
        """A mask of light orbits that lie together and have the `wanted` types (parents, 2)."""
        odds = (kinds[:, None] == wanted[:, :, None]) * survey.removal_odds[:, None]
        of_first, of_second = draws.race(odds).unbind(1)
        first = of_first.argmax(1, keepdim=True)
        beside = survey.likeness.gather(1, first[:, None].expand(-1, 1, kinds.shape[1]))[:, 0]
        keys = beside.mul_(tuning.NEIGHBOURLINESS).exp_().mul_(of_second).scatter_(1, first, 0)
        real_first, real_second = (wanted >= 0).split_with_sizes((1, 1), 1)
        taken = torch.zeros_like(kinds, dtype=torch.bool)
        taken.scatter_(1, keys.argmax(1, keepdim=True), real_second)
        return taken.scatter_(1, first, real_first)

    def _give(
        self, exact: Tensor, move: Tensor, taken: Tensor, survey: _Survey, draws: Draws
    ) -> Tensor:
        """The state (parents, 1 + dim, 2) of the orbits given.

        An orbit is the heir of those taken, resembles what a near miss lacks, or is random.
        """
        given, coins = move[:, 2:], draws.uniform(2, move.shape[0], 2)
        new_type = (given[:, :, None] != move[:, None, :2]).all(2) & (move[:, :1] >= 0)
        heirs = new_type & (coins[0] < tuning.HEIR)
        guided = heirs | (~exact[:, None] & (coins[1] < tuning.GUIDED))
        noise = torch.where(heirs, tuning.HEIR_NOISE, tuning.GUIDED_NOISE)[:, :, None]
        luck = draws.uniform(*given.shape, self._atoms_a_type).log_().neg_().log_().mul_(noise)
        atoms = given.clamp_min(0)[:, :, None] * self._atoms_a_type + self._atom_numbers

        gap = (survey.parts * taken[:, None]).sum(2)
        lack = self.moments.integrals - survey.parts.sum(2)
        states = []
        for k in range(2):
            heir, own = heirs[:, k : k + 1], atoms[:, k]
            overlaps = (torch.where(heir, gap, lack) @ self._directions.T).gather(1, own)
            scale = guided[:, k : k + 1] / overlaps.amax(1, keepdim=True).abs_().add_(1e-9)
            place = (overlaps * scale).sub_(luck[:, k]).argmax(1, keepdim=True)
            atom, overlap = own.gather(1, place)[:, 0], overlaps.gather(1, place).mul_(heir)
            # The first heir leaves some of the gap for a second.
            gap = gap.addcmul_(self._directions.index_select(0, atom), overlap, value=-tuning.HEIR)
            state = self._atoms.index_select(0, atom)
            length = state[:, :1]
            torch.log(torch.maximum(overlap, tuning.GROWN_WEIGHT / length) / length, out=length)
            states.append(state)
        return torch.stack(states, 2)

    def _quota(self, parents: Parents, survey: _Survey, draws: Draws) -> Tensor:
        """The unknowns that each mutant is to shed, or 0 if it is to make a move of the table."""
        part, coin = draws.uniform(2, len(survey.npts))
        spare = survey.counts @ self._unknowns - self.equations
        wear = 1 + parents.tries / tuning.SHED_TRIES
        least, most = tuning.SHED_PARTS
        quota = spare * (least + (most - least) * part) / wear
        return quota * (parents.exact & (spare >= tuning.ROOMY) & (coin * wear < tuning.SHED_SHARE))

    def _thin(self, parents: Parents, survey: _Survey, fewest_points: int, draws: Draws) -> Tensor:
        """A mask of many light orbits to drop at once, for rules with unknowns to spare.

        It is rougher than shedding, and so gets a rule out of a pattern that holds it.
        """
        kinds, coins = parents.candidates.kinds, draws.uniform(2, len(survey.npts))
        spare = survey.counts @ self._unknowns - self.equations
        plenty = parents.exact & (spare >= tuning.ROOMY)
        budget = (
            2 * tuning.THINNING * spare * coins[0] / (1 + parents.tries / tuning.THINNING_TRIES)
        )
        budget = budget * (plenty & (coins[1] < tuning.THINNING_SHARE))
        spared = (survey.slack[:, None] >= self._matrix).all(2) & self._removable
        wear = 1 + parents.tries[:, None] / tuning.THRIFT_TRIES
        power = tuning.THINNING_THRIFT[self.moments.cell.dim] / wear
        thrift = spared * (self._sizes / self._unknowns) ** power
        kinds = kinds.clamp_min(0)
        keys = draws.race(survey.removal_odds * thrift.gather(1, kinds))
        keys, order = keys.topk(max(kinds.shape[1] // 3, 1), 1)
        kinds = kinds.gather(1, order)
        unknowns = self._unknowns[kinds]
        fits = (keys > 0) & (unknowns.cumsum(1) - unknowns < budget[:, None])
        fits &= (self._matrix[kinds].cumsum(1) <= survey.slack[:, None]).all(2)
        fits &= survey.npts[:, None] - self._sizes[kinds].cumsum(1) >= fewest_points
        return torch.zeros_like(survey.removal_odds, dtype=torch.bool).scatter_(1, order, fits)
