"""How long one core takes to reach given point counts from nothing.

find      one rule with the paper's count, on each cell
lstsq     the same with the paper's method from start to end
smallest  `minimize` down to the best published counts at middling degrees
large     `minimize` at the top of the catalogue, and to any rule far beyond it
walltime  how closely a search keeps to its walltime, at those degrees
"""

import argparse
from statistics import median

from trials import header, machine, median_seconds, row, trial

from torchquad_sym.catalogue.published import published_counts

FIND = {"tri": (20, 79), "quad": (21, 85), "tet": (10, 81), "pri": (10, 85), "pyr": (8, 47)}
FIND |= {"hex": (11, 90)}
LSTSQ = {"tri": (15, 49), "tet": (8, 46), "hex": (11, 90)}
SMALLEST = [("tet", 10), ("tet", 12), ("pri", 10), ("pyr", 9), ("quad", 17), ("hex", 15)]
# The goal as a multiple of the best published count
LARGE = {("pri", 20): 0.999, ("pyr", 20): 0.999, ("tri", 40): 1.06, ("quad", 41): 1.06}
LARGE |= {("tet", 20): 1.06, ("hex", 21): 1.06, ("tri", 84): 3, ("tet", 30): 3}
SEEDS = {"find": 5, "lstsq": 5, "smallest": 5, "large": 1, "walltime": 1}


def cases(suite: str) -> list[tuple[str, int, int]]:
    if suite in ("find", "lstsq"):
        return [(shape, *case) for shape, case in (FIND if suite == "find" else LSTSQ).items()]
    factors = dict.fromkeys(SMALLEST, 1.0) if suite == "smallest" else LARGE
    return [(*key, int(factor * published_counts()[key].best)) for key, factor in factors.items()]


def time_suite(suite: str, seeds: range) -> None:
    function = "find" if suite in ("find", "lstsq") else "minimize"
    options = {"walltime": 600 if suite == "large" else 120}
    extra = {"weights": "lstsq"} if suite == "lstsq" else {}
    header(suite, "Goal", "Reached", "Points", "Median s", "Slowest s", "Process s", "Peak MB")
    for shape, degree, goal in cases(suite):
        runs = [trial(function, shape, degree, goal, seed=s, **options, **extra) for s in seeds]
        row(
            f"{shape} {degree}",
            goal,
            f"{sum(run.reached for run in runs)} of {len(runs)}",
            f"{median(run.npts or float('inf') for run in runs):.0f}",
            median_seconds(runs),
            f"{max(run.search for run in runs):.2f}",
            median_seconds(runs, "process"),
            f"{max(run.megabytes for run in runs):.0f}",
        )


def time_overrun(walltime: float, seeds: range) -> None:
    header("walltime", "Asked s", "Took s", "Points")
    for shape, degree, _ in cases("large"):
        runs = [trial("minimize", shape, degree, 1, seed=s, walltime=walltime) for s in seeds]
        slowest = max(runs, key=lambda run: run.call)
        row(f"{shape} {degree}", walltime, f"{slowest.call:.1f}", slowest.npts)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", nargs="+", choices=SEEDS)
    parser.add_argument("--seeds", type=int, help="default: 5, and 1 for the large cases")
    parser.add_argument("-w", "--walltime", type=float, default=5, help="for the walltime suite")
    args = parser.parse_args()
    print(machine())
    for suite in args.suite:
        seeds = range(1, 1 + (args.seeds or SEEDS[suite]))
        if suite == "walltime":
            time_overrun(args.walltime, seeds)
        else:
            time_suite(suite, seeds)


if __name__ == "__main__":
    main()
