"""How fast a device solves starts in a fixed search, and whether its numbers are the CPU's."""

import platform
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch

from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.devices import describe, usable_cores
from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.worker import made_current, probe, work
from torchquad_sym.search.batch import Batch, Goal
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.workload import workload
from torchquad_sym.solver.lm import begin, measure, move
from torchquad_sym.solver.residuals import LogWeights
from torchquad_sym.version import __version__

GPU_WIDTHS = (256, 1024, 4096, 16384, 65536)
CPU_FACTORS = (0.5, 1, 2, 4)  # times the default
WARMING = 0.2  # of each timing's seconds
NEARLY = 0.85  # a wider batch must gain more than this falls short of 1: it repeats more work
# Rounding grows with the degree, so a GPU is compared with the CPU on one problem, where float32
# itself is off by 1e-5 of the largest entry.
COMPARED = "pyr", 12
TOLERANCES = {"float32": 2e-4, "float64": 1e-10}


class Timing(NamedTuple):
    device: str
    batch: int  # the members solved at once, which memory may have made fewer than were asked
    rate: float  # starts a second
    default: bool = False  # whether it is one core with its default batch


@dataclass
class Gpu:
    """A GPU's entry in the report."""

    device: str
    fault: str | None
    model: str | None = None
    differences: dict[str, float] | None = None
    agrees: bool | None = None  # with the CPU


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


def time_devices(problem: Problem, gpus: Sequence[Gpu], seconds: float) -> Iterator[Timing]:
    """One core, and then each GPU until it has a fault, in about `seconds` in all."""
    batch, usual = _descended(problem), workload(problem).cpu_width
    sound = [gpu for gpu in gpus if not gpu.fault]
    each = seconds / (len(CPU_FACTORS) + len(sound) * len(GPU_WIDTHS))
    for width in (max(int(factor * usual), 1) for factor in CPU_FACTORS):
        yield _time(batch, "cpu", width, each)._replace(default=width == usual)
    for gpu in sound:
        try:
            yield from (_time(batch, gpu.device, width, each) for width in GPU_WIDTHS)
        except Exception as error:
            gpu.fault = describe(error)


def suggested(timings: Sequence[Timing]) -> Timing:
    """Of one device's timings, the narrowest batch that is nearly as fast as any."""
    fastest = max(timing.rate for timing in timings)
    return min((t for t in timings if t.rate >= NEARLY * fastest), key=lambda t: t.batch)


def _one_step(problem: Problem, device: torch.device, dtype: torch.dtype) -> list[np.ndarray]:
    """The residuals, Jacobians and next points of the same random starts on any device."""
    rng, moments = np.random.default_rng(0), problem.moments(LogWeights, device, dtype)
    kinds = rng.integers(len(moments.types), size=(16, moments.size))
    points = rng.uniform(-1, 1, (16, 1 + problem.cell.dim, moments.size))
    points[:, 0] -= np.log(moments.size)  # so that the shares of the volume sum to about 1
    orbits = moments.orbits(torch.from_numpy(kinds).to(device))
    solver, linear = measure(moments, orbits, begin(torch.from_numpy(points).to(device, dtype)))
    moved = move(solver, linear.residual, linear.jacobian)
    return [x.cpu().numpy() for x in (linear.residual, linear.jacobian, moved.current)]


def differences(name: str) -> dict[str, float]:
    """By precision, how far a step of the solver on a device is from the CPU's in float64."""
    problem, device, largest = Problem(specify(*COMPARED)), torch.device(name), {}
    expected = _one_step(problem, torch.device("cpu"), torch.float64)
    for precision in TOLERANCES:
        with made_current(device):
            results = _one_step(problem, device, getattr(torch, precision))
        gaps = [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(results, expected)]
        largest[precision] = float(np.nan_to_num(np.max(gaps), nan=1))
    return largest


def examine(name: str) -> Gpu:
    """Try a GPU and compare it with the CPU. What goes wrong becomes its `fault`."""
    gpu = Gpu(name, probe(name))
    try:
        card = torch.cuda.get_device_properties(name)
        gpu.model = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GB"
        gpu.differences = gaps = differences(name)
        gpu.agrees = all(gaps[precision] <= TOLERANCES[precision] for precision in gaps)
    except Exception as error:
        gpu.fault = gpu.fault or describe(error)
    return gpu


def describe_machine() -> dict[str, Any]:
    """The head of the report. It names no host, user or path."""
    return {
        "format": "torchquad-sym-bench",
        "version": 1,
        "versions": {
            "torchquad-sym": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "torch": torch.__version__,
            "cuda": torch.version.cuda,
            "system": platform.platform(),
        },
        "cpu": {"kernels": torch.backends.cpu.get_cpu_capability(), "cores": usable_cores()},
    }
