"""Structured starts: lattices that have few points to spare, and many of those on the mirrors.

The cell is cut into one cube at each vertex, which reaches to the centroid. Each axis of a cube
takes the outer half of n Gauss points, as in Worku, Hicken & Zingg. For odd n the cubes share the
points on their inner faces, which are mirrors, where an orbit has few points for an unknown. A
lattice keeps the points of this grid that a pattern picks.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import FULL, Cell, get_cell
from torchquad_sym.rules.lines import float_line
from torchquad_sym.search import tuning
from torchquad_sym.solver.chart import Chart
from torchquad_sym.solver.conversion import Solution, from_points

# Which points to keep, by their places (dim, points) in the grid, counted from the centroid.
Pattern = Callable[[np.ndarray], np.ndarray]
PATTERNS: dict[str, Pattern] = {
    "cubic": lambda places: places[0] >= 0,
    "face-centred": lambda places: places.sum(0) % 2 == 0,
    "body-centred": lambda places: (places % 2 == places[0] % 2).all(0),
    "shifted": lambda places: (places[:2] % 2 != places[2] % 2).all(0),
    "columns": lambda places: places[0] % 2 == places[1] % 2,
}


class Lattice(NamedTuple):
    points: np.ndarray  # (orbits, dim): one of each orbit of the cell's whole group
    sizes: np.ndarray  # (orbits,)
    unknowns: int

    def solution(self, chart: Chart) -> Solution:
        """In the orbits of the chart's group, with rough weights."""
        whole, points = get_cell(chart.cell.shape), self.points
        # The weights of good rules fall with the root of the distance from each facet.
        shares = self.sizes * np.sqrt(np.prod(whole.facets(*points.T), axis=0))
        if chart.cell.symmetry != FULL:
            points = whole.images(points).reshape(-1, whole.dim)
            shares = shares.repeat(len(whole.group))
        return from_points(chart, points, shares / shares.sum(), 1e-9)


@cache
def _outer_half(count: int) -> np.ndarray:
    """Gauss points on [0, 1), from the middle outwards."""
    return np.sort(float_line(count, 0)[0])[count // 2 :]


def _is_layered(cell: Cell) -> bool:
    """Whether no symmetry swaps the last axis with another, so that it can have its own count."""
    return not cell.group[:, -1, :-2].any()


@cache
def _corners(cell: Cell) -> np.ndarray:
    """The cube at the first vertex, from the centroid outwards: (2, ..., 2, dim)."""
    vertices = np.array(cell.vertices)
    on_facet = np.array(cell.facets(*vertices.T)) == 0
    meeting = on_facet[on_facet[:, 0]]  # the vertices of the facets that meet at the first
    corners = itertools.product((False, True), repeat=cell.dim)
    middles = [vertices[meeting[list(corner)].all(0)].mean(0) for corner in corners]
    return np.reshape(middles, (2,) * cell.dim + (-1,))


def _in_a_cube(cell: Cell, count: int, last_count: int, pattern: Pattern) -> np.ndarray:
    lines = [_outer_half(count)] * (cell.dim - 1) + [_outer_half(last_count)]
    places = np.indices([len(line) for line in lines]).reshape(cell.dim, -1)
    in_order = (np.diff(places[: cell.dim - _is_layered(cell)], axis=0) <= 0).all(0)
    points = _corners(cell)[..., None]
    for line, place in zip(lines, places[:, in_order & pattern(places)]):
        points = points[0] + line[place] * (points[1] - points[0])
    return points.T


def _in_a_cone(cell: Cell, count: int, last_count: int, pattern: Pattern) -> np.ndarray:
    """A pyramid's apex has no cube. So it has square layers, with fewer points as they narrow."""
    heights = np.sort(float_line(last_count, 2)[0])
    half_widths = (1 - heights) / 2
    counts = (count * half_widths**tuning.LATTICE_TAPER).round().astype(int) // 2 + 1
    lines = np.zeros((last_count, counts.max()))
    for line, length in zip(lines, counts.tolist()):
        line[:length] = _outer_half(2 * length - 1)
    x, y, layer = places = np.indices((counts.max(), counts.max(), last_count)).reshape(3, -1)
    x, y, layer = places[:, (y <= x) & (x < counts[layer]) & pattern(places)]
    return np.column_stack([*(lines[layer, [x, y]] * half_widths[layer]), heights[layer]])


def _growing(
    cell: Cell, degree: int, pattern: Pattern, more_layers: int
) -> Iterator[tuple[int, Lattice]]:
    """Ever larger lattices, each with its count of points on an axis."""
    is_cone = cell.shape == "pyr"
    for count in itertools.count(max(degree // 4 * 2 - 1, 3), 1 if is_cone else 2):
        points = (_in_a_cone if is_cone else _in_a_cube)(cell, count, count + more_layers, pattern)
        stabilisers = np.abs(cell.images(points) - points[:, None]).max(2) < 1e-9
        # The mean trace of a stabiliser is the dimension of what it fixes.
        nparams = (
            stabilisers @ np.trace(cell.group[..., :-1], axis1=1, axis2=2) / stabilisers.sum(1)
        )
        yield (
            count,
            Lattice(
                points, len(cell.group) // stabilisers.sum(1), round(nparams.sum()) + len(points)
            ),
        )


@lru_cache(maxsize=16)
def lattices(shape: str, degree: int) -> dict[str, Lattice]:
    """The lattices of a fitting size by name, those first that promise the fewest points."""
    cell, (least, most) = get_cell(shape), tuning.LATTICE_EXCESS
    equations, found = cell.equations(degree), []
    for name, more_layers in tuning.LATTICES[shape]:
        for count, lattice in _growing(cell, degree, PATTERNS[name], more_layers):
            if (excess := lattice.unknowns / equations) > most:
                break
            if excess >= least:
                promise = (
                    lattice.sizes.sum()
                    / excess
                    * (1 + tuning.LATTICE_ROOM * abs(excess - tuning.LATTICE_BEST))
                )
                found.append((promise, f"{name} {count} by {count + more_layers}", lattice))
    return {name: lattice for _, name, lattice in sorted(found, key=lambda each: each[0])}
