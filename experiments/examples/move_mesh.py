"""Move the nodes of a mesh by gradient, so that linear elements resolve a steep front.

The loss is the squared L2 error of the piecewise linear interpolant. Its gradient reaches the nodes
through the mapped points, the weights and the interpolant alike.
"""

import torch
from meshes import unit_box
from torch import Tensor

from torchquad_sym.nn import Quadrature

STEPS = 400
BARRIER = 0.05  # against thin triangles, which the next step could turn over
AREA_RULE = Quadrature("tri", 1, signed=True)


def front(x: Tensor) -> Tensor:
    return torch.tanh(20 * (x.square().sum(-1) - 0.4))


def squared_error(layer: Quadrature, vertices: Tensor) -> Tensor:
    # Each mapped point has the barycentric coordinates of its reference point.
    x, y = layer.points_and_weights()[0].T
    interpolant = front(vertices) @ torch.stack([-x - y, 1 + x, 1 + y]) / 2
    return layer(lambda points: (front(points) - interpolant) ** 2, vertices).sum()


def signed_areas(vertices: Tensor) -> Tensor:
    return AREA_RULE.points_and_weights(vertices)[1].sum(1)


def main() -> None:
    start, cells = unit_box(2, 12)
    free = (start > 0) & (start < 1)  # a node on a side slides along it
    shift = torch.zeros_like(start, requires_grad=True)
    layer, areas = Quadrature("tri", 10), signed_areas(start[cells])
    optimiser = torch.optim.Adam([shift], lr=2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        vertices = (start + free * shift)[cells]
        thinness = (areas / signed_areas(vertices)).mean()
        (squared_error(layer, vertices).log() + BARRIER * thinness).backward()
        optimiser.step()
        schedule.step()

    judge, moved = Quadrature("tri", 20), (start + free * shift.detach())[cells]
    print(f"{len(cells)} triangles, {STEPS} steps of Adam")
    print(f"L2 error, regular mesh  {squared_error(judge, start[cells]).sqrt():.2e}")
    print(f"L2 error, moved mesh    {squared_error(judge, moved).sqrt():.2e}")
    print(f"smallest area           {(signed_areas(moved) / areas).min():.2f} of its first")
    print(
        f"cells turned over       {(layer.inverted(moved) != layer.inverted(start[cells])).sum()}"
    )


if __name__ == "__main__":
    main()
