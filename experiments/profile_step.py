"""Where one Levenberg–Marquardt step spends its time, and whether `torch.compile` pays."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from trials import header, machine, row

from torchquad_sym.rules.cells import get_cell
from torchquad_sym.search import starts, tuning
from torchquad_sym.search.consistency import get_conditions
from torchquad_sym.solver.conversion import pad
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.residuals import LogWeights

CASES = [("tet", 10), ("tri", 20), ("pyr", 12), ("tet", 20), ("pyr", 20)]


def typical_loop(shape: str, degree: int) -> LevenbergMarquardt:
    """A batch as wide as a search would make it, with a few unknowns to spare."""
    cell, rng = get_cell(shape), np.random.default_rng(0)
    moments, conditions = (
        LogWeights(cell, degree, torch.device("cpu")),
        get_conditions(cell, degree),
    )
    width = max(tuning.WIDTH_TIMES_EQUATIONS // conditions.equations, tuning.NARROWEST)
    counts = starts.oversized(conditions, 1.05, 2, 1, rng)
    members = starts.random_starts(moments, np.tile(counts, (min(width, tuning.WIDEST), 1)), rng)
    kinds, state = pad(members, moments.device)
    return LevenbergMarquardt(moments, moments.orbits(kinds), state)


def milliseconds(call: Callable[[], object], repeats: int = 30) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(1000 * (time.perf_counter() - began))
    return float(np.median(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="also compile the first case")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.empty(31 * 2**20, dtype=torch.uint8)  # as a worker does, so that glibc keeps its memory
    print(machine())
    header("Case", "Equations", "Batch", "ms a step", "µs a member", "Basis and Jacobian")
    for shape, degree in CASES:
        loop = typical_loop(shape, degree)
        step, width = milliseconds(loop.step), len(loop.norm)
        share = milliseconds(partial(loop.moments.linearise, loop.orbits, loop.state)) / step
        sizes = f"{shape} {degree}", loop.moments.basis.size, width
        row(*sizes, f"{step:.1f}", f"{1000 * step / width:.0f}", f"{share:.0%}")
    if args.compile:
        loop = typical_loop(*CASES[0])
        eager, basis = milliseconds(loop.step), loop.moments.basis
        # The basis is the part that can be fused. A search changes its shapes at every refill.
        basis.push = torch.compile(basis.push, dynamic=True)  # type: ignore[method-assign]
        warming, after = milliseconds(loop.step, 1) / 1000, milliseconds(loop.step)
        print(f"\nCompiling takes {warming:.0f} s; a step goes from {eager:.2f} to {after:.2f} ms.")


if __name__ == "__main__":
    main()
