"""Where one Levenberg–Marquardt step spends its time, in float32 and in float64."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from harness import header, machine, row

from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.worker import keep_freed_memory
from torchquad_sym.search.candidates import Candidates, take
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.finishing import CPU
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.starts import Starts
from torchquad_sym.search.workload import workload
from torchquad_sym.solver import lm
from torchquad_sym.solver.residuals import LogWeights

CASES = [("tet", 10), ("tri", 20), ("pyr", 12), ("tet", 20), ("pyr", 20)]


def seconds(call: Callable[[], object], repeats: int = 30) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return median(times)


def time_step(problem: Problem, dtype: torch.dtype) -> tuple[float, float]:
    """The seconds of the Jacobian and of the solve, for a core's batch with few spare unknowns."""
    moments, draws = problem.moments(LogWeights, CPU, dtype), Draws([0], CPU, dtype)
    starts, ones = Starts(moments, problem.conditions), torch.ones(workload(problem).cpu_width)
    nothing = torch.zeros(len(ones), 1 + problem.cell.dim, 1, dtype=dtype)
    base = Candidates(torch.full((len(ones), 1), -1), nothing)
    counts = starts.oversized(base, 1.05 * ones.to(dtype), 2 * ones.to(dtype), 1, draws)
    kinds, state = take(starts.place(base, counts, draws), slice(None), int(counts.sum(1).max()))
    measure = partial(lm.measure, moments, moments.orbits(kinds), lm.begin(state))
    solver, linear = measure()
    return seconds(measure), seconds(partial(lm.move, solver, linear.residual, linear.jacobian))


def main() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    keep_freed_memory()
    print(machine())
    header("Case", "Equations", "Batch", "µs a member", "In float64", "Share of the Jacobian")
    for shape, degree in CASES:
        problem = Problem(specify(shape, degree))
        single, double = (time_step(problem, dtype) for dtype in (torch.float32, torch.float64))
        load = workload(problem)
        each = (f"{1e6 * sum(parts) / load.cpu_width:.0f}" for parts in (single, double))
        sizes = f"{shape} {degree}", load.equations, load.cpu_width
        row(*sizes, *each, f"{single[0] / sum(single):.0%}")


if __name__ == "__main__":
    main()
