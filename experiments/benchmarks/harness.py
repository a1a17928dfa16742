"""Timed searches on one core, and tables of their times.

Search time runs from the call, with torch already imported, to the first verified rule of the
wanted size. It includes building the basis, because each search has a process of its own and
nothing is cached between them. Process time adds the imports and the polishing. A `Program`
verifies the rule once more, after the clock has stopped.
"""

import hashlib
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
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torchquad_sym as tqs

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
PATIENCE = 100  # the walltime that a search is given, as a multiple of its cap
TIMERS = {"wall": (signal.ITIMER_REAL, signal.SIGALRM), "cpu": (signal.ITIMER_PROF, signal.SIGPROF)}


class Search(NamedTuple):
    function: str  # "find" for one rule of `goal` points, or "minimize" down to `goal` points
    shape: str
    degree: int
    goal: int
    cap: float  # seconds
    options: dict[str, Any]  # further keywords of the function
    clock: str = "wall"  # or "cpu", which a busy machine disturbs less
    constants: dict[str, Any] | None = None  # in place of those in `search.tuning`


class Trial(NamedTuple):
    reached: bool
    seconds: float  # to the goal, by the search's clock; the cap, if the goal was not reached
    wall_seconds: float = 0.0  # to the goal or the cap
    cpu_seconds: float = 0.0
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


def _version() -> str:
    """The version and a hash of the source, since the source changes while it is tuned."""
    sources = sorted(Path(tqs.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return f"{tqs.__version__}+{digest.hexdigest()[:8]}"


def _peak_megabytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


class _Stopwatch:
    """The `progress` of a search. It prints the trial at the goal or the cap, and may then exit."""

    def __init__(self, search: Search, exit_at_goal: bool, parent_megabytes: float) -> None:
        self.search, self.exit_at_goal, self.stopped = search, exit_at_goal, False
        self.history: list[tuple[float, int]] = []
        # A fork is not charged for the libraries that its parent has in memory, so add them.
        self.inherited = max(parent_megabytes - _peak_megabytes(), 0)
        self.timer, alarm = TIMERS[search.clock]
        signal.signal(alarm, self.alarm)
        self.began = time.perf_counter(), time.process_time()
        signal.setitimer(self.timer, search.cap, 0.01)

    def read(self) -> dict[str, float]:
        wall, cpu = self.began
        return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}

    def __call__(self, progress: tqs.Progress) -> None:
        if progress.rule and not self.stopped:
            self.history.append((round(self.read()[self.search.clock], 4), progress.rule.npts))
            if progress.rule.npts <= self.search.goal:
                self.stop(progress.rule)

    def alarm(self, *_: object) -> None:
        if self.read()[self.search.clock] >= self.search.cap:  # a CPU timer can ring early
            self.stop(None)

    def stop(self, rule: tqs.Rule | None) -> None:
        signal.setitimer(self.timer, 0)
        self.stopped, times, search = True, self.read(), self.search
        megabytes = _peak_megabytes() + self.inherited
        if rule and self.exit_at_goal and not (report := tqs.verify(rule, search.degree)):
            raise SystemExit(f"The rule is wrong: {'; '.join(report.faults)}.")
        reached = rule is not None and times[search.clock] <= search.cap
        seconds = times[search.clock] if reached else search.cap
        trial = Trial(reached, seconds, times["wall"], times["cpu"], megabytes, self.history)
        print(json.dumps(trial), flush=True)
        if self.exit_at_goal or not reached:
            os._exit(0)


def _run_here(search: Search, exit_at_goal: bool, parent_megabytes: float = 0) -> None:
    # A timer ends the search at the cap. A walltime would end it sooner, to leave time to polish.
    vars(sys.modules["torchquad_sym.search.tuning"]).update(search.constants or {})
    stopwatch = _Stopwatch(search, exit_at_goal, parent_megabytes)
    options: dict[str, Any] = search.options | {
        "walltime": PATIENCE * search.cap,
        "progress": stopwatch,
    }
    if search.function == "find":
        tqs.find(search.shape, search.degree, search.goal, count=1, **options)
    else:
        tqs.minimize(search.shape, search.degree, target=search.goal, **options)
    if not stopwatch.stopped:
        raise SystemExit("The search ended before its goal and before its cap.")


def _serve() -> None:
    """Run a search in a fork for each line of standard input."""
    print(json.dumps(_version()), flush=True)
    megabytes = _peak_megabytes()
    for line in sys.stdin:
        if not (child := os.fork()):
            _run_here(Search(*json.loads(line)), exit_at_goal=True, parent_megabytes=megabytes)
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
