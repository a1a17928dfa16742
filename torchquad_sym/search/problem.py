"""What a search is asked for."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, Cell
from torchquad_sym.rules.spec import Spec
from torchquad_sym.search.consistency import Conditions, get_conditions
from torchquad_sym.solver.orbit_types import OrbitTypes, get_types, pinned_orbits

if TYPE_CHECKING:
    import torch

    from torchquad_sym.solver.residuals import Moments
    from torchquad_sym.solver.span import Span

DEFAULT_MARGIN = 1e-3
# No point of a search comes nearer to the boundary than this, up to the degree CROWDED. Beyond it,
# the margins of good rules fall with the square of the degree.
LEAST_MARGIN, CROWDED = 1e-4, 30
WEIGHTS = ("auto", "lstsq")
RANKINGS = ("truncation", "margin", "condition")
NO_DEGREE = -1  # of a problem that asks for a user's functions and no polynomials

Form = TypeVar("Form", bound="Moments")


@dataclass(frozen=True)
class Problem:
    """The settings that decide which rules count. `npts` is None for the fewest points."""

    spec: Spec
    npts: int | None = None
    decomposition: tuple[int, ...] | None = None
    use_filter: bool = True
    weights: str = "auto"
    allow_negative: bool = False
    allow_boundary: bool = False
    rank_by: str = "truncation"
    margin: float = DEFAULT_MARGIN
    span: "Span | None" = None  # the equations of a user's functions
    group: Cell | None = None  # the cell with the group to search in, if not that of `spec`

    @property
    def shape(self) -> str:
        return self.spec.shape

    @property
    def cell(self) -> Cell:
        return self.group or self.spec.cell

    @property
    def degree(self) -> int:
        return NO_DEGREE if self.spec.degree is None else self.spec.degree

    def at_degree(self, degree: int) -> "Problem":
        return replace(self, spec=replace(self.spec, degree=degree))

    @property
    def ordinary(self) -> bool:
        """Whether it asks for total degree with the cell's own orbit types, and no more."""
        return self.spec.is_plain

    @property
    def provenance(self) -> dict[str, Any]:
        """The parts of the design that a rule's claims leave out."""
        functions = {"space": self.span.name, "digest": self.span.digest} if self.span else {}
        return functions | ({"orbits": dict(self.spec.orbits)} if self.spec.orbits else {})

    @property
    def demand(self) -> str:
        """What a rule must integrate, as part of a sentence."""
        parts = [] if self.spec.degree is None else [f"at degree {self.degree}"]
        parts += [f"for {self.span.name}"] if self.span else []
        parts += [f"with {self.spec.facets} facets"] if self.spec.facets else []
        parts += [f"with the symmetry {self.spec.symmetry}"] if self.spec.symmetry != FULL else []
        return " ".join(parts)

    @property
    def mass(self) -> float:
        """The share of the volume that the solver's shares of 1 stand for."""
        return self.span.mass if self.span else 1.0

    @property
    def noise(self) -> float:
        """The residual that rounding alone can leave in float64, where that matters."""
        return self.span.noise if self.span else 0.0

    @property
    def types(self) -> OrbitTypes:
        return get_types(self.cell, self.spec, self.least_margin)

    @property
    def least_margin(self) -> float:
        """What points keep from the boundary even at the limit of θ.

        A fully symmetric design is exempt: a user's functions may be singular at the boundary.
        """
        if self.allow_boundary or not (self.ordinary or self.spec.symmetry != FULL):
            return 0.0
        return min(self.margin, LEAST_MARGIN * (CROWDED / max(self.degree, CROWDED)) ** 2)

    @property
    def conditions(self) -> Conditions:
        return get_conditions(self.cell, self.degree) if self.ordinary else _conditions(self)

    def moments(self, form: type[Form], device: "torch.device", dtype: "torch.dtype") -> Form:
        """The equations, with the weights in a `form` such as `LogWeights`."""
        cell, boundary = self.cell, self.allow_boundary
        return form(
            cell, self.degree, device, boundary, dtype=dtype, types=self.types, span=self.span
        )

    def key(self) -> dict[str, Any]:
        """What a store finds the search by. Unused parts of a design are left out of it."""
        spec = self.spec
        settings = {field.name: getattr(self, field.name) for field in fields(self)[1:-2]}
        design = spec.extras | {
            "space": None,  # the span stands for it
            "span": self.span and {"name": self.span.name, "digest": self.span.digest},
            "orbits": spec.orbits,
            "pins": spec.pin and pinned_orbits(self.cell, spec.pin),
        }
        used = {name: value for name, value in design.items() if value}
        return {"shape": spec.shape, "degree": self.degree, **settings, **used}


@lru_cache(maxsize=128)
def _conditions(problem: Problem) -> Conditions:
    import torch

    from torchquad_sym.search.sampled_ranks import sampled_conditions
    from torchquad_sym.solver.residuals import Moments

    with torch.inference_mode(False), torch.no_grad():
        return sampled_conditions(problem.moments(Moments, torch.device("cpu"), torch.float64))


def describe_design(key: dict[str, Any]) -> str:
    """The space, the pins and the boundary orbits in a `Problem.key`, or "" if it has none."""
    parts = [f"space {key['span']['name']}"] if "span" in key else []
    parts += [f"{len(key['pins'])} pinned"] if "pins" in key else []
    return ", ".join(parts + [f"{name}={count}" for name, count in key.get("orbits", ())])


def check_margin(margin: object) -> float:
    if not isinstance(margin, Real) or not 0 <= float(margin) <= 1:
        raise InputError(f"The margin must be a number from 0 to 1, not {margin!r}.")
    return float(margin)


def check_walltime(walltime: object) -> float:
    if not isinstance(walltime, Real) or not isfinite(walltime) or float(walltime) <= 0:
        raise InputError(f"The walltime must be a positive number of seconds, not {walltime!r}.")
    return float(walltime)
