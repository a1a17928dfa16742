"""From blocks of numbers to tables: which blocks make one rule, and in what arrangements."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise, product

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.reading.charts import TableChart
from torchquad_sym.formats.reading.evidence import centroid, excess
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS, SOUND, Block, Request, Table
from torchquad_sym.formats.reading.quantities import is_whole

ROUGHLY_WHOLE = 0.15
_WEIGHTS = re.compile(r"[a-t]?w|ws|wg?ts?|weights?")
_POINTS = {"x", "xy", "point", "points", "nodes", "and"}


def tidy(block: Block) -> Block:
    """Rows of one width, without a line that counts them or a column that numbers them."""
    rows, lines = block.rows, block.lines
    if len(rows) > 1 and rows[0] == (len(rows) - 1,) and (len(rows[1]) > 1 or len(rows) > 3):
        rows, lines = rows[1:], lines[1:]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for row, line in zip(rows, lines):
        if len(row) != width:
            raise InputError(f"Line {line}: expected {width} numbers in a row, not {len(row)}.")
    numbered = width > 1 and len(rows) > 2 and rows[0][0] in (0, 1)
    if numbered and all(row[0] == rows[0][0] + i for i, row in enumerate(rows)):
        rows = [row[1:] for row in rows]
    return replace(block, rows=rows, lines=lines)


def joined(blocks: Sequence[Block]) -> Block:
    whole = replace(blocks[0], rows=[], lines=[], notes=[], warnings=[], weight_lines=0)
    for block in blocks:
        whole.rows += block.rows
        whole.lines += block.lines
        whole.notes += block.notes
        whole.warnings += block.warnings
    return whole


def tidy_if_even(block: Block) -> Block:
    """An array may be wrapped over lines of any length."""
    with suppress(InputError):
        return tidy(block)
    return block


def split_by_width(block: Block) -> list[Block]:
    """Points with their weights right below them, as two arrays."""
    runs = [list(run) for _, run in groupby(zip(block.rows, block.lines), lambda x: len(x[0]))]
    if len(runs) != 2 or len(runs[0]) == 1:
        return [block]
    points, weights = (Block(rows=[x for x, _ in run], lines=[n for _, n in run]) for run in runs)
    return [replace(points, notes=block.notes), weights]


def without_counts(blocks: Sequence[Block]) -> Sequence[Block]:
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


def named_weights(arrays: Sequence[Block]) -> list[int]:
    """Which arrays have a name such as `w`, `triWeights` or `Weights:`. Not the last of u, v, w."""
    names = [{x.lower() for x in re.findall("[A-Z]?[a-z]+|[A-Z]+", a.label)} for a in arrays]
    others = _POINTS | ({"w"} if any("v" in words for words in names) else set())
    return [i for i, x in enumerate(names) if any(map(_WEIGHTS.fullmatch, x)) and not x & others]


def groupings(arrays: Sequence[Block]) -> Iterator[list[Sequence[Block]]]:
    """The ways to share arrays among rules: as their names say, all in one, or equally."""
    count, weights = len(arrays), named_weights(arrays)
    size = count // max(len(weights), 1)
    if len(weights) > 1 and (weights[0] == 0 or weights[-1] == count - 1):
        if weights[0] == count - len(weights) == (size - 1) * len(weights):  # all points come first
            step = size - 1
            yield [[*arrays[k * step :][:step], arrays[i]] for k, i in enumerate(weights)]
        cuts = [*weights, count] if weights[0] == 0 else [0, *(i + 1 for i in weights)]
        yield [arrays[start:end] for start, end in pairwise(cuts)]
        if min(np.diff(cuts)) > 1:
            return
    keyed = all(array.label.isdigit() for array in arrays)  # as in a dictionary by degree
    for size in [1] if keyed else dict.fromkeys([count, 2, 3, 4, 1]):
        if count % size == 0:
            yield [arrays[start : start + size] for start in range(0, count, size)]


def _first_moments(block: Block) -> np.ndarray:
    """Σ w x and then Σ w, with the weight last and with the weight first: (2, width)."""
    table = np.array(block.rows, dtype=float)
    orders = table, np.roll(table, -1, axis=1)
    return np.array([[*rows[:, -1] @ rows[:, :-1], rows[:, -1].sum()] for rows in orders])


def _miss(moments: np.ndarray, charts: Sequence[TableChart]) -> float:
    """How far rows with these first moments are from a whole rule."""
    misses = [np.inf]
    for (*sums, total), chart in product(moments, charts):
        if excess(chart, total) <= ROUGHLY_WHOLE:
            mean = np.array(sums)[:, None] / total
            offset = np.abs(np.ravel(chart.to_paper(mean)) - centroid(chart.cell)).max()
            misses.append(max(excess(chart, total), offset / 2, total * chart.defects(mean)[0] / 2))
    return min(misses)


def _regroup(
    blocks: Sequence[Block], request: Request, is_rule: Callable[[Block], bool]
) -> Iterator[Block]:
    """Rules from tidy blocks of one width. A blank line may part rules, or only their orbits."""
    width = len(blocks[0].rows[0])
    miss = partial(_miss, charts=[x for x in request.charts if x.usual and x.width == width - 1])
    pending: list[Block] = []
    nothing = sums = np.zeros((2, width))  # the first moments of `pending`

    def leftovers() -> list[Block]:
        alone = (miss(_first_moments(x)) <= ROUGHLY_WHOLE or is_rule(x) for x in pending)
        return pending if len(pending) < 2 or all(alone) else [joined(pending)]

    moments = [*map(_first_moments, blocks), nothing]
    for block, (own, following) in zip(blocks, pairwise(moments)):
        sums = sums + own
        if miss(own) <= SOUND:
            yield from (*leftovers(), block)
        # A large rule is nearly whole before its last rows, so the next block must not improve it.
        elif pending and miss(sums) <= min(SOUND, miss(sums + following) + 1e-12):
            parts = [*pending, block]
            yield from parts if all(map(is_rule, parts)) else [joined(parts)]
        else:
            pending.append(block)
            continue
        pending, sums = [], nothing
    yield from leftovers()


def group_rows(
    blocks: Sequence[Block], request: Request, is_rule: Callable[[Block], bool]
) -> list[Block]:
    """One tidy block for each rule. Only the first of `blocks` may have a header."""
    first = blocks[0]
    if (npts := first.integer("npts")) is not None:
        taken, count = 1, len(first.rows)
        while count < npts and taken < len(blocks):
            count, taken = count + len(blocks[taken].rows), taken + 1
        rule = tidy(joined(blocks[:taken]))
        if len(rule.rows) != npts:
            raise InputError(
                f"Line {first.lines[0]}: the rule that starts here has {len(rule.rows)} rows, but "
                f"its header or the file's name says {npts}."
            )
        return [rule, *(group_rows(blocks[taken:], request, is_rule) if blocks[taken:] else [])]
    rules: list[Block] = []
    for _, group in groupby(map(tidy, blocks), lambda block: len(block.rows[0])):
        run = list(group)
        rules += _regroup(run, request, is_rule) if len(run) > 1 else run
    return rules


def _reshaped(block: Block, npts: int, by_columns: bool) -> tuple[list[Row], list[int]]:
    """A block's numbers in `npts` rows, and the line of each row if rows have one."""
    numbers = [x for row in block.rows for x in row]
    width = len(numbers) // npts
    if by_columns:
        return [tuple(numbers[i::npts]) for i in range(npts)], []
    starts = [line for row, line in zip(block.rows, block.lines) for _ in row][::width]
    rows = [tuple(numbers[i : i + width]) for i in range(0, len(numbers), width)]
    return rows, starts if len(set(starts)) == npts else []


def arrangements(block: Block) -> list[Table]:
    """A tidy block as it is, and with a line for each column; or one run of numbers, cut up."""
    count, width = len(block.rows), len(block.rows[0])
    shapes = [(width, True)] if 1 < count <= MAX_COLUMNS and width > 1 else []
    if 1 in (count, width):
        sizes = [count * width // k for k in range(2, MAX_COLUMNS) if count * width % k == 0]
        shapes = [(npts, order) for order in (False, True) for npts in sizes if npts > 1]
        shapes += [(1, False)] * (1 < count < MAX_COLUMNS)
    tables = [] if shapes and block.weight_lines == 1 < count else [Table(block)]
    for npts, by_columns in shapes:
        rows, lines = _reshaped(block, npts, by_columns)
        note = "one coordinate after another" if by_columns else f"{len(rows[0])} numbers a point"
        note = "a line for each coordinate and for the weights" if 1 not in (count, width) else note
        made = replace(block, rows=rows, lines=lines, notes=[*block.notes, note])
        tables.append(Table(tidy(made), bool(tables), by_columns))
    return tables


def side_by_side(arrays: Sequence[Block], *remarks: str) -> list[Table]:
    """Tables whose columns come from several arrays, such as one of points and one of weights."""
    sizes = [sum(map(len, array.rows)) for array in arrays]
    npts = min(sizes)
    if any(size % npts for size in sizes) or sum(sizes) > MAX_COLUMNS * npts:
        return []
    weights = [i for i in named_weights(arrays) if sizes[i] == npts]
    place = {0: 0, len(arrays) - 1: -1}.get(weights[0]) if len(weights) == 1 else None
    # An array's own rows tell how its numbers run, unless they were only wrapped to fit a page.
    widest = arrays[sizes.index(max(sizes))]
    shape, width = (len(widest.rows), len(widest.rows[0])), max(sizes) // npts
    orders = [
        order for order, fit in [(False, (npts, width)), (True, (width, npts))] if fit == shape
    ]
    orders = [False] if width == 1 else orders or [False, True]
    # Arrays of floats declare their digits, and the coarsest counts.
    digits = [count for array in arrays if (count := array.integer("digits"))]
    declared = {"digits": str(min(digits))} if len(digits) == len(arrays) else {}
    tables = []
    for by_columns in orders:
        parts = [_reshaped(array, npts, by_columns) for array in arrays]
        rows = [sum(pieces, ()) for pieces in zip(*(rows for rows, _ in parts))]
        made = replace(joined(arrays), declared=declared, weight_place=place)
        made.rows, made.lines = rows, parts[sizes.index(max(sizes))][1]
        made.notes += [*remarks, *["one coordinate after another"] * by_columns]
        tables.append(Table(tidy(made), by_columns != orders[0], by_columns))
    return tables
