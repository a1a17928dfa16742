"""Solve -Δu = f on the unit square, with u = 0 on its sides, by the Deep Ritz method.

A network minimises the energy ∫ |∇u|²/2 - f u, which `Quadrature` integrates over a mesh. The
solution is u = sin(πx) sin(2πy), and the errors are measured with a finer mesh and a higher degree.
"""

from math import pi

import torch
from meshes import unit_box
from torch import Tensor, nn

from torchquad_sym.nn import Quadrature

WIDTH, STEPS = 16, 500


def exact(x: Tensor) -> Tensor:
    return torch.sin(pi * x[..., 0]) * torch.sin(2 * pi * x[..., 1])


def main() -> None:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1)
    ).double()

    def u(x: Tensor) -> Tensor:
        return (4 * x * (1 - x)).prod(-1) * network(2 * x - 1)[..., 0]

    def energy_density(x: Tensor) -> Tensor:
        values = u(x.requires_grad_())
        (slope,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        return slope.square().sum(-1) / 2 - 5 * pi**2 * exact(x.detach()) * values

    nodes, cells = unit_box(2, 4)
    layer, vertices = Quadrature("tri", 10), nodes[cells]
    optimiser = torch.optim.LBFGS(
        network.parameters(), max_iter=STEPS, history_size=50, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        energy = layer(energy_density, vertices).sum()
        energy.backward()
        return energy

    optimiser.step(closure)

    nodes, cells = unit_box(2, 12)
    judge, fine = Quadrature("tri", 16), nodes[cells]
    energy = judge(energy_density, fine).sum().item()
    error = judge(lambda x: (u(x) - exact(x)) ** 2, fine).sum().sqrt().item()
    print(f"{len(vertices)} triangles of {layer.npts} points, up to {STEPS} steps of L-BFGS")
    print(f"energy             {energy:.6f} (exact {-5 * pi**2 / 8:.6f})")
    print(f"relative L2 error  {2 * error:.1e}")  # the solution's norm is 1/2


if __name__ == "__main__":
    main()
