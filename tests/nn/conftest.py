import pytest
import torch

from torchquad_sym.rules.cells import CELLS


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
