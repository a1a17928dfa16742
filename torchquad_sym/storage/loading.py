"""Read rules from a file in any format that we know."""

import os
from pathlib import Path
from typing import IO, Any

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import get_convention, get_frame, rule_on_paper
from torchquad_sym.formats.reading.content import MAX_BYTES, read_content
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import whole
from torchquad_sym.rules.rule import Rule, precision, relabel
from torchquad_sym.storage.store import read_header, stored_rules

Source = str | os.PathLike[str] | IO[Any]


def load(
    source: Source,
    *,
    shape: str | None = None,
    degree: int | None = None,
    convention: str | None = None,
) -> list[Rule]:
    """Every rule in a path or an open file, on the paper's cells. The format is detected.

    Loading does not judge: call `verify`. `shape` names the cell of a bare table, and picks among
    rules that name their own. `degree` replaces the file's claim, and `convention` says which
    reference cell the numbers are on. What had to be inferred is noted in `provenance`. A file
    can have at most 64 MiB, unless it is a run store.
    """
    cell = None if shape is None else get_cell(shape)
    convention = None if convention is None else get_convention(convention)
    degree = None if degree is None else whole("degree", degree, 0)
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
    name = source if is_path else getattr(source, "name", "")
    name = os.fsdecode(name) if isinstance(name, str | os.PathLike) else ""
    try:
        with precision(0):  # whatever the caller's decimal context
            rules = _read(source, name, cell, degree, convention)
        if not rules:
            raise InputError("There is no rule in the file.")
        chosen = [rule for rule in rules if cell is None or rule.shape == cell.shape]
        if cell and not chosen:
            shapes = ", ".join(dict.fromkeys(rule.shape for rule in rules))
            raise InputError(f"There is no rule on a {cell.name} in the file, only on: {shapes}.")
        return [r if degree in (None, r.degree) else relabel(r, degree=degree) for r in chosen]
    except InputError as error:
        raise InputError(f"{name}: {error}" if is_path and name else str(error)) from None


def _content(source: Source) -> bytes | str | None:
    """At most a little over the limit, or None for a run store, which is not read this way."""
    try:
        if not isinstance(source, str | os.PathLike):
            return _drain(source)
        if os.path.isfile(source) and not os.path.getsize(source):
            return b""  # it may be a store in the making, which only SQLite may open
        if read_header(source):
            return None
        with open(source, "rb") as file:
            return _drain(file)
    except UnicodeDecodeError as error:
        raise InputError(f"The file is not {error.encoding}. Open it in binary mode.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read: {reason}.") from None


def _drain(file: IO[Any]) -> Any:
    """Read on to the end, since an unbuffered pipe gives only what has arrived."""
    chunks, size = [], 0
    while size <= MAX_BYTES and (chunk := file.read(1 << 20)):
        chunks.append(chunk)
        size += len(chunk)
    return chunks[0][:0].join(chunks) if chunks else b""


def _read(
    source: Source, name: str, cell: Cell | None, degree: int | None, convention: str | None
) -> list[Rule]:
    content = _content(source)
    if content is None:
        rules = stored_rules(Path(name))
        return [
            rule_on_paper(get_frame(get_cell(r.shape), convention or "paper"), r) for r in rules
        ]
    return read_content(content, name, cell, degree, convention)
