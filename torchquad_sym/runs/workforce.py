"""The workers behind an executor: who has come, how fast each is, and how batches have failed."""

import os
import time
from collections import defaultdict
from concurrent.futures import CancelledError, Executor, Future, wait
from dataclasses import dataclass
from math import inf
from typing import Any

from torchquad_sym.errors import SearchError
from torchquad_sym.runs.devices import describe
from torchquad_sym.runs.executors import GpuFailure, LocalWorkers
from torchquad_sym.runs.worker import Receipt, work
from torchquad_sym.search.batch import Batch

SILENCE = 20.0  # seconds without a result, or ten of its batches, after which a worker has left
RATE_FADING = 0.8  # the weight of a worker's earlier batches in its rate
# A failure counts 1 against its cause and fades with each success, so that the odd lost worker
# never adds up while a fault that repeats soon does.
ROUNDS_A_PROBE = 10  # batches of each worker, for one that looks for new workers
MOST_FAILURES, FAILURE_FADING = 5, 0.9


@dataclass
class WorkerRecord:
    """`starts` and `seconds` are sums over a worker's batches, in which older ones fade."""

    pid: int
    starts: float = 0.0
    seconds: float = 0.0
    expires: float = 0.0  # by `time.monotonic`
    width: int = 0  # of its last batch, or 0 for about a core's

    def add(self, receipt: Receipt) -> None:
        self.starts = RATE_FADING * self.starts + receipt.outcome.tallies.starts
        self.seconds = RATE_FADING * self.seconds + receipt.seconds
        self.width = receipt.outcome.width if receipt.outcome.is_wide else 0
        self.expires = time.monotonic() + max(SILENCE, 10 * receipt.seconds)


def _was_taken_up(future: Future) -> bool:
    return future.running() or (future.done() and not future.cancelled())


class Workforce:
    """Runs batches through an executor, for one search or for all the searches of a sweep.

    `device` is where batches run, and None leaves that to each worker.
    """

    def __init__(self, executor: Executor, device: str | None) -> None:
        self.executor, self.device = executor, device
        self.records: dict[str, WorkerRecord] = {}  # of the workers that are at work, by name
        self.delivered = 0  # batches
        self._last_joined = 0  # `delivered` when a new worker last answered
        self._free: list[int] = []  # the widths of workers that have answered and have no batch
        self._notes: list[str] = []
        self._heard: set[str] = set()  # the notes of workers, who repeat them with each batch
        self._failures: defaultdict[type, float] = defaultdict(float)
        self._last_failure: str | None = None
        self._roll_call: Future | None = None
        self._last_heard = inf  # the time of the last result, or else of the first batch

    @property
    def rates(self) -> dict[str, float]:
        """Starts a second, by worker."""
        return {name: r.starts / max(r.seconds, 1e-9) for name, r in self.records.items()}

    @property
    def appetite(self) -> int:
        """The batches to have out at once. The islands of one that waits in a queue stand still.

        Another's executor gets some to spare, which hide its latency and reach any worker that has
        joined. That is how its size becomes known, so it gets more while workers keep joining.
        But any worker may take a batch from the queue. So where their widths differ there is no
        queue, but for one batch now and then.
        """
        if isinstance(self.executor, LocalWorkers):
            return self.executor.size
        workers = max(len(self.records), 1)
        growing = workers > 1 and self.delivered < self._last_joined + workers
        if growing:
            return 2 * workers
        if len({bool(record.width) for record in self.records.values()}) > 1:
            return workers + (self.delivered % (ROUNDS_A_PROBE * workers) == 0)
        return workers + 1 + workers // 8

    def next_width(self) -> int | None:
        """The width of the widest worker that may take the next batch, or None for a core's."""
        widest = max(self._free or [record.width for record in self.records.values()], default=0)
        if self._free:
            self._free.remove(min(self._free))
        return widest or None

    def none_is_free(self) -> None:
        """Take note that every worker has a batch, as when one took it from the queue."""
        self._free.clear()

    @property
    def deserted(self) -> bool:
        """Whether no worker has been heard from for long."""
        return not self.records and time.monotonic() > self._last_heard + SILENCE

    @property
    def fault(self) -> str | None:
        """Why no batch has come back, unless one has or there has merely been too little time."""
        if self.delivered:
            return None
        if self._last_failure:
            return f"Every batch failed. {self._last_failure}"
        if self._roll_call and not _was_taken_up(self._roll_call):
            return "No worker came. Check that the scheduler or the executor has free workers."
        if self.deserted:
            waited = time.monotonic() - self._last_heard
            return f"No worker returned a batch in {waited:.0f} s. Check the workers' logs."
        return None

    def has_worker(self, timeout: float) -> bool:
        """Whether any worker has taken up a trivial call, waiting up to `timeout` seconds.

        A first batch would not tell, because a worker spends seconds on importing torch for it.
        """
        if self._roll_call is None:
            self._roll_call = self._submit(os.getpid)
        wait([self._roll_call], timeout)
        if self._roll_call.cancelled():
            raise SearchError("No worker came before the executor or its scheduler stopped.")
        return _was_taken_up(self._roll_call)

    def submit(self, batch: Batch) -> Future:
        self._last_heard = min(self._last_heard, time.monotonic())
        return self._submit(work, batch, self.device)

    def _submit(self, *call: Any) -> Future:
        try:
            return self.executor.submit(*call)
        except SearchError:
            raise
        except (Exception, CancelledError) as error:
            self._last_failure = describe(error)
            raise SearchError(f"The executor takes no more work. {self._last_failure}") from error

    def collect(self, future: Future) -> Receipt | None:
        """The receipt of a finished batch, or None if it failed. Raises if failures repeat."""
        try:
            receipt: Receipt = future.result()
        except (Exception, CancelledError) as error:
            self._count_failure(error)
            return None
        self.delivered += 1
        self._last_heard = time.monotonic()
        for kind in self._failures:
            self._failures[kind] *= FAILURE_FADING
        if receipt.worker not in self.records:
            self._last_joined = self.delivered
        self.records.setdefault(receipt.worker, WorkerRecord(receipt.pid)).add(receipt)
        self._free.append(self.records[receipt.worker].width)
        self.forget_absent()
        self._notes += [note for note in receipt.notes if note not in self._heard]
        self._heard.update(receipt.notes)
        return receipt

    def _count_failure(self, error: BaseException) -> None:
        if isinstance(error, GpuFailure):  # `LocalWorkers` decides when to give up on a GPU
            self._last_failure = str(error)
        else:
            self._last_failure = describe(error)
            self._failures[type(error)] += 1
            if self._failures[type(error)] > MOST_FAILURES + 2 * len(self.records):
                raise SearchError(f"Batches keep failing. {self._last_failure}") from error
        self._notes.append(f"Lost a batch. {self._last_failure}")

    def tend(self) -> None:
        """Start or replace our own worker processes, even while none needs a batch."""
        if isinstance(self.executor, LocalWorkers):
            self.executor.tend()

    def forget_absent(self) -> None:
        """Drop the records of workers that have left."""
        now = time.monotonic()
        pids = self.executor.pids if isinstance(self.executor, LocalWorkers) else None
        self.records = {
            name: record
            for name, record in self.records.items()
            if record.expires > now and (pids is None or record.pid in pids)
        }

    def take_notes(self) -> list[str]:
        """What the user has yet to hear of: lost batches, shortages of memory, unusable GPUs."""
        notes, self._notes = self._notes, []
        while isinstance(self.executor, LocalWorkers) and self.executor.notes:
            notes.append(self.executor.notes.pop(0))
        return notes
