"""From the arguments that say which rules count to a `Problem`, with every one of them checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.limits import check_degree, whole
from torchquad_sym.rules.pins import as_pins, rounding
from torchquad_sym.rules.spaces import OWN_SPACES, check_facets, check_space
from torchquad_sym.search.problem import NO_DEGREE, Problem
from torchquad_sym.solver.orbit_types import SAME_POINT, Point, check_orbits, get_types

if TYPE_CHECKING:
    from torchquad_sym.solver.space import Space

SpaceLike: TypeAlias = "str | Space | None"

MOST_PINNED = 500  # orbits
TOO_CLOSE = 3e-4  # to its own image or to another pin: finishing would take the two for one


class Design(NamedTuple):
    """What a user can ask of a rule besides its degree. `find` documents the fields."""

    space: SpaceLike = None
    facets: str | None = None
    pin: Any = None
    orbits: Mapping[str, int] | None = None

    def wants_product(self, cell: Cell) -> bool:
        """Whether it asks for the element's space on a cell where a product rule is the answer."""
        if not isinstance(self.space, str) or check_space(cell, self.space) != "element":
            return False
        if self.facets or self.pin is not None or self.orbits:
            raise InputError(
                f"On a {cell.name} the element's space has a product rule, which takes no pins, "
                "orbits or search for facets. For Lobatto products see `get --facets lobatto`."
            )
        return True


def _pinned_orbits(cell: Cell, pin: Any) -> tuple[Point, ...]:
    """One point of each pinned orbit, put exactly on the mirrors and facets that it is near."""
    pins, types = as_pins(cell, pin), get_types(cell)
    tolerance = max(float(rounding(pins)), SAME_POINT)
    if (margins := cell.margins(pins.points)).min() < -tolerance:
        raise InputError(
            f"Pinned node {int(margins.argmin()) + 1} lies outside the {cell.name}, whose vertices "
            f"are {', '.join(map(str, cell.vertices))}."
        )
    labels, kinds, params = types.locate(pins.points, tolerance)
    whole("number of pinned orbits", len(kinds), 1, MOST_PINNED)
    merged_labels, merged, _ = types.locate(pins.points, TOO_CLOSE)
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


def _check_facets(problem: Problem, design: Design) -> str:
    cell = problem.cell
    if cell.shape not in ("tri", "tet"):
        raise InputError(
            f"Rules with facet nodes are searched for on tri and tet, not on {cell.shape}. For "
            "Lobatto products on quad and hex see `get --facets lobatto`."
        )
    facets = check_facets(cell, design.facets)
    if problem.degree < 1:
        raise InputError("A rule with facet nodes needs a degree of at least 1.")
    if problem.allow_boundary or problem.allow_negative:
        raise InputError(
            "A rule with facet nodes has positive weights, and every other node inside. Leave out "
            "--allow-boundary and --allow-negative."
        )
    if design.orbits and facets != "free":
        raise InputError(f"{facets} facets fix the boundary orbits. Use free facets with orbits.")
    return facets


def designed(problem: Problem, degree: int | None, design: Design) -> Problem:
    """`problem` with a degree and a design. Only a user's space makes this import torch."""
    cell, space = problem.cell, design.space
    if isinstance(space, str) and check_space(cell, space) in OWN_SPACES:
        raise InputError("For your own functions pass space=torchquad_sym.Space(functions).")
    custom = not (space is None or isinstance(space, str))
    if degree is None and not custom:
        raise InputError("Give the degree (-q), or a space of your own functions (--space).")
    problem = replace(problem, degree=NO_DEGREE if degree is None else check_degree(cell, degree))
    problem = replace(
        problem,
        facets=None if design.facets is None else _check_facets(problem, design),
        orbits=() if design.orbits is None else check_orbits(cell, design.orbits),
        pins=() if design.pin is None else _pinned_orbits(cell, design.pin),
    )
    if problem.facets in ("gauss", "lobatto"):
        on_edges = problem.types.on_boundary
        if any(on and not offer.facet_weight for on, offer in zip(on_edges, problem.types.offers)):
            raise InputError(f"A pinned node is on an edge, but is no {problem.facets} node.")
    if not custom:
        return problem

    from torchquad_sym.solver.space import Space
    from torchquad_sym.solver.span import make_span

    if not isinstance(space, Space):
        advice = " Wrap a function: space=torchquad_sym.Space(function)." * callable(space)
        raise InputError(f"The space must be total, element or a Space, not {space!r}.{advice}")
    if problem.facets and space.weight:
        raise InputError("A rule with facet nodes cannot have a weight function.")
    return replace(problem, span=make_span(space, cell, problem.degree))
