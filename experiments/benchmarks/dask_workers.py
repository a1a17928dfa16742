"""Starts a second on a Dask worker against a local one, and the memory that each needs.

The Dask worker runs under a nanny, as `dask worker` does, on 127.0.0.1. Both are given copies of
one batch from a real search, so that their work is the same, and they take turns, so that a change
in the machine's load falls on both. Rates go by the clock and include the sending of batches.
"""

import argparse
import contextlib
import os
import time
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import psutil
import torch
from distributed import LocalCluster
from harness import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.runs.executors import Inline, LocalWorkers, cluster
from torchquad_sym.runs.worker import work

CASES = [("tet", 10), ("pyr", 13), ("tet", 18)]
LEAD_IN = 2.0  # seconds of search before a batch is taken: the first batches are short
QUEUED = 2  # batches a turn


class Turn(NamedTuple):
    starts: int
    seconds: float


class Recorder(Inline):
    """Ends a search after `LEAD_IN`, and keeps the batch that was to come next."""

    def __init__(self) -> None:
        self.batch: Any = None
        self._end = time.process_time() + LEAD_IN

    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future:
        if fn is work and time.process_time() > self._end:
            self.batch = args[0]
            raise KeyboardInterrupt
        return super().submit(fn, *args, **kwargs)


def typical_batch(shape: str, degree: int) -> Any:
    recorder = Recorder()
    with contextlib.suppress(tqs.SearchInterrupted):
        tqs.minimize(shape, degree, walltime=1e6, seed=1, executor=recorder, devices="cpu")
    return recorder.batch


def take_turn(executor: Executor, batch: Any, copies: int) -> Turn:
    began = time.perf_counter()
    futures = [executor.submit(work, batch, "cpu") for _ in range(copies)]
    starts = sum(future.result().outcome.tallies.starts for future in futures)
    return Turn(starts, time.perf_counter() - began)


def worker_process(executor: Executor) -> psutil.Process:
    """Wait until calls no longer run in this process."""
    while (pid := executor.submit(os.getpid).result()) == os.getpid():
        time.sleep(0.1)
    return psutil.Process(pid)


def compare(executors: list[Executor], seconds: float) -> None:
    processes = [worker_process(executor) for executor in executors]
    if hasattr(os, "sched_setaffinity"):  # cores can differ in speed, so both get the same one
        for thread in (thread for process in processes for thread in process.threads()):
            os.sched_setaffinity(thread.id, {max(os.sched_getaffinity(0))})
    header("Search", "Local starts/s", "Dask starts/s", "Dask/local", "Local MB", "Dask MB")
    for shape, degree in CASES:
        batch = typical_batch(shape, degree)
        for executor in executors:  # the first batch builds the basis
            take_turn(executor, batch, 1)
        rounds, end = [], time.perf_counter() + seconds
        while time.perf_counter() < end:
            rounds.append([take_turn(executor, batch, QUEUED) for executor in executors])
        local, dask = (Turn._make(map(sum, zip(*turns))) for turns in zip(*rounds))
        row(
            f"{shape} {degree}",
            *(f"{total.starts / total.seconds:.0f}" for total in (local, dask)),
            f"{dask.starts / dask.seconds / (local.starts / local.seconds):.2f}",
            *(f"{process.memory_info().rss / 2**20:.0f}" for process in processes),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-w", "--walltime", type=float, default=15, help="seconds a search")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(machine())
    with (
        LocalWorkers(["cpu"]) as local,
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as machines,
        cluster(machines.scheduler_address) as dask,
    ):
        compare([local, dask], args.walltime)


if __name__ == "__main__":
    main()
