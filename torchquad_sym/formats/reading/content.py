"""Tell the format of a file by its content, and read its rules.

The text's own structure says which numbers belong together. Where it leaves a choice, the plainest
grouping that fits a cell is taken, whether or not its rules are sound. None drops a number.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import partial

from torchquad_sym.errors import InputError
from torchquad_sym.formats.document import read_document
from torchquad_sym.formats.names import pyfr_claims, symmetry_claim
from torchquad_sym.formats.reading import grouping
from torchquad_sym.formats.reading.archive import NUMPY_MAGIC, archive_arrays, read_archive
from torchquad_sym.formats.reading.code import read_arrays
from torchquad_sym.formats.reading.compact import is_compact, read_compact
from torchquad_sym.formats.reading.detection import NoFit, Undecided
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS, Block, Request
from torchquad_sym.formats.reading.tables import Reading, read_rows
from torchquad_sym.formats.reading.text import at_line, decode, numbers_in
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
        request.refuse_vertices("JSON")
        return read_document(text, request.convention)
    blocks, is_code = numbers_in(text, name)
    if is_code:
        return [reading.rule() for reading in _as_arrays(blocks, request)]
    if blocks and not any(block.declared for block in blocks):
        name, column = os.path.basename(name), set().union(*(x.symmetries for x in blocks))
        blocks[0].declared = pyfr_claims(name) | symmetry_claim(name, column)
    return list(_text_rules(blocks, request))


def arrays_in(content: Content) -> list[Block]:
    """The numbers of a file that holds only a part of a rule, such as its weights."""
    text = _checked(content)
    if isinstance(text, bytes):
        return archive_arrays(text, MAX_BYTES)
    blocks, is_code = numbers_in(text)
    if not blocks:
        raise InputError("There are no numbers in the file.")
    return blocks if is_code else [grouping.tidy_if_even(grouping.joined(blocks))]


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

    with at_line(blocks[0].first_line):
        tables = grouping.group_rows(blocks, request, is_rule)
    return _each_rule([[table] for table in tables], part if len(tables) > 1 else request)


def _one_rule(arrays: Sequence[Block], request: Request) -> Reading:
    with at_line(arrays[0].first_line):
        if len(arrays) == 1:
            return read_rows(grouping.tidy(arrays[0]), request)
        if tables := grouping.side_by_side(arrays, f"{len(arrays)} arrays side by side"):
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
    ways = [groups for groups in grouping.groupings(arrays) if len(groups[0]) >= fewest]
    return _first_fit(partial(_each_rule, groups, request) for groups in ways)


def _read_section(blocks: Sequence[Block], request: Request) -> list[Reading]:
    """Blocks are rows, unless one is a lone column or is headed as weights, or they fit no cell."""
    if "version" in blocks[0].declared:
        return _as_rows(blocks, request)
    blocks = grouping.without_counts(blocks)
    arrays = [
        grouping.tidy_if_even(part) for block in blocks for part in grouping.split_by_width(block)
    ]
    attempts = [partial(_as_rows, blocks, request)]
    if len(arrays) > 1:
        columns = any(len(array.rows[0]) == 1 for array in arrays) and len(blocks) > 1
        place = 0 if columns or grouping.named_weights(arrays) else 1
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


def _text_rules(blocks: list[Block], request: Request) -> Iterator[Rule]:
    cell, convention = request.cell, request.convention
    for compact, run in _sections(blocks):
        if not compact:
            for reading in _read_section(run, request):
                with at_line(reading.evidence.layout.table.block.first_line):
                    yield reading.rule()
            continue
        request.refuse_vertices("the compact format")
        if convention not in (None, "paper"):
            raise InputError(f"The compact format is on the paper's cells, not on {convention}'s.")
        with at_line(run[0].first_line):
            other = cell and get_cell(run[0].declared.get("shape", cell.shape)) is not cell
            yield read_compact(grouping.joined(run), cell, None if other else request.degree)
