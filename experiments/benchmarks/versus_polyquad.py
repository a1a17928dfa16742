"""polyquad and this program in turn, on one core.

The time is to the paper's point count N. polyquad runs `iterate -p -l N-1 -u 1.25N` with each
setting of -m, and the better median counts. It is told N, while `minimize` uses N only to stop.
Its rules are taken on trust.
"""

import argparse
import os
import pty
import re
import select
import subprocess
import time
from statistics import geometric_mean, median

from harness import (
    ONE_THREAD,
    Search,
    Trial,
    header,
    machine,
    median_seconds,
    pin_to_one_core,
    row,
    whole_process,
)

from torchquad_sym.catalogue.published import published_counts

DEGREES = {"tri": 20, "quad": 21, "tet": 10, "pri": 10, "pyr": 10, "hex": 11}
EVALUATIONS = (1000, 4000)


def polyquad(path: str, shape: str, degree: int, goal: int, evaluations: int, cap: float) -> Trial:
    """One run, stopped at `goal` points. A terminal keeps it from buffering what it prints."""
    flags = f"-s {shape} -q {degree} -l {goal - 1} -u {int(1.25 * goal)} -m {evaluations}"
    command = [path, "iterate", "-p", *flags.split(), "-w", str(int(cap) + 1)]
    reader, writer = pty.openpty()
    began, text, npts = time.perf_counter(), b"", None
    with subprocess.Popen(command, stdout=writer, env=ONE_THREAD) as process:
        while (npts is None or npts > goal) and time.perf_counter() < began + cap:
            if select.select([reader], [], [], 0.1)[0]:
                text += os.read(reader, 2**16)
                npts = min(map(int, re.findall(rb"\((\d+) pts\)", text)), default=None)
            elif process.poll() is not None:
                raise SystemExit(f"polyquad ended early, with status {process.returncode}.")
        seconds = time.perf_counter() - began
        process.kill()
    os.close(reader)
    os.close(writer)
    return Trial(npts is not None and npts <= goal, min(seconds, cap))


def race(path: str, shapes: list[str], runs: int, cap: float, budget: float) -> None:
    names = (f"polyquad -m {m}, s (runs)" for m in EVALUATIONS)
    header("Case", "Points", *names, "Search s", "Ratio", "Process s", "Ratio")
    ratios, mark = [], ""
    for shape in shapes:
        degree = DEGREES[shape]
        goal = published_counts()[shape, degree - degree % 2].paper
        assert goal
        ours, process_times = [], []
        theirs: list[list[Trial]] = [[] for _ in EVALUATIONS]
        for seed in range(1, runs + 1):
            trial, elapsed = whole_process(
                Search("minimize", shape, degree, goal, cap, {"seed": seed})
            )
            if not trial.reached:
                raise SystemExit(f"Our search hit the cap on {shape} {degree}. Raise --cap.")
            ours.append(trial)
            process_times.append(elapsed)
            for trials, evaluations in zip(theirs, EVALUATIONS):
                if sum(t.seconds for t in trials) < budget:
                    trials.append(polyquad(path, shape, degree, goal, evaluations, cap))
        best = min(theirs, key=lambda trials: median(t.seconds for t in trials))
        bound, seconds = median_seconds(best).rstrip("0123456789."), median(t.seconds for t in best)
        search = seconds / median(t.seconds for t in ours)
        process = seconds / median(process_times)
        ratios.append((search, process))
        mark = mark or bound
        row(
            f"{shape} {degree}",
            goal,
            *(f"{median_seconds(trials)} ({len(trials)})" for trials in theirs),
            median_seconds(ours),
            f"{bound}{search:.1f}",
            f"{median(process_times):.2f}",
            f"{bound}{process:.1f}",
        )
    search, process = map(geometric_mean, zip(*ratios))
    blanks = [""] * (2 + len(EVALUATIONS))
    row("Geometric mean", *blanks, f"{mark}{search:.1f}", "", f"{mark}{process:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--polyquad", required=True, metavar="PATH", help="its executable")
    parser.add_argument("--shapes", nargs="+", choices=DEGREES, default=list(DEGREES))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--cap", type=float, default=300, help="seconds for a run")
    parser.add_argument(
        "--budget", type=float, default=600, help="seconds after which a setting gets no more runs"
    )
    args = parser.parse_args()
    if not (os.path.isfile(args.polyquad) and os.access(args.polyquad, os.X_OK)):
        parser.error(f"{args.polyquad} is not an executable.")
    pin_to_one_core()
    print(machine())
    race(args.polyquad, args.shapes, args.runs, args.cap, args.budget)


if __name__ == "__main__":
    main()
