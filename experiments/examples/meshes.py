"""Regular meshes for the examples, as nodes (nodes, dim) and a table of cells (cells, corners)."""

import itertools

import torch
from torch import Tensor


def unit_box(dim: int, n: int) -> tuple[Tensor, Tensor]:
    """The unit square or cube in n boxes a side, each cut into triangles or tetrahedra."""
    nodes = torch.cartesian_prod(*[torch.linspace(0, 1, n + 1, dtype=torch.float64)] * dim)
    strides = [(n + 1) ** axis for axis in range(dim)]
    origins = torch.cartesian_prod(*[torch.arange(n)] * dim) @ torch.tensor(strides)
    # Each simplex is a path along the edges of a box, from one corner to the opposite one.
    paths = [[0, *itertools.accumulate(steps)] for steps in itertools.permutations(strides)]
    return nodes, (origins[:, None, None] + torch.tensor(paths)).flatten(0, 1)
