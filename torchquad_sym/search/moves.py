"""Mutations: a reduction, shedding, or a move that takes up to two orbits and gives up to one."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import Candidates, on_device
from torchquad_sym.search.consistency import Conditions
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.reductions import Reductions
from torchquad_sym.search.survey import Atoms, Parents, Survey, Surveyor
from torchquad_sym.solver.residuals import Moments

NO_ORBIT = -2  # in a move that takes fewer than two, or gives none; padding is -1
AMPLE = 30  # slack that no move can use up, so that slack fits a byte


class Moves:
    """Draws mutants whose decompositions meet the conditions. It expects log weights.

    A move is a row of a table: the types of the two orbits taken, and of the one given.
    """

    def __init__(self, moments: Moments, conditions: Conditions) -> None:
        self.moments, types = moments, moments.types
        self._free_theta = tuning.free_theta(types.cell, conditions.equations)
        self._surveyor = Surveyor(moments, conditions)
        self._atoms = Atoms(moments, max(conditions.order) + 1)
        self._reductions = Reductions(self._surveyor, self._atoms)

        options = [*reversed(conditions.order), NO_ORBIT]
        pairs = itertools.combinations_with_replacement(options, 2)
        table = np.array([(*pair, given) for pair in pairs for given in options])[:-1]
        ones = (table[..., None] == np.arange(len(types))).astype(int)
        taken, given = ones[:, :2].sum(1), ones[:, 2]
        growth, change = (given - taken) @ types.sizes, (given - taken) @ self._surveyor.matrix
        change[:, -types.free.sum() :] = -taken[:, types.free]  # only what is there can be taken
        saving = -growth / tuning.points_per_unknown(types.cell)
        prior = tuning.COMPLEXITY ** ones.sum((1, 2)) * np.exp(tuning.GREED * saving.clip(-4, 1.5))
        self._table = torch.from_numpy(table).to(moments.device)
        self._change = torch.from_numpy(change.T.copy()).to(moments.device, torch.int8)
        self._taken = on_device(taken.T, moments)
        self._growth, self._prior = on_device(growth, moments), on_device(prior, moments)

    def mutate(
        self, parents: Parents, fewest_points: int, draws: Draws
    ) -> tuple[Candidates, Tensor]:
        """A mutant of each parent, and the unknowns that it is to shed.

        A parent with no move left gets a mutant without orbits.
        """
        survey = self._surveyor.survey(parents.candidates)
        (kinds, state), reduced = self._reductions.reduce(parents, survey, fewest_points, draws)
        quota = self._quota(parents, survey, draws) * ~reduced
        move, possible = self._choose_moves(parents, survey, fewest_points, draws)
        instead = (reduced | (quota > 0))[:, None]
        move.masked_fill_(instead, NO_ORBIT)
        taken = self._take(kinds, move[:, :2], survey, draws)
        state = torch.cat([state, self._give(parents.exact, move, taken, survey, draws)], 2)
        state[:, 1:].clamp_(-self._free_theta, self._free_theta)
        kinds = torch.cat([kinds.masked_fill(taken, -1), move[:, 2:].clamp_min(-1)], 1)
        return Candidates(kinds.masked_fill_(~(possible | instead), -1), state).packed(), quota

    def _choose_moves(
        self, parents: Parents, survey: Survey, fewest_points: int, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        """A row of the table for each parent, and whether it had any to choose from."""
        slack = survey.slack.clamp_max(AMPLE).to(torch.int8)
        allowed = (slack[:, :, None] + self._change).amin(1) >= 0
        npts = survey.npts[:, None] + self._growth
        allowed &= (npts >= fewest_points) & (npts <= parents.most_points[:, None])
        by_type = npts.new_full((len(slack), len(self._taken) + 1), 1e-9)
        by_type.scatter_add_(1, parents.candidates.kinds + 1, survey.removal_odds)
        by_type = by_type.div_(by_type.amax(1, keepdim=True))[:, 1:].log()
        odds = (by_type.mul_(tuning.TYPE_LIGHTNESS) @ self._taken).exp_().mul_(self._prior)
        odds = torch.where(npts <= parents.goal[:, None], odds, odds * tuning.NO_RECORD)
        no_saving = parents.exact[:, None] & (self._growth >= 0)
        odds = torch.where(no_saving, odds * tuning.NO_SAVING, odds).mul_(allowed)
        return self._table[draws.pick(odds)[:, 0]], odds.sum(1, keepdim=True) > 0

    def _take(self, kinds: Tensor, wanted: Tensor, survey: Survey, draws: Draws) -> Tensor:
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
        self, exact: Tensor, move: Tensor, taken: Tensor, survey: Survey, draws: Draws
    ) -> Tensor:
        """The state (parents, 1 + dim, 1) of the orbit given.

        It is the heir of those taken, resembles what a near miss lacks, or is random.
        """
        atoms, given, coins = self._atoms, move[:, 2:], draws.uniform(2, len(move), 1)
        new_type = (given != move[:, :2]).all(1, keepdim=True) & (move[:, :1] >= 0)
        heir = new_type & (coins[0] < tuning.HEIR)
        guided = heir | (~exact[:, None] & (coins[1] < tuning.GUIDED))
        gap = (taken[:, None].to(coins.dtype) @ survey.parts)[:, 0]
        wanted = torch.where(heir, gap, self.moments.integrals - survey.parts.sum(1))
        overlaps = (wanted @ atoms.directions.flatten(0, 1).T).view(len(move), -1, atoms.count)
        given = given.clamp_min(0)
        overlaps = overlaps.gather(1, given[:, None].expand(-1, 1, atoms.count))[:, 0]
        scale = guided / overlaps.amax(1, keepdim=True).abs_().add_(1e-9)
        luck = draws.uniform(*overlaps.shape).log_().neg_().log_().mul_(tuning.GUIDED_NOISE)
        place = (overlaps * scale).sub_(luck).argmax(1, keepdim=True)
        return atoms.state(given, place, overlaps.gather(1, place).mul_(heir))

    def _quota(self, parents: Parents, survey: Survey, draws: Draws) -> Tensor:
        """The unknowns that each mutant is to shed, or 0 if it is to make a move of the table."""
        part, coin = draws.uniform(2, len(survey.npts))
        wear = 1 + parents.tries / tuning.SHED_TRIES
        least, most = tuning.SHED_PARTS
        quota = survey.spare * (least + (most - least) * part) / wear
        roomy = parents.exact & (survey.spare >= tuning.ROOMY)
        return quota * (roomy & (coin * wear < tuning.SHED_SHARE))
