"""What a rule can claim to be exact for: a space of functions, and rules on its facets."""

from typing import Protocol, runtime_checkable

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell

# With a user's functions, a degree is total ("custom") or against their weight ("weighted").
OWN_SPACES = ("custom", "weighted")
SPACES = ("total", "element", *OWN_SPACES)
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

        It takes in the symmetric polynomials of `degree`, unless that is -1.
        """


def check_space(cell: Cell, space: object) -> str:
    """The name of a space. On a line, a triangle and a tetrahedron, "element" is "total"."""
    name = space.strip().lower() if isinstance(space, str) else None
    if name not in SPACES:
        raise InputError(f"Unknown space {space!r}. Choose total or element.")
    return "total" if name == "element" and cell.is_simplex else name


def check_facets(cell: Cell, facets: object) -> str:
    """The name of a family of facet nodes that `cell` can have."""
    name = facets.strip().lower() if isinstance(facets, str) else None
    if name not in FACET_FAMILIES["tri"]:
        raise InputError(f"Unknown facets {facets!r}. Choose gauss, lobatto or free.")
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
