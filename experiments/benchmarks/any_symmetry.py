"""The time that `minimize` takes to reach counts that need less than full symmetry.

No group is named to the search. Each count is at or below the best published one.
"""

import argparse
from contextlib import closing

from harness import Program, Search, header, machine, pin_to_one_core, row

GOALS = {
    "tri": {13: 35, 30: 166},
    "quad": {21: 81},
    "tet": {8: 43, 9: 55, 10: 73, 15: 203},
    "pri": {10: 72, 15: 203},
    "pyr": {8: 41},
    "hex": {7: 26, 11: 81, 13: 126},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--cap", type=float, default=60, help="seconds for a run")
    args = parser.parse_args()
    pin_to_one_core()
    print(machine())
    header("Case", "Symmetry", "Points", "Seconds with each seed", "Peak MB")
    cases = [(shape, *goal, "any") for shape, goals in GOALS.items() for goal in goals.items()]
    with closing(Program()) as program:
        for shape, degree, goal, symmetry in [*cases, ("tet", 10, 75, "none")]:
            options = [{"seed": seed, "symmetry": symmetry} for seed in args.seeds]
            trials = [
                program.run(Search("minimize", shape, degree, goal, args.cap, each))
                for each in options
            ]
            times = ", ".join(f"{'' if t.reached else '>'}{t.seconds:.1f}" for t in trials)
            row(f"{shape} {degree}", symmetry, goal, times, round(max(t.megabytes for t in trials)))


if __name__ == "__main__":
    main()
