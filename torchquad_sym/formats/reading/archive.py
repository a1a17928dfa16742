"""NumPy's npy and npz files. Ours hold a JSON document as well, which has every digit."""

import io
import zipfile
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import make_sheet
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS, Block, Request
from torchquad_sym.formats.reading.tables import read_apart, read_rows
from torchquad_sym.formats.reading.text import decode
from torchquad_sym.formats.writing.archive import named_arrays
from torchquad_sym.rules.digits import LARGEST_ENTRY
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_ROWS, whole
from torchquad_sym.rules.rule import Rule

NUMPY_MAGIC = (b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY")
_FLOAT_DIGITS = {2: 3, 4: 7}  # by bytes


def _unpack(data: bytes, limit: int) -> dict[str, np.ndarray]:
    try:
        if not data.startswith(b"PK"):
            return {"table": np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)}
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


def read_archive(data: bytes, limit: int, request: Request) -> list[Rule]:
    """Our archives, and any other that has one table, or `points` and `weights`."""
    arrays = _unpack(data, limit)
    document = arrays.pop("document", None)
    if document is None:
        return [_read_arrays(arrays, request)]
    request.refuse_vertices("this archive")
    if document.dtype.kind != "S" or document.ndim:
        raise InputError("The archive's 'document' is not one string of bytes.")
    text = decode(document.item())
    # Whoever edits the arrays and saves them again must not get the old rule back.
    written = [make_sheet(rule) for rule in read_document(text, "paper")]
    for name, expected in named_arrays(written).items():
        found = arrays.get(name, np.zeros(0))
        if found.dtype.kind != "f" or not np.array_equal(found, expected):
            raise InputError(
                f"The archive's {name!r} differs from its 'document'. Remove 'document' to read "
                "the arrays alone."
            )
    return read_document(text, request.convention)


def _block(array: np.ndarray) -> Block:
    """An array's numbers, with the digits that its type holds."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"An array holds {array.dtype}, not real numbers.")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"The arrays must have the shapes (npts, dim) and (npts,), not {array.shape}."
        )
    whole("number of points in a rule", max(array.shape), 1, MAX_ROWS)
    whole("number of columns", array.size // max(array.shape), 1, MAX_COLUMNS)
    table = array.reshape(len(array), -1).astype(float)
    if not (np.abs(table) <= LARGEST_ENTRY).all():
        raise InputError("The arrays hold a number that cannot be a coordinate or a weight.")
    size = array.itemsize if array.dtype.kind == "f" else 8
    digits = _FLOAT_DIGITS.get(size, DOUBLE_DIGITS)
    rows = [tuple(Decimal(f"{x:.{digits}g}") for x in row) for row in table.tolist()]
    return Block({"digits": str(digits)}, rows=rows)


def archive_arrays(data: bytes, limit: int) -> list[Block]:
    """The one array of a file that holds a part of a rule."""
    arrays = _unpack(data, limit)
    if len(arrays) != 1:
        raise InputError(f"Expected one array in the archive, not {len(arrays)}.")
    return [_block(array) for array in arrays.values()]


def _read_arrays(arrays: dict[str, np.ndarray], request: Request) -> Rule:
    if [array.ndim for array in arrays.values()] == [2] and "points" not in arrays:
        return read_rows(_block(*arrays.values()), request).rule()
    points, weights = arrays.get("points", arrays.get("nodes")), arrays.get("weights")
    if points is None or weights is None:
        raise InputError("An npz file needs the arrays 'points' and 'weights'.")
    blocks = [_block(points)], [_block(weights)]
    fitting = weights.ndim == 1 and len(weights) in points.shape and points.size <= 4 * len(weights)
    if not fitting:
        raise InputError(
            f"The arrays must have the shapes (npts, dim) and (npts,), not {points.shape} and "
            f"{weights.shape}."
        )
    return read_apart(*blocks, request)
