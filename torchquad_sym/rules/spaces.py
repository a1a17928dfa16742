"""What a rule can claim to be exact for: a space of functions, and rules on its facets."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.limits import check_choice

DESIGN_PROVENANCE = ("space", "digest", "orbits")  # keys that say what else a search asked for
FACET_FAMILIES = {
    "line": ("lobatto",),
    "tri": ("gauss", "lobatto", "free"),
    "quad": ("lobatto",),
    "tet": ("free",),
    "hex": ("lobatto",),
}


@runtime_checkable
class CustomSpace(Protocol):
    """A user's functions, as `verify` sees them. `torchquad_sym.Space` is one."""

    @property
    def tolerance(self) -> float:
        """The largest error that passes."""

    @property
    def weighted(self) -> bool:
        """Whether its integrals are against a weight function."""

    def error(self, shape: str, points: np.ndarray, weights: np.ndarray, degree: int) -> float:
        """The largest relative error of a float64 rule on the functions.

        It takes in the polynomials of `degree`, unless that is -1.
        """


_ELEMENT_SPACES = {
    "quad": "degree {0} in each coordinate",
    "hex": "degree {0} in each coordinate",
    "pri": "total degree {0} in x and y, times degree {0} in z",
    "pyr": "degree {0} in each collapsed coordinate",
}


@dataclass(frozen=True)
class SpaceKind:
    """What a degree means. Files and messages use its name, and code asks it questions."""

    name: str
    is_element: bool = False  # the degree is that of the element's own space, and not total
    is_users: bool = False  # a user's functions are integrated too
    weighted: bool = False  # the integrals are against a user's weight function
    functions: CustomSpace | None = field(default=None, compare=False)  # where they are at hand

    @property
    def is_total(self) -> bool:
        return not (self.is_element or self.is_users)

    @property
    def polynomials(self) -> "SpaceKind":
        """The space without a user's functions."""
        return ELEMENT if self.is_element else TOTAL

    def on_facets(self, cell: Cell) -> "SpaceKind":
        """What the degree of a facet rule means. Only a cube's facets have an element's space."""
        return self.polynomials if cell.shape == "hex" else TOTAL

    def exactness(self, cell: Cell, degree: int | None) -> str:
        """What a rule of this degree is exact for, in words."""
        total = f"polynomials of total degree {degree}"
        if self.weighted:
            besides = "" if degree is None else f", and for {total}"
            return (
                f"made for its author's own functions{besides}, against a weight function. The "
                "weights include that function, so they do not give plain integrals"
            )
        if self.is_users:
            besides = "" if degree is None else f", and exact for {total}"
            return f"made for its author's own functions{besides}"
        if degree is None:
            return "no degree is claimed"
        if self.is_element:
            return f"exact for {_ELEMENT_SPACES[cell.shape].format(degree)}"
        caution = ". The matrices of Lagrange elements on this cell need the space element"
        return f"exact for {total}{'' if cell.is_simplex else caution}"


TOTAL = SpaceKind("total")
ELEMENT = SpaceKind("element", is_element=True)
CUSTOM = SpaceKind("custom", is_users=True)
WEIGHTED = SpaceKind("weighted", is_users=True, weighted=True)
SPACES = {space.name: space for space in (TOTAL, ELEMENT, CUSTOM, WEIGHTED)}


def check_space(cell: Cell, space: object) -> SpaceKind:
    """The kind of a name or of a user's functions. On a simplex, "element" is "total"."""
    if isinstance(space, str):
        if (kind := SPACES.get(space.strip().lower())) is None:
            raise InputError(f"Unknown space {space!r}. Choose total or element.")
        return TOTAL if kind.is_element and cell.is_simplex else kind
    if isinstance(space, CustomSpace):
        return replace(WEIGHTED if space.weighted else CUSTOM, functions=space)
    advice = " Wrap the function: space=torchquad_sym.Space(function)." if callable(space) else ""
    raise InputError(f"Unknown space {space!r}. It must be total, element or a Space.{advice}")


def check_facets(cell: Cell, facets: object) -> str:
    """The name of a family of facet nodes that `cell` can have."""
    name = check_choice("facets", facets, FACET_FAMILIES["tri"])
    offered = FACET_FAMILIES.get(cell.shape, ())
    if name not in offered:
        advice = f"Choose {offered[0]}." if offered else "Its facets are not all alike."
        raise InputError(f"There are no rules with {name} facets on a {cell.name}. {advice}")
    return name


def facet_degree(cell: Cell, degree: int) -> int:
    """The degree that a rule of `degree` needs on its facets.

    Summation by parts on a triangle or a tetrahedron needs the even degree at or above it. The
    facets of a Lobatto product have the degree of the product.
    """
    return degree + degree % 2 if cell.is_simplex and cell.dim > 1 else degree
