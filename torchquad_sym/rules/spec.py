"""What a rule must do, as one value. A search is asked for it, and a rule claims it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torchquad_sym.errors import InputError
from torchquad_sym.rules.boundary import check_orbits
from torchquad_sym.rules.cells import FULL, Cell, get_cell
from torchquad_sym.rules.groups import ANY, NONE, check_symmetry, with_group
from torchquad_sym.rules.limits import check_degree
from torchquad_sym.rules.pins import Pins, as_pins
from torchquad_sym.rules.spaces import TOTAL, SpaceKind, check_facets, check_space, facet_degree

# Each requirement by its public keyword, with the check that makes its field of a `Spec`.
CHECKS: dict[str, Callable[[Cell, Any], Any]] = {
    "degree": check_degree,
    "space": check_space,
    "facets": check_facets,
    "pin": as_pins,
    "orbits": check_orbits,
    "symmetry": check_symmetry,
}


@dataclass(frozen=True)
class Spec:
    """Make one from a user's arguments with `specify` or `asking`, which check them."""

    shape: str
    degree: int | None = None
    space: SpaceKind = TOTAL  # what the degree means
    facets: str | None = None  # the family of nodes of the rule on each facet
    pin: Pins | None = None  # nodes that the rule contains, with their images
    orbits: tuple[tuple[str, int], ...] = ()  # those on the boundary, by name and count
    symmetry: str = FULL  # the name of a group that the rule has at least, or "any"

    def __post_init__(self) -> None:
        if self.symmetry != FULL and (self.facets or self.pin or self.orbits):
            raise InputError(
                "Rules with facet nodes, pinned nodes or orbits on the boundary are fully "
                f"symmetric, so they do not go with the symmetry {self.symmetry}."
            )

    def asking(self, **arguments: Any) -> "Spec":
        """With these requirements in place of its own. One that is None stays as it is."""
        given = {name: value for name, value in arguments.items() if value is not None}
        cell = get_cell(self.shape)
        return replace(self, **{name: CHECKS[name](cell, value) for name, value in given.items()})

    def as_claim(self) -> "Spec":
        """As a rule claims it: without a user's code, and with a definite group."""
        symmetry = NONE if self.symmetry == ANY else self.symmetry
        return replace(self, space=replace(self.space, functions=None), symmetry=symmetry)

    @property
    def cell(self) -> Cell:
        """With the group that is asked for."""
        return with_group(self.shape, self.symmetry)

    @property
    def facet_degree(self) -> int | None:
        if self.facets is None or self.degree is None:
            return None
        return facet_degree(self.cell, self.degree)

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments with which a `Rule` claims it. A rule gives its pins by their rows."""
        return {
            "degree": self.degree,
            "space": self.space.name,
            "facets": self.facets,
            "symmetry": self.symmetry,
        }

    @property
    def extras(self) -> dict[str, str]:
        """Those of the `keywords` besides the degree that differ from their defaults."""
        usual = Spec(self.shape, self.degree).keywords
        return {name: value for name, value in self.keywords.items() if value != usual[name]}

    @property
    def is_plain(self) -> bool:
        """Whether it asks for a total degree and a symmetry, and no more."""
        return self == Spec(self.shape, self.degree, symmetry=self.symmetry)

    def as_arguments(self) -> str:
        """The `extras` as they follow other arguments in a call."""
        return "".join(f", {name}={value!r}" for name, value in self.extras.items())


def specify(shape: str, degree: int | None = None, **arguments: Any) -> Spec:
    return Spec(get_cell(shape).shape).asking(degree=degree, **arguments)


class Claimant:
    """A rule or a layer, whose public attributes show its `spec`."""

    spec: Spec

    @property
    def shape(self) -> str:
        return self.spec.shape

    @property
    def degree(self) -> int | None:
        return self.spec.degree

    @property
    def space(self) -> str:
        return self.spec.space.name

    @property
    def facet_family(self) -> str | None:
        return self.spec.facets

    @property
    def symmetry(self) -> str:
        return self.spec.symmetry

    @staticmethod
    def with_spec(state: dict[str, Any]) -> dict[str, Any]:
        """A pickle's state. Those of releases before 0.3 have the attributes in place of `spec`."""
        if "spec" in state:
            return state
        space, facets = state.get("space"), state.get("facet_family")
        spec = specify(state["shape"], state["degree"], space=space, facets=facets)
        if rows := state.get("pinned"):
            pins = Pins(tuple(state["rows"][row][:-1] for row in rows), state["digits"])
            spec = spec.asking(pin=pins)
        return state | {"spec": spec}
