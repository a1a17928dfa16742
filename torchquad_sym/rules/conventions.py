"""Other codes' reference cells, as exact affine images of the paper's.

Every map has coefficients that are powers of two, so a decimal number has an exact image. This
module does not import numpy, so `--help` can list the names.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

from torchquad_sym.errors import InputError

if TYPE_CHECKING:
    from torchquad_sym.rules.cells import Cell

# The axes that run over [0, 1] and not over [-1, 1]. A cell that is not listed has none.
_SIMPLICES = {"tri": "xy", "tet": "xyz"}
_BASIX = _SIMPLICES | {"line": "x", "quad": "xy", "pri": "xyz", "pyr": "xyz", "hex": "xyz"}
UNIT_AXES: dict[str, dict[str, str]] = {
    "paper": {},
    "basix": _BASIX,
    "dealii": _BASIX | {"pyr": "z"},
    "gmsh": _SIMPLICES | {"pri": "xy", "pyr": "z"},
}

# Each name that a user may give, and the convention that it stands for.
ALIASES = {
    "paper": "paper",
    "basix": "basix",
    "dealii": "dealii",
    "gmsh": "gmsh",
    "pyfr": "paper",
    "modepy": "paper",
    "dune": "basix",
    "mfem": "basix",
    "scikit-fem": "basix",
    "libmesh": "gmsh",
}
_SPELLINGS = ALIASES | {"deal.ii": "dealii", "skfem": "basix"}


def get_convention(name: object) -> str:
    """The main name of a convention."""
    found = _SPELLINGS.get(name.strip().lower()) if isinstance(name, str) else None
    if found is None:
        raise InputError(f"Unknown convention {name!r}. Choose from {', '.join(ALIASES)}.")
    return found


class Frame(NamedTuple):
    """A cell in one convention. Its maps take and give columns of floats or Decimals."""

    cell: "Cell"
    unit_axes: tuple[bool, ...]

    @property
    def shrinkage(self) -> int:
        """The volume of the paper's cell over the volume of this one."""
        return prod(1 + unit for unit in self.unit_axes)

    @property
    def volume(self) -> Fraction:
        return self.cell.volume / self.shrinkage

    @property
    def _sheared(self) -> bool:
        """A pyramid on the unit square has its apex over the origin."""
        return self.cell.shape == "pyr" and self.unit_axes[0]

    def from_paper(self, point: Iterable[Any]) -> list[Any]:
        x = [(t + 1) / 2 if unit else t for t, unit in zip(point, self.unit_axes)]
        return [x[0] - x[2] / 2, x[1] - x[2] / 2, x[2]] if self._sheared else x

    def to_paper(self, point: Iterable[Any]) -> list[Any]:
        given = list(point)
        x = [2 * t - 1 if unit else t for t, unit in zip(given, self.unit_axes)]
        return [x[0] + given[2], x[1] + given[2], x[2]] if self._sheared else x


@cache
def get_frame(cell: "Cell", convention: str) -> Frame:
    """The image of `cell` in the convention with this main name."""
    axes = UNIT_AXES[convention].get(cell.shape, "")
    return Frame(cell, tuple(axis in axes for axis in "xyz"[: cell.dim]))
