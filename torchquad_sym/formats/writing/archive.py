"""NumPy's npz: float64 arrays to compute with, and our JSON document for every digit."""

import io
import zipfile
from collections.abc import Sequence

import numpy as np

from torchquad_sym.formats.conventions import Sheet
from torchquad_sym.formats.document import write_document


def named_arrays(tables: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    arrays = {}
    for index, table in enumerate(tables):
        suffix = f"_{index}" if len(tables) > 1 else ""
        arrays[f"points{suffix}"] = np.ascontiguousarray(table[:, :-1])
        arrays[f"weights{suffix}"] = np.ascontiguousarray(table[:, -1])
    return arrays


def write_archive(sheets: Sequence[Sheet]) -> bytes:
    """What `numpy.savez` would write, without the time of day."""
    arrays = named_arrays([np.array(sheet.rows, dtype=float) for sheet in sheets])
    arrays["document"] = np.array(write_document(sheets).encode())
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()
