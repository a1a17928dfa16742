"""What each kind of start and move is worth.

Each variant runs `minimize` for a few seconds on every case and seed. Its score is the mean excess
of points over the best published count, with the standard error of its difference from the default.
"""

import argparse
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from trials import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.search import batch, tuning

CASES = [("tri", 27), ("quad", 31), ("tet", 14), ("pri", 12), ("pyr", 11), ("hex", 19)]
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "start from the degree below": {},
    "no product starts": {"PRODUCT_SHARE": 0},
    "no near misses as parents": {"NEAR_SHARE": 0},
    "no dropping of many orbits at once": {"THINNING_SHARE": 0},
    "one orbit exchanged, not two": {"MOST_EXCHANGED": 1},
    "new orbits at random": {"HEIR": 0, "GUIDED": 0},
    "orbits taken at random": {"LIGHTNESS": 0, "NEIGHBOURLINESS": 0},
}


def excess(variant: str, shape: str, degree: int, seed: int, walltime: float) -> float:
    start = None
    if "below" in variant:
        start = tqs.get(shape, degree - (2 if shape in ("quad", "hex") else 1))
    batch.get_mutator.cache_clear()
    with patch.multiple(tuning, **changes) if (changes := VARIANTS[variant]) else nullcontext():
        rule = tqs.minimize(shape, degree, seed=seed, walltime=walltime, start=start)
    return 100 * (rule.npts / published_counts()[shape, degree].best - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("-w", "--walltime", type=float, default=4)
    args = parser.parse_args()
    torch.set_num_threads(1)
    # Variants take turns, so that a change in the machine's speed touches all alike.
    scores = np.array(
        [
            [[excess(name, *case, seed, args.walltime) for name in VARIANTS] for case in CASES]
            for seed in range(1, args.seeds + 1)
        ]
    )
    print(machine())
    header("Excess, %", *(f"{shape} {degree}" for shape, degree in CASES), "Mean", "±")
    for name, runs in zip(VARIANTS, np.moveaxis(scores, 2, 0)):
        error = np.std(runs - scores[..., 0], ddof=1) / runs.size**0.5
        row(name, *(f"{x:.1f}" for x in (*runs.mean(0), runs.mean(), error)))


if __name__ == "__main__":
    main()
