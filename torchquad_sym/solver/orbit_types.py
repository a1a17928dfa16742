"""The orbit types that a search may use, as data. Nothing here imports torch.

A cell's own types, which lie inside it, always come first and keep their numbers. After them come
types on the boundary, and pinned orbits. A pinned orbit is a type without parameters that a rule
must have exactly once.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.boundary import BOUNDARY_TYPES, fixed_type
from torchquad_sym.rules.cells import Cell, OrbitType
from torchquad_sym.rules.limits import whole
from torchquad_sym.rules.lines import exact_line
from torchquad_sym.rules.orbits import classify, clusters, fold, project
from torchquad_sym.rules.pins import Pins, rounding
from torchquad_sym.rules.spec import Spec

SAME_POINT = 1e-9
MOST_PINNED = 500  # orbits
TOO_CLOSE = 3e-4  # to its own image or to another pin: finishing would take the two for one
FACET_MEASURE = 2.0  # of the paper's line and of its triangle

Point = tuple[float, ...]


class Terms(NamedTuple):
    """An orbit type, and the terms on which a rule may use it."""

    type: OrbitType
    required: int | None = None  # the number that a rule must have, or None for any
    pinned: bool = False  # by the user
    facet_weight: float = 0.0  # of each node, where the facet's rule is known beforehand


@dataclass(frozen=True, eq=False)
class OrbitTypes:
    """The types on offer. With a `facet_degree`, the weights on the facets are unknowns too."""

    cell: Cell
    offers: tuple[Terms, ...]
    facet_degree: int | None = None

    def __len__(self) -> int:
        return len(self.offers)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The points in an orbit of each type."""
        return np.array([offer.type.size for offer in self.offers])

    @cached_property
    def nparams(self) -> np.ndarray:
        return np.array([offer.type.nparams for offer in self.offers])

    @cached_property
    def unknowns(self) -> np.ndarray:
        """The unknowns that an orbit of each type brings: its parameters and its weights."""
        return self.nparams + 1 + self.weighted_on_facet

    @cached_property
    def required(self) -> np.ndarray:
        """The orbits of each type that every rule has."""
        return np.array([offer.required or 0 for offer in self.offers])

    @cached_property
    def free(self) -> np.ndarray:
        """Whether the search chooses the number of orbits of each type."""
        return np.array([offer.required is None for offer in self.offers])

    @cached_property
    def probes(self) -> np.ndarray:
        """A point of each type in general position, (types, dim)."""
        kinds = [offer.type for offer in self.offers]
        box = (0.11, 0.17, 0.29)
        return np.array([kind.point(*kind.box(*box[: kind.nparams])) for kind in kinds], float)

    @cached_property
    def collapses(self) -> np.ndarray:
        """How many other box coordinates lose their effect as each goes to 1, (types, dim)."""
        counts = np.zeros((len(self), self.cell.dim), dtype=int)
        for row, kind in zip(counts, (offer.type for offer in self.offers)):
            for i, j in itertools.permutations(range(kind.nparams), 2):
                boxes = np.full((kind.nparams, 2), 0.4)
                boxes[i], boxes[j] = 1, (0.2, 0.7)
                row[i] += np.ptp(kind.box(*boxes), axis=1).max() == 0
        return counts

    @cached_property
    def touches(self) -> np.ndarray:
        """Whether the point of each type lies on each facet, (facets, types)."""
        return np.abs(np.array(self.cell.facets(*self.probes.T))) < SAME_POINT

    @cached_property
    def on_boundary(self) -> np.ndarray:
        return self.touches.sum(0) > 0

    @cached_property
    def weighted_on_facet(self) -> np.ndarray:
        """Whether each type has an unknown weight on the facets."""
        return self.on_boundary & (self.facet_degree is not None)

    @cached_property
    def order(self) -> list[int]:
        """The types from the most special to the most general."""
        return sorted(
            range(len(self)), key=lambda t: (self.nparams[t], self.free[t], self.sizes[t])
        )

    @cached_property
    def within(self) -> np.ndarray:
        """Whether the orbits of type s are limits of those of type t, as [s, t]."""
        images = self.cell.images(self.probes)
        distances = [project(offer.type, images)[1].min(1) for offer in self.offers]
        weighted = self.weighted_on_facet
        return (np.array(distances).T < SAME_POINT) & (weighted[:, None] <= weighted)

    def locate(
        self, points: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Group (n, dim) points into orbits, each of the most special type within `tolerance`.

        Returns the orbit of each point, the orbits' types, and their parameters (orbits, dim).
        """
        folded = fold(self.cell, points)
        labels = clusters(folded, tolerance)
        images = self.cell.images(folded[np.unique(labels, return_index=True)[1]])
        kinds, params = np.full(len(images), -1), np.zeros((len(images), self.cell.dim))
        for kind in self.order:
            rest = np.flatnonzero(kinds < 0)
            found, distance = project(self.offers[kind].type, images[rest])
            near = distance.min(1) <= tolerance
            kinds[rest[near]] = kind
            params[rest[near], : found.shape[-1]] = found[near, distance.argmin(1)[near]]
        return labels, kinds, params

    @cached_property
    def nodes_on_a_facet(self) -> np.ndarray:
        """How many points of an orbit of each type lie on any one facet."""
        return self.sizes * self.touches.mean(0)


def _pinned_types(cell: Cell, points: np.ndarray) -> list[OrbitType]:
    """One type for the orbit of each of (n, dim) points, which must be the lowest of their images.

    That one is on the facet that carries the facet's equations if the orbit is on the boundary,
    and away from where the collapsed coordinates are singular.
    """
    sizes = cell.sizes[classify(cell, points, SAME_POINT)[0]]
    return [fixed_type(int(size), point) for size, point in zip(sizes, points.tolist())]


def _edge_offers(cell: Cell, family: str, facet_degree: int) -> list[Terms]:
    """The Gauss or Lobatto nodes of `facet_degree` on the edges of a triangle."""
    count = facet_degree // 2 + (2 if family == "lobatto" else 1)
    nodes, weights = exact_line(count, 17, 0, family).table.astype(float).T
    half = nodes < SAME_POINT
    points = np.column_stack([nodes[half], -np.ones(half.sum())])
    return [Terms(kind, 1, False, w) for kind, w in zip(_pinned_types(cell, points), weights[half])]


@lru_cache(maxsize=16)
def pinned_orbits(cell: Cell, pins: Pins) -> tuple[Point, ...]:
    """One point of each pinned orbit, put exactly on the mirrors and facets that it is near."""
    nodes, types = np.array(pins.rows, dtype=float), get_types(cell)
    tolerance = max(float(rounding(pins)), SAME_POINT)
    if (margins := cell.margins(nodes)).min() < -tolerance:
        raise InputError(
            f"Pinned node {int(margins.argmin()) + 1} lies outside the {cell.name}, whose vertices "
            f"are {', '.join(map(str, cell.vertices))}."
        )
    labels, kinds, params = types.locate(nodes, tolerance)
    whole("number of pinned orbits", len(kinds), 1, MOST_PINNED)
    merged_labels, merged, _ = types.locate(nodes, TOO_CLOSE)
    shared = np.bincount(merged_labels)[merged_labels] > np.bincount(labels)[labels]
    if (doubtful := shared | (merged[merged_labels] != kinds[labels])).any():
        raise InputError(
            f"Pinned node {int(doubtful.argmax()) + 1} is within {TOO_CLOSE:g} of an image of "
            "itself or of another node, but not on it. If they are meant to coincide, give more "
            "digits."
        )
    orbit_types = [cell.orbit_types[kind] for kind in kinds]
    points = [kind.point(*row[: kind.nparams]) for kind, row in zip(orbit_types, params.tolist())]
    images = cell.images(np.array(points, dtype=float))
    lowest = images[np.arange(len(images)), np.lexsort(np.moveaxis(images.round(9), -1, 0))[:, 0]]
    lowest[np.abs(lowest + 1) <= min(tolerance, 1e-6)] = -1
    return tuple(sorted(map(tuple, lowest.tolist())))


def get_types(cell: Cell, spec: Spec | None = None, margin: float = 0.0) -> OrbitTypes:
    """The cell's own types, with those that the facet rules, orbits and pins of `spec` bring.

    No parameters bring a point of the cell's own types nearer to the boundary than `margin`.
    """
    spec = spec or Spec(cell.shape)
    pins = pinned_orbits(cell, spec.pin) if spec.pin else ()
    return _types(cell, spec.facets, spec.facet_degree or 0, spec.orbits, pins, margin)


@lru_cache(maxsize=256)
def _types(
    cell: Cell,
    facets: str | None,
    facet_degree: int,
    orbits: tuple[tuple[str, int], ...],
    pins: tuple[Point, ...],
    margin: float,
) -> OrbitTypes:
    centre = np.mean(cell.vertices, 0)
    factor = 1 - margin / float(cell.margins(centre))
    offers = [Terms(kind.shrunk(centre, factor) if margin else kind) for kind in cell.orbit_types]
    if facets in ("gauss", "lobatto"):
        offers += _edge_offers(cell, facets, facet_degree)
    elif orbits:
        offers += [Terms(BOUNDARY_TYPES[cell.shape][name], count) for name, count in orbits]
    elif facets == "free":
        offers += [Terms(kind) for kind in BOUNDARY_TYPES[cell.shape].values()]
    if pins:
        so_far, points = OrbitTypes(cell, tuple(offers)), np.array(pins)
        labels, kinds, _ = so_far.locate(points, SAME_POINT)
        for kind, pinned in zip(kinds[labels], _pinned_types(cell, points)):
            if so_far.nparams[kind]:
                offers.append(Terms(pinned, 1, True))
            else:  # the centre, say, which is on offer already and can be there once only
                offers[kind] = offers[kind]._replace(required=1, pinned=True)
    return OrbitTypes(cell, tuple(offers), facet_degree if facets == "free" else None)
