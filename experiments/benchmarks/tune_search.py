"""A two-level factorial experiment on the search's constants.

Every run sets each constant to its low or its high value at random, and is scored by the logarithm
of its excess over the catalogue's count. Regression then gives each constant's effect in standard
errors. Beyond about 2.5 it is no noise. A value of 0 switches a move off.
"""

import argparse
import itertools
import time
from unittest.mock import patch

import numpy as np
import torch
from harness import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.search import population, tuning

CASES = [("tri", 24), ("quad", 41), ("tet", 13), ("pri", 15), ("pyr", 13), ("hex", 17)]
LEVELS: dict[str, tuple[float, float]] = {
    "MISS_SHARE": (0, 0.45),
    "THINNING_SHARE": (0, 0.8),
    "HEIR": (0, 0.8),
    "GUIDED": (0, 0.55),
    "LIGHTNESS": (0, 2.4),
    "NEIGHBOURLINESS": (0, 4),
    "COMPLEXITY": (0.2, 0.8),
    "LEAST_PACE": (0.02, 0.08),
    "ARCHIVE_SHARE": (0, 0.55),
    "WIDTH_SCALE": (0.02, 0.08),
}


def score(shape: str, degree: int, high: np.ndarray, seed: int, walltime: float) -> float:
    population.get_moves.cache_clear()
    changes = {name: levels[i] for (name, levels), i in zip(LEVELS.items(), high.tolist())}
    with patch.dict(vars(tuning), changes):
        npts = tqs.minimize(shape, degree, seed=seed, walltime=walltime).npts
    return float(np.log(np.clip(npts / tqs.get(shape, degree).npts - 1, 0, 0.25) + 0.02))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-w", "--walltime", type=float, default=1, help="seconds a run")
    parser.add_argument("--total", type=float, default=600, help="seconds in all")
    args = parser.parse_args()
    torch.set_num_threads(1)
    rng, end, designs, scores = np.random.default_rng(0), time.monotonic() + args.total, [], []
    for seed, (shape, degree) in enumerate(itertools.cycle(CASES)):
        if time.monotonic() > end and seed > len(LEVELS) + 2 * len(CASES):
            break
        high = rng.integers(2, size=len(LEVELS))
        scores.append(score(shape, degree, high, seed, args.walltime))
        designs.append([*high, *np.eye(len(CASES))[seed % len(CASES)]])
    design = np.array(designs)
    effects, (squares,), *_ = np.linalg.lstsq(design, scores, rcond=None)
    variance = squares / (len(design) - design.shape[1])
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    print(f"{machine()}; {len(scores)} runs")
    header("Constant", "Low", "High", "Excess, high over low", "Standard errors")
    for (name, levels), effect, error in zip(LEVELS.items(), effects, errors):
        row(name, *levels, f"{np.exp(effect):.2f}", f"{effect / error:+.1f}")


if __name__ == "__main__":
    main()
