"""The search on the device: islands whose members share one solver batch.

A round is ask, solve, tell. It asks for starts or mutants to fill the vacant places, takes a few
steps, and tells the pools of the members that have finished. The host looks once, at the counters
in `Look`. The operations of a round do not grow in number with the members or the islands.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import Candidates, count_types, join, on_device, take
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.island import Island
from torchquad_sym.search.moves import Moves
from torchquad_sym.search.pools import Pools, Solved
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.shedding import Shedding, Slide
from torchquad_sym.search.starts import Starts
from torchquad_sym.search.workload import workload
from torchquad_sym.solver import lm
from torchquad_sym.solver.conversion import Solution, pad
from torchquad_sym.solver.residuals import Linearisation, LogWeights, Moments


class Scatter(NamedTuple):
    """Random starts in given decompositions, which take the place of mutants."""

    decompositions: np.ndarray  # (rows, types)
    odds: np.ndarray  # (rows,)
    lstsq: bool  # whether the weights come from least squares throughout


class Members(NamedTuple):
    """The candidates that are being solved."""

    kinds: Tensor  # (members, orbits)
    solver: lm.SolverState
    island: Tensor  # (members,)
    age: Tensor  # (members,): steps taken
    pace: Tensor  # (members,): how fast the logarithm of the residual has lately been falling
    slide: Slide


class Look(NamedTuple):
    """All that the host learns in a round."""

    going: int  # members that go on
    width: int  # the most orbits of one of them, with the gaps that shedding has left
    pool_width: int  # the most orbits of a candidate that a pool may keep
    starts: int  # vacant places on islands without a rule
    mutants: int  # vacant places on the others
    sliding: int  # members that go on shedding
    roomy: int  # whether any rule has enough unknowns to spare for that
    empty: int  # islands without a rule
    stalled: int  # islands
    hits: int  # rules in the pools that are small enough to end the search


class _Verdict(NamedTuple):
    """What became of each member in a round."""

    order: Tensor  # of the members: those that go on, then the finished ones by island
    residual: Tensor  # 0 for a rule
    vacancies: Tensor  # (2, islands): for starts, and for mutants
    stalled: Tensor  # (islands,)
    look: Look


@lru_cache(maxsize=40)
def get_moves(problem: Problem, device: torch.device, dtype: torch.dtype) -> Moves:
    return Moves(problem.moments(LogWeights, device, dtype), problem.conditions)


class Population:
    """`places` members for each island, until `enough_points` or fewer are reached.

    `record` is the fewest points that other islands have reached.
    """

    def __init__(
        self,
        problem: Problem,
        moments: Moments,
        islands: Sequence[Island],
        scatter: Scatter | None,
        places: int,
        enough_points: int,
        record: float,
        draws: Draws,
    ) -> None:
        self.problem, self.moments, self.draws = problem, moments, draws
        self.places, self.enough_points = places, enough_points
        self.pools = Pools(moments, islands, problem.npts or 1)
        self._history: list[Tensor] = []
        self._equations, self._scatter = moments.size, scatter
        self._starts = Starts(moments, problem.conditions)
        self._shedding = Shedding(moments, self.pools.fewest_points)
        self._unknowns = on_device([*moments.types.unknowns, 0], moments)
        self._solved = max(tuning.SOLVED[moments.dtype], problem.noise)
        if not problem.span:
            self._solved = tuning.solved(moments.dtype, problem.degree)
        self._patience = on_device([tuning.patience(places, i.woken > 0) for i in islands], moments)
        self._record = record
        self._period = workload(problem).period
        nothing = Solution(np.full(1, -1), np.ones((1 + moments.cell.dim, 1)))
        kinds, state = pad([island.base or nothing for island in islands], moments.device)
        state[0] = moments.encode(state[0])
        self._bases = Candidates(kinds, state.transpose(0, 1).to(moments.dtype))
        settings = [(i.thrift, i.as_given and not i.spent, i.spent) for i in islands]
        self._thrift, self._as_given, self._spent_before = on_device(
            np.transpose(settings), moments
        )
        if scatter:
            self._decompositions = on_device(scatter.decompositions, moments)
            self._odds = on_device(scatter.odds, moments)
        none = take(self._bases, slice(0))
        self.members = self._newcomers(none, none.kinds[:, 0])
        self._starting = False  # whether any island's members are starts
        self._verdict = self._judge(self.members)

    @property
    def look(self) -> Look:
        return self._verdict.look

    def round(self) -> int:
        """Ask, solve and tell. Returns the number of members that were solved."""
        members, self._starting = self._ask(), bool(self.look.empty) and not self._scatter
        orbits, solver = self.moments.orbits(members.kinds), members.solver
        sliding = bool(self.look.sliding or (self.look.roomy and self.look.mutants))
        settled, before = members.slide.quota <= 0, solver.norm
        for step in range(self._period):
            solver, linear = lm.measure(self.moments, orbits, members.solver)
            members = members._replace(solver=solver)
            if step == 0:
                before = torch.where(before < torch.inf, before, solver.norm)
            if step < self._period - 1:
                members = self._move(members, linear, sliding)
                if sliding:
                    orbits = orbits._replace(present=(members.kinds >= 0).to(self.moments.dtype))
        gain = (before / solver.norm).log_().nan_to_num_(0) / self._period
        pace = gain.lerp_(members.pace, tuning.PACE_MEMORY**self._period)
        members = members._replace(
            age=members.age + self._period, pace=torch.where(settled, pace, members.pace)
        )
        self._verdict = self._judge(members)
        self._tell(members)
        self._carry_on(members, linear)
        return len(members.age)

    def history(self) -> np.ndarray:
        """A row for each finished member: its counts, its residual, and 1 if it was a rule."""
        return torch.cat(self._history).cpu().numpy() if self._history else np.zeros((0, 2))

    def _move(self, members: Members, linear: Linearisation, sliding: bool) -> Members:
        if not sliding:
            return members._replace(
                solver=lm.move(members.solver, linear.residual, linear.jacobian)
            )
        kinds, solver, slide = self._shedding.move(
            members.kinds, members.solver, members.slide, linear
        )
        return members._replace(kinds=kinds, solver=solver, slide=slide)

    def _newcomers(self, new: Candidates, islands: Tensor, quota: Tensor | None = None) -> Members:
        if new.kinds.is_cpu:  # where looking costs nothing, less padding is worth it
            new = take(new, slice(None), max(int((new.kinds >= 0).any(0).sum()), 1))
        age = torch.zeros_like(islands, dtype=self.moments.dtype)
        slide = self._shedding.begin(new.kinds, age if quota is None else quota, self.draws)
        return Members(new.kinds, lm.begin(new.state), islands, age, age + tuning.FIRST_PACE, slide)

    def _ask(self) -> Members:
        """The members that go on, and new ones in the vacant places."""
        look, groups = self.look, [self.members]
        makers = (look.starts, self._make_starts), (look.mutants, self._make_mutants)
        for vacancies, (number, make) in zip(self._verdict.vacancies, makers):
            if number:
                groups.append(make(torch.repeat_interleave(vacancies, output_size=number)))
        return join(*groups) if len(groups) > 1 else self.members

    def _make_starts(self, islands: Tensor) -> Members:
        base, draws = take(self._bases, islands), self.draws
        if self._scatter:
            counts = self._decompositions[draws.pick(self._odds, len(islands))]
            return self._newcomers(self._starts.place(base, counts, draws), islands)
        failures = (self._spent_before + self.pools.spent)[islands]
        spare = (
            tuning.start_excess(self._equations)
            * (1 + failures / (tuning.START_FAILURES * self.places))
            - 1
        )
        spare = torch.where(base.kinds[:, 0] < 0, spare, tuning.GROWN_EXCESS * spare)
        thrift, fewest = self._thrift[islands], self.pools.fewest_points
        counts = self._starts.oversized(base, 1 + spare, thrift, fewest, draws)
        as_given = (self._as_given[islands] > 0) & (failures == 0)
        counts = torch.where(as_given[:, None], self._starts.as_given(base), counts)
        return self._newcomers(self._starts.place(base, counts, draws), islands)

    def _make_mutants(self, islands: Tensor) -> Members:
        moves = get_moves(self.problem, self.moments.device, self.moments.dtype)
        parents = self.pools.select(islands, self.draws)
        mutants, quota = moves.mutate(parents, self.pools.fewest_points, self.draws)
        return self._newcomers(mutants, islands, quota)

    def _judge(self, members: Members) -> _Verdict:
        """Decide which members have finished and how many places are vacant, and look."""
        pools, norm, island = self.pools, members.solver.norm, members.island
        npts, orbits = pools.npts(members.kinds), (members.kinds >= 0).sum(1)
        sliding = members.slide.quota > 0
        solved = (norm < self._solved) & ~sliding
        exact = solved & (npts >= pools.fewest_points)
        if self._scatter and self._scatter.lstsq and not self.problem.allow_negative:
            exact &= ((members.solver.best[:, 0] > 0) | (members.kinds < 0)).all(1)
        best = pools.best.scatter_reduce(0, island, npts.masked_fill(~exact, torch.inf), "amin")
        outdated = (npts > pools.ceiling(best)[island]) & ~sliding
        pace = members.pace
        if self._starting:
            pace = torch.where(best[island] == torch.inf, tuning.START_PATIENCE * pace, pace)
        hopeless = (pace < tuning.least_pace(norm, self._equations)) | (orbits == 0)
        hopeless |= members.age >= tuning.MOST_STEPS
        finished = solved | outdated | hopeless
        order = (finished * (island + 1)).argsort(stable=True)

        vacancies = self._vacancies(best, island, finished)
        held = pools.held
        held_kinds, held_rules = held.candidates.kinds, held.residual == 0
        most_unknowns = self._unknowns[held_kinds].sum(1).max()
        worth_keeping = finished & ~outdated
        stalled = self._stalled(best)
        places = torch.arange(1, members.kinds.shape[1] + 1, device=island.device)
        counters = [
            (~finished).sum(),
            ((members.kinds >= 0) & ~finished[:, None]).any(0).mul(places).max().clamp_min(1),
            torch.cat([orbits * worth_keeping, (held_kinds >= 0).sum(1)]).max().clamp_min(1),
            *vacancies.sum(1),
            (sliding & ~finished).sum(),
            (most_unknowns >= self._equations + tuning.ROOMY) | (best < pools.best).any(),
            (best == torch.inf).sum(),
            stalled.sum(),
            (held_rules & (pools.npts(held_kinds) <= self.enough_points)).sum(),
        ]
        look = Look(*torch.stack(counters).tolist())
        residual = norm.clamp_min(self._solved).masked_fill_(exact, 0)
        return _Verdict(order, residual, vacancies, stalled, look)

    def _stalled(self, best: Tensor) -> Tensor:
        """Which islands have gone too long without a gain. One that lags gets less time."""
        pools = self.pools
        idle = pools.spent - torch.maximum(pools.gained, pools.woken)
        lag = (best / best.min().clamp_max(self._record) - 1).nan_to_num_(0)
        idle = idle.masked_fill(best == torch.inf, 0)
        return (idle * (1 + lag / tuning.LAG) > self._patience) & (best == pools.best)

    def download(self) -> list[Island]:
        """The islands as they are now."""
        return self.pools.download(self._verdict.stalled)

    def _vacancies(self, best: Tensor, island: Tensor, finished: Tensor) -> Tensor:
        """While most mutants succeed an island keeps few members, as more would repeat them."""
        pools, places = self.pools, self.places
        busy = torch.zeros_like(best).index_add_(0, island, (~finished).to(best.dtype))
        if self._scatter:
            return torch.stack([places - busy, 0 * busy]).long()
        empty = best == torch.inf
        idle = (pools.spent - pools.gained) * (best == pools.best)
        wanted = (idle * tuning.WIDENING).clamp_(max(places * tuning.NARROWEST, 1), places).ceil_()
        wanted.masked_fill_(empty & (self._as_given > 0) & (pools.spent == 0), 1)
        vacant = (wanted - busy).clamp_min_(0).long()
        return torch.stack([vacant * empty, vacant * ~empty])

    def _tell(self, members: Members) -> None:
        """Offer the finished members to their pools."""
        verdict, look = self._verdict, self.look
        if not len(rows := verdict.order[look.going :]):
            return
        candidates = take(Candidates(members.kinds, members.solver.best), rows).packed()
        residual, norm = verdict.residual[rows], members.solver.norm[rows]
        counts = count_types(candidates.kinds, self.moments)
        self._history.append(torch.cat([counts, torch.stack([norm, residual == 0], 1)], 1))
        new = Solved(candidates, residual, torch.zeros_like(residual))
        self.pools.admit(new, members.island[rows], min(len(rows), self.places), look.pool_width)

    def _carry_on(self, members: Members, linear: Linearisation) -> None:
        """Take the round's last step, for the members that go on."""
        rows, width = self._verdict.order[: self.look.going], self.look.width
        self.members = take(members, rows, width)
        if len(rows):
            jacobian = linear.jacobian[..., :width].index_select(0, rows)
            linear = linear._replace(residual=linear.residual[rows], jacobian=jacobian)
            self.members = self._move(self.members, linear, bool(self.look.sliding))
