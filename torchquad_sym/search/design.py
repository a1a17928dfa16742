"""Which specifications can be searched for, and the `Problem` of each."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import searchable_cell
from torchquad_sym.rules.spec import Spec
from torchquad_sym.search.problem import Problem

if TYPE_CHECKING:
    from torchquad_sym.solver.space import Space

SpaceLike: TypeAlias = "str | Space | None"


def wants_product(spec: Spec) -> bool:
    """Whether it asks for the element's space on a cell where a product rule is the answer."""
    if spec.space.is_element and (spec.facets or spec.pin or spec.orbits):
        raise InputError(
            f"On a {spec.cell.name} the element's space has a product rule, which takes no pins, "
            "orbits or search for facets. For Lobatto products see `get --facets lobatto`."
        )
    return spec.space.is_element


def _check_facets(problem: Problem) -> None:
    spec = problem.spec
    if not spec.cell.is_simplex:
        raise InputError(
            f"Rules with facet nodes are searched for on tri and tet, not on {spec.shape}. For "
            "Lobatto products on quad and hex see `get --facets lobatto`."
        )
    if problem.degree < 1:
        raise InputError("A rule with facet nodes needs a degree of at least 1.")
    if problem.allow_boundary or problem.allow_negative:
        raise InputError(
            "A rule with facet nodes has positive weights, and every other node inside. Leave out "
            "--allow-boundary and --allow-negative."
        )
    if spec.space.weighted:
        raise InputError("A rule with facet nodes cannot have a weight function.")
    if spec.facets == "free":
        return
    if spec.orbits:
        raise InputError(
            f"{spec.facets} facets fix the boundary orbits. Use free facets with orbits."
        )
    types = problem.types
    if any(on and not offer.facet_weight for on, offer in zip(types.on_boundary, types.offers)):
        raise InputError(f"A pinned node is on an edge, but is no {spec.facets} node.")


def pose(spec: Spec, **settings: Any) -> Problem:
    """The problem with these `settings`. Only a user's space makes this import torch."""
    searchable_cell(spec.shape)
    functions: Any = spec.space.functions
    if spec.space.is_users and functions is None:
        raise InputError("For your own functions pass space=torchquad_sym.Space(functions).")
    if spec.degree is None and functions is None:
        raise InputError("Give the degree (-q), or a space of your own functions (--space).")
    problem = Problem(spec, **settings)
    if spec.facets:
        _check_facets(problem)
    if not problem.types or functions is None:  # making the types checks the pins
        return problem
    from torchquad_sym.solver.span import make_span

    return replace(problem, span=make_span(functions, problem.cell, problem.degree))
