"""The time that `minimize` takes to reach fixed counts, on cases that a seed draws.

class      symmetry   equations   goal
hard       full       120 to 900  within 1% of the catalogue's count
small      full       20 to 119   the catalogue's count
any        any        20 to 900   within 1% of the best published count
rotations  rotations  20 to 450   the catalogue's count

Equations are counted under full symmetry, but for `any`, where they are counted under none. Each
class has three cases on each cell, one from each third of its sizes. The counts stand in
search_cases.csv as release 0.2.0 had them, so a better catalogue moves no goal.

The two draws share no case and no seed. Tune on one, and run the other once the tuning is over.
"""

import argparse
import csv
import json
import math
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import product
from pathlib import Path
from typing import NamedTuple

from harness import Program, Search, machine, pin_to_one_core
from search_report import BASELINE, THIS, Job, Run, read_log, report

SHAPES = ("tri", "quad", "tet", "pri", "pyr", "hex")
DRAWS = ("tuning", "reporting")
CASES_PER_CELL = 3


class CaseClass(NamedTuple):
    symmetry: str
    counts: str  # the symmetry of the rows that it takes from search_cases.csv
    equations: range
    excess_percent: int  # of the goal over the count


CLASSES = {
    "hard": CaseClass("full", "full", range(120, 901), 1),
    "small": CaseClass("full", "full", range(20, 120), 0),
    "any": CaseClass("any", "any", range(20, 901), 1),
    "rotations": CaseClass("rotations", "full", range(20, 451), 0),
}


class Case(NamedTuple):
    class_name: str
    shape: str
    degree: int
    equations: int
    goal: int


def candidates(class_name: str, shape: str) -> Iterator[Case]:
    _, counts, sizes, excess = CLASSES[class_name]
    for entry in csv.DictReader(Path(__file__).with_name("search_cases.csv").read_text().split()):
        degree, equations, npts = (int(entry[key]) for key in ("degree", "equations", "npts"))
        if (entry["shape"], entry["symmetry"]) == (shape, counts) and equations in sizes:
            yield Case(class_name, shape, degree, equations, npts * (100 + excess) // 100)


def draw_cases(seed: int, draw: str, class_name: str, shape: str) -> list[Case]:
    """From each third of the cell's sizes, on a log scale, the case nearest to a random size.

    The draws take their cases in turn from one list. Each class and cell has a generator of its
    own, so running fewer of them changes no case.
    """
    generator = random.Random(f"{seed} {class_name} {shape}")
    left = {math.log(case.equations): case for case in candidates(class_name, shape)}
    low, width = min(left), (max(left) - min(left)) / CASES_PER_CELL
    cases = []
    for part in range(CASES_PER_CELL):
        for turn in generator.sample(DRAWS, len(DRAWS)):
            wanted = low + (part + generator.random()) * width
            case = left.pop(min(left, key=lambda size: abs(size - wanted)))
            if turn == draw:
                cases.append(case)
    return sorted(cases)


def jobs(cases: list[Case], versions: dict[str, str], args: argparse.Namespace) -> Iterator[Job]:
    """Every case runs once before any runs twice, and the programs take turns to go first."""
    draw = f"{args.draw} {args.seed}"
    for repeat, (number, case) in product(range(args.runs), enumerate(cases)):
        # Not 1, 2, 3: some of the catalogue's rules were found with those very seeds.
        seed = random.Random(f"{draw} {case.shape} {case.degree} {repeat}").getrandbits(31)
        names = list(versions) if CLASSES[case.class_name].symmetry == "full" else [THIS]
        for name in reversed(names) if (repeat + number) % 2 else names:
            yield Job(*case, seed, name, versions[name], draw, args.cap, args.clock, machine())


def run_job(job: Job, program: Program) -> Run:
    options: dict[str, object] = {"seed": job.seed}
    if (symmetry := CLASSES[job.class_name].symmetry) != "full":
        options["symmetry"] = symmetry
    search = Search("minimize", job.shape, job.degree, job.goal, job.cap, options, job.clock)
    trial = program.run(search)
    outcome = f"{trial.seconds:.2f} s" if trial.reached else "at the cap"
    print(f"{job.shape} {job.degree}, seed {job.seed}, {job.program}: {outcome}", file=sys.stderr)
    return Run(job, trial)


def run_cases(cases: list[Case], args: argparse.Namespace) -> list[Run]:
    """A run in the log is not repeated, unless its program's source or its conditions differ."""
    pythons = {THIS: sys.executable} | ({BASELINE: args.baseline} if args.baseline else {})
    with ExitStack() as stack:
        log = stack.enter_context(args.log.open("a"))
        done = {run.job: run for run in read_log(args.log)}
        programs = {name: stack.enter_context(closing(Program(p))) for name, p in pythons.items()}
        wanted = list(jobs(cases, {name: p.version for name, p in programs.items()}, args))
        for job in wanted:
            if job not in done:
                done[job] = run = run_job(job, programs[job.program])
                print(json.dumps(job._asdict() | run.trial._asdict()), file=log, flush=True)
    return [done[job] for job in wanted]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--draw", choices=DRAWS, default="tuning")
    add("--seed", type=int, default=1, help="it draws the cases and the seeds of their runs")
    add("--classes", nargs="+", choices=CLASSES, default=["hard", "small"])
    add("--shapes", nargs="+", choices=SHAPES, default=SHAPES)
    add("--baseline", type=Path, metavar="PYTHON", help="that of another install, to run in turn")
    add("--runs", type=int, default=5, help="runs of each case, each with its own seed")
    add("--cap", type=float, default=60, help="seconds for a run")
    add("--clock", choices=("wall", "cpu"), default="wall", help="of the cap and the report")
    add("--log", type=Path, default="search.jsonl", help="a line for each run, to resume from")
    add("--list", action="store_true", help="print the cases, and run nothing")
    args = parser.parse_args()
    if args.baseline and not args.baseline.is_file():
        parser.error(f"--baseline takes a Python executable, and {args.baseline} is none.")
    if args.runs < 1 or not 0 < args.cap < math.inf:
        parser.error("--runs and --cap must be positive and finite.")
    if not args.log.parent.is_dir():
        parser.error(f"There is no folder {args.log.parent} for the log.")
    return args


def main() -> None:
    args = parse_arguments()
    groups = product(args.classes, args.shapes)
    cases = [case for group in groups for case in draw_cases(args.seed, args.draw, *group)]
    if args.list:
        print(*cases, sep="\n")
    else:
        pin_to_one_core()
        report(run_cases(cases, args))


if __name__ == "__main__":
    main()
