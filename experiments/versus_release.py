"""An install of an earlier release and this one in turn, on one core.

First the search time to a fixed count, as the geometric mean over seeds. The count is the best
published one, or within 3% of it where the release takes too long for that. Then the points that
each reaches in the same time at high degrees, with the peak memory.

Each search runs in a fork of a process that has imported torch, so nothing is cached between them.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any, NamedTuple

from trials import ONE_THREAD, header, machine, pin_to_one_core, row

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell

RACES = {
    "tri": [(21, 87), (40, 297)],
    "quad": [(25, 120), (45, 372)],
    "tet": [(12, 123), (20, 454)],
    "pri": [(10, 82), (20, 483)],
    "pyr": [(10, 76), (20, 482)],
    "hex": [(15, 199), (25, 852)],
}
EQUAL_TIME = [("tri", 50), ("quad", 61), ("tet", 25), ("pri", 20), ("pyr", 20), ("hex", 31)]


class Result(NamedTuple):
    npts: int
    seconds: float
    megabytes: float


def _search_and_exit(shape: str, degree: int, goal: int, seed: int, walltime: float) -> None:
    def report(npts: int) -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(json.dumps([npts, time.perf_counter() - began, megabytes]), flush=True)
        os._exit(0)

    def watch(progress: tqs.Progress) -> None:
        if progress.rule and progress.rule.npts <= goal:
            report(progress.rule.npts)

    minimize, began = tqs.minimize, time.perf_counter()
    report(minimize(shape, degree, target=goal, seed=seed, walltime=walltime, progress=watch).npts)


def serve() -> None:
    """Run a search for each line of standard input."""
    import torchquad_sym.runs.session  # noqa: F401  (and with it torch, off the clock)

    for line in sys.stdin:
        if not (child := os.fork()):
            _search_and_exit(*json.loads(line))
        if os.waitpid(child, 0)[1]:
            raise SystemExit("A search failed.")


class Program:
    def __init__(self, python: str | Path, environment: dict[str, str]) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._server = subprocess.Popen([python, __file__, "--serve"], env=environment, **pipes)

    def minimize(self, shape: str, degree: int, goal: int, seed: int, walltime: float) -> Result:
        assert self._server.stdout
        print(
            json.dumps([shape, degree, goal, seed, walltime]), file=self._server.stdin, flush=True
        )
        return Result(*json.loads(self._server.stdout.readline()))


def race(programs: list[Program], seeds: int, cap: float) -> None:
    header("Case", "Equations", "Points", "Release, s", "Now, s", "Ratio", "Runs at the cap")
    ratios: dict[str, list[float]] = {shape: [] for shape in RACES}
    for shape, degree, goal in ((s, *case) for s, cases in RACES.items() for case in cases):
        runs = [
            [program.minimize(shape, degree, goal, seed, cap) for program in programs]
            for seed in range(1, seeds + 1)
        ]
        old, new = (geometric_mean(run.seconds for run in own) for own in zip(*runs))
        capped = " and ".join(str(sum(run.npts > goal for run in own)) for own in zip(*runs))
        ratios[shape].append(old / new)
        sizes = f"{shape} {degree}", get_cell(shape).equations(degree), goal
        row(*sizes, f"{old:.2f}", f"{new:.2f}", f"{old / new:.1f}", capped)
    by_cell = {shape: geometric_mean(values) for shape, values in ratios.items()}
    row("Geometric mean", *[""] * 4, f"{geometric_mean(by_cell.values()):.1f}", "")
    print("\nBy cell:", ", ".join(f"{shape} {ratio:.1f}" for shape, ratio in by_cell.items()))


def equal_time(programs: list[Program], seconds: float) -> None:
    header(f"Points in {seconds:g} s", "Release", "Now", "Change", "Peak MB now")
    changes = []
    for shape, degree in EQUAL_TIME:
        old, new = (program.minimize(shape, degree, 1, 1, seconds) for program in programs)
        changes.append(new.npts / old.npts - 1)
        row(f"{shape} {degree}", old.npts, new.npts, f"{changes[-1]:+.1%}", f"{new.megabytes:.0f}")
    row("Mean", "", "", f"{mean(changes):+.1%}", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", required=True, type=Path, metavar="FOLDER", help="its venv")
    parser.add_argument("--seeds", type=int, default=7, help="0 skips the first part")
    parser.add_argument("--cap", type=float, default=20, help="seconds for a run")
    parser.add_argument("--equal", type=float, default=60, help="seconds; 0 skips the second part")
    args = parser.parse_args()
    if not (python := args.release / "bin" / "python").exists():
        parser.error(f"{args.release} is no virtual environment with the release installed.")
    pin_to_one_core()
    print(machine())
    programs = [
        Program(python, ONE_THREAD | {"PYTHONPATH": ""}),
        Program(sys.executable, ONE_THREAD),
    ]
    if args.seeds:
        race(programs, args.seeds, args.cap)
    if args.equal:
        equal_time(programs, args.equal)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
