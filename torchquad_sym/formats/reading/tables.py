"""Rules as rows of `x y [z] weight`: plain tables, CSV and PyFR's files."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Context, Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import EXTRA_DIGITS, Row, get_convention
from torchquad_sym.formats.reading.detection import (
    Layout,
    condense,
    identify,
    is_whole,
    layouts,
    to_paper,
)
from torchquad_sym.formats.reading.text import Block
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, MAX_ROWS, check_digits, whole
from torchquad_sym.rules.rule import Rule, count_digits, from_rows

ROUGHLY_WHOLE = 0.15

_PYFR_NAME = re.compile(r"[A-Za-z0-9~+-]+-n([0-9]{1,9})-d([0-9]{1,3})(?:-[pstu]+)?\.txt")


def pyfr_claims(name: str) -> dict[str, str]:
    """What the name of a PyFR file says about its rule."""
    match = _PYFR_NAME.fullmatch(name)
    return {"npts": match[1], "degree": match[2]} if match else {}


def _are_doubles(rows: Sequence[Row]) -> bool:
    """Whether long numbers only spell out floats, as `numpy.savetxt` does with 19 digits."""
    rounded = False
    for x in {x for row in rows for x in row}:
        nearest = Decimal(float(x))
        if Context(prec=len(x.as_tuple().digits)).plus(nearest) != x:
            return False
        rounded |= len(x.normalize(Context(prec=DOUBLE_DIGITS)).as_tuple().digits) > 14
    return rounded


def carried_digits(rows: Sequence[Row], declared: int | None = None) -> int:
    """The digits that rows really have. A header's count holds unless they have been cut since."""
    counted = count_digits(rows)
    if declared is not None and (counted < EXACT_BELOW or counted >= declared - 1):
        return declared
    return DOUBLE_DIGITS if counted > DOUBLE_DIGITS and _are_doubles(rows) else counted


def _tidy(block: Block) -> None:
    """Leave rows of one width, without a line that counts them or a column that numbers them."""
    rows = block.rows
    if len(rows) > 1 and rows[0] == (len(rows) - 1,) and len(rows[1]) > 1:
        del rows[0], block.lines[0]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for row, line in zip(rows, block.lines):
        if len(row) != width:
            raise InputError(f"Line {line}: expected {width} numbers in a row, not {len(row)}.")
    if width > 3 and len(rows) > 2 and rows[0][0] in (0, 1):
        numbered = all(row[0] == rows[0][0] + i for i, row in enumerate(rows))
        block.rows = [row[1:] for row in rows] if numbered else rows


def _joined(blocks: Sequence[Block]) -> Block:
    joined = Block(blocks[0].declared)
    for block in blocks:
        joined.absorb(block)
    return joined


def _regroup(blocks: Sequence[Block], choices: Sequence[Layout]) -> Iterator[Block]:
    """Rules from tidy blocks of one width. A blank line may part rules, or only their orbits."""
    pending: list[Block] = []
    sums = [np.zeros((0, len(blocks[0].rows[0])))] * 2  # of `pending`, weight last and first
    by_order = [[x for x in choices if x.weight_first == first] for first in (False, True)]

    def leftovers() -> list[Block]:
        tables = (np.array(block.rows, dtype=float) for block in pending)
        faulty_rules = all(is_whole(table, by_order[0], ROUGHLY_WHOLE) for table in tables)
        return pending if faulty_rules else [_joined(pending)]

    for block in blocks:
        table = np.array(block.rows, dtype=float)
        sums = [condense(np.vstack([s, table]), bool(first)) for first, s in enumerate(sums)]
        if is_whole(table, choices):
            yield from (*leftovers(), block)
        elif pending and any(map(is_whole, sums, by_order)):
            yield _joined([*pending, block])
        else:
            pending.append(block)
            continue
        pending, sums = [], [table[:0]] * 2
    yield from leftovers()


def group_tables(blocks: Sequence[Block], cell: Cell | None) -> list[Block]:
    """One tidy block for each rule. Only the first of `blocks` may have a header."""
    first = blocks[0]
    if (npts := first.integer("npts")) is not None:
        taken, count = 1, len(first.rows)
        while count < npts and taken < len(blocks):
            count, taken = count + len(blocks[taken].rows), taken + 1
        rule = _joined(blocks[:taken])
        _tidy(rule)
        if len(rule.rows) != npts:
            raise InputError(
                f"Line {first.lines[0]}: the rule that starts here has {len(rule.rows)} rows, but "
                f"its header or the file's name says {npts}."
            )
        return [rule, *(group_tables(blocks[taken:], cell) if blocks[taken:] else [])]
    runs: list[list[Block]] = []
    for block in blocks:
        _tidy(block)
        if runs and len(runs[-1][0].rows[0]) == len(block.rows[0]):
            runs[-1].append(block)
        else:
            runs.append([block])
    rules: list[Block] = []
    for run in runs:
        choices = layouts(len(run[0].rows[0]), cell, None)
        rules += _regroup(run, choices) if len(run) > 1 else run
    return rules


def read_table(block: Block, cell: Cell | None, convention: str | None) -> Rule:
    """The rule in a tidy block. `cell` counts only where the block does not declare one."""
    whole("number of points in a rule", len(block.rows), 1, MAX_ROWS)
    if "shape" in block.declared:
        cell = get_cell(block.declared["shape"])
    if convention is None and "convention" in block.declared:
        convention = get_convention(block.declared["convention"])
    declared = block.integer("digits")
    digits = check_digits(carried_digits(block.rows, declared))
    layout = identify(np.array(block.rows, dtype=float), cell, convention)
    rows, notes = to_paper(layout, block.rows, digits, may_rescale=convention is None)
    if declared is None and "convention" in notes:
        digits = _digits_before_conversion(rows, digits)
    degree = block.integer("degree")
    return from_rows(layout.cell, rows, degree=degree, digits=digits, provenance=notes)


def _digits_before_conversion(rows: Sequence[Row], digits: int) -> int:
    """An exact image of a rule on the paper's cell is longer than the rule, but no better."""
    if digits < EXACT_BELOW + EXTRA_DIGITS:
        return digits
    context = Context(prec=digits + 2 * EXTRA_DIGITS)
    exponents = (x.normalize(context).as_tuple().exponent for row in rows for x in row[:-1])
    places = -min(map(int, exponents))
    return places if digits - EXTRA_DIGITS <= places < digits else digits
