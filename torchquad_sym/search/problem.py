"""What a search is asked for."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell

DEFAULT_MARGIN = 1e-3
WEIGHTS = ("auto", "lstsq")
RANKINGS = ("truncation", "margin", "condition")


@dataclass(frozen=True)
class Problem:
    """The settings that decide which rules count. `npts` is None for the fewest points."""

    shape: str
    degree: int
    npts: int | None = None
    decomposition: tuple[int, ...] | None = None
    use_filter: bool = True
    weights: str = "auto"
    allow_negative: bool = False
    allow_boundary: bool = False
    rank_by: str = "truncation"
    margin: float = DEFAULT_MARGIN

    @property
    def cell(self) -> Cell:
        return get_cell(self.shape)


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")
    return value


def check_margin(margin: object) -> float:
    if not isinstance(margin, Real) or not 0 <= float(margin) <= 1:
        raise InputError(f"The margin must be a number from 0 to 1, not {margin!r}.")
    return float(margin)


def check_walltime(walltime: object) -> float:
    if not isinstance(walltime, Real) or not isfinite(walltime) or float(walltime) <= 0:
        raise InputError(f"The walltime must be a positive number of seconds, not {walltime!r}.")
    return float(walltime)
