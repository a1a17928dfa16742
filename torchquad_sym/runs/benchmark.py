"""How many starts a second a device solves in a fixed search, at each size of batch."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.worker import work
from torchquad_sym.search.batch import Batch, Goal
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.workload import workload

GPU_WIDTHS = (256, 1024, 4096, 16384, 65536)
CPU_FACTORS = (0.5, 1, 2, 4)  # times the default
WARMING = 0.2  # of each timing's seconds
NEARLY = 0.85  # a wider batch must gain more than this falls short of 1: it repeats more work


class Timing(NamedTuple):
    device: str
    batch: int  # the members solved at once, which memory may have made fewer than were asked
    rate: float  # starts a second
    default: bool = False  # whether it is one core with its default batch


def _descended(problem: Problem) -> Batch:
    """A batch whose one island has had its easy gains, as islands have in most of a search."""
    batch = replace(MinimizePlan(problem, 0, None, None).issue(inf)[1], useful=0, goal=Goal(0, 1))
    (island, *_) = work(batch, "cpu").outcome.islands
    never_stalls = 10**7
    return replace(batch, islands=[replace(island, woken=never_stalls)], effort=inf)


def _time(batch: Batch, device: str, width: int, seconds: float) -> Timing:
    copies = list(batch.islands) * max(width // 16, 1)
    batch = replace(batch, islands=copies, width=width)
    work(replace(batch, seconds=WARMING * seconds), device)
    began = time.monotonic()
    outcome = work(replace(batch, seconds=(1 - WARMING) * seconds), device).outcome
    return Timing(device, outcome.width, outcome.tallies.starts / (time.monotonic() - began))


def time_devices(problem: Problem, gpus: Sequence[str], seconds: float) -> Iterator[Timing]:
    """One core first, and then each GPU, in about `seconds` in all."""
    batch, usual = _descended(problem), workload(problem).cpu_width
    runs = [("cpu", max(int(factor * usual), 1)) for factor in CPU_FACTORS]
    runs += [(gpu, width) for gpu in gpus for width in GPU_WIDTHS]
    for device, width in runs:
        timing = _time(batch, device, width, seconds / len(runs))
        yield timing._replace(default=device == "cpu" and width == usual)


def suggested(timings: Sequence[Timing]) -> Timing:
    """Of one device's timings, the narrowest batch that is nearly as fast as any."""
    fastest = max(timing.rate for timing in timings)
    return min((t for t in timings if t.rate >= NEARLY * fastest), key=lambda t: t.batch)
