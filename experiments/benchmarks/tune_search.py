"""A two-level factorial experiment on the constants in `search/tuning.py`.

    python experiments/benchmarks/tune_search.py LAG=0.01:0.04 SHED_SHARE=0:1.2 --total 600

Every run takes a case from the search benchmark's tuning draw, and sets each constant to its low or
its high value at random. Regression on the logarithm of the time to the goal then gives each
constant's effect in standard errors. Beyond about 2.5 it is no noise.
"""

import argparse
import itertools
import json
import time
from contextlib import closing
from typing import Any

import numpy as np
from harness import Program, Search, header, machine, row
from search import CLASSES, SHAPES, Case, draw_cases

from torchquad_sym.search import tuning

MISS_COST = 50  # added to the logarithm of the cap, times the part by which the goal was missed


def parse_levels(text: str) -> tuple[str, list[Any]]:
    name, _, levels = text.partition("=")
    if not hasattr(tuning, name) or levels.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text} is not CONSTANT=LOW:HIGH")
    return name, [json.loads(level) for level in levels.split(":")]


def score(program: Program, case: Case, seed: int, cap: float, constants: dict[str, Any]) -> float:
    options = {"seed": seed, "symmetry": CLASSES[case.class_name].symmetry}
    search = Search("minimize", case.shape, case.degree, case.goal, cap, options, "cpu", constants)
    trial = program.run(search)
    npts = trial.history[-1][1] if trial.history else np.inf
    return float(np.log(trial.seconds) + MISS_COST * np.clip(npts / case.goal - 1, 0, 0.03))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("levels", nargs="*", type=parse_levels, metavar="CONSTANT=LOW:HIGH")
    parser.add_argument("--class", dest="name", choices=CLASSES, default="hard")
    parser.add_argument("--equations", type=int, default=900, help="the most in a case")
    parser.add_argument("--cap", type=float, default=10, help="seconds for a run")
    parser.add_argument("--total", type=float, default=600, help="seconds in all")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    drawn = (case for shape in SHAPES for case in draw_cases(1, "tuning", args.name, shape))
    cases = [case for case in drawn if case.equations <= args.equations]
    rng, end, designs, scores = (
        np.random.default_rng(args.seed),
        time.monotonic() + args.total,
        [],
        [],
    )
    with closing(Program()) as program:
        for run, case in enumerate(itertools.cycle(cases)):
            if time.monotonic() > end and run > len(args.levels) + len(cases):
                break
            high = rng.integers(2, size=len(args.levels))
            constants = {name: levels[i] for (name, levels), i in zip(args.levels, high)}
            scores.append(score(program, case, int(rng.integers(2**31)), args.cap, constants))
            designs.append([*(high - 0.5), *np.eye(len(cases))[run % len(cases)]])
    design = np.array(designs)
    effects, (squares,), *_ = np.linalg.lstsq(design, scores, rcond=None)
    variance = squares / (len(design) - design.shape[1])
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    means = np.exp(effects[-len(cases) :])
    print(f"{machine()}; {len(scores)} runs; geometric mean {np.exp(np.log(means).mean()):.2f} s")
    print(", ".join(f"{case.shape} {case.degree}: {x:.2f}" for case, x in zip(cases, means)))
    header("Constant", "Low", "High", "Time, high over low", "Standard errors")
    for (name, levels), effect, error in zip(args.levels, effects, errors):
        row(name, *levels, f"{np.exp(effect):.2f}", f"{effect / error:+.1f}")


if __name__ == "__main__":
    main()
