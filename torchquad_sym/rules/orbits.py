"""Orbits: expanding them into points, and recovering them from points."""

from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import FULL, Cell, OrbitType

# Every orbit type's matrix is a whole number of sixths, so one division expands an orbit exactly.
DENOMINATOR = 6
DIRECTIONS = ((1.0, 0.61803, 0.27183), (-0.41421, 1.0, 0.73205))  # along no mirror or axis


class Orbit(NamedTuple):
    """The index of a type in the paper's order, the paper's parameters, and each point's weight."""

    kind: int
    params: tuple[Decimal, ...]
    weight: Decimal


@cache
def orbit_maps(cell: Cell, kind: int) -> np.ndarray:
    """One symmetry for each point of an orbit of this type: (size, dim, dim + 1)."""
    keys = [image.tobytes() for image in _applied(cell.group, cell.orbit_types[kind])]
    return cell.group[sorted(set(map(keys.index, keys)))]


def _applied(maps: np.ndarray, orbit_type: OrbitType) -> np.ndarray:
    images = maps[..., :-1] @ (orbit_type.matrix * DENOMINATOR).astype(int)
    images[..., -1] += DENOMINATOR * maps[..., -1]
    return images


@cache
def expansion(cell: Cell, kind: int) -> np.ndarray:
    """Integers E such that E @ (*params, 1) / DENOMINATOR are an orbit's points, (size, dim)."""
    return _applied(orbit_maps(cell, kind), cell.orbit_types[kind])


def expand(cell: Cell, orbits: Sequence[Orbit]) -> np.ndarray:
    """Rows of `x y [z] weight` as Decimals, at the precision of the current decimal context."""
    blocks = []
    for kind, params, weight in orbits:
        points = expansion(cell, kind).astype(object) @ np.array([*params, Decimal(1)])
        blocks.append(np.column_stack([points / DENOMINATOR, [weight] * len(points)]))
    return np.vstack(blocks)


@cache
def _flat(orbit_type: OrbitType) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin and directions of the flat that holds a type's points, and their inverse."""
    matrix = orbit_type.matrix.astype(float)
    return matrix[:, -1], matrix[:, :-1], np.linalg.pinv(matrix[:, :-1])


def project(orbit_type: OrbitType, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parameters of the nearest point of a type to each of (..., dim), and its distance."""
    origin, directions, inverse = _flat(orbit_type)
    params = (images - origin) @ inverse.T
    return params, np.abs(params @ directions.T + origin - images).max(-1)


def classify(cell: Cell, points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The smallest orbit type within `tolerance` of each point, and its canonical parameters.

    Of an orbit's equivalent parameters, the canonical ones have the fewest negatives and then
    come first in order. Returns (n,) types and (n, dim) parameters padded with zeros.
    """
    images = cell.images(points)
    kinds = np.full(len(points), -1)
    canonical = np.zeros(points.shape)
    for kind, orbit_type in enumerate(cell.orbit_types):
        rest = np.flatnonzero(kinds < 0)
        params, distance = project(orbit_type, images[rest])
        on = distance <= tolerance
        keys = (*np.moveaxis(params.round(9), -1, 0)[::-1], (params < 0).sum(-1), ~on)
        chosen = params[np.arange(len(rest)), np.lexsort(keys)[:, 0]]
        hit = on.any(1)
        kinds[rest[hit]] = kind
        canonical[rest[hit], : params.shape[-1]] = chosen[hit]
    return kinds, canonical


def canonical_order(kinds: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Orbits go by type, and then by their canonical parameters."""
    return np.lexsort((*params.round(9).T[::-1], kinds))


def fold(cell: Cell, points: np.ndarray, direction: Sequence[float] = DIRECTIONS[0]) -> np.ndarray:
    """The image of each of (n, dim) points that lies furthest in one fixed direction."""
    images = cell.images(points)
    height = images @ np.array(direction[: cell.dim])
    return images[np.arange(len(points)), height.argmax(1)]


def clusters(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Labels from 0 for (n, dim) points, equal where no gap above `tolerance` parts them."""
    labels = np.zeros(len(points), dtype=int)
    for column in [*points.T, *points.T]:  # a split on a late axis can open a gap on an early one
        order = np.lexsort((column, labels))
        groups, values = labels[order], column[order]
        starts = (groups[1:] != groups[:-1]) | (values[1:] - values[:-1] > tolerance)
        labels[order[:1]], labels[order[1:]] = 0, starts.cumsum()
        if starts.all():  # every point is alone
            break
    return labels


class Recovery(NamedTuple):
    """Orbits in canonical order, and for each row of a table its place in their expansion."""

    orbits: tuple[Orbit, ...]
    places: np.ndarray


def recover(cell: Cell, table: np.ndarray, tolerance: float) -> Recovery | None:
    """The orbits whose points lie within `tolerance` of a table of Decimals, if there are any.

    Each parameter and weight is the median of what the orbit's rows say, so one mistyped row is
    outvoted. Weights are not compared: the caller measures how well the orbits fit.
    """
    points = table[:, :-1].astype(float)
    # Under rotations, distant images can be level in one direction, and rounding then parts them.
    directions = DIRECTIONS[:1] if cell.symmetry == FULL else DIRECTIONS
    labels = min((clusters(fold(cell, points, d), tolerance) for d in directions), key=np.max)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    kinds, guesses = classify(cell, points[[rows[0] for rows in members]], tolerance)
    orbits: list[Orbit] = []
    places = np.zeros(len(table), dtype=int)
    offset = 0
    for index in canonical_order(kinds, guesses):
        kind, rows = int(kinds[index]), members[index]
        matrices = expansion(cell, kind)
        if len(rows) != len(matrices):
            return None
        expected = matrices @ [*guesses[index, : matrices.shape[-1] - 1], 1] / DENOMINATOR
        nearest = np.abs(points[rows, None] - expected).max(-1).argmin(1)
        if len(set(nearest)) != len(rows):
            return None
        places[rows] = offset + nearest
        offset += len(rows)
        shifted = table[rows, :-1] * DENOMINATOR - matrices[nearest, :, -1].astype(object)
        votes = (_solvers(cell, kind)[nearest] * shifted[:, None]).sum(-1)
        votes = np.sort(np.column_stack([votes, table[rows, -1]]), axis=0)
        *params, weight = votes[len(rows) // 2]
        orbits.append(Orbit(kind, tuple(p / _SOLVER_SCALE for p in params), weight))
    return Recovery(tuple(orbits), places)


_SOLVER_SCALE = 144  # clears the denominators of every inverse below


@cache
def _solvers(cell: Cell, kind: int) -> np.ndarray:
    """Integer left inverses of each point's directions, (size, nparams, dim), scaled up."""
    directions = expansion(cell, kind)[..., :-1]
    inverses = np.zeros(directions.transpose(0, 2, 1).shape)
    for inverse, matrix in zip(inverses, directions):
        rows: list[int] = []
        for row in range(cell.dim):
            if matrix.size and np.linalg.matrix_rank(matrix[[*rows, row]]) > len(rows):
                rows.append(row)
        inverse[:, rows] = np.linalg.inv(matrix[rows]) * _SOLVER_SCALE
    return inverses.round().astype(int).astype(object)
