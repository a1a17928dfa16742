"""`AdaptiveQuadrature` on Genz's families beside scipy's `cubature`, and on large meshes.

Times are CPU seconds on one thread. Evaluations and times are geometric means. A miss is a claim
of convergence with an error beyond the tolerance. The layer was tuned on seeds below 2000.
"""

import argparse
import resource
import time
from collections.abc import Callable, Sequence
from itertools import permutations
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import torch
from genz import CORNERS, DIFFICULTY, Integrand, draw
from harness import header, machine, row

from torchquad_sym.nn import AdaptiveQuadrature, Quadrature

FIRST_SEED = 5000
GENZ_SMOOTH, ROUGH = list(DIFFICULTY)[:4], ["kink", "jump"]
TRIALS = 3  # draws of a family on which scipy's slow Genz-Malik rule must win once to stay
BUDGETS = {"smooth": 10**8, "rough": 10**7}  # of scipy's evaluations; the layer has about 10^7


class Run(NamedTuple):
    integral: float
    converged: bool
    evaluations: int
    seconds: float


def tolerance(shape: str) -> float:
    return 1e-6 if len(CORNERS[shape][0]) == 3 else 1e-8


def ours(f: Integrand, shape: str) -> Run:
    layer = AdaptiveQuadrature(shape, tolerance(shape))
    vertices, began = torch.tensor([CORNERS[shape]]).double(), time.process_time()
    integrals, _, converged, evaluations = layer.attempt(f, vertices)
    return Run(integrals.item(), converged, evaluations, time.process_time() - began)


def scipys(f: Integrand, shape: str, rule: str, budget: int) -> Run:
    from scipy.integrate import cubature

    evaluations = 0

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        if (evaluations := evaluations + len(x)) > budget:
            raise TimeoutError
        return f(x)

    (low, *_, high), began = CORNERS[shape], time.process_time()
    try:
        found = cubature(
            counted, low, high, rule=rule, rtol=tolerance(shape), max_subdivisions=None
        )
    except TimeoutError:
        return Run(np.nan, False, evaluations, time.process_time() - began)
    return Run(float(found.estimate), True, evaluations, time.process_time() - began)


def scipys_best(functions: Sequence[Integrand], shape: str) -> list[Run]:
    """For each function, the fewest evaluations and the least time of any rule."""
    if functions[0].family in ROUGH:
        return [scipys(f, shape, "gk21", BUDGETS["rough"]) for f in functions]
    best, keep_third = [], False
    for number, f in enumerate(functions):
        runs = [scipys(f, shape, "gk21", BUDGETS["smooth"])]
        for rule in ["gk15", "genz-malik"] if keep_third or number < TRIALS else ["gk15"]:
            if (run := scipys(f, shape, rule, runs[-1].evaluations)).converged:
                runs.append(run)
                keep_third |= rule == "genz-malik"
        best.append(runs[-1]._replace(seconds=min(run.seconds for run in runs)))
    return best


def summary(runs: Sequence[Run], exact: Sequence[float], shape: str) -> list[object]:
    wrong = [abs(run.integral / value - 1) > tolerance(shape) for run, value in zip(runs, exact)]
    return [
        f"{geometric_mean(run.evaluations for run in runs):,.0f}",
        f"{1000 * geometric_mean(run.seconds for run in runs):.0f}",
        sum(run.converged and missed for run, missed in zip(runs, wrong)),
        sum(not run.converged for run in runs),
    ]


def draws(families: Sequence[str], shape: str, count: int) -> tuple[list[Integrand], list[float]]:
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    functions = [draw(family, shape, seed) for family in families for seed in seeds]
    return functions, [f.integral(shape) for f in functions]


def cells(count: int) -> None:
    header("Cell", "Draws", "Evaluations", "ms", "Missed", "Failed")
    for shape in CORNERS:
        functions, exact = draws([*GENZ_SMOOTH, "cancelling wave"], shape, count)
        row(shape, len(exact), *summary([ours(f, shape) for f in functions], exact, shape))


def versus(families: Sequence[str], count: int) -> None:
    columns = "evaluations", "ms", "missed", "failed"
    header("Cell", "Family", *(f"{who}: {c}" for who in ("Layer", "scipy") for c in columns))
    for shape in ("quad", "hex"):
        mine: list[Run] = []
        theirs: list[Run] = []
        every: list[float] = []
        for family in families:
            functions, exact = draws([family], shape, count)
            both = [ours(f, shape) for f in functions], scipys_best(functions, shape)
            row(shape, family, *(x for runs in both for x in summary(runs, exact, shape)))
            mine, theirs, every = mine + both[0], theirs + both[1], every + exact
        row(shape, "all", *summary(mine, every, shape), *summary(theirs, every, shape))


def mesh(counts: Sequence[int]) -> None:
    """Tetrahedra of a unit cube with one sharp peak. The fixed rule is last, as it needs more."""

    def peak(x: torch.Tensor) -> torch.Tensor:
        return 1 / (1e-6 + (x - 0.3137).square().sum(-1)) ** 2

    def tetrahedra(count: int) -> torch.Tensor:
        n = int(np.ceil((count / 6) ** (1 / 3)))
        steps = torch.eye(3).double()[torch.tensor(list(permutations(range(3))))]
        paths = torch.nn.functional.pad(steps.cumsum(1), (0, 0, 1, 0))
        origins = torch.cartesian_prod(*[torch.arange(n)] * 3)
        return (origins[:, None, None] + paths).flatten(0, 1) / n

    def measure(name: str, layer: Callable[..., torch.Tensor], count: int) -> None:
        vertices, seconds = tetrahedra(count), []
        for _ in range(3):
            began, total = time.process_time(), layer(peak, vertices).sum()
            seconds.append(time.process_time() - began)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        row(name, f"{len(vertices):,}", f"{total:.9g}", f"{min(seconds):.2f}", f"{megabytes:.0f}")

    header("Layer", "Cells", "Integral", "Seconds", "Peak MB so far")
    adaptive = AdaptiveQuadrature("tet")
    for count in counts:
        measure("AdaptiveQuadrature", adaptive, count)
    measure("Quadrature", Quadrature("tet", adaptive.degree), counts[-2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["cells", "smooth", "rough", "mesh"])
    parser.add_argument("--draws", type=int, default=25, help="of each family on each cell")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(machine())
    if options.table == "cells":
        cells(options.draws)
    elif options.table == "mesh":
        mesh([10**4, 10**5, 10**6])
    else:
        versus(GENZ_SMOOTH if options.table == "smooth" else ROUGH, options.draws)


if __name__ == "__main__":
    main()
