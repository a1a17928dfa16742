"""Starts a second against the number of workers, the coordinator's cost, and memory over time.

Rates are measured once every worker has delivered. The coordinator's cost is the CPU time of its
process, with all its threads, so that sending and receiving batches count.
"""

import argparse
import contextlib
import os
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from harness import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.runs.executors import LocalWorkers

CASES = {"find": ("pyr", 10, 74), "minimize": ("pyr", 13)}


class Sample(NamedTuple):
    seconds: float
    cpu: float
    starts: int
    batches: int


class Counting(LocalWorkers):
    batches = 0

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        self.batches += 1
        return super().submit(*args, **kwargs)


def measure(function: str, workers: int, seconds: float, store: Path) -> Sample:
    """The differences over `seconds` of steady running."""
    samples: list[Sample] = []

    def watch(progress: tqs.Progress) -> None:
        others = [name for name in progress.rates if not name.endswith(f":{os.getpid()}")]
        if len(others) == workers and not progress.event:
            now = time.perf_counter(), time.process_time()
            samples.append(Sample(*now, progress.starts, executor.batches))
            if samples[-1].seconds > samples[0].seconds + seconds:
                raise KeyboardInterrupt

    with Counting(["cpu"] * workers) as executor:
        options = {"executor": executor, "progress": watch, "store": store, "walltime": 1e6}
        with contextlib.suppress(KeyboardInterrupt):
            getattr(tqs, function)(*CASES[function], seed=1, **options)
    return Sample._make(last - first for first, last in zip(samples[0], samples[-1]))


def scaling(counts: list[int], seconds: float, folder: Path) -> None:
    header(
        "Search", "Workers", "Starts/s", "Ratio", "Coordinator ms a batch", "Workers it can feed"
    )
    for function, case in CASES.items():
        rates = []
        for workers in counts:
            change = measure(function, workers, seconds, folder / f"{function}{workers}")
            rates.append(change.starts / change.seconds)
            row(
                " ".join(map(str, (function, *case))),
                workers,
                f"{rates[-1]:.0f}",
                f"{rates[-1] / rates[0]:.2f}",
                f"{1000 * change.cpu / change.batches:.1f}",
                f"{workers * change.seconds / change.cpu:.0f}",
            )


def memory(seconds: float, store: Path) -> None:
    """One process is both coordinator and worker here."""
    header("Minute", "Starts", "Resident MB")
    due = [seconds * tenth / 10 for tenth in range(10, 0, -1)]

    def watch(progress: tqs.Progress) -> None:
        if due and progress.elapsed > due[-1]:
            resident = psutil.Process().memory_info().rss / 2**20
            row(f"{due.pop() / 60:.1f}", progress.starts, f"{resident:.0f}")

    tqs.minimize("pyr", 14, walltime=seconds + 5, store=store, progress=watch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("-w", "--walltime", type=float, default=20, help="seconds a measurement")
    parser.add_argument("--memory", type=Path, metavar="STORE", help="watch memory instead")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(machine())
    if args.memory:
        return memory(args.walltime, args.memory)
    with tempfile.TemporaryDirectory() as folder:
        scaling(args.workers, args.walltime, Path(folder))


if __name__ == "__main__":
    main()
