"""The published counts of rules with facet nodes, found again from nothing on one core.

Each entry is one `minimize`, which the goal only stops. The goal is the published count, or a
smaller one where this search is known to reach it.
"""

import argparse
import time

import torch
from harness import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.catalogue.published import published_counts

# The shape, the family, the degrees, and the seconds for each.
SUITES = [("tri", "gauss", [*range(1, 21)], 30), ("tri", "lobatto", [*range(1, 21), 30], 30)]
SUITES += [("tet", "free", [*range(1, 11), 12], 300)]
SMALLER = {
    "gauss": {10: 36, 12: 46, 15: 64, 18: 88, 20: 102},
    "lobatto": {15: 64, 18: 85, 19: 94, 20: 102, 30: 201},
    "free": {10: 142, 12: 227},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed, misses = parser.parse_args().seed, 0
    torch.set_num_threads(1)
    print(machine())
    header("Entry", "Published", "Goal", "Ours", "Seconds")
    for shape, facets, degrees, walltime in SUITES:
        for degree in degrees:
            published = published_counts(facets)[shape, degree].best
            goal, began = SMALLER[facets].get(degree, published), time.perf_counter()
            rule = tqs.minimize(
                shape, degree, facets=facets, target=goal, walltime=walltime, seed=seed
            )
            misses += rule.npts > goal
            seconds = f"{time.perf_counter() - began:.1f}"
            row(f"{shape} {degree} {facets}", published, goal, rule.npts, seconds)
    print(f"\n{misses} goals were missed.")
    raise SystemExit(misses > 0)


if __name__ == "__main__":
    main()
