"""Timed searches, each in a new process on one core, so that nothing is cached between them.

Search time runs from the call, with torch already imported, to the first verified rule of the
wanted size. It includes building the basis. Process time adds the imports and the polishing.
"""

import json
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torchquad_sym as tqs

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Trial(NamedTuple):
    npts: int | None  # the fewest that were reached
    reached: bool
    search: float  # seconds; the whole search, if the goal was not reached
    process: float
    megabytes: float = 0.0  # peak resident memory
    call: float = 0.0  # seconds until `find` or `minimize` returned


def trial(function: str, shape: str, degree: int, goal: int, **options: Any) -> Trial:
    """Run `find` for one rule of `goal` points, or `minimize` down to `goal` points."""
    began = time.perf_counter()
    command = [sys.executable, __file__, json.dumps([function, shape, degree, goal, options])]
    output = subprocess.run(command, stdout=subprocess.PIPE, env=ONE_THREAD, check=True).stdout
    return Trial(**json.loads(output), process=time.perf_counter() - began)


def median_seconds(trials: Sequence[Trial], field: str = "search") -> str:
    """The median, marked as a lower bound if it rests on a run that hit its cap."""
    bound = ">" if 2 * sum(t.reached for t in trials) <= len(trials) else ""
    return f"{bound}{median(getattr(t, field) for t in trials):.2f}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, Python {platform.python_version()}"


def pin_to_one_core() -> None:
    """Keep this process and its children on one core, where the system allows that."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" + "|---:" * (len(names) - 1) + "|")


def _run_here(function: str, shape: str, degree: int, goal: int, options: dict[str, Any]) -> None:
    import torchquad_sym.runs.session  # noqa: F401  (and with it torch, off the clock)

    times: list[float] = []

    def watch(progress: tqs.Progress) -> None:
        if progress.rule and progress.rule.npts <= goal:
            times.append(time.perf_counter() - began)

    find, minimize, began = tqs.find, tqs.minimize, time.perf_counter()
    try:
        if function == "find":
            npts = find(shape, degree, goal, count=1, progress=watch, **options)[0].npts
        else:
            npts = minimize(shape, degree, target=goal, progress=watch, **options).npts
    except tqs.SearchError:
        npts = None
    call = time.perf_counter() - began
    unit = 2**20 if sys.platform == "darwin" else 2**10
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    result = {"npts": npts, "reached": bool(times), "search": min([*times, call]), "call": call}
    print(json.dumps(result | {"megabytes": megabytes}))


if __name__ == "__main__":
    _run_here(*json.loads(sys.argv[1]))
