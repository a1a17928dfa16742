"""`Quadrature` on straight-sided cells, in this checkout and in another installed release.

Each interpreter runs this script on the same meshes: a forward and a backward pass of sin(k·x), in
float64 on one thread. The two take turns, and the time is the least CPU time of all passes.
"""

import argparse
import json
import subprocess
import sys
import time

import torch

from torchquad_sym.nn import Quadrature
from torchquad_sym.rules.cells import CELLS

CASES = [  # shape, degree, cells
    ("tet", 10, 30_000),
    ("tet", 2, 100_000),
    ("tri", 5, 100_000),
    ("tri", 5, 100),
    ("quad", 3, 100_000),
    ("pri", 4, 30_000),
    ("pyr", 4, 30_000),
    ("hex", 3, 30_000),
    ("hex", 7, 10_000),
]
PASSES, TURNS = 5, 2


def least_seconds(shape: str, degree: int, cells: int) -> float:
    corners = torch.tensor(CELLS[shape].vertices, dtype=torch.float64)
    vertices = (corners + 0.1 * torch.rand(cells, *corners.shape)).requires_grad_()
    k = torch.ones(corners.shape[1], dtype=torch.float64, requires_grad=True)
    layer, seconds = Quadrature(shape, degree), []
    for _ in range(PASSES):
        start = time.process_time()
        torch.autograd.grad(layer(lambda x: torch.sin(x @ k), vertices).sum(), (vertices, k))
        seconds.append(time.process_time() - start)
    return min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?", help="the other release's; without it, print JSON")
    other = parser.parse_args().python
    if other is None:
        torch.set_num_threads(1)
        torch.manual_seed(0)
        print(json.dumps([least_seconds(*case) for case in CASES]))
        return
    turns = [
        [
            json.loads(subprocess.check_output([python, __file__]))
            for python in (other, sys.executable)
        ]
        for _ in range(TURNS)
    ]
    print("| Shape | Degree | Cells | ms, other release | ms, this one | Ratio |")
    print("|---" + "|---:" * 5 + "|")
    for (shape, degree, cells), (old, new) in zip(CASES, 1000 * torch.tensor(turns).amin(0).T):
        print(f"| {shape} | {degree} | {cells:,} | {old:.2f} | {new:.2f} | {new / old:.2f} |")


if __name__ == "__main__":
    main()
