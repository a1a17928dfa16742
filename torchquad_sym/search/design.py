"""Which specifications can be searched for, and the `Problem` of each."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, searchable_cell
from torchquad_sym.rules.groups import ANY, NONE, SymmetryGroup, groups_of, includes, with_group
from torchquad_sym.rules.spec import Spec
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.orbit_types import pinned_orbits

if TYPE_CHECKING:
    from torchquad_sym.solver.space import Space

SpaceLike: TypeAlias = "str | Space | None"

MAX_EQUATIONS = 4000  # of total degree; no fully symmetric search has more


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


def _in_group(problem: Problem, symmetry: str) -> Problem:
    """The problem in a group of this name: the first that a user's weight function has, if any."""
    functions: Any = problem.spec.space.functions
    cell = with_group(problem.shape, symmetry)
    if (equations := cell.equations(problem.degree)) > MAX_EQUATIONS:
        raise InputError(
            f"With the symmetry {symmetry}, degree {problem.degree} has {equations:,} equations, "
            f"and a search takes at most {MAX_EQUATIONS:,}. Choose a larger group, or any."
        )
    if functions is None:
        return replace(problem, group=cell)
    from torchquad_sym.solver.span import keeping_weight, make_span

    span = make_span(functions, keeping_weight(functions, cell), problem.degree)
    return replace(problem, group=span.cell, span=span)


def _in_groups(problem: Problem, groups: Iterable[SymmetryGroup]) -> Iterator[Problem]:
    """The problem in those of the groups where it can be posed."""
    for group in groups:
        with suppress(InputError):
            yield _in_group(problem, group.name)


def pose(spec: Spec, **settings: Any) -> Problem:
    """The problem with these `settings`. Only a user's space makes this import torch.

    For any symmetry, it is in the largest group that will do.
    """
    searchable_cell(spec.shape)
    if spec.space.is_users and spec.space.functions is None:
        raise InputError("For your own functions pass space=torchquad_sym.Space(functions).")
    if spec.degree is None and spec.space.functions is None:
        raise InputError("Give the degree (-q), or a space of your own functions (--space).")
    problem = Problem(spec, **settings)
    if spec.facets:
        _check_facets(problem)
    if spec.pin:
        pinned_orbits(spec.cell, spec.pin)  # which checks them
    if spec.symmetry != ANY:
        return _in_group(problem, spec.symmetry)
    return next(_in_groups(problem, groups_of(spec.shape)), None) or _in_group(problem, NONE)


def in_each_group(problem: Problem) -> list[Problem]:
    """The problem, and then the same in every other group that includes the one asked for."""
    shape, asked, own = problem.shape, problem.spec.symmetry, problem.cell.symmetry
    if asked == FULL:
        return [problem]
    others = (g for g in groups_of(shape) if g.name != own and includes(shape, g.name, asked))
    return [problem, *_in_groups(problem, others)]
