"""From bytes, as people and their programs save them, to blocks of numbers."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from itertools import product

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.document import FORMAT, check_version
from torchquad_sym.formats.reading.arithmetic import read_numbers
from torchquad_sym.formats.reading.code import read_arrays
from torchquad_sym.formats.reading.layouts import Block
from torchquad_sym.formats.reading.quantities import Quantity, parse_number
from torchquad_sym.formats.reading.tokens import MINUS_SIGNS
from torchquad_sym.rules.limits import MAX_ROWS

MAX_LINE = 1 << 20  # room for a whole column of a large rule
MAX_LINES = 8 * MAX_ROWS
MAX_NUMBERS = 6 * MAX_ROWS  # under one of our headers, or in a file that has none
BOTH_SIGNS = "each ± stands for both signs"

_MARKS = {  # UTF-32 first, since its little-endian mark begins like UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Lists pasted from code, and rows from LaTeX.
_TYPOGRAPHY = MINUS_SIGNS | str.maketrans(dict.fromkeys("()[]{}&\\$", " "))
_FORMULA = re.compile(r"[/*^√]|sqrt", re.IGNORECASE)
# A word beside a row, such as `S21` or `centre`. An exponent that came loose is none.
_LABEL = re.compile(
    r"(?!(?:nan|inf|infinity|[edq][0-9]+)$)[^\W\d]{1,40}[0-9]{0,4}[:=]?", re.IGNORECASE
)
_A_NUMBER = re.compile(r"(?<![\w.])\.?[0-9][0-9.]*(?:[eEdD][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[edq][-+]?[0-9]+)?", re.IGNORECASE)
# A mark in the middle of a number is a slip of the finger, and must not cut the number short.
_COMMENT = re.compile(r"""(?<![\w.])(?:["']?#|!|//|%|<-+ )|^\s*```""")
_ASIDE = re.compile(r"/\*.{0,200}?\*/")
_CELL_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#{4,}(?=\s*[,;\t]\s*-?\d))")
_PLUS_MINUS = re.compile(r"(?:±|\\pm\b|\\pm(?=\d)|\+/-|\+-(?= ?[.\d])) *")
# Digits in groups, as in 0.57735 02691 896.
_GAP = r"(?:[ \xa0\u2009\u202f]|\\,)"
_GROUPS = [rf"\d{{{n}}}(?:{_GAP}\d{{{n}}})+(?:{_GAP}\d{{1,{n}}})?" for n in (3, 4, 5)]
_GROUPED = re.compile(rf"[.,](?:{'|'.join(_GROUPS)}|\d{{5}}{_GAP}\d{{3,4}})(?![\d./]|,\d)")
_ACCOUNTING = re.compile(r"\((?:[0-9]*[.,])?[0-9]+(?:[eE][-+]?[0-9]+)?\)")
_OUR_HEADER = re.compile(rf"\W*{FORMAT}\W+version=")
_POLYQUAD_HEADER = re.compile(r"\W*Rule\W+degree\W+([0-9]{1,9})\b(?:\W+([0-9]{1,9})\W+pts)?")
_PART_OF_A_RULE = re.compile(r"^[^#%!]*(?:= *[\w.]*[\[{(]|\d\.\d{3}|\d/\d|[-+*/]=)")
_WEIGHT_NAMES = {"w", "wt", "wts", "wi", "w_i", "weight", "weights"}
_AXIS_NAMES = ("x", "y", "z")
_LABEL_NAMES = {"i", "id", "index", "n", "no", "orbit", "point"}


def decode(data: bytes) -> str:
    """Text by its byte-order mark or, without one, by where its zero bytes lie."""
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and len(data) >= 4 and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"The file starts as {encoding.upper()} but is damaged.") from None
        text = data.decode("cp1252", errors="replace")  # code pages agree on digits
    if "\0" in text:
        raise InputError("The file is not text. Save the rule as a plain table or as CSV.")
    return text


def _fields(line: str) -> list[str]:
    """The cells of a line, with points for decimal commas. Only inner cells can be empty."""
    words = line.split()
    commas = "," in line and all(map(_DECIMAL_COMMA.fullmatch, words))
    separator = next((mark for mark in ";|" if mark in line), None)
    if separator is None and "\t" in line.strip() and ("." not in line or "," not in line):
        cells = line.replace('"', " ").split() if ", " not in line else line.split(",")
    elif separator or ("," in line and not commas):
        cells = next(csv.reader([line], delimiter=separator or ",", skipinitialspace=True))
    else:
        cells = words
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [i for i, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1] if filled else []
    return [c.replace(",", ".") if _DECIMAL_COMMA.fullmatch(c) else c for c in cells]


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _is_title(cells: list[str]) -> bool:
    """A damaged row must never pass for a title, or the rule would silently lose a point."""
    if sum("." in cell and _is_number(cell) for cell in cells) >= 2:
        return False
    words = [word for cell in cells for word in cell.split()]
    numeric = sum(bool(re.match(r"\W*[0-9]|[-+]?(nan|inf)$", w, re.IGNORECASE)) for w in words)
    long = any(re.search(r"(?:\.|[0-9],)[0-9]{4}", word) for word in words)
    return len(words) - numeric >= max(numeric, 1) and not (long and len(words) <= 5)


def _is_remark(cells: list[str]) -> bool:
    """Text with more numbers in it than a title has. It starts with a word, and is no row."""
    words = [word for cell in cells for word in cell.split()]
    digits = [word for word in words if re.search("[0-9]", word)]
    if len(words[0]) < 2 or not _LABEL.fullmatch(words[0].rstrip(".")):
        return False
    fractional = any("." in word or "/" in word for word in digits)
    return not fractional or len(digits) <= 1 or 2 * len(digits) < len(words)


def _without_labels(cells: list[str]) -> tuple[list[str], list[str]]:
    """The numbers of a row, less a word before them, and the cells from the first word after."""
    if " " in cells[-1] and _is_number(cells[-1].split()[0]):  # in a row with commas
        cells = [*cells[:-1], *cells[-1].split(maxsplit=1)]
        cells = cells if _LABEL.match(cells[-1]) else [*cells[:-2], " ".join(cells[-2:])]
    if len(cells) > 1 and _LABEL.fullmatch(cells[0]):
        cells = cells[1 + (cells[1] in ("=", ":") and len(cells) > 2) :]
    for place, cell in enumerate(cells):
        if place and len(cell) > 1 and _LABEL.fullmatch(cell.split()[0]):
            return cells[:place], cells[place:]
    return cells, []


def _declarations(comment: str) -> dict[str, str]:
    if _OUR_HEADER.match(comment):
        declared = dict(re.findall(r"\b([a-z]{1,20})=([\w.+-]*(?:,[0-9]+)*)", comment))
        check_version(Block(declared).integer("version"))
        return declared
    if match := _POLYQUAD_HEADER.match(comment):
        return {key: value for key, value in zip(("degree", "npts"), match.groups()) if value}
    return {}


def _named_columns(cells: list[str], names: list[str]) -> list[int] | None:
    """The places of `x y [z] weight`, where a header row names them and the rest are remarks."""
    weights = [name for name in names if name in _WEIGHT_NAMES]
    axes = tuple(name for name in _AXIS_NAMES if name in names)
    wanted = [*axes, *weights, *{"facet_weight", "embedded_weight"}.intersection(names)]
    if len(weights) != 1 or axes != _AXIS_NAMES[: len(axes) or 1] or len(cells) > len(names):
        return None
    places = [names.index(name) for name in wanted]
    others = (i for i in range(len(cells)) if i not in places and names[i] not in _LABEL_NAMES)
    unnamed = max(places) >= len(cells) or any(_is_number(cells[i]) for i in others)
    return None if unnamed else places


def _number(cell: str, line: int) -> Decimal:
    if (number := parse_number(cell)) is None:
        shown = cell if len(cell) <= 50 else f"{cell[:50]}..."
        raise InputError(f"{shown!r} is not a number." if cell else "a cell is empty.")
    return Quantity(number, Decimal(0), line).settle()


def _formulas(content: str, cells: list[str], number: int) -> Row | None:
    """The row in a line that has arithmetic in it, or None if the line is text."""
    text = content.translate(MINUS_SIGNS).replace("|", " ").strip(" \t,;")
    label, _, rest = text.partition(" ")
    if _LABEL.fullmatch(label) and not _FORMULA.match(label):
        text = rest.lstrip(" =:")
    if ";" in text or (re.search("[0-9],[0-9]{4}", text) and "." not in text):  # decimal commas
        text = re.sub("(?<=[0-9]),(?=[0-9])", ".", text) if " " in text or ";" in text else text
    try:
        row = read_numbers(text, number)
    except InputError:
        if _is_title(cells) or _is_remark(cells):
            return None
        raise
    return row if len(row) > 1 or (row and not re.search("[a-pu-z]", content, re.I)) else None


def _take(content: str, comment: str | None, number: int, blocks: list[Block]) -> None:
    """Add one line to the last block, or open a new block."""
    cells = _fields(content.translate(_TYPOGRAPHY))
    row = _formulas(content, cells, number) if cells and _FORMULA.search(content) else None
    words = row is None and not all(map(_is_number, cells))
    title = words and _is_title(cells)
    text = title or (words and _is_remark(cells))
    among_rows = bool(blocks[-1].rows)
    if not (row or text) and (match := _ACCOUNTING.search(content)):
        if among_rows or re.search("[.,][0-9]", content):
            raise InputError(f"{match[0]!r} may be negative or not. Write it with a sign.")
        text = True  # such as "2 (3)", for two orbits of three points
    declared = _declarations(comment) if comment and not cells else {}
    if among_rows and (declared or text or (not cells and comment is None)):
        blocks.append(Block(names=blocks[-1].names))
    block = blocks[-1]
    if declared:
        if "npts" in block.declared and "version" in block.declared:
            raise InputError("the rule before this header has no rows.")
        block.declared = declared
    elif text:
        names = [cell.lower() for cell in cells]
        block.label = content.strip()
        if title and _WEIGHT_NAMES.intersection(names):
            block.names = names
        if _A_NUMBER.search(content) or (among_rows and block.names is not names):
            block.notes.append(f"line {number} was passed over as text")
    elif cells:
        block.weight_lines += cells[0].lower().rstrip(":=") in _WEIGHT_NAMES
        block.symmetries.update(x for name, x in zip(block.names, cells) if name == "symmetry")
        cells = list(map(str, row)) if row else cells
        if places := _named_columns(cells, block.names):
            cells, row = [cells[i] for i in places], row and tuple(row[i] for i in places)
            block.weight_place = None if "facet_weight" in block.names else -1
        cells, rest = _without_labels(cells) if words else (cells, [])
        if any(map(_A_NUMBER.search, rest)):
            block.notes.append(f"the end of line {number} was passed over as text")
        block.rows.append(row or tuple(_number(cell, number) for cell in cells))
        block.lines.append(number)


def _take_line(line: str, number: int, blocks: list[Block]) -> None:
    """Take a line without its comment, once for each choice of the signs of its ±."""
    if len(line) > MAX_LINE:
        raise InputError(f"a line can have at most {MAX_LINE:,} characters.")
    line = _ASIDE.sub(" ", line) + " #" if "/*" in line else line
    content, comment, *_ = *_COMMENT.split(line, maxsplit=1), None
    if match := _CELL_ERROR.match(line[len(content) :].lstrip("\"'")):
        raise InputError(f"{match[0]!r} is not a number.")
    content = _GROUPED.sub(lambda x: x[0][0] + re.sub(r"\D", "", x[0]), content)
    first, *parts = _PLUS_MINUS.split(content, maxsplit=4)
    for signs in product("-+", repeat=len(parts)):
        _take(first + "".join(map(str.__add__, signs, parts)), comment, number, blocks)
        block = blocks[-1]
        if parts and block.lines[-1:] == [number]:
            block.notes.append(BOTH_SIGNS)
            if block.rows[-1] in block.rows[-block.lines[-16:].count(number) : -1]:  # as with ±0
                del block.rows[-1], block.lines[-1]


@contextmanager
def at_line(number: int | None) -> Iterator[None]:
    """Put a line's number before errors that name no line of their own."""
    try:
        yield
    except (InputError, csv.Error) as error:
        message = str(error)
        if number and not message.startswith("Line "):
            message = f"Line {number}: {message[0].lower()}{message[1:]}"
        raise (type(error) if isinstance(error, InputError) else InputError)(message) from None


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return enumerate(re.split(r"\r{0,2}\n|\r", text), 1)


def _check_length(text: str) -> None:
    """Refuse too long a table by counting, since to parse it would take a minute."""
    if max(text.count("\n"), text.count("\r") // 2) > MAX_LINES:
        raise InputError(
            f"A file can have at most {MAX_LINES:,} lines, and a rule {MAX_ROWS:,} points."
        )
    rows = numbers = 0
    for number, line in _numbered_lines(text) if len(text) > 2 * MAX_ROWS else ():
        count = sum(1 for _ in _A_NUMBER.finditer(line, 0, MAX_LINE))
        if FORMAT in line:
            rows = numbers = 0
        elif count > 1 and not line.startswith("#"):
            rows += 2 ** line.count("±")
        numbers += count
        if rows > MAX_ROWS + 100 or numbers > MAX_NUMBERS:  # a few of the lines may be titles
            raise InputError(
                f"Line {number}: a table can have at most {MAX_ROWS:,} rows, and "
                f"{MAX_NUMBERS:,} numbers."
            )


def _read_blocks(text: str) -> list[Block]:
    """Every run of rows. A blank line or a line of text ends a run."""
    blocks = [Block()]
    for number, line in _numbered_lines(text):
        with at_line(number):
            _take_line(line, number, blocks)
    if "version" in blocks[-1].declared and not blocks[-1].rows:
        raise InputError("The last header has no rows below it. The file may have been cut short.")
    if len(blocks) > 1 and not blocks[-1].rows:
        blocks[-2].notes += blocks[-1].notes
    return [block for block in blocks if block.rows]


def numbers_in(text: str, name: str = "") -> tuple[list[Block], bool]:
    """The numbers in a text, and whether they are the arrays of source code."""
    _check_length(text)
    has_header = any(map(_OUR_HEADER.match, text[:2000].splitlines()))
    try:
        if not has_header and (arrays := read_arrays(text, name)):
            return arrays, True
    except InputError as error:
        with suppress(InputError):  # a table can have a title that looks like code
            blocks = _read_blocks(text)
            rows = {line for block in blocks for line in block.lines}
            rest = [x for number, x in _numbered_lines(text) if number not in rows]
            if len(rows) > 1 and not any(map(_PART_OF_A_RULE.search, rest)):
                return blocks, False
        raise error
    return _read_blocks(text), False
