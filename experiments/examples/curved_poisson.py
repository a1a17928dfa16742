"""Solve Poisson's equation on curved triangles from Gmsh, and move the boundary by gradient.

A plate lies around a cold pipe, where u = 0. It is heated throughout, -Δu = f, and through its rim,
∂u/∂n = g. The elements have degree 2, like the cells, so the L2 error should fall as h³.

Then the rim is moved to make the plate as cool as its area allows. The gradient passes through the
solve, the assembly and the boundary term to every node. The result is held against the ring around
the pipe, whose temperature is known. meshio reads the meshes, which plate/plate.geo made.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import meshio  # type: ignore[import-untyped]
import torch
from torch import Tensor

from torchquad_sym.nn import FacetQuadrature, Quadrature

PIPE_RADIUS, AREA = 0.3, math.pi * (1 - 0.3**2)
INFLOW = 0.25  # g while the rim moves; f is 1
MODES, STEPS = 6, 20  # of the Fourier series that moves the rim, and of L-BFGS

cell_rule = Quadrature("tri", 6, ordering="meshio", signed=True)
edge_rule = FacetQuadrature("tri", 6, ordering="meshio", signed=True)


class Plate(NamedTuple):
    nodes: Tensor  # (nodes, 2)
    cells: Tensor  # (cells, 6)
    free: Tensor  # (nodes,), false on the pipe
    rim_cells: Tensor  # (edges, 6)
    rim_facets: Tensor  # (edges,)


def read_plate(level: int) -> Plate:
    mesh = meshio.read(Path(__file__).parent / f"plate/level-{level}.msh", "gmsh")
    nodes = torch.tensor(mesh.points[:, :2])
    cells, edges = (torch.tensor(mesh.cells_dict[kind]).long() for kind in ("triangle6", "line3"))
    pipe, rim = (edges[mesh.cell_sets_dict[name]["line3"].tolist()] for name in ("pipe", "rim"))
    owners, facets = edge_rule.find_facets(cells, rim)
    return Plate(nodes, cells, ~torch.isin(torch.arange(len(nodes)), pipe), cells[owners], facets)


def solve(
    plate: Plate, f: Callable[[Tensor], Tensor], g: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """u at the nodes, for f of points and g of points and normals."""
    nodes, cells, free, rim_cells, rim_facets = plate
    inside = cell_rule.tabulate(nodes[cells])
    rim = edge_rule.tabulate(nodes[rim_cells], rim_facets)
    assert rim.normals is not None
    local = torch.einsum("cp,cpis,cpjs->cij", inside.weights, inside.gradients, inside.gradients)
    source = (inside.weights * f(inside.points)) @ inside.values
    inflow = torch.einsum("cp,cpi->ci", rim.weights * g(rim.points, rim.normals), rim.values)

    zeros = nodes.new_zeros(len(nodes))
    stiffness = zeros.outer(zeros).index_put((cells[:, :, None], cells[:, None]), local, True)
    load = zeros.index_put((cells,), source, True).index_put((rim_cells,), inflow, True)
    return zeros.index_put((free,), torch.linalg.solve(stiffness[free][:, free], load[free]))


def l2_error(plate: Plate) -> float:
    """Against u = (r² - a²) eˣ, which is zero on the pipe of radius a."""

    def exact(x: Tensor) -> Tensor:
        return (x.square().sum(-1) - PIPE_RADIUS**2) * x[..., 0].exp()

    def f(x: Tensor) -> Tensor:
        return -exact(x) - 4 * (1 + x[..., 0]) * x[..., 0].exp()

    def g(x: Tensor, normals: Tensor) -> Tensor:
        return exact(x) * normals[..., 0] + 2 * (x * normals).sum(-1) * x[..., 0].exp()

    table = cell_rule.tabulate(plate.nodes[plate.cells])
    errors = solve(plate, f, g)[plate.cells] @ table.values.T - exact(table.points)
    return float((table.weights * errors**2).sum().sqrt())


def temperature(plate: Plate) -> tuple[Tensor, Tensor, Tensor]:
    """u at the nodes, its mean, and the plate's area."""
    u = solve(plate, lambda x: x.new_ones(()), lambda x, normals: x.new_tensor(INFLOW))
    table = cell_rule.tabulate(plate.nodes[plate.cells])
    area = table.weights.sum()
    return u, (table.weights * (u[plate.cells] @ table.values.T)).sum() / area, area


def ring_temperature() -> float:
    """The mean of u = (g + ½) log(r/a) - (r² - a²)/4 over the ring a < r < 1."""
    width = 1 - PIPE_RADIUS**2
    return (INFLOW + 0.5) * (-math.log(PIPE_RADIUS) / width - 0.5) - width / 8


def stretched(plate: Plate, modes: Tensor) -> Plate:
    """The plate with each ray from the pipe stretched by a Fourier series, (2, MODES)."""
    rays = plate.nodes / plate.nodes.norm(dim=1, keepdim=True)
    angles = torch.atan2(rays[:, 1:], rays[:, :1]) * torch.arange(1, MODES + 1)
    factors = (angles.cos() @ modes[0] + angles.sin() @ modes[1]).exp()
    on_pipe = PIPE_RADIUS * rays
    outwards = (plate.nodes - on_pipe) * factors[:, None]

    def area(scale: float) -> Tensor:
        return cell_rule.points_and_weights((on_pipe + scale * outwards)[plate.cells])[1].sum()

    # One more factor on all rays restores the area, which is a quadratic in it.
    below, middle, above = area(0.5), area(1), area(1.5)
    slope, bend, excess = above - below, 2 * (above + below - 2 * middle), middle - AREA
    scale = 1 - 2 * excess / (slope + (slope**2 - 4 * bend * excess).sqrt())
    return plate._replace(nodes=on_pipe + scale * outwards)


def cool(plate: Plate) -> Plate:
    """The plate of the same area with the lowest mean temperature."""
    modes = torch.zeros(2, MODES, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([modes], max_iter=STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        mean = temperature(stretched(plate, modes))[1]
        mean.backward()
        return mean

    optimiser.step(loss)
    cooled = stretched(plate, modes.detach())
    if cell_rule.inverted(cooled.nodes[cooled.cells]).any():
        raise SystemExit("Moving the rim turned some cells over.")
    return cooled


def draw(plates: dict[str, Plate], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.7), layout="constrained")
    panels = figure.subplots(1, len(plates), sharey=True)
    levels = torch.linspace(
        0, 1.1 * max(float(temperature(p)[0].max()) for p in plates.values()), 12
    )
    t = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    parabola = torch.cat([(1 - t) * (1 - 2 * t), t * (2 * t - 1), 4 * t * (1 - t)], 1)
    for panel, (title, plate) in zip(panels, plates.items()):
        u, mean, _ = temperature(plate)
        quarters = plate.cells[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].flatten(0, 1)
        colours = panel.tricontourf(*plate.nodes.T, quarters, u, levels, cmap="YlOrRd")
        edges = plate.nodes[plate.cells[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].flatten(0, 1)]
        panel.plot(*(parabola @ edges).permute(2, 1, 0), color="black", linewidth=0.4)
        panel.set(title=f"{title}: mean {mean:.3f}", aspect="equal")
        panel.set_axis_off()
    figure.colorbar(colours, label="temperature", format="%.1f")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="draw the plate before and after")
    path = parser.parse_args().plot
    plates = [read_plate(level) for level in range(3)]
    errors = [l2_error(plate) for plate in plates]
    print("| Cells | L2 error | Rate |\n|---:|---:|---:|")
    for level, (plate, error) in enumerate(zip(plates, errors)):
        rate = f"{math.log2(errors[level - 1] / error):.2f}" if level else ""
        print(f"| {len(plate.cells)} | {error:.2e} | {rate} |")

    shapes = {"Before": plates[1], "After": cool(plates[1])}
    for title, plate in shapes.items():
        _, mean, area = temperature(plate)
        print(f"{title:7} mean temperature {mean:.4f}, area {area:.4f}")
    print(f"Ring    mean temperature {ring_temperature():.4f}, area {AREA:.4f}")
    if path:
        draw(shapes, path)


if __name__ == "__main__":
    main()
