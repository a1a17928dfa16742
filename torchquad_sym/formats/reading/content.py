"""Tell the format of a file by its content, and read its rules."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.reading.archive import ZIP_MAGIC, read_archive
from torchquad_sym.formats.reading.compact import is_compact, read_compact
from torchquad_sym.formats.reading.tables import group_tables, pyfr_claims, read_table
from torchquad_sym.formats.reading.text import Block, decode, read_blocks
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.rule import Rule

MAX_BYTES = 64 << 20  # the largest rule, of 250,000 points, takes two thirds of it at 38 digits
SQLITE_MAGIC = b"SQLite format 3\0"
_JSON = re.compile(r'\A[\s\[]*\{\s*["}]|^[\s{]*"format"\s*:', re.MULTILINE)


def read_content(
    content: bytes | str, name: str, cell: Cell | None, degree: int | None, convention: str | None
) -> list[Rule]:
    if len(content) > MAX_BYTES:
        raise InputError(f"A file of rules can have at most {MAX_BYTES >> 20} MiB.")
    if isinstance(content, bytes):
        if content.startswith(SQLITE_MAGIC):
            raise InputError("A run store cannot be read from a pipe. Give its path.")
        if content.startswith(ZIP_MAGIC):
            return read_archive(content, MAX_BYTES, cell, convention)
        content = decode(content)
    text = content.lstrip("\ufeff")
    if _JSON.search(text[:2000]):
        return read_document(text, convention)
    blocks = read_blocks(text)
    if blocks and not any(block.declared for block in blocks):
        blocks[0].declared = pyfr_claims(os.path.basename(name))
    return list(_text_rules(blocks, cell, degree, convention))


def _sections(blocks: list[Block]) -> Iterator[tuple[bool, list[Block]]]:
    """Runs of blocks under one header or line of orbit counts, and whether they are compact."""
    compact, run = False, blocks[:0]
    for block, following in zip(blocks, [*blocks[1:], None]):
        opens = is_compact(block, following)
        if run and (opens or block.declared or (compact and len(block.rows[0]) > 1)):
            yield compact, run
            run = []
        compact = compact if run else opens
        run.append(block)
    if run:
        yield compact, run


@contextmanager
def _starting_at(block: Block) -> Iterator[None]:
    """Say where a rule starts in errors that name no line of their own."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if not message.startswith("Line "):
            message = f"Line {block.lines[0]}: {message[0].lower()}{message[1:]}"
        raise InputError(message) from None


def _text_rules(
    blocks: list[Block], cell: Cell | None, degree: int | None, convention: str | None
) -> Iterator[Rule]:
    for compact, run in _sections(blocks):
        if not compact:
            with _starting_at(run[0]):
                tables = group_tables(run, cell)
            for table in tables:
                with _starting_at(table):
                    yield read_table(table, cell, convention)
            continue
        if convention not in (None, "paper"):
            raise InputError(f"The compact format is on the paper's cells, not on {convention}'s.")
        for block in run[1:]:
            run[0].absorb(block)
        with _starting_at(run[0]):
            other = cell and get_cell(run[0].declared.get("shape", cell.shape)) is not cell
            yield read_compact(run[0], cell, None if other else degree)
