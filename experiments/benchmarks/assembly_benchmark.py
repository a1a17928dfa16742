"""Assembling the stiffness matrix of 100,000 tetrahedra of degree 2, beside scikit-fem.

Both start from the same mesh and table of unknowns, use the same rule, and end with SciPy's CSR
matrix, in float64 on one thread. Each runs in a process of its own. The time is the least CPU time
of a few passes, and the memory is how far the process's peak rose above its size with the mesh
loaded. Reading that size needs Linux.
"""

import argparse
import math
import multiprocessing
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import skfem  # type: ignore[import-untyped]
import torch
from harness import header, machine, row
from skfem.models.poisson import laplace  # type: ignore[import-untyped]

import torchquad_sym as tqs
from torchquad_sym.nn import Quadrature

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from meshes import unit_box


def make_mesh(count: int, curved: bool) -> Any:
    nodes, cells = unit_box(3, math.ceil((count / 6) ** (1 / 3)))
    mesh = skfem.MeshTet(nodes.numpy().T.copy(), cells[:count].numpy().T.copy())
    mesh = mesh.remove_unused_nodes()
    if not curved:
        return mesh
    mesh = skfem.MeshTet2.from_mesh(mesh)
    return skfem.MeshTet2(mesh.doflocs + 0.05 * np.sin(np.pi * mesh.doflocs[::-1]), mesh.t)


def by_layer(mesh: Any, dofs: Any, rule: tqs.Rule) -> Any:
    vertices = torch.from_numpy(mesh.doflocs.T[mesh.dofs.element_dofs.T])
    table = Quadrature(rule, ordering="scikit-fem").tabulate(vertices, degree=2)
    weighted = table.weights[:, :, None, None] * table.gradients
    local = torch.einsum("cpis,cpjs->cij", weighted, table.gradients)
    del table, weighted
    numbers = dofs.element_dofs.T
    rows, columns = np.repeat(numbers, 10, 1).ravel(), np.tile(numbers, 10).ravel()
    return scipy.sparse.coo_matrix((local.numpy().ravel(), (rows, columns))).tocsr()


def by_scikit_fem(mesh: Any, dofs: Any, rule: tqs.Rule) -> Any:
    points, weights = rule.on("basix")
    # A new mapping for each pass, or the mesh's own would remember its Jacobians.
    affine = isinstance(mesh.mapping(), skfem.MappingAffine)
    mapping = skfem.MappingAffine(mesh) if affine else skfem.MappingIsoparametric(mesh, mesh.elem())
    options = {"quadrature": (points.T, weights), "dofs": dofs, "disable_doflocs": True}
    return laplace.assemble(skfem.Basis(mesh, dofs.element, mapping, **options))


def megabytes(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) * 1024 / 1e6


def measure(
    assemble: Callable[..., Any], count: int, curved: bool, repeats: int
) -> tuple[float, float, np.ndarray]:
    """Seconds, megabytes, and the matrix times a fixed random vector."""
    torch.set_num_threads(1)
    mesh, rule = make_mesh(count, curved), tqs.get("tet", 2)
    dofs = skfem.assembly.Dofs(mesh, skfem.ElementTetP2())
    before, seconds = megabytes("VmRSS"), []
    for _ in range(repeats):
        start = time.process_time()
        matrix = assemble(mesh, dofs, rule)
        seconds.append(time.process_time() - start)
        product = matrix @ np.random.default_rng(0).normal(size=dofs.N)
        del matrix
    return min(seconds), megabytes("VmHWM") - before, product


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    print(machine())
    header("Cells", "s, layer", "s, scikit-fem", "MB, layer", "MB, scikit-fem", "Difference")
    for curved in (False, True):
        job = partial(measure, count=arguments.cells, curved=curved, repeats=arguments.repeats)
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            (t, m, ours), (u, n, theirs) = pool.map(job, [by_layer, by_scikit_fem], chunksize=1)
        difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
        name = "curved" if curved else "straight"
        row(name, f"{t:.2f}", f"{u:.2f}", f"{m:,.0f}", f"{n:,.0f}", f"{difference:.0e}")


if __name__ == "__main__":
    main()
