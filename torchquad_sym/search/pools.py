"""The pools of many islands as tensors on the device, with selection and admission.

A pool holds rules of few points, and near misses with fewer points than any of those. A residual
says how near a miss was, where a failure says nothing. So mutating the nearest misses hops from
basin to basin towards a smaller rule.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import Candidates, join, on_device, take
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.island import EMPTY, Island, Pool
from torchquad_sym.search.survey import Parents
from torchquad_sym.solver.residuals import Moments


class Solved(NamedTuple):
    """Candidates that the solver has finished with."""

    candidates: Candidates
    residual: Tensor  # 0 for a rule, and infinite for an empty slot
    tries: Tensor


class Pools:
    """Each island has the same number of slots: first those for rules, then those for misses.

    `best`, `spent`, `gained` and `woken` are (islands,), and mean what they do in `Island`. No
    candidate has fewer than `fewest_points`.
    """

    def __init__(self, moments: Moments, islands: Sequence[Island], fewest_points: int) -> None:
        self.moments, self.fewest_points, self._islands = moments, fewest_points, islands
        self.slots = tuning.RULE_SLOTS + tuning.MISS_SLOTS
        counters = [(i.best, i.spent, i.gained, i.woken) for i in islands]
        # Counting from each island's `spent` keeps the numbers exact in float32.
        relative = np.array(counters, dtype=float)
        relative[:, 1:] -= relative[:, 1:2].copy()
        self.best, self.spent, self.gained, self.woken = on_device(relative.T, moments)
        types, rng = moments.types, np.random.default_rng(0)
        # By type, with a last row for padding: points, a code for the decomposition, and a factor.
        traits = [
            types.sizes,
            rng.integers(1, 2**13, len(types)),
            np.sqrt(1 + np.arange(len(types))),
        ]
        self._traits = on_device(np.pad(np.transpose(traits), ((0, 1), (0, 0))), moments)
        self._sizes = self._traits[:, 0].contiguous()
        self._unit = tuning.points_per_unknown(moments.cell)
        self._own_slots = torch.arange(len(islands) * self.slots, device=moments.device)
        self._own_slots = self._own_slots.view(len(islands), -1)
        self.held = self._upload(islands)

    def _upload(self, islands: Sequence[Island]) -> Solved:
        shape, width = (len(islands), self.slots), max(i.pool.kinds.shape[1] for i in islands) or 1
        kinds = np.full((*shape, width), -1)
        state = np.zeros((*shape, 1 + self.moments.cell.dim, width))
        residual, tries = np.full(shape, np.inf), np.zeros(shape)
        for row, pool in enumerate([island.pool for island in islands]):
            if pool is EMPTY:
                continue
            rules = np.flatnonzero(pool.residual == 0)[: tuning.RULE_SLOTS]
            misses = np.flatnonzero(pool.residual > 0)[: tuning.MISS_SLOTS]
            chosen = np.concatenate([rules, misses])
            slots = np.append(np.arange(len(rules)), tuning.RULE_SLOTS + np.arange(len(misses)))
            kinds[row, slots, : pool.kinds.shape[1]] = pool.kinds[chosen]
            state[row, slots, :, : pool.kinds.shape[1]] = pool.state[chosen]
            residual[row, slots], tries[row, slots] = pool.residual[chosen], pool.tries[chosen]
        numbers = [on_device(x, self.moments).flatten(0, 1) for x in (state, residual, tries)]
        types = torch.from_numpy(kinds).to(self.moments.device).flatten(0, 1)
        return Solved(Candidates(types, numbers[0]), *numbers[1:])

    def download(self, stalled: Tensor) -> list[Island]:
        """The islands as they are now. `stalled` has a flag for each."""
        parts = (*self.held.candidates, self.held.residual, self.held.tries)
        arrays = [part.unflatten(0, (-1, self.slots)).cpu().numpy() for part in parts]
        counters = torch.stack([self.best, self.spent, self.gained, stalled], 1).tolist()
        return [
            replace(
                island,
                pool=pool.without(pool.residual == np.inf),
                best=best,
                spent=island.spent + int(spent),
                gained=island.spent + int(gained) if best < island.best else island.gained,
                stalled=has_stalled > 0,
            )
            for island, pool, (best, spent, gained, has_stalled) in zip(
                self._islands, map(Pool, *arrays), counters
            )
        ]

    def npts(self, kinds: Tensor) -> Tensor:
        return self._sizes[kinds].sum(-1)

    def goal(self, best: Tensor) -> Tensor:
        """The most points of a near miss that is worth keeping."""
        return (best - 1).clamp_min_(self.fewest_points)

    def ceiling(self, best: Tensor) -> Tensor:
        """The most points of a rule that is worth keeping: a way round may lead uphill."""
        least = tuning.UPHILL_ORBITS * float(self.moments.cell.sizes[-1])
        return best + (tuning.UPHILL * best).clamp_min_(least)

    def _scores(self, npts: Tensor, residual: Tensor, tries: Tensor) -> Tensor:
        """Minus the logarithm of the odds of being a parent, among rules or among misses."""
        of_rule = npts / (self._unit * tuning.RULE_TEMPERATURE)
        quality = torch.where(residual == 0, of_rule, residual.log() / tuning.MISS_TEMPERATURE)
        return quality.add_((tries / tuning.FRESH_TRIES).log1p_(), alpha=2)

    def select(self, islands: Tensor, draws: Draws) -> Parents:
        """A parent from each of `islands`, which may repeat. Misses count once gains are rare."""
        held = self.held
        scores = self._scores(self.npts(held.candidates.kinds), held.residual, held.tries)
        scores = scores.view(-1, self.slots)
        sides = scores.neg_().split_with_sizes((tuning.RULE_SLOTS, tuning.MISS_SLOTS), 1)
        of_rules, of_misses = (side.softmax(1).nan_to_num_(0) for side in sides)
        share = ((self.spent - self.gained) / tuning.MISS_ONSET).clamp_max_(1)[:, None]
        share = share.mul_(tuning.MISS_SHARE)
        odds = torch.cat([of_rules * (1 - share), of_misses * share], 1)
        slots = draws.pick(odds[islands])[:, 0] + self.slots * islands
        parents = take(held, slots)
        held.tries.index_add_(0, slots, torch.ones_like(parents.tries))
        exact, best = parents.residual == 0, self.best[islands]
        goal = self.goal(best)
        most_points = torch.where(exact, self.ceiling(best), goal)
        return Parents(parents.candidates, exact, parents.tries, goal, most_points)

    def admit(self, new: Solved, islands: Tensor, most: int, width: int) -> None:
        """Keep the best of the old and the `new`, which are sorted by island.

        No island has more than `most` new candidates, and none worth keeping more than `width`
        orbits. Of candidates that are the same, the nearest stays, with the tries of all.
        """
        everything = join(self.held, new)
        kinds, state = everything.candidates
        traits = self._traits[kinds]
        traits[..., 2] *= self.moments.shares(state.transpose(0, 1)).square()
        facts = torch.cat([traits.sum(1), torch.stack(everything[1:], 1)], 1)
        entrants, real = self._entrants(islands, most)
        npts, code, fingerprint, residual, tries = facts[entrants].unbind(2)

        real &= (npts >= self.fewest_points) & (residual < torch.inf)
        exact = residual == 0
        best = npts.masked_fill(~(real & exact), torch.inf).amin(1)
        self.spent.index_add_(0, islands, torch.ones_like(new.tries))
        self.gained, self.best = torch.where(best < self.best, self.spent, self.gained), best
        limit = torch.where(exact, self.ceiling(best)[:, None], self.goal(best)[:, None])
        real &= (npts <= limit) & (limit < torch.inf)

        code = torch.where(exact, code, -code)
        rivals = (code[:, :, None] == code[:, None]) & real[:, None]
        tolerance = (fingerprint * (tuning.SAME / width))[:, :, None]
        twins = rivals & ((fingerprint[:, :, None] - fingerprint[:, None]).abs_() <= tolerance)
        tries = (twins * tries[:, None]).amax(2)
        scores = self._scores(npts, residual, tries)
        rank = scores.argsort(dim=1, stable=True).argsort(dim=1)
        beaten = rank[:, None] < rank[:, :, None]
        real &= ~(twins & beaten).any(2)
        real &= (rivals & beaten & real[:, None]).sum(2) < tuning.PER_DECOMPOSITION

        of_rules = scores.masked_fill(~(real & exact), torch.inf)
        # One of the smallest rules stays, however worn it is.
        smallest = of_rules.masked_fill(npts > best[:, None], torch.inf).argmin(1, keepdim=True)
        of_rules.scatter_(1, smallest, -1e4, reduce="add")
        of_misses = scores.masked_fill_(~real | exact, torch.inf)
        rules = of_rules.topk(tuning.RULE_SLOTS, 1, largest=False)
        misses = of_misses.topk(tuning.MISS_SLOTS, 1, largest=False)
        places = torch.cat([rules.indices, misses.indices], 1)
        empty = (torch.cat([rules.values, misses.values], 1) == torch.inf).flatten()
        kept = take(everything.candidates, entrants.gather(1, places).flatten(), width)
        kept.kinds.masked_fill_(empty[:, None], -1)
        residual = residual.gather(1, places).flatten().masked_fill_(empty, torch.inf)
        self.held = Solved(kept, residual, tries.gather(1, places).flatten())

    def _entrants(self, islands: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """For each island, the rows of its slots and of its new candidates, and which are real."""
        numbers = torch.arange(len(self._islands) + 1, device=islands.device)
        firsts = torch.searchsorted(islands, numbers)[:, None]
        rows = firsts[:-1] + torch.arange(most, device=islands.device)
        real = torch.nn.functional.pad(rows < firsts[1:], (self.slots, 0), value=True)
        rows = rows.clamp_max_(len(islands) - 1).add_(self._own_slots.numel())
        return torch.cat([self._own_slots, rows], 1), real
