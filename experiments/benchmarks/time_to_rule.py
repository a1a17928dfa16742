"""How long `find` takes on one core to reach a rule with the paper's count, from nothing."""

import argparse
from contextlib import closing

from harness import Program, Search, header, machine, median_seconds, pin_to_one_core, row

CAP = 120
# By the form of the weights: "lstsq" is the paper's method from start to end.
CASES = {
    "auto": [
        ("tri", 20, 79),
        ("quad", 21, 85),
        ("tet", 10, 81),
        ("pri", 10, 85),
        ("pyr", 8, 47),
        ("hex", 11, 90),
    ],
    "lstsq": [("tri", 15, 49), ("tet", 8, 46), ("hex", 11, 90)],
}


def time_cases(program: Program, weights: str, seeds: range) -> None:
    header(f"--weights {weights}", "Points", "Reached", "Median s", "Slowest s", "Peak MB")
    for shape, degree, npts in CASES[weights]:
        runs = [
            program.run(Search("find", shape, degree, npts, CAP, {"seed": s, "weights": weights}))
            for s in seeds
        ]
        row(
            f"{shape} {degree}",
            npts,
            f"{sum(run.reached for run in runs)} of {len(runs)}",
            median_seconds(runs),
            f"{max(run.seconds for run in runs):.2f}",
            f"{max(run.megabytes for run in runs):.0f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    pin_to_one_core()
    print(machine())
    with closing(Program()) as program:
        for weights in CASES:
            time_cases(program, weights, range(1, 1 + args.seeds))


if __name__ == "__main__":
    main()
