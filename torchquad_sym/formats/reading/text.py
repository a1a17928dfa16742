"""From bytes, as people and their programs save them, to blocks of numbers."""

import codecs
import csv
import re
from dataclasses import dataclass, field
from decimal import Decimal

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.document import FORMAT, check_version
from torchquad_sym.rules.limits import MAX_DIGITS
from torchquad_sym.rules.rule import LARGEST_ENTRY

MAX_LINE = 10 * MAX_DIGITS

_MARKS = (  # UTF-32 first, since its little-endian mark begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | dict.fromkeys("()[]{}&\\", " ")  # lists pasted from code, and rows from LaTeX
)
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[edq]([-+]?[0-9]{1,4}))?(?:_[a-z]+[0-9]*)?",
    re.IGNORECASE,
)
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[edq][-+]?[0-9]+)?", re.IGNORECASE)
# A mark in the middle of a number is a slip of the finger, and must not cut the number short.
_COMMENT = re.compile(r"""(?<![\w.])(?:["']?#|!|//)|^\s*(?:%|```)""")
_CELL_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#{4,}(?=\s*[,;\t]\s*-?\d))")
_ACCOUNTING = re.compile(r"\([0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?\)")
_OUR_HEADER = re.compile(rf"\W*{FORMAT}\W+version=")
_POLYQUAD_HEADER = re.compile(r"\W*Rule\W+degree\W+([0-9]{1,9})\b(?:\W+([0-9]{1,9})\W+pts)?")
_WEIGHT_NAMES = {"w", "wt", "wts", "wi", "w_i", "weight", "weights"}
_AXIS_NAMES = ("x", "y", "z")
_LABEL_NAMES = {"i", "id", "index", "n", "no", "orbit", "point"}


def decode(data: bytes) -> str:
    """Text by its byte-order mark or, without one, by where its zero bytes lie."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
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


@dataclass
class Block:
    """Rows of numbers with no blank line between them, and what the lines above them say."""

    declared: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def absorb(self, other: "Block") -> None:
        self.rows += other.rows
        self.lines += other.lines

    def integer(self, key: str) -> int | None:
        """A whole number from the header, if it has that key."""
        value = self.declared.get(key)
        if value is not None and not re.fullmatch("[0-9]{1,9}", value):
            raise InputError(f"The header's {key} must be a whole number, not {value!r:.40}.")
        return None if value is None else int(value)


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


def _number(cell: str) -> Decimal | None:
    match = _NUMBER.fullmatch(cell)
    return Decimal(f"{match[1]}e{match[2] or 0}") if match else None


def _is_title(cells: list[str]) -> bool:
    """A damaged row must never pass for a title, or the rule would silently lose a point."""
    if sum(bool(_NUMBER.fullmatch(cell)) and "." in cell for cell in cells) >= 2:
        return False
    words = [word for cell in cells for word in cell.split()]
    numeric = sum(bool(re.match(r"\W*[0-9]|[-+]?(nan|inf)$", w, re.IGNORECASE)) for w in words)
    long = any(re.search(r"(?:\.|[0-9],)[0-9]{4}", word) for word in words)
    return len(words) - numeric >= max(numeric, 1) and not (long and len(words) <= 5)


def _declarations(comment: str) -> dict[str, str]:
    if _OUR_HEADER.match(comment):
        declared = dict(re.findall(r"\b([a-z]{1,20})=([\w.+-]*)", comment))
        check_version(Block(declared).integer("version"))
        return declared
    if match := _POLYQUAD_HEADER.match(comment):
        return {key: value for key, value in zip(("degree", "npts"), match.groups()) if value}
    return {}


def _select(cells: list[str], names: list[str]) -> list[str]:
    """The cells for `x y [z] weight`, where a header row names them and the rest are remarks."""
    weights = [name for name in names if name in _WEIGHT_NAMES]
    wanted = [*(name for name in _AXIS_NAMES if name in names), *weights]
    if len(weights) != 1 or wanted[:2] != ["x", "y"] or len(cells) > len(names):
        return cells
    places = [names.index(name) for name in wanted]
    others = (i for i in range(len(cells)) if i not in places and names[i] not in _LABEL_NAMES)
    if max(places) >= len(cells) or any(_number(cells[i]) is not None for i in others):
        return cells
    return [cells[i] for i in places]


def _row(cells: list[str]) -> Row:
    numbers = [_number(cell) for cell in cells]
    for cell, number in zip(cells, numbers):
        if not cell:
            raise InputError("a cell is empty.")
        if number is None:
            shown = cell if len(cell) <= 50 else f"{cell[:50]}..."
            hint = " Write fractions as decimals." if re.search(r"\d/\d", cell) else ""
            raise InputError(f"{shown!r} is not a number.{hint}")
        if number.copy_abs() > LARGEST_ENTRY:
            raise InputError(f"{number:.3e} cannot be a coordinate or a weight.")
    return tuple(number for number in numbers if number is not None)


def _take(line: str, number: int, blocks: list[Block]) -> None:
    """Add one line to the last block, or open a new block."""
    if len(line) > MAX_LINE:
        raise InputError(f"a line can have at most {MAX_LINE:,} characters.")
    content, *comment = _COMMENT.split(line, maxsplit=1)
    cells = _fields(content.translate(_TYPOGRAPHY))
    if match := _CELL_ERROR.match(line[len(content) :].lstrip("\"'")):
        raise InputError(f"{match[0]!r} is not a number.")
    if (match := _ACCOUNTING.search(content)) and not _is_title(cells):
        raise InputError(f"{match[0]!r} may be negative or not. Write it with a sign.")
    declared = _declarations(comment[0]) if comment and not cells else {}
    names = [cell.lower() for cell in cells] if not all(map(_NUMBER.fullmatch, cells)) else []
    heading = bool(_WEIGHT_NAMES.intersection(names)) and _is_title(cells)
    if blocks[-1].rows and (declared or heading or not (cells or comment)):
        blocks.append(Block(names=blocks[-1].names))
    block = blocks[-1]
    if declared:
        if "npts" in block.declared and "version" in block.declared:
            raise InputError("the rule before this header has no rows.")
        block.declared = declared
    elif names and not block.rows and _is_title(cells):
        block.names = names if heading else block.names
    elif cells:
        block.rows.append(_row(_select(cells, block.names)))
        block.lines.append(number)


def read_blocks(text: str) -> list[Block]:
    """Every run of rows. Titles and header rows may stand above a run, and not within it."""
    blocks = [Block()]
    for number, line in enumerate(re.split(r"\r{0,2}\n|\r", text), 1):
        try:
            _take(line, number, blocks)
        except (InputError, csv.Error) as error:
            message = str(error)
            raise InputError(f"Line {number}: {message[0].lower()}{message[1:]}") from None
    if "version" in blocks[-1].declared and not blocks[-1].rows:
        raise InputError("The last header has no rows below it. The file may have been cut short.")
    return [block for block in blocks if block.rows]
