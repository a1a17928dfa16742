"""The loop that hands out a plan's batches, merges their results and reports what happens."""

import heapq
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from math import inf

from torchquad_sym.errors import InputError, SearchError
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.checkpoints import Checkpoint
from torchquad_sym.runs.plans import Plan
from torchquad_sym.runs.progress import Leader, Progress, Watcher
from torchquad_sym.runs.worker import TF32_NOTE
from torchquad_sym.runs.workforce import Workforce
from torchquad_sym.search.problem import describe_design
from torchquad_sym.search.ranking import Ranked

TICK = 0.25  # seconds between snapshots
GRACE = 1.0  # seconds past the end, for batches that are verifying a rule
SHORTEST_WAIT = 3.0  # seconds for a first worker to answer, however short the walltime
LEADERS = 8


class Coordinator:
    """Runs one plan. Whatever a checkpoint holds is in the plan already."""

    def __init__(
        self,
        plan: Plan,
        walltime: float,
        workforce: Workforce,
        checkpoint: Checkpoint | None,
        watcher: Watcher | None,
    ) -> None:
        self.plan, self.walltime, self.workforce = plan, walltime, workforce
        self.checkpoint, self.watcher = checkpoint, watcher
        self.began = self._last_tick = time.monotonic()
        self._pending: dict[Future, int] = {}  # the plan's ticket for each batch that is out
        self._leaders: tuple[Leader, ...] = ()
        self._waiting = False
        self._stored = self._holdings()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def run(self, end: float, patience: float = 0.0) -> None:
        """Search until the plan is done or `end` seconds have passed.

        While no batch has ever come back, wait on until `patience` seconds have passed. Raises
        `SearchError` if the workers or the store fail.
        """
        try:
            if not self.plan.done:
                self._await_worker(max(end, patience, SHORTEST_WAIT))
                self._exchange_batches(end, patience)
        finally:
            for future in self._pending:
                with suppress(Exception):  # a broken executor may refuse even this
                    future.cancel()
            self._save(force=True)

    def _await_worker(self, end: float) -> None:
        while not self.workforce.has_worker(TICK):
            if self.elapsed > end:
                raise SearchError(str(self.workforce.fault))
            self._set_waiting(True)
            self._tick()
        self._set_waiting(False)

    def _exchange_batches(self, end: float, patience: float) -> None:
        workforce, pending = self.workforce, self._pending
        while not self.plan.done:
            last_result = max(end + GRACE, 0 if workforce.delivered else patience)
            if self.elapsed >= (last_result if pending else end):
                break
            workforce.tend()
            hungry = len(pending) < workforce.appetite and self.elapsed < end
            if hungry:
                self._issue(end - self.elapsed)
            else:
                workforce.none_is_free()
            wait(pending, 0 if hungry else TICK, FIRST_COMPLETED)
            self._merge_finished()
            if time.monotonic() > self._last_tick + TICK:
                workforce.forget_absent()
                self._set_waiting(workforce.deserted)
                self._tick()
        if fault := workforce.fault:
            raise SearchError(fault)

    def _issue(self, seconds: float) -> None:
        ticket, batch = self.plan.issue(seconds, self.workforce.next_width())
        try:
            self._pending[self.workforce.submit(batch)] = ticket
        except SearchError:
            with suppress(SearchError):
                self._merge_finished()
            raise

    def _merge_finished(self) -> None:
        # `wait` overlooks the futures that an executor cancels as it shuts down.
        for future in [future for future in self._pending if future.done()]:
            ticket = self._pending.pop(future)
            if receipt := self.workforce.collect(future):
                for event in self.plan.merge(ticket, receipt.outcome):
                    self.tell(*event)
            else:
                self.plan.lost(ticket)
        for note in self.workforce.take_notes():
            self.tell(note)
            if note == TF32_NOTE and not self.watcher:
                warnings.warn(note, stacklevel=1)

    def _set_waiting(self, waiting: bool) -> None:
        if waiting != self._waiting:
            self._waiting = waiting
            self.tell("Waiting for workers" if waiting else "A worker has come")

    def _tick(self) -> None:
        self._last_tick = time.monotonic()
        self._save()
        if self.watcher:
            self._leaders = self.leaders()
            self.tell(None)

    def _save(self, force: bool = False) -> None:
        if self.checkpoint:
            with self._storing():
                self.checkpoint.save(force=force)

    @contextmanager
    def _storing(self) -> Iterator[None]:
        """If the store fails, stop using it, and end the search with an error that has rules."""
        try:
            yield
        except InputError as error:
            self.checkpoint = None
            raise SearchError(f"{error} The search stopped. {self._stored}") from None

    def _holdings(self) -> str:
        """A sentence on what the store holds, which is true when all the plan's rules are in it."""
        problem, best = self.plan.problem, self.plan.best
        if best is None:
            held = "no rule"
        elif problem.npts is None:
            held = f"a rule of {best.npts} points"
        else:
            held = f"{len(self.plan.ranked)} rule{'s' * (len(self.plan.ranked) > 1)}"
        return f"For {problem.shape} {problem.demand} the store holds {held}."

    def offer(self, ranked: Ranked) -> None:
        """Give the plan a rule that came from no batch."""
        if event := self.plan.offer(ranked):
            self.tell(*event)

    def leaders(self) -> tuple[Leader, ...]:
        """The decompositions still of interest that have come closest."""
        plan, sizes = self.plan, self.plan.front.problem.types.sizes
        rows = (Leader(d, *row) for d, row in plan.front.tallies.items() if plan.leading(sizes @ d))
        return tuple(heapq.nsmallest(LEADERS, rows, key=lambda row: (-row.solved, row.residual)))

    def tell(self, event: str | None, rule: Rule | None = None) -> None:
        """Pass a snapshot to the watcher. A new rule is stored before it is reported."""
        plan = self.plan
        if rule and self.checkpoint:
            with self._storing():
                self.checkpoint.add(rule)
            self._stored = self._holdings()
        if self.watcher:
            self.watcher(
                Progress(
                    shape=plan.problem.shape,
                    degree=plan.problem.degree,
                    npts=plan.problem.npts,
                    elapsed=self.elapsed,
                    walltime=self.walltime,
                    lower_estimate=plan.lower_estimate,
                    best=plan.best,
                    rules=len(plan.ranked),
                    residual=min((leader.residual for leader in self._leaders), default=inf),
                    starts=plan.starts,
                    leaders=self._leaders,
                    rates=self.workforce.rates,
                    event=event,
                    rule=rule,
                    waiting=self._waiting,
                    facets=plan.problem.spec.facets,
                    design=describe_design(plan.problem.key()),
                    orbit_sizes=tuple(plan.front.problem.types.sizes.tolist()),
                    symmetry=plan.problem.spec.symmetry,
                    groups=plan.counts_by_group,
                )
            )
