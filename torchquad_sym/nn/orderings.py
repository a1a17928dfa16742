"""How mesh codes number the nodes and the facets of a cell.

Each word of a table lists corners by the code's own numbers: "01" is the edge between corners 0 and
1, or the node in its middle. The facts are those of Basix 0.11, Gmsh 4.15, VTK 9.7, meshio 5.3 and
scikit-fem 12. In all of them a serendipity cell has the first nodes of the complete one.
"""

from typing import NamedTuple

from torchquad_sym.errors import InputError


class Numbering(NamedTuple):
    corners: str  # Basix's number for each of the code's corners
    middles: str  # the further nodes of a cell of degree 2
    facets: str

    def nodes(self) -> list[list[int]]:
        """For each node, the corners whose mean it is, by Basix's numbers."""
        return [[int(corner)] for corner in self.corners] + self._by_basix(self.middles)

    def facet_corners(self) -> list[list[int]]:
        """The corners of each facet, ascending, by Basix's numbers."""
        return self._by_basix(self.facets)

    def _by_basix(self, words: str) -> list[list[int]]:
        return [sorted(int(self.corners[int(own)]) for own in word) for word in words.split()]


_BASIX = {
    "line": Numbering("01", "01", "0 1"),
    "tri": Numbering("012", "12 02 01", "12 02 01"),
    "quad": Numbering("0123", "01 02 13 23 0123", "01 02 13 23"),
    "tet": Numbering("0123", "23 13 12 03 02 01", "123 023 013 012"),
    "pri": Numbering(
        "012345", "01 02 03 12 14 25 34 35 45 0134 0235 1245", "012 0134 0235 1245 345"
    ),
    "pyr": Numbering("01234", "01 02 04 13 14 23 24 34 0123", "0123 014 024 134 234"),
    "hex": Numbering(
        "01234567",
        "01 02 04 13 15 23 26 37 45 46 57 67 0123 0145 0246 1357 2367 4567 01234567",
        "0123 0145 0246 1357 2367 4567",
    ),
}
_AROUND = {  # the codes other than Basix go around the edge of a plane cell
    "line": _BASIX["line"],
    "tri": Numbering("012", "01 12 20", "01 12 20"),
    "quad": Numbering("0132", "01 12 23 30 0123", "01 12 23 30"),
}
_GMSH = _AROUND | {
    "tet": Numbering("0123", "01 12 20 03 23 13", "021 013 032 312"),
    "pri": _BASIX["pri"]._replace(facets="021 345 0143 0352 1254"),
    "pyr": Numbering("01324", "01 03 04 12 14 23 24 34 0123", "014 304 124 234 0321"),
    "hex": Numbering(
        "01324576",
        "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
        "0321 0154 0473 1265 2376 4567",
    ),
}
_VTK = _AROUND | {
    "tet": Numbering("0123", "01 12 20 03 13 23", "013 123 203 021"),
    "pri": Numbering(
        "012345", "01 12 20 34 45 53 03 14 25 0143 1254 2035", "021 345 0143 1254 2035"
    ),
    # VTK's pyramid has 13 nodes. The middle of the base can only come after them.
    "pyr": Numbering("01324", "01 12 23 30 04 14 24 34 0123", "0321 014 124 234 304"),
    "hex": Numbering(
        "01324576",
        "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3762 0321 4567 01234567",
        "0473 1265 0154 3762 0321 4567",
    ),
}
# meshio turns every cell into VTK's order but the complete prism and pyramid of degree 2, which
# stay as the file had them.
_MESHIO = _VTK | {
    "pri": _VTK["pri"]._replace(middles="01 12 20 34 45 53 03 14 25"),
    "pyr": _VTK["pyr"]._replace(middles="01 12 23 30 04 14 24 34"),
}
_SCIKIT_FEM = _AROUND | {
    "tet": _VTK["tet"]._replace(facets="012 013 023 123"),
    "pri": Numbering("012345", "", "0143 1254 0253 012 345"),
    "hex": Numbering(
        "73561240",
        "01 02 03 14 15 24 26 35 36 47 57 67 0142 0263 0351 2476 1574 3675 01234567",
        "0142 0263 0351 2476 1574 3675",
    ),
}
ORDERINGS = {
    "basix": _BASIX,
    "gmsh": _GMSH,
    "vtk": _VTK,
    "meshio": _MESHIO,
    "scikit-fem": _SCIKIT_FEM,
}


def check_ordering(shape: str, ordering: object) -> str:
    """The name of an ordering that has this shape of cell."""
    name = ordering.strip().lower() if isinstance(ordering, str) else None
    name = "scikit-fem" if name == "skfem" else name
    if name is None or name not in ORDERINGS:
        raise InputError(f"Unknown ordering {ordering!r}. Choose from {', '.join(ORDERINGS)}.")
    if shape not in ORDERINGS[name]:
        others = ", ".join(other for other, shapes in ORDERINGS.items() if shape in shapes)
        raise InputError(f"The ordering {name!r} has no {shape!r} cell. Choose from {others}.")
    return name
