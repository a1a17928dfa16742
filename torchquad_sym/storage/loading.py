"""Read rules from a store, or from a file in any format that we know."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import IO, Any

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row, get_convention, get_frame, rule_on_paper
from torchquad_sym.formats.reading import content
from torchquad_sym.formats.reading.charts import from_vertices
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS, ROWS, Block, Request
from torchquad_sym.formats.reading.quantities import DEFAULT_DIGITS
from torchquad_sym.formats.reading.tables import bare_points, read_apart, scaled
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, check_choice, check_digits, whole
from torchquad_sym.rules.rule import Rule, Source, details_of, from_rows, relabel
from torchquad_sym.storage.store import read_header, stored_rules

File = str | os.PathLike[str] | IO[Any]


def load(
    source: File,
    *,
    shape: str | None = None,
    degree: int | None = None,
    convention: str | None = None,
    vertices: Any = None,
    weights: File | None = None,
    weight_column: int | None = None,
    normalise: bool = False,
    digits: int | None = None,
    rows: str | None = None,
) -> list[Rule]:
    """Every rule in a path or an open file, on the paper's cells. The format is detected.

    Loading does not judge: call `verify`. `shape` names the cell of a bare table, and picks among
    rules that name their own. `degree` replaces the file's claim. `convention` says which
    reference cell the numbers are on, or `vertices` gives that cell, as rows of numbers or as text.
    `weights` is a second file, for a `source` that has only points, and `weight_column`, counted
    from 1, chooses between two columns of weights. `normalise` scales the weights to sum to the
    volume. Formulas such as `1/6` are worked out to 38 digits, or to `digits` if that is more.
    `rows` says what a row of a bare table stands for: "points", "coordinates", or a point's
    "orbits", "rotations" or "opposites".

    `rule.source.notes` says what had to be inferred. A file can have at most 64 MiB, unless it is
    a store.
    """
    request = make_request(
        shape, degree, convention, vertices, weight_column, normalise, digits, rows
    )
    return claiming(degree, read_rules(source, weights, request))


def read_rules(source: File, weights: File | None, request: Request) -> list[Rule]:
    """Like `load`, but each rule claims the degree that its file gives it."""
    if weights is not None:
        with _reading(weights, request):
            second = _arrays(weights)
    with _reading(source, request) as name:
        if weights is None:
            rules = _read(_content(source), name, request)
        else:
            rules = [read_apart(_arrays(source), second, request, "the weights from a second file")]
        rules = _select(rules, request.cell)
        return [_normalised(rule) for rule in rules] if request.normalise else rules


def claiming(degree: int | None, rules: list[Rule]) -> list[Rule]:
    return [r if degree in (None, r.degree) else relabel(r, degree=degree) for r in rules]


def read_points(
    source: File, cell: Cell, convention: str | None = None, vertices: Any = None
) -> list[Row]:
    """The points in a file of coordinates or of one rule, as Decimals on the paper's cell."""
    request = make_request(cell.shape, convention=convention, vertices=vertices)
    with _reading(source, request) as name:
        data = _content(source)
        if data is not None and not content.is_document(data):
            arrays = content.arrays_in(data)
            bare = "version" not in arrays[0].declared
            if bare and (points := bare_points(arrays, request)):
                return points
            if bare and len(arrays) == 1 and len(arrays[0].rows[0]) == cell.dim:
                raise InputError(f"Some of the points lie outside the {cell.name}.")
        rules = _select(_read(data, name, request), cell)
        if len(rules) > 1:
            raise InputError(f"Expected the points of one rule, not of {len(rules)}.")
        return [row[:-1] for row in rules[0].rows]


def make_request(
    shape: str | None = None,
    degree: int | None = None,
    convention: str | None = None,
    vertices: Any = None,
    weight_column: int | None = None,
    normalise: bool = False,
    digits: int | None = None,
    rows: str | None = None,
) -> Request:
    """The arguments of `load`, checked."""
    if weight_column is not None:
        weight_column = whole("column of the weights", weight_column, 1, MAX_COLUMNS)
    request = Request(
        cell=None if shape is None else get_cell(shape),
        convention=None if convention is None else get_convention(convention),
        degree=None if degree is None else whole("degree", degree, 0),
        weight_column=weight_column,
        normalise=bool(normalise),
        rows=None if rows is None else check_choice("meaning of the rows", rows, ROWS),
        digits=max(DEFAULT_DIGITS, 1 if digits is None else check_digits(digits)),
    )
    if vertices is None:
        return request
    if convention is not None:
        raise InputError("Give the file's convention or its vertices, not both.")
    chart = from_vertices(vertices, max(request.digits, 100))
    if request.cell not in (None, chart.cell):
        raise InputError(f"The vertices are a {chart.cell.name}'s, and the shape is {shape}.")
    return request._replace(vertices=chart)


@contextmanager
def _reading(source: File, request: Request) -> Iterator[str]:
    """Gives a file's name, and puts it before every error."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
    name = source if is_path else getattr(source, "name", "")
    name = os.fsdecode(name) if isinstance(name, str | os.PathLike) else ""
    try:
        with precision(request.digits):  # whatever the caller's decimal context
            yield name
    except InputError as error:
        raise InputError(f"{name}: {error}" if is_path and name else str(error)) from None


def _select(rules: list[Rule], cell: Cell | None) -> list[Rule]:
    if not rules:
        raise InputError("There is no rule in the file.")
    chosen = [rule for rule in rules if cell is None or rule.shape == cell.shape]
    if cell and not chosen:
        shapes = ", ".join(dict.fromkeys(rule.shape for rule in rules))
        raise InputError(f"There is no rule on a {cell.name} in the file, only on: {shapes}.")
    return chosen


def _content(source: File) -> content.Content | None:
    """At most a little over the limit, or None for a store, which only SQLite may open."""
    try:
        if not isinstance(source, str | os.PathLike):
            return _drain(source)
        if os.path.isfile(source) and not os.path.getsize(source):
            return b""  # it may be a store in the making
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
    while size <= content.MAX_BYTES and (chunk := file.read(1 << 20)):
        chunks.append(chunk)
        size += len(chunk)
    return chunks[0][:0].join(chunks) if chunks else b""


def _arrays(source: File) -> list[Block]:
    if (data := _content(source)) is None:
        raise InputError("A store holds whole rules, and not their points or weights alone.")
    return content.arrays_in(data)


def _read(data: content.Content | None, name: str, request: Request) -> list[Rule]:
    if data is not None:
        return content.read_content(data, name, request)
    request.refuse_vertices("a store")
    convention = request.convention or "paper"
    return [rule_on_paper(get_frame(get_cell(r.shape), convention), r) for r in stored_rules(name)]


def _normalised(rule: Rule) -> Rule:
    """The rule with its weights scaled to sum to the volume, and a note of the factor."""
    cell = get_cell(rule.shape)
    with precision(rule.digits):
        excess = Fraction(sum(row[-1] for row in rule.rows)) / cell.volume
        if excess <= 0:
            raise InputError("The weights cannot be normalised, since their sum is not positive.")
        # A simple factor, such as 4, is not spoilt by the rounding of the sum.
        simple = excess.limit_denominator(48)
        rounding = Fraction(10 * rule.npts, 10 ** min(max(rule.digits, EXACT_BELOW), 10**4))
        rounding *= 10 if rule.digits == DOUBLE_DIGITS else 1
        excess = simple if abs(simple / excess - 1) <= rounding else excess
        if excess == 1:
            return rule
        rows, details = scaled(rule.rows, 1 / excess, rule.digits), details_of(rule)
        if embedded := rule.exact_embedded_weights:
            column = scaled([(weight,) for weight in embedded], 1 / excess, rule.digits)
            details["embedded_weights"] = [weight for (weight,) in column]
    factor = str(excess) if excess == simple else f"{float(excess):.15g}"
    source = rule.source or Source("paper")
    source = source._replace(
        notes=(*source.notes, f"weights divided by {factor} to normalise them")
    )
    return from_rows(cell, rows, **details | {"source": source})
