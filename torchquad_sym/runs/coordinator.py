"""The loop that hands out batches and merges their results, through any `Executor`."""

import heapq
import time
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from math import inf

from torchquad_sym.errors import SearchError
from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.checkpoints import Checkpoint
from torchquad_sym.runs.lanes import Lane
from torchquad_sym.runs.plans import Plan
from torchquad_sym.runs.progress import Progress, Watcher
from torchquad_sym.runs.worker import Receipt, work
from torchquad_sym.search.ranking import Ranked

TICK = 0.25  # seconds between snapshots
GRACE = 1.0  # seconds past the end, for batches that are verifying a rule
FORGET = 20.0  # seconds of silence, or ten of its batches, after which a worker has left
LEADERS = 8
# A failure counts 1 against its cause and fades with each success, so that the odd lost worker
# never adds up while a fault that repeats soon does.
MOST_FAILURES, FADING = 5, 0.9


class Coordinator:
    def __init__(
        self, plan: Plan, walltime: float, checkpoint: Checkpoint | None, watcher: Watcher | None
    ) -> None:
        self.plan, self.walltime = plan, walltime
        self.checkpoint, self.watcher = checkpoint, watcher
        self.began = self._told = time.monotonic()
        self._workers: dict[str, tuple[float, float, float]] = {}  # expiry, starts, seconds
        self._failures: Counter[str] = Counter()
        self._leaders: tuple = ()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def run(self, executor: Executor, device: str | None, end: float) -> None:
        """Search until the plan is done or `end` seconds have passed."""
        pending: dict[Future, Lane] = {}
        try:
            while not self.plan.done and self.elapsed < end + (GRACE if pending else 0):
                # Two batches a worker keep it busy while its results are merged. Two more reach
                # any worker that has joined, which is how an executor's size becomes known.
                workers = max(len(self._workers), 1)
                hungry = len(pending) < 2 * workers + 2 and self.elapsed < end
                if hungry:
                    lane, batch = self.plan.issue(workers, end - self.elapsed)
                    pending[executor.submit(work, batch, device)] = lane
                for future in wait(pending, 0 if hungry else TICK, FIRST_COMPLETED).done:
                    self._receive(pending.pop(future), future)
                if time.monotonic() > self._told + TICK:
                    self._tick()
        finally:
            for future in pending:
                future.cancel()
            if self.checkpoint:
                self.checkpoint.save(force=True)

    def offer(self, ranked: Ranked) -> None:
        if event := self.plan.offer(ranked):
            self.tell(*event)

    def _receive(self, lane: Lane, future: Future) -> None:
        try:
            receipt: Receipt = future.result()
        except (Exception, CancelledError) as error:
            cause = f"{type(error).__name__}: {error}".strip(": ")
            self._failures[type(error).__name__] += 1
            if max(self._failures.values()) > MOST_FAILURES + 2 * len(self._workers):
                raise SearchError(f"Batches keep failing. {cause}") from error
            self.tell(f"Lost a batch. {cause}")
            return
        for name in self._failures:
            self._failures[name] *= FADING  # type: ignore[assignment]
        _, starts, seconds = self._workers.get(receipt.worker, (0, 0, 0))
        self._workers[receipt.worker] = (
            time.monotonic() + max(FORGET, 10 * receipt.seconds),
            0.8 * starts + receipt.outcome.tallies.starts,
            0.8 * seconds + receipt.seconds,
        )
        for note in receipt.notes:
            self.tell(note)
        for event in self.plan.merge(lane, receipt.outcome):
            self.tell(*event)

    def _tick(self) -> None:
        self._told = time.monotonic()
        self._workers = {name: w for name, w in self._workers.items() if w[0] > self._told}
        if self.checkpoint:
            self.checkpoint.save()
        if self.watcher:
            self._leaders = self.leaders()
            self.tell(None)

    def leaders(self) -> tuple[tuple[tuple[int, ...], int, float, int], ...]:
        """The decompositions still of interest that have come closest."""
        rows = ((d, *tally) for d, tally in self.plan.tallies.items() if self.plan.leading(d))
        return tuple(heapq.nsmallest(LEADERS, rows, key=lambda row: (-row[3], row[2])))

    def tell(self, event: str | None, rule: Rule | None = None) -> None:
        """Store a rule, and only then report it."""
        plan = self.plan
        if rule and self.checkpoint:
            self.checkpoint.add(rule)
        if self.watcher:
            self.watcher(
                Progress(
                    shape=plan.problem.shape,
                    degree=plan.problem.degree,
                    npts=plan.problem.npts,
                    elapsed=self.elapsed,
                    walltime=self.walltime,
                    lower_estimate=plan.conditions.lower_estimate,
                    best=plan.best,
                    rules=len(plan.ranked),
                    residual=min((row[2] for row in self._leaders), default=inf),
                    starts=plan.starts,
                    leaders=self._leaders,
                    rates={name: n / max(t, 1e-9) for name, (_, n, t) in self._workers.items()},
                    event=event,
                    rule=rule,
                )
            )
