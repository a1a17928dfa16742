"""Tell the format of a file by its content, and read its rules."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import groupby

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.reading.archive import NUMPY_MAGIC, archive_arrays, read_archive
from torchquad_sym.formats.reading.code import read_arrays
from torchquad_sym.formats.reading.compact import is_compact, read_compact
from torchquad_sym.formats.reading.detection import NoFit
from torchquad_sym.formats.reading.grouping import group_rows, joined, side_by_side, tidy
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS
from torchquad_sym.formats.reading.request import Block, Request
from torchquad_sym.formats.reading.tables import Reading, pyfr_claims, read_rows
from torchquad_sym.formats.reading.text import decode, has_header, read_blocks
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.rule import Rule

MAX_BYTES = 64 << 20  # the largest rule, of 250,000 points, takes two thirds of it at 38 digits
SQLITE_MAGIC = b"SQLite format 3\0"
_JSON = re.compile(r'\A[\s\[]*\{\s*["}]|^[\s{]*"format"\s*:', re.MULTILINE)

Content = bytes | str


def _checked(content: Content) -> Content:
    """Text, or the bytes of one of NumPy's files."""
    if len(content) > MAX_BYTES:
        raise InputError(f"A file of rules can have at most {MAX_BYTES >> 20} MiB.")
    if isinstance(content, bytes) and content.startswith(SQLITE_MAGIC):
        raise InputError("A run store cannot be read from a pipe. Give its path.")
    if isinstance(content, bytes) and content.startswith(NUMPY_MAGIC):
        return content
    return (decode(content) if isinstance(content, bytes) else content).lstrip("\ufeff")


def _code_arrays(text: str) -> list[Block] | None:
    return None if has_header(text) else read_arrays(text)


def is_document(content: Content) -> bool:
    """Whether a file is JSON or an npz file, which name their parts, and no mere table."""
    text = _checked(content)
    return text.startswith(b"PK") if isinstance(text, bytes) else bool(_JSON.search(text[:2000]))


def read_content(content: Content, name: str, request: Request) -> list[Rule]:
    """Every rule in a file. Its `name` counts only if it is one of PyFR's."""
    text = _checked(content)
    if isinstance(text, bytes):
        return read_archive(text, MAX_BYTES, request)
    if _JSON.search(text[:2000]):
        with suppress(InputError):  # a dictionary of points and weights, as from Python
            arrays = None if '"format"' in text else read_arrays(f"rule = {text}")
            if arrays and _all_sound(readings := _as_arrays(arrays, request)):
                return [reading.rule() for reading in readings]
        refuse_vertices(request, "JSON")
        return read_document(text, request.convention)
    try:
        if arrays := _code_arrays(text):
            return [reading.rule() for reading in _as_arrays(arrays, request)]
    except InputError as error:
        with suppress(InputError):  # a table can have a title that looks like code
            blocks = read_blocks(text)
            if blocks and _all_sound(readings := _read_section(blocks, request)):
                return [reading.rule() for reading in readings]
        raise error
    blocks = read_blocks(text)
    if blocks and not any(block.declared for block in blocks):
        blocks[0].declared = pyfr_claims(os.path.basename(name))
    return list(_text_rules(blocks, request))


def refuse_vertices(request: Request, format: str) -> None:
    if request.vertices:
        raise InputError(f"Vertices are for bare tables, and {format} names its own cell.")


def arrays_in(content: Content) -> list[Block]:
    """The numbers of a file that holds only a part of a rule, such as its weights."""
    text = _checked(content)
    if isinstance(text, bytes):
        return archive_arrays(text, MAX_BYTES)
    if arrays := _code_arrays(text):
        return arrays
    if not (blocks := read_blocks(text)):
        raise InputError("There are no numbers in the file.")
    return [_tidy_if_even(joined(blocks))]


def read_apart(points: Sequence[Block], weights: Sequence[Block], request: Request) -> Rule:
    """The rule whose points and weights came from two files."""
    counts = [sum(len(row) for array in part for row in array.rows) for part in (points, weights)]
    tables = side_by_side([*points, joined(weights)], "the weights from a second file")
    if not tables or counts[0] < counts[1]:
        raise InputError(
            f"The {counts[0]} numbers here are not the coordinates of {counts[1]} points, which "
            "is the number of weights."
        )
    last = len(tables[0].block.rows[0])
    return Reading(tables, request._replace(weight_column=last)).rule()


def _tidy_if_even(block: Block) -> Block:
    """An array may be wrapped over lines of any length."""
    with suppress(InputError):
        return tidy(block)
    return block


def _all_sound(readings: Sequence[Reading]) -> bool:
    return all(reading.evidence.sound for reading in readings)


def _first_sound(*attempts: Callable[[], list[Reading]]) -> list[Reading]:
    """The first sound result; else the first result; else the error of the first attempt."""
    results, errors = [], []
    for attempt in attempts:
        try:
            results.append(attempt())
        except InputError as error:
            errors.append(error)
        else:
            if _all_sound(results[-1]):
                return results[-1]
    if results:
        return results[0]
    raise errors[0]


def _as_rows(blocks: Sequence[Block], request: Request) -> list[Reading]:
    """Each block has whole rows, of one rule or of several."""

    def is_rule(block: Block) -> bool:
        with suppress(InputError):
            return read_rows(block, request).evidence.sound
        return False

    with _starting_at(blocks[0]):
        tables = group_rows(blocks, request, is_rule)
    readings = []
    for table in tables:
        with _starting_at(table):
            readings.append(read_rows(table, request))
    return readings


def _one_rule(arrays: Sequence[Block], request: Request) -> list[Reading]:
    if len(arrays) == 1:
        with _starting_at(arrays[0]):
            return [read_rows(tidy(arrays[0]), request)]
    tables = side_by_side(arrays, f"{len(arrays)} arrays side by side")
    if not tables:
        sizes = [f"{sum(map(len, x.rows))} on line {x.lines[0]}" for x in arrays[:MAX_COLUMNS]]
        raise NoFit(f"These arrays are not the columns of one table. They hold {', '.join(sizes)}.")
    with _starting_at(arrays[0]):
        return [Reading(tables, request)]


def _as_arrays(arrays: Sequence[Block], request: Request) -> list[Reading]:
    """Each block has some columns of a rule. Several rules must each have equally many blocks."""

    def in_groups(size: int) -> Callable[[], list[Reading]]:
        starts = range(0, len(arrays), size)
        return lambda: [x for i in starts for x in _one_rule(arrays[i : i + size], request)]

    sizes = [size for size in (2, 3, 4, 1) if size < len(arrays) and len(arrays) % size == 0]
    return _first_sound(*map(in_groups, [len(arrays), *sizes]))


def _split_by_width(block: Block) -> list[Block]:
    """Points with their weights right below them, as two arrays."""
    runs = [list(run) for _, run in groupby(zip(block.rows, block.lines), lambda x: len(x[0]))]
    if len(runs) != 2 or len(runs[0]) == 1:
        return [block]
    return [Block(rows=[x for x, _ in run], lines=[n for _, n in run]) for run in runs]


def _without_preamble(blocks: Sequence[Block]) -> list[Block]:
    """Blocks without the lines of whole numbers, such as a degree and a count, that open them."""
    block, *rest = blocks
    count = next((i for i, row in enumerate(block.rows) if any(x % 1 for x in row)), None)
    if count is None and rest and len(block.rows) <= 3:
        count, block, rest = len(block.rows), joined([block, rest[0]]), rest[1:]
    if not count or count > 3:
        raise NoFit("There are no whole numbers above the table.")
    note = f"the whole numbers above line {block.lines[count]} were passed over"
    table = replace(block, rows=block.rows[count:], lines=block.lines[count:], notes=[note])
    return [table, *rest]


def _read_section(blocks: Sequence[Block], request: Request) -> list[Reading]:
    if "version" in blocks[0].declared:
        return _as_rows(blocks, request)
    arrays = [_tidy_if_even(part) for block in blocks for part in _split_by_width(block)]

    def below_preamble() -> list[Reading]:
        return _as_rows(_without_preamble(blocks), request)

    attempts = [lambda: _as_rows(blocks, request), below_preamble]
    return _first_sound(*attempts, *[lambda: _as_arrays(arrays, request)] * (len(arrays) > 1))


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
        if block.lines and not message.startswith("Line "):
            message = f"Line {block.lines[0]}: {message[0].lower()}{message[1:]}"
        raise InputError(message) from None


def _text_rules(blocks: list[Block], request: Request) -> Iterator[Rule]:
    cell, convention = request.cell, request.convention
    for compact, run in _sections(blocks):
        if not compact:
            for reading in _read_section(run, request):
                with _starting_at(reading.evidence.layout.table.block):
                    yield reading.rule()
            continue
        refuse_vertices(request, "the compact format")
        if convention not in (None, "paper"):
            raise InputError(f"The compact format is on the paper's cells, not on {convention}'s.")
        with _starting_at(run[0]):
            other = cell and get_cell(run[0].declared.get("shape", cell.shape)) is not cell
            yield read_compact(joined(run), cell, None if other else request.degree)
