"""NumPy's npz: float64 arrays to compute with, and our JSON document for every digit."""

import io
import zipfile
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import make_sheet
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.reading.tables import read_table
from torchquad_sym.formats.reading.text import Block, decode
from torchquad_sym.formats.writing.archive import named_arrays
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_ROWS, whole
from torchquad_sym.rules.rule import LARGEST_ENTRY, Rule

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_FLOAT_DIGITS = {2: 3, 4: 7}  # by bytes


def _unpack(data: bytes, limit: int) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError("This is a workbook or an archive. Save the rule as CSV.")
            if sum(member.file_size for member in members) > limit:
                raise InputError(f"The archive unpacks to more than {limit >> 20} MiB.")
            arrays = {}
            for member in members:
                with archive.open(member) as stream:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                arrays[member.filename.removesuffix(".npy")] = array
            return arrays
    except InputError:
        raise
    except Exception as error:  # zipfile, its decompressors and numpy each have errors of their own
        raise InputError(f"The npz file cannot be read: {error}") from None


def read_archive(data: bytes, limit: int, cell: Cell | None, convention: str | None) -> list[Rule]:
    """Our archives, and any other with the arrays `points` and `weights`."""
    arrays = _unpack(data, limit)
    document = arrays.pop("document", None)
    if document is None:
        return [_read_arrays(arrays, cell, convention)]
    if document.dtype.kind != "S" or document.ndim:
        raise InputError("The archive's 'document' is not one string of bytes.")
    text = decode(document.item())
    # Whoever edits the arrays and saves them again must not get the old rule back.
    written = [make_sheet(rule).rows for rule in read_document(text, "paper")]
    for name, expected in named_arrays([np.array(rows, dtype=float) for rows in written]).items():
        found = arrays.get(name, np.zeros(0))
        if found.dtype.kind != "f" or not np.array_equal(found, expected):
            raise InputError(
                f"The archive's {name!r} differs from its 'document'. Remove 'document' to read "
                "the arrays alone."
            )
    return read_document(text, convention)


def _read_arrays(arrays: dict[str, np.ndarray], cell: Cell | None, convention: str | None) -> Rule:
    if "points" not in arrays or "weights" not in arrays:
        raise InputError("An npz file needs the arrays 'points' and 'weights'.")
    points, weights = arrays["points"], arrays["weights"]
    if points.dtype.kind not in "fiu" or weights.dtype.kind not in "fiu":
        raise InputError(f"The arrays hold {points.dtype} and {weights.dtype}, not real numbers.")
    if points.ndim != 2 or weights.shape != points.shape[:1] or not 2 <= points.shape[1] <= 4:
        raise InputError(
            f"The arrays must have the shapes (npts, dim) and (npts,), not {points.shape} and "
            f"{weights.shape}."
        )
    whole("number of points in a rule", len(weights), 1, MAX_ROWS)
    table = np.column_stack([points, weights]).astype(float)
    if not (np.abs(table) <= LARGEST_ENTRY).all():
        raise InputError("The arrays hold a number that cannot be a coordinate or a weight.")
    sizes = [array.itemsize for array in (points, weights) if array.dtype.kind == "f"]
    digits = _FLOAT_DIGITS.get(min(sizes, default=8), DOUBLE_DIGITS)
    rows = [tuple(Decimal(f"{x:.{digits}g}") for x in row) for row in table.tolist()]
    return read_table(Block({"digits": str(digits)}, rows=rows), cell, convention)
