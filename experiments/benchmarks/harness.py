"""Timed searches on one core, and tables of their times.

Search time runs from the call, with torch already imported, to the first verified rule of the
wanted size. It includes building the basis, because each search has a process of its own and
nothing is cached between them. Process time adds the imports and the polishing.
"""

import json
import os
import platform
import re
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torchquad_sym as tqs

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
PATIENCE = 100  # the walltime that a search is given, as a multiple of its cap


class Search(NamedTuple):
    function: str  # "find" for one rule of `goal` points, or "minimize" down to `goal` points
    shape: str
    degree: int
    goal: int
    cap: float  # seconds
    options: dict[str, Any]  # further keywords of the function
    cpu_time: bool = False  # clock by CPU time, which a busy machine disturbs less


class Trial(NamedTuple):
    reached: bool
    seconds: float  # to the goal; the cap, if the goal was not reached
    megabytes: float = 0.0  # peak resident memory
    history: Sequence[tuple[float, int]] = ()  # seconds and points of each rule that was reported


class Program:
    """An install of torchquad-sym. Each search runs in a fork of a process that has torch."""

    def __init__(self, python: str | Path = sys.executable) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = ONE_THREAD | {"PYTHONPATH": ""}  # or another install could import this one
        self._server = subprocess.Popen([python, __file__], env=environment, **pipes)
        self.version = self._answer()  # waiting for it keeps the imports off another's clock

    def run(self, search: Search) -> Trial:
        print(json.dumps(search), file=self._server.stdin, flush=True)
        return Trial(*self._answer())

    def close(self) -> None:
        self._server.communicate()

    def _answer(self) -> Any:
        assert self._server.stdout
        if not (line := self._server.stdout.readline()):
            raise SystemExit("The program under test failed.")
        return json.loads(line)


def whole_process(search: Search) -> tuple[Trial, float]:
    """The search in a new process that runs to its end, and the seconds of that process."""
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, __file__, json.dumps(search)], env=ONE_THREAD)
    return Trial(*json.loads(output)), time.perf_counter() - began


def median_seconds(trials: Sequence[Trial]) -> str:
    """The median, marked as a lower bound if it rests on a run that hit its cap."""
    bound = ">" if 2 * sum(t.reached for t in trials) <= len(trials) else ""
    return f"{bound}{median(t.seconds for t in trials):.2f}"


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


def _print_trial(search: Search, history: list[tuple[float, int]]) -> None:
    times = [seconds for seconds, npts in history if npts <= search.goal and seconds <= search.cap]
    unit = 2**20 if sys.platform == "darwin" else 2**10
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    trial = Trial(bool(times), min(times, default=search.cap), megabytes, history)
    print(json.dumps(trial), flush=True)


def _run_here(search: Search, exit_at_goal: bool) -> None:
    clock = time.process_time if search.cpu_time else time.perf_counter
    timer = signal.ITIMER_PROF if search.cpu_time else signal.ITIMER_REAL
    history: list[tuple[float, int]] = []

    def leave(*_: object) -> None:
        signal.setitimer(timer, 0)
        _print_trial(search, history)
        os._exit(0)

    def watch(progress: tqs.Progress) -> None:
        if progress.rule:
            history.append((round(clock() - began, 4), progress.rule.npts))
            if exit_at_goal and progress.rule.npts <= search.goal:
                leave()

    # A timer ends the search at the cap. A walltime would end it sooner, to leave time to polish.
    options = search.options | {"walltime": PATIENCE * search.cap, "progress": watch}
    signal.signal(signal.SIGPROF if search.cpu_time else signal.SIGALRM, leave)
    signal.setitimer(timer, search.cap)
    began = clock()
    with suppress(tqs.SearchError):
        if search.function == "find":
            tqs.find(search.shape, search.degree, search.goal, count=1, **options)
        else:
            tqs.minimize(search.shape, search.degree, target=search.goal, **options)
    signal.setitimer(timer, 0)
    _print_trial(search, history)


def _serve() -> None:
    """Run a search in a fork for each line of standard input."""
    print(json.dumps(tqs.__version__), flush=True)
    for line in sys.stdin:
        if not (child := os.fork()):
            _run_here(Search(*json.loads(line)), exit_at_goal=True)
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            raise SystemExit(f"This search failed: {line}")


if __name__ == "__main__":
    import torchquad_sym.runs.api
    import torchquad_sym.runs.session

    if sys.argv[1:]:
        _run_here(Search(*json.loads(sys.argv[1])), exit_at_goal=False)
    else:
        _serve()
