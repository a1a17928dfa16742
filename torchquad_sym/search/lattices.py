"""Structured starts: lattices that have few points to spare, and many of those on the mirrors.

The cell is cut into one cube at each vertex, which reaches to the centroid. Each axis of a cube
takes the outer half of n Gauss points, as in Worku, Hicken & Zingg. For odd n the cubes share the
points on their inner faces, which are mirrors, where an orbit has few points for an unknown. Of
this grid a lattice keeps every point, or those of a face-centred or a body-centred pattern.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.lines import float_line
from torchquad_sym.rules.orbits import clusters
from torchquad_sym.search import tuning
from torchquad_sym.search.finishing import CPU
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.conversion import Solution, from_points

# Which points to keep, by their places (points, dim) in the grid, counted from the centroid.
Pattern = Callable[[np.ndarray], np.ndarray]
PATTERNS: dict[str, Pattern] = {
    "cubic": lambda places: places[:, 0] >= 0,
    "face-centred": lambda places: places.sum(1) % 2 == 0,
    "body-centred": lambda places: (places % 2 == places[:, :1] % 2).all(1),
}


def _outer_half(count: int) -> np.ndarray:
    """Gauss points on [0, 1), from the middle outwards."""
    return np.sort(float_line(count, 0)[0])[count // 2 :]


def _in_a_corner(cell: Cell, count: int, pattern: Pattern) -> np.ndarray:
    """The points (n, dim) in the cube at the first vertex."""
    vertices, line = np.array(cell.vertices), _outer_half(count)
    on_facet = np.array(cell.facets(*vertices.T)) == 0
    meeting = on_facet[on_facet[:, 0]]  # the vertices of the facets that meet at the first
    places = np.indices([len(line)] * cell.dim).reshape(cell.dim, -1).T
    outwards = line[places[pattern(places)]]
    points = np.zeros(outwards.shape)
    for corner in itertools.product((False, True), repeat=cell.dim):
        middle = vertices[meeting[list(corner)].all(0)].mean(0)
        points += np.where(corner, outwards, 1 - outwards).prod(1)[:, None] * middle
    return points


def _in_layers(cell: Cell, count: int, pattern: Pattern) -> np.ndarray:
    """A quarter of a pyramid, whose apex has no cube. Narrower layers have fewer points."""
    layers = []
    for number, height in enumerate(np.sort(float_line(count, 2)[0])):
        half_width = (1 - height) / 2
        line = _outer_half(round(count * half_width**0.5) // 2 * 2 + 1)
        places = np.indices((len(line), len(line), 1)).reshape(3, -1).T + np.array([0, 0, number])
        across = half_width * line[places[pattern(places), :2]]
        layers.append(np.column_stack([across, np.full(len(across), height)]))
    return np.vstack(layers)


def _lattices(problem: Problem, pattern: Pattern) -> Iterator[tuple[int, Solution]]:
    """Ever larger lattices, from the first that has as many points as a rule needs."""
    whole, chart = (
        get_cell(problem.shape),
        get_chart(problem.cell, CPU, problem.allow_boundary, types=problem.types),
    )
    is_cone = whole.shape == "pyr"
    for count in itertools.count(max(problem.degree // 4 * 2 - 1, 1), 1 if is_cone else 2):
        part = (_in_layers if is_cone else _in_a_corner)(whole, count, pattern)
        if len(part) * len(whole.vertices) < problem.conditions.lower_estimate:
            continue
        points = whole.images(part).reshape(-1, whole.dim)
        points = points[np.unique(clusters(points, 1e-9), return_index=True)[1]]
        # The weights of good rules fall with the root of the distance from each facet.
        shares = np.sqrt(np.prod(whole.facets(*points.T), axis=0))
        yield count, from_points(chart, points, shares / shares.sum(), 1e-9)


@lru_cache(maxsize=64)
def lattices(problem: Problem) -> dict[str, Solution]:
    """The lattices of a fitting size by name, those first that promise the fewest points."""
    types, (least, most) = problem.types, tuning.LATTICE_EXCESS
    found: dict[str, tuple[float, Solution]] = {}
    for name, pattern in list(PATTERNS.items())[: problem.cell.dim]:  # a plane has two patterns
        for count, lattice in _lattices(problem, pattern):
            excess = types.unknowns[lattice.kinds].sum() / problem.conditions.equations
            npts = types.sizes[lattice.kinds].sum()
            if excess > most:
                break
            if excess >= least and npts >= (problem.npts or 1):
                found[f"{name} {count}"] = npts / excess**tuning.LATTICE_PROMISE, lattice
    return {name: found[name][1] for name in sorted(found, key=lambda name: found[name][0])}
