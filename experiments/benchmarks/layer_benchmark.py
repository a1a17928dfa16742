"""Time and peak memory of `Quadrature`, forward and backward, on tetrahedra at degree 10.

The catalogue's rule runs beside the collapsed Gauss product rule of the same degree. The integrand
is sin(k·x), in float64 on one thread, and gradients go to the vertices and to k.

The time is the least of a few passes. The memory is the most that one further pass holds in tensors
at once, from the profiler's record of allocations; it leaves out the mesh and torch itself.
"""

import argparse
import itertools
import os
import sys
import time
from pathlib import Path

import torch
from harness import header, machine, row
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import torchquad_sym as tqs
from torchquad_sym.nn import Quadrature
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from meshes import unit_box

DEGREE = 10


def gauss_product() -> tqs.Rule:
    cell = get_cell("tet")
    points, shares = product_rule(cell, DEGREE)
    return tqs.Rule("tet", points, shares * float(cell.volume), degree=DEGREE)


def one_pass(layer: Quadrature, vertices: Tensor) -> None:
    k = torch.tensor([3.0, 2.0, 1.0], dtype=torch.float64, requires_grad=True)
    total = layer(lambda x: torch.sin(x @ k), vertices).sum()
    torch.autograd.grad(total, (vertices, k))


def seconds(layer: Quadrature, vertices: Tensor) -> float:
    start = time.perf_counter()
    one_pass(layer, vertices)
    return time.perf_counter() - start


def peak_megabytes(layer: Quadrature, vertices: Tensor) -> float:
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        one_pass(layer, vertices)
    events = record.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return max(itertools.accumulate(size for _, size in changes)) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[10_000, 30_000, 100_000])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler logs every start and stop
    nodes, cells = unit_box(3, int((max(arguments.cells) / 6) ** (1 / 3)) + 1)
    layers = Quadrature("tet", DEGREE), Quadrature(gauss_product())
    few, many = (layer.npts for layer in layers)
    print(f"{machine()}; {few} points against {many}, a ratio of {many / few:.2f}")
    header("Cells", f"s, {few}", f"s, {many}", "Ratio", f"MB, {few}", f"MB, {many}", "Ratio")
    for count in arguments.cells:
        vertices = nodes[cells[:count]].requires_grad_()
        t, u = (min(seconds(x, vertices) for _ in range(arguments.repeats)) for x in layers)
        m, n = (peak_megabytes(x, vertices) for x in layers)
        times = f"{t:.3f}", f"{u:.3f}", f"{u / t:.2f}"
        row(f"{count:,}", *times, f"{m:,.0f}", f"{n:,.0f}", f"{n / m:.2f}")


if __name__ == "__main__":
    main()
