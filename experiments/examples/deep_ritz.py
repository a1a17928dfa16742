"""Solve -Δu = f on the unit square, with u = 0 on its sides, by the Deep Ritz method.

A network minimises the energy ∫ |∇u|²/2 - f u, which `Quadrature` integrates over a mesh. The
solution is u = sin(πx) sin(2πy), and the errors are measured with a finer mesh and a higher degree.
"""

from collections.abc import Callable
from math import pi

import torch
from meshes import unit_box
from torch import Tensor, nn

from torchquad_sym.nn import Quadrature

WIDTH, STEPS = 16, 500


def exact(x: Tensor) -> Tensor:
    return torch.sin(pi * x[..., 0]) * torch.sin(2 * pi * x[..., 1])


class Solution(nn.Module):
    """A network, times a factor that is zero on the sides."""

    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(
            nn.Linear(2, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1)
        ).double()

    def forward(self, x: Tensor) -> Tensor:
        return (4 * x * (1 - x)).prod(-1) * self.network(2 * x - 1)[..., 0]

    def energy_density(self, x: Tensor) -> Tensor:
        values = self(x.requires_grad_())
        (slope,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        return slope.square().sum(-1) / 2 - 5 * pi**2 * exact(x.detach()) * values

    def relative_error(self) -> float:
        nodes, cells = unit_box(2, 12)
        squares = Quadrature("tri", 16)(lambda x: (self(x) - exact(x)) ** 2, nodes[cells])
        return 2 * squares.sum().sqrt().item()  # the solution's norm is 1/2


def train(layer: Callable[..., Tensor], vertices: Tensor, steps: int) -> Solution:
    u = Solution()
    optimiser = torch.optim.LBFGS(
        u.parameters(), max_iter=steps, history_size=50, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        energy = layer(u.energy_density, vertices).sum()
        energy.backward()
        return energy

    optimiser.step(closure)
    return u


def main() -> None:
    nodes, cells = unit_box(2, 4)
    layer = Quadrature("tri", 10)
    u = train(layer, nodes[cells], STEPS)
    print(f"{len(cells)} triangles of {layer.npts} points, up to {STEPS} steps of L-BFGS")

    nodes, cells = unit_box(2, 12)
    energy = Quadrature("tri", 16)(u.energy_density, nodes[cells]).sum().item()
    print(f"energy             {energy:.6f} (exact {-5 * pi**2 / 8:.6f})")
    print(f"relative L2 error  {u.relative_error():.1e}")


if __name__ == "__main__":
    main()
