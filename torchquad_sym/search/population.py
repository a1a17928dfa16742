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


class Look(NamedTuple):
    """All that the host learns in a round."""

    going: int  # members that go on
    width: int  # the most orbits of one of them
    pool_width: int  # the most orbits of a candidate that a pool may keep
    starts: int  # vacant places on islands without a rule
    mutants: int  # vacant places on the others
    claims: int  # islands where a smaller rule has to be confirmed
    thinning: int  # whether any rule has many unknowns to spare
    empty: int  # islands without a rule
    stalled: int  # islands
    hits: int  # rules in the pools that are small enough to end the search


class _Verdict(NamedTuple):
    """What became of each member in a round."""

    order: Tensor  # of the members: those that go on, then the finished ones by island
    residual: Tensor  # 0 for a rule
    claimants: Tensor  # (islands,): the member whose rule has to be confirmed, or -1
    vacancies: Tensor  # (2, islands): for starts, and for mutants
    look: Look


@lru_cache(maxsize=40)
def get_moves(problem: Problem, device: torch.device, dtype: torch.dtype) -> Moves:
    return Moves(problem.moments(LogWeights, device, dtype), problem.conditions)


def solve_in_float64(
    problem: Problem, moments: Moments, scouted: Candidates, tolerance: float
) -> lm.LevenbergMarquardt:
    """Go on with candidates that seem exact, with the weights in the form that `moments` has."""
    precise = problem.moments(type(moments), scouted.kinds.device, torch.float64)
    orbits, state = precise.orbits(scouted.kinds), scouted.state.double().transpose(0, 1)
    loop = lm.LevenbergMarquardt(precise, orbits, state, tuning.CONFIRMING_DAMPING)
    loop.converge(tolerance, tuning.CONFIRMING_STEPS, tuning.CONFIRMING_PATIENCE)
    return loop


class Population:
    """`places` members for each island, until `enough_points` or fewer are reached."""

    def __init__(
        self,
        problem: Problem,
        moments: Moments,
        islands: Sequence[Island],
        scatter: Scatter | None,
        places: int,
        enough_points: int,
        draws: Draws,
    ) -> None:
        self.problem, self.moments, self.draws = problem, moments, draws
        self.places, self.enough_points = places, enough_points
        self.pools = Pools(moments, islands, problem.npts or 1)
        self._history: list[Tensor] = []
        self._equations, self._scatter = moments.size, scatter
        self._starts = Starts(moments, problem.conditions)
        self._unknowns = on_device([*moments.types.unknowns, 0], moments)
        self._solved = max(tuning.SOLVED[moments.dtype], problem.noise)
        self._patience = on_device([i.patience(places) for i in islands], moments)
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
        before = solver.norm
        for step in range(self._period):
            solver, linear = lm.measure(self.moments, orbits, solver)
            if step == 0:
                before = torch.where(members.age > 0, before, solver.norm)
            if step < self._period - 1:
                solver = lm.move(solver, linear.residual, linear.jacobian)
        gain = (before / solver.norm).log_().nan_to_num_(0) / self._period
        memory = tuning.PACE_MEMORY**self._period
        members = members._replace(
            solver=solver, age=members.age + self._period, pace=gain.lerp_(members.pace, memory)
        )
        self._verdict = self._judge(members)
        self._tell(members)
        self._carry_on(members, linear)
        return len(members.age)

    def history(self) -> np.ndarray:
        """A row for each finished member: its counts, its residual, and 1 if it was a rule."""
        return torch.cat(self._history).cpu().numpy() if self._history else np.zeros((0, 2))

    def _newcomers(self, candidates: Candidates, islands: Tensor) -> Members:
        age = torch.zeros_like(islands, dtype=self.moments.dtype)
        solver = lm.begin(candidates.state)
        return Members(candidates.kinds, solver, islands, age, age + tuning.FIRST_PACE)

    def _ask(self) -> Members:
        """The members that go on, and new ones in the vacant places."""
        look, groups = self.look, [self.members]
        makers = (look.starts, self._make_starts), (look.mutants, self._make_mutants)
        for vacancies, (number, make) in zip(self._verdict.vacancies, makers):
            if number:
                islands = torch.repeat_interleave(vacancies, output_size=number)
                new = make(islands)
                if new.kinds.is_cpu:  # where looking costs nothing, less padding is worth it
                    new = take(new, slice(None), max(int((new.kinds >= 0).any(0).sum()), 1))
                groups.append(self._newcomers(new, islands))
        return join(*groups) if len(groups) > 1 else self.members

    def _make_starts(self, islands: Tensor) -> Candidates:
        base, draws = take(self._bases, islands), self.draws
        if self._scatter:
            counts = self._decompositions[draws.pick(self._odds, len(islands))]
            return self._starts.place(base, counts, draws)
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
        return self._starts.place(base, counts, draws)

    def _make_mutants(self, islands: Tensor) -> Candidates:
        moves = get_moves(self.problem, self.moments.device, self.moments.dtype)
        parents = self.pools.select(islands, self.draws)
        return moves.mutate(parents, self.pools.fewest_points, bool(self.look.thinning), self.draws)

    def _judge(self, members: Members) -> _Verdict:
        """Decide which members have finished and how many places are vacant, and look."""
        pools, norm, island = self.pools, members.solver.norm, members.island
        npts, orbits = pools.npts(members.kinds), (members.kinds >= 0).sum(1)
        solved = norm < self._solved
        exact = solved & (npts >= pools.fewest_points)
        if self._scatter and self._scatter.lstsq and not self.problem.allow_negative:
            exact &= ((members.solver.best[:, 0] > 0) | (members.kinds < 0)).all(1)
        best = pools.best.scatter_reduce(0, island, npts.masked_fill(~exact, torch.inf), "amin")
        outdated = npts > pools.ceiling(best)[island]
        pace = members.pace
        if self._starting:
            pace = torch.where(best[island] == torch.inf, tuning.START_PATIENCE * pace, pace)
        hopeless = (pace < tuning.least_pace(norm, self._equations)) | (orbits == 0)
        hopeless |= members.age >= tuning.MOST_STEPS
        finished = solved | outdated | hopeless
        order = (finished * (island + 1)).argsort(stable=True)

        # A rule with many unknowns to spare is never a false alarm, and soon overtaken.
        spare = self._unknowns[members.kinds].sum(1) - self._equations
        claims = exact & (npts == best[island]) & (npts < pools.best[island])
        claims &= spare <= 2 + tuning.UNCONFIRMED * self._equations
        numbers = torch.arange(len(island), device=island.device).masked_fill_(~claims, -1)
        claimants = torch.full_like(best, -1, dtype=torch.long)
        claimants.scatter_reduce_(0, island, numbers, "amax")

        vacancies = self._vacancies(best, island, finished)
        held = pools.held
        held_kinds, held_rules = held.candidates.kinds, held.residual == 0
        most_unknowns = self._unknowns[held_kinds].sum(1).max()
        worth_keeping = finished & ~outdated
        idle = pools.spent - torch.maximum(pools.gained, pools.woken)
        counters = [
            (~finished).sum(),
            torch.cat([orbits * ~finished, orbits.new_ones(1)]).max(),
            torch.cat([orbits * worth_keeping, (held_kinds >= 0).sum(1)]).max().clamp_min(1),
            *vacancies.sum(1),
            (claimants >= 0).sum(),
            (most_unknowns >= self._equations + tuning.THINNING_SPARE) | (best < pools.best).any(),
            (best == torch.inf).sum(),
            ((idle > self._patience) & (best == pools.best) & (best < torch.inf)).sum(),
            (held_rules & (pools.npts(held_kinds) <= self.enough_points)).sum(),
        ]
        look = Look(*torch.stack(counters).tolist())
        residual = norm.clamp_min(self._solved).masked_fill_(exact, 0)
        return _Verdict(order, residual, claimants, vacancies, look)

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
        residual = self._confirm(members) if look.claims else verdict.residual
        candidates = take(Candidates(members.kinds, members.solver.best), rows)
        residual, norm = residual[rows], members.solver.norm[rows]
        counts = count_types(candidates.kinds, self.moments)
        self._history.append(torch.cat([counts, torch.stack([norm, residual == 0], 1)], 1))
        new = Solved(candidates, residual, torch.zeros_like(residual))
        self.pools.admit(new, members.island[rows], min(len(rows), self.places), look.pool_width)

    def _confirm(self, members: Members) -> Tensor:
        """The members' residuals, once each island's claimant has been solved in float64.

        Some starts stall just below what float32 can tell from zero. A claimant that does becomes
        a near miss, and so does any other member that would take its place as the best.
        """
        verdict, residual = self._verdict, self._verdict.residual
        if self.moments.dtype == torch.float64:
            return residual
        rows = verdict.claimants.topk(self.look.claims).values
        kinds, state = take(Candidates(members.kinds, members.solver.best), rows)
        tolerance = max(tuning.SOLVED[torch.float64], self.problem.noise)
        loop = solve_in_float64(self.problem, self.moments, Candidates(kinds, state), tolerance)
        failed = torch.zeros_like(verdict.claimants, dtype=torch.bool)
        failed.scatter_(0, members.island[rows], ~(loop.norm <= tolerance))
        smaller = self.pools.npts(members.kinds) < self.pools.best[members.island]
        return residual.masked_fill(
            failed[members.island] & smaller & (residual == 0), tuning.STALLED
        )

    def _carry_on(self, members: Members, linear: Linearisation) -> None:
        """Take the round's last step, for the members that go on."""
        rows, width = self._verdict.order[: self.look.going], self.look.width
        self.members = take(members, rows, width)
        if len(rows):
            jacobian = linear.jacobian[..., :width].index_select(0, rows)
            solver = lm.move(self.members.solver, linear.residual[rows], jacobian)
            self.members = self.members._replace(solver=solver)
