"""The rules on a cell's facets, numbered and scaled as a convention has them."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchquad_sym.formats.conventions import Sheet, weights_on_paper
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.conventions import Frame, get_frame
from torchquad_sym.rules.rule import facet_nodes

_FACET_SHAPES = {"tri": "line", "quad": "line", "tet": "tri", "hex": "quad"}
# A rule numbers its facets as Basix does. These are its numbers, in the order of the codes that
# differ: deal.II's ReferenceCell, and Gmsh's MTriangle, MQuadrangle and MTetrahedron.
_SIMPLICES = {"tri": (2, 0, 1), "tet": (3, 2, 1, 0)}
_ORDERS: dict[str, dict[str, tuple[int, ...]]] = {
    "dealii": _SIMPLICES | {"quad": (1, 2, 0, 3), "hex": (2, 3, 1, 4, 0, 5)},
    "gmsh": _SIMPLICES | {"quad": (0, 2, 3, 1)},
}


class WrittenFacet(NamedTuple):
    vertices: list[list[int]]  # on the convention's cell, which says which facet this is
    nodes: list[int]  # rows of the rule, counted from 0
    weights: list[Decimal]


def _facet_frame(cell: Cell, convention: str) -> Frame | None:
    """The convention's reference facet, unless that is a point."""
    shape = _FACET_SHAPES.get(cell.shape)
    return None if shape is None else get_frame(get_cell(shape), convention)


def facet_shrinkage(cell: Cell, convention: str) -> int:
    """The measure of the paper's reference facet over that of the convention's."""
    frame = _facet_frame(cell, convention)
    return 1 if frame is None else frame.shrinkage


def explain_facets(sheet: Sheet) -> str:
    """Two sentences on the order of the facets and the scale of their weights."""
    owner = {"dealii": "deal.II", "gmsh": "Gmsh"}.get(sheet.convention, "Basix")
    frame = _facet_frame(sheet.cell, sheet.convention)
    scale = "1" if frame is None else f"{frame.volume}, as on the reference {frame.cell.name}"
    return f"The facets are in {owner}'s order. On each, the weights sum to {scale}."


def facet_column(sheet: Sheet) -> list[Decimal] | None:
    """Each point's weight on a facet that it lies on, rounded if the sheet's rows were."""
    rule = sheet.rule
    if rule.exact_facet_weights is None:
        return None
    return sheet.column(rule.exact_facet_weights, facet_shrinkage(sheet.cell, sheet.convention))


def written_facets(sheet: Sheet) -> list[WrittenFacet]:
    """One for each facet of the cell, or none if the rule has no facet weights."""
    cell, column = sheet.cell, facet_column(sheet)
    if column is None:
        return []
    corners = np.transpose(cell.vertices)
    vertices = np.transpose(get_frame(cell, sheet.convention).from_paper(corners)).astype(int)
    facets = [
        WrittenFacet(vertices[distances == 0].tolist(), nodes.tolist(), [column[i] for i in nodes])
        for distances, nodes in zip(cell.facets(*corners), facet_nodes(sheet.rule))
    ]
    order = _ORDERS.get(sheet.convention, {}).get(cell.shape, range(len(facets)))
    return [facets[index] for index in order]


def facet_weights_on_paper(cell: Cell, convention: str, column: list[Decimal]) -> list[Decimal]:
    """The inverse of `facet_column`."""
    return weights_on_paper(column, facet_shrinkage(cell, convention))
