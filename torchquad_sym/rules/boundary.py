"""The orbit types on the boundary of a triangle and a tetrahedron, by name."""

from collections.abc import Mapping, Sequence

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, OrbitType, get_cell


def fixed_type(size: int, point: Sequence[float]) -> OrbitType:
    return OrbitType(size, lambda: tuple(point), lambda: ())


def _boundary_types(shape: str) -> dict[str, OrbitType]:
    """Each has its point on the facet where the last coordinate is -1."""
    if shape == "tri":
        return {
            "vertex": fixed_type(3, (-1, -1)),
            "edge-middle": fixed_type(3, (0, -1)),
            "edge": OrbitType(6, lambda a: (a, -1), lambda u: (2 * u - 1,)),
        }
    centre, median, general = get_cell("tri").orbit_types
    return {
        "vertex": fixed_type(4, (-1, -1, -1)),
        "edge-middle": fixed_type(6, (0, -1, -1)),
        "edge": OrbitType(12, lambda a: (a, -1, -1), lambda u: (2 * u - 1,)),
        "face-centre": fixed_type(4, (*centre.point(), -1)),
        "face-median": OrbitType(12, lambda a: (*median.point(a), -1), median.box),
        "face": OrbitType(24, lambda a, b: (*general.point(a, b), -1), general.box),
    }


BOUNDARY_TYPES = {shape: _boundary_types(shape) for shape in ("tri", "tet")}


def check_orbits(cell: Cell, orbits: Mapping[str, int]) -> tuple[tuple[str, int], ...]:
    """Counts of boundary orbits by name, in a fixed order and without the zeros."""
    if cell.shape not in BOUNDARY_TYPES:
        raise InputError(f"Boundary orbits have names on tri and tet only, not on {cell.shape}.")
    known = BOUNDARY_TYPES[cell.shape]
    if not isinstance(orbits, Mapping):
        raise InputError(f"Give the orbits as a dict such as {{'vertex': 1}}, not {orbits!r}.")
    for name, count in orbits.items():
        if name not in known:
            raise InputError(
                f"A {cell.name} has no boundary orbit {name!r}. Choose from {', '.join(known)}."
            )
        most = 200 if known[name].nparams else 1
        if isinstance(count, bool) or not isinstance(count, int) or not 0 <= count <= most:
            raise InputError(f"The number of {name} orbits must be 0 to {most}, not {count!r}.")
    return tuple((name, orbits[name]) for name in known if orbits.get(name))
