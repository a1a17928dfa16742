from types import SimpleNamespace

import basix
import numpy as np
import pytest
import torch

from torchquad_sym.nn.orderings import ORDERINGS
from torchquad_sym.rules.cells import ALL_CELLS, CELLS


@pytest.fixture(params=CELLS)
def cell(request):
    return CELLS[request.param]


@pytest.fixture
def noise():
    """Repeatable float64 tensors of any shape, uniform on [-1, 1]."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


@pytest.fixture
def distorted(noise):
    """Meshes of reference cells, each corner moved at random, in a space of any dimension."""

    def make(cell, count=2, space=None):
        corners = torch.tensor(cell.vertices, dtype=torch.float64)
        corners = torch.nn.functional.pad(corners, (0, (space or cell.dim) - cell.dim))
        return corners + 0.25 * noise(count, *corners.shape)

    return make


@pytest.fixture
def spread():
    """The mean of |x|² over the images of x: a symmetric polynomial of degree 2."""

    def measure(cell, x):
        group = torch.tensor(cell.group).to(x)
        images = (group[..., :-1] * x[..., None, None, :]).sum(-1) + group[..., -1]
        return images.square().sum(-1).mean(-1)

    return measure


@pytest.fixture
def straight():
    """The reference cell with any number of nodes in any ordering, as a mesh of one cell."""

    def make(shape, count, ordering="basix"):
        corners = torch.tensor(ALL_CELLS[shape].vertices, dtype=torch.float64)
        nodes = ORDERINGS[ordering][shape].nodes()[:count]
        return torch.stack([corners[node].mean(0) for node in nodes])[None]

    return make


@pytest.fixture
def curved(straight, noise):
    """Two reference cells with every node moved at random, in a space of any dimension."""

    def make(shape, count, ordering="basix", space=None):
        nodes = straight(shape, count, ordering)
        nodes = torch.nn.functional.pad(nodes, (0, (space or nodes.shape[2]) - nodes.shape[2]))
        return nodes + 0.06 * noise(2, *nodes.shape[1:])

    return make


@pytest.fixture
def basix_element():
    """Basix's element with this many nodes, or None if it has none."""

    def make(shape, count):
        cell = ALL_CELLS[shape]
        kind = basix.CellType["interval" if shape == "line" else cell.name]
        degree, variant = 1 + (count > len(cell.vertices)), basix.LagrangeVariant.equispaced
        element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
        if element.dim == count:
            return element
        if shape not in ("quad", "hex"):
            return None
        # Basix's serendipity element has moments on its edges. Here it gets values in their place.
        span = basix.create_element(
            basix.ElementFamily.serendipity, kind, 2, variant, basix.DPCVariant.simplex_equispaced
        )
        inverse = np.linalg.inv(span.tabulate(0, element.points[:count])[0, ..., 0])
        return SimpleNamespace(
            tabulate=lambda order, points: (span.tabulate(order, points)[..., 0] @ inverse)[
                ..., None
            ]
        )

    return make
