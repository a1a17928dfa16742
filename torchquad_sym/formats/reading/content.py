"""Tell the format of a file by its content, and read its rules.

The text's own structure says which numbers belong together. Where it leaves a choice, the plainest
grouping that fits a cell is taken, whether or not its rules are sound. None drops a number.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.names import pyfr_claims, symmetry_claim
from torchquad_sym.formats.reading.archive import NUMPY_MAGIC, archive_arrays, read_archive
from torchquad_sym.formats.reading.code import read_arrays
from torchquad_sym.formats.reading.compact import is_compact, read_compact
from torchquad_sym.formats.reading.detection import NoFit, Undecided
from torchquad_sym.formats.reading.grouping import (
    group_rows,
    groupings,
    joined,
    named_weights,
    side_by_side,
    tidy,
)
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS
from torchquad_sym.formats.reading.quantities import is_whole
from torchquad_sym.formats.reading.request import Block, Request
from torchquad_sym.formats.reading.tables import Reading, read_rows
from torchquad_sym.formats.reading.text import (
    check_length,
    decode,
    has_header,
    numbered_lines,
    read_blocks,
)
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.rule import Rule

MAX_BYTES = 64 << 20  # the largest rule, of 250,000 points, takes two thirds of it at 38 digits
SQLITE_MAGIC = b"SQLite format 3\0"
_JSON = re.compile(r'\A[\s\[]*\{\s*["}]|^[\s{]*"format"\s*:', re.MULTILINE)
_PART_OF_A_RULE = re.compile(r"^[^#%!]*(?:= *[\w.]*[\[{(]|\d\.\d{3}|\d/\d|[-+*/]=)")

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


def _blocks(text: str, name: str = "") -> tuple[list[Block], bool]:
    """The numbers in a text, and whether they are the arrays of source code."""
    check_length(text)
    try:
        if not has_header(text) and (arrays := read_arrays(text, name)):
            return arrays, True
    except InputError as error:
        with suppress(InputError):  # a table can have a title that looks like code
            blocks = read_blocks(text)
            rows = {line for block in blocks for line in block.lines}
            rest = [x for number, x in numbered_lines(text) if number not in rows]
            if len(rows) > 1 and not any(map(_PART_OF_A_RULE.search, rest)):
                return blocks, False
        raise error
    return read_blocks(text), False


def is_document(content: Content) -> bool:
    """Whether a file is JSON or an npz file, which name their parts, and no mere table."""
    text = _checked(content)
    return text.startswith(b"PK") if isinstance(text, bytes) else bool(_JSON.search(text[:2000]))


def read_content(content: Content, name: str, request: Request) -> list[Rule]:
    """Every rule in a file. Its `name` can tell the language of code, or the claims of PyFR."""
    text = _checked(content)
    if isinstance(text, bytes):
        return read_archive(text, MAX_BYTES, request)
    if _JSON.search(text[:2000]):
        with suppress(InputError):  # a dictionary of points and weights, as from Python
            if '"format"' not in text and (arrays := read_arrays(f"rule = {text}", ".py")):
                return [reading.rule() for reading in _as_arrays(arrays, request)]
        refuse_vertices(request, "JSON")
        return read_document(text, request.convention)
    blocks, is_code = _blocks(text, name)
    if is_code:
        return [reading.rule() for reading in _as_arrays(blocks, request)]
    if blocks and not any(block.declared for block in blocks):
        name, column = os.path.basename(name), set().union(*(x.symmetries for x in blocks))
        blocks[0].declared = pyfr_claims(name) | symmetry_claim(name, column)
    return list(_text_rules(blocks, request))


def refuse_vertices(request: Request, format: str) -> None:
    if request.vertices:
        raise InputError(f"Vertices are for bare tables, and {format} names its own cell.")


def arrays_in(content: Content) -> list[Block]:
    """The numbers of a file that holds only a part of a rule, such as its weights."""
    text = _checked(content)
    if isinstance(text, bytes):
        return archive_arrays(text, MAX_BYTES)
    blocks, is_code = _blocks(text)
    if not blocks:
        raise InputError("There are no numbers in the file.")
    return blocks if is_code else [_tidy_if_even(joined(blocks))]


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


def _first_fit(attempts: Iterable[Callable[[], list[Reading]]]) -> list[Reading]:
    """The first result that fits well; else the first result; else the first error."""
    guesses, errors = [], []
    for attempt in attempts:
        try:
            readings = attempt()
        except Undecided:
            raise
        except InputError as error:
            errors.append(error)
            continue
        if not any(reading.fits_poorly for reading in readings):
            return readings
        guesses.append(readings)
    if guesses:
        return guesses[0]
    raise errors[0] if errors else NoFit("These blocks of numbers make no table.")


def _as_rows(blocks: Sequence[Block], request: Request) -> list[Reading]:
    """Each block has whole rows, of one rule or of several."""
    # Where every row has a blank line below it, no part of the file is a table of orbits.
    spaced = request.rows is None and all(len(block.rows) == 1 for block in blocks)
    part = request._replace(rows="points") if spaced else request

    def is_rule(block: Block) -> bool:
        with suppress(InputError):
            return read_rows(block, part).evidence.sound
        return False

    with _starting_at(blocks[0]):
        tables = group_rows(blocks, request, is_rule)
    return _each_rule([[table] for table in tables], part if len(tables) > 1 else request)


def _one_rule(arrays: Sequence[Block], request: Request) -> Reading:
    with _starting_at(arrays[0]):
        if len(arrays) == 1:
            return read_rows(tidy(arrays[0]), request)
        if tables := side_by_side(arrays, f"{len(arrays)} arrays side by side"):
            return Reading(tables, request)
    sizes = [f"{sum(map(len, x.rows))} on line {x.lines[0]}" for x in arrays[:MAX_COLUMNS]]
    raise NoFit(f"These arrays are not the columns of one table. They hold {', '.join(sizes)}.")


def _each_rule(groups: Sequence[Sequence[Block]], request: Request) -> list[Reading]:
    """A rule too faulty to tell its own cell is on that of a sound one in the same file."""
    readings: dict[int, Reading] = {}
    for number, group in enumerate(groups):
        with suppress(NoFit) if len(groups) > 1 else nullcontext():
            readings[number] = _one_rule(group, request)
    cells = {reading.evidence.cell for reading in readings.values() if reading.evidence.sound}
    request = request._replace(cell=cells.pop()) if len(cells) == 1 else request
    return [readings.get(i) or _one_rule(group, request) for i, group in enumerate(groups)]


def _as_arrays(arrays: Sequence[Block], request: Request, fewest: int = 1) -> list[Reading]:
    """Each block has some columns of a rule, and the first rule has at least `fewest` blocks."""
    ways = [groups for groups in groupings(arrays) if len(groups[0]) >= fewest]
    return _first_fit(partial(_each_rule, groups, request) for groups in ways)


def _split_by_width(block: Block) -> list[Block]:
    """Points with their weights right below them, as two arrays."""
    runs = [list(run) for _, run in groupby(zip(block.rows, block.lines), lambda x: len(x[0]))]
    if len(runs) != 2 or len(runs[0]) == 1:
        return [block]
    points, weights = (Block(rows=[x for x, _ in run], lines=[n for _, n in run]) for run in runs)
    return [replace(points, notes=block.notes), weights]


def _without_counts(blocks: Sequence[Block]) -> Sequence[Block]:
    """Blocks without the lines of whole numbers above them, such as a degree and a count."""
    rows = [row for block in blocks[:2] for row in block.rows]
    count = next((i for i, row in enumerate(rows[:4]) if not all(map(is_whole, row))), 0)
    if not count or count > len(blocks[0].rows):
        return blocks
    # A point with a weight has no number above 1 but the last, unless the rows are numbered.
    above, width = rows[:count], len(rows[count])
    others = [x for row in above for x in (row[:-1] if len(row) == width else row)]
    numbered = len(above[0]) == width and not any(row[0] % 1 for row in rows)
    is_centre = len(above[0]) > 1 and not any(above[0][:-1])  # a rule of one point, as in 0 0 4
    are_counts = max(others, default=0) > 1 or len(rows) - count in others[-1:]
    if numbered or is_centre or not are_counts:
        return blocks
    taken = 1 + (count == len(blocks[0].rows))
    table = joined(blocks[:taken])
    if len(above[0]) > 1 or above != [(len(table.rows) - 1,)]:
        table.notes.append(f"the whole numbers above line {table.lines[count]} were passed over")
    return [replace(table, rows=table.rows[count:], lines=table.lines[count:]), *blocks[taken:]]


def _read_section(blocks: Sequence[Block], request: Request) -> list[Reading]:
    """Blocks are rows, unless one is a lone column or is headed as weights, or they fit no cell."""
    if "version" in blocks[0].declared:
        return _as_rows(blocks, request)
    blocks = _without_counts(blocks)
    arrays = [_tidy_if_even(part) for block in blocks for part in _split_by_width(block)]
    attempts = [partial(_as_rows, blocks, request)]
    if len(arrays) > 1:
        columns = any(len(array.rows[0]) == 1 for array in arrays) and len(blocks) > 1
        place = 0 if columns or named_weights(arrays) else 1
        attempts.insert(place, partial(_as_arrays, arrays, request, 2))
    return _first_fit(attempts)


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
        raise type(error)(message) from None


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
