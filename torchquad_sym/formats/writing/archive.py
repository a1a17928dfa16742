"""NumPy's npz: float64 arrays to compute with, and our JSON document for every digit."""

import io
import zipfile
from collections.abc import Sequence

import numpy as np

from torchquad_sym.formats.conventions import Sheet
from torchquad_sym.formats.document import version_for, write_document
from torchquad_sym.formats.writing.facets import written_facets
from torchquad_sym.rules.cells import FULL


def named_arrays(sheets: Sequence[Sheet]) -> dict[str, np.ndarray]:
    arrays = {}
    for index, sheet in enumerate(sheets):
        table, suffix = np.array(sheet.rows, dtype=float), f"_{index}" if len(sheets) > 1 else ""
        arrays[f"points{suffix}"] = np.ascontiguousarray(table[:, :-1])
        arrays[f"weights{suffix}"] = np.ascontiguousarray(table[:, -1])
        if embedded := sheet.embedded_weights:
            arrays[f"embedded_weights{suffix}"] = np.array(embedded, dtype=float)
    return arrays


def _claims(sheet: Sheet) -> dict[str, np.ndarray]:
    """Arrays for what later versions added. Facets of unequal sizes are in the document alone."""
    rule, facets = sheet.rule, written_facets(sheet)
    arrays = {"space": np.array(rule.space)} if version_for(rule) > 1 else {}
    if rule.symmetry != FULL:
        arrays["symmetry"] = np.array(rule.symmetry)
    if rule.embedded_degree is not None:
        arrays["embedded_degree"] = np.array(rule.embedded_degree)
    if rule.pinned:
        arrays["pinned"] = np.array(rule.pinned)
    if len({len(facet.nodes) for facet in facets}) == 1:
        arrays["facet_vertices"] = np.array([facet.vertices for facet in facets], dtype=float)
        arrays["facet_nodes"] = np.array([facet.nodes for facet in facets])
        arrays["facet_weights"] = np.array([facet.weights for facet in facets], dtype=float)
    return arrays


def write_archive(sheets: Sequence[Sheet]) -> bytes:
    """What `numpy.savez` would write, without the time of day."""
    arrays = named_arrays(sheets)
    for index, sheet in enumerate(sheets):
        suffix = f"_{index}" if len(sheets) > 1 else ""
        arrays |= {name + suffix: array for name, array in _claims(sheet).items()}
    arrays["document"] = np.array(write_document(sheets).encode())
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()
