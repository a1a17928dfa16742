"""The rule or the bare points in a table, on the paper's cell, with notes on how it was read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import EXTRA_DIGITS, Row, get_convention, spell
from torchquad_sym.formats.reading.charts import spare_digits, with_digits
from torchquad_sym.formats.reading.detection import identify, other_weight, point_charts
from torchquad_sym.formats.reading.evidence import Evidence, unmatched
from torchquad_sym.formats.reading.grouping import arrangements, joined, side_by_side, tidy
from torchquad_sym.formats.reading.layouts import Block, Layout, Request, Table
from torchquad_sym.formats.reading.quantities import Exact, carried_digits, has_formulas
from torchquad_sym.formats.reading.text import BOTH_SIGNS
from torchquad_sym.formats.writing.facets import facet_weights_on_paper
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.exactness import apparent_degree
from torchquad_sym.rules.limits import EXACT_BELOW, MAX_ROWS, check_digits, whole
from torchquad_sym.rules.rule import Rule, Source, from_rows, relabel

NEAR_ONE = 0.05  # weights within this share of 1 are taken to be meant to sum to 1
MAX_NOTES = 8
POOR = 1.5  # a penalty that takes several large faults


class Reading:
    """A table whose layout has been chosen. Choosing is quick, and `rule` does the exact work."""

    def __init__(self, tables: Sequence[Table], request: Request, plain: bool = False) -> None:
        whole("number of points in a rule", min(len(t.block.rows) for t in tables), 1, MAX_ROWS)
        self.request = request
        told = plain or request.vertices or request.rows
        with np.errstate(all="ignore"):
            layout, name = (None, "") if told else other_weight(tables, request)
            found = Evidence(layout, request) if layout else identify(tables, request, plain)
            self.is_guess = not (plain or layout or found.sound or found.plausible)
        self.evidence, self.weight_function = found, name
        self.details: dict[str, Any] = {}  # that a header declares
        self.embedded: list[Row] = []  # a column of embedded weights, as it is written

    @property
    def fits_poorly(self) -> bool:
        """Whether the numbers are more likely grouped in another way than so far from a rule."""
        if self.evidence.sound or self.weight_function:
            return False
        return self.is_guess or self.evidence.layout.oddities > 1 or self.evidence.penalty > POOR

    def rule(self) -> Rule:
        layout, request = self.evidence.layout, self.request
        block, columns = layout.table.block, layout.columns
        rows = [tuple(row[i] for i in (*columns.coordinates, columns.weight)) for row in block.rows]
        declared = block.integer("digits")
        written = check_digits(carried_digits(rows, declared, request.digits))
        chart = with_digits(layout.chart, written)
        digits, formulas = chart.digits_kept(written), has_formulas(rows)
        inferred = {} if chart.name == "paper" else {"convention": chart.name}
        if layout.weight_first:
            inferred["columns"] = "weight first"
        with precision(written):
            rows = chart.convert(rows, written + EXTRA_DIGITS * formulas)
            rows = _expanded(layout, rows, written) if layout.orbits else rows
            if self._sums_to_one():
                inferred["weights"] = "scaled from a sum of 1"
                rows = scaled(rows, chart.volume, written)
        if formulas:
            kept = written if written == request.digits else spare_digits(written)
            rows = [round_row(tuple(map(Decimal, row)), kept) for row in rows]
        elif declared is None and chart.name != "paper" and digits == written:
            digits = _digits_before_conversion(rows, digits)
        notes = _notes(layout) + ["weights scaled from a sum of 1"] * ("weights" in inferred)
        if self.is_guess:
            notes.append(f"the numbers fit no {layout.cell.name} well, so the layout is a guess")
        listed = len(set(block.lines)) if BOTH_SIGNS in block.notes else len(block.rows)
        if listed < len(rows):
            notes.append(f"{len(rows)} points were made from {listed} row{'s' * (listed > 1)}")
        # One example of each kind of flaw is enough.
        flaws = {tuple(text.split()[:2]): text for text in reversed(block.warnings)}
        remarks = tuple(notes), _quotes(layout), tuple(flaws.values())
        source = Source(chart.name, *remarks, listed, self.weight_function)
        details = {"degree": block.integer("degree"), "provenance": inferred} | self.details
        rule = from_rows(layout.cell, rows, digits=digits, source=source, **details)
        return self._with_pair(rule) if self.embedded else rule

    def _with_pair(self, rule: Rule) -> Rule:
        """A plain CSV file does not state the embedded degree, so there it is measured."""
        layout = self.evidence.layout
        factor = layout.cell.volume / (1 if self._sums_to_one() else layout.chart.volume)
        with precision(rule.digits):
            weights = [weight for (weight,) in scaled(self.embedded, factor, rule.digits)]
        if (degree := layout.table.block.integer("embedded")) is None:
            second = Rule(rule.shape, [row[:-1] for row in rule.rows], weights, digits=rule.digits)
            degree = max(apparent_degree(second), 0)
        return relabel(rule, embedded_weights=weights, embedded_degree=degree)

    def _sums_to_one(self) -> bool:
        """Whether weights were meant as shares of the volume. What the user says is obeyed."""
        volume = float(self.evidence.layout.chart.volume)
        if self.request.convention or self.request.vertices or volume == 1:
            return False
        total = self.evidence.layout.weights.sum()
        total = total if self.evidence.sound else self.evidence.total
        return bool(abs(total - 1) < min(NEAR_ONE, abs(total / volume - 1)))


def read_rows(block: Block, request: Request) -> Reading:
    """The reading of a tidy block. What its header declares counts before `request.cell`."""
    declared = block.declared
    details: dict[str, Any] = {}
    embedded = []
    if "embedded" in declared or ("embedded_weight" in block.names and "version" not in declared):
        if len(block.rows[0]) < 3:
            raise InputError("Embedded weights need one rule's rows of points and two weights.")
        embedded = [row[-1:] for row in block.rows]
        block = replace(block, rows=[row[:-1] for row in block.rows])
    if "version" in declared:
        request = request._replace(weight_column=None)
    if "shape" in declared:
        request = request._replace(cell=get_cell(declared["shape"]))
    if request.convention is None and "convention" in declared:
        request = request._replace(convention=get_convention(declared["convention"]))
    if "version" in declared and request.cell:
        block, details = _declared_extras(block, request)
    if "symmetry" in declared:
        details["symmetry"] = declared["symmetry"]
        request = request._replace(rows=request.rows or "points")
    if request.vertices and request.cell not in (None, request.vertices.cell):
        raise InputError(f"The vertices are a {request.vertices.cell.name}'s, but the rule is not.")
    plain = "shape" in declared and "convention" in declared
    reading = Reading([Table(block)] if plain else arrangements(block), request, plain)
    reading.details, reading.embedded = details, embedded
    return reading


def _declared_extras(block: Block, request: Request) -> tuple[Block, dict[str, Any]]:
    """A block without its column of facet weights, and the rule's fields of format version 2."""
    assert request.cell is not None
    declared, width = block.declared, request.cell.dim + 1 + ("facets" in block.declared)
    if len(block.rows[0]) != width:
        raise InputError(
            f"The rows have {len(block.rows[0])} columns, but the header makes {width}."
        )
    pinned = declared.get("pinned", "")
    if not re.fullmatch(r"(?:[0-9]{1,9}(?:,|$))*", pinned):
        raise InputError(f"The header's pinned must list rows, as in 0,1,2, not {pinned!r:.40}.")
    details = {
        "space": declared.get("space", "total"),
        "pinned": [int(row) for row in pinned.split(",") if row],
    }
    if "facets" not in declared:
        return block, details
    column = [row[-1] for row in block.rows]
    weights = facet_weights_on_paper(request.cell, request.convention or "paper", column)
    rest = replace(block, rows=[row[:-1] for row in block.rows])
    return rest, details | {"facets": declared["facets"], "facet_weights": weights}


def _expanded(layout: Layout, rows: Sequence[Row], digits: int) -> list[Row]:
    """Each row's orbit, with the row's own point first."""
    assert layout.orbits is not None
    whole("number of points in a rule", len(layout.orbits.rows), 1, MAX_ROWS)
    group, sizes, expanded = layout.cell.group.astype(object), layout.orbits.sizes.tolist(), []
    for row, symmetry in zip(layout.orbits.rows.tolist(), layout.orbits.symmetries):
        *point, weight = rows[row]
        if layout.orbits.shared:
            (weight,) = round_row([weight / sizes[row]], spare_digits(digits))
        expanded.append((*(x or Decimal(0) for x in group[symmetry] @ [*point, 1]), weight))
    return expanded


def scaled(rows: Sequence[Row], factor: Fraction, digits: int) -> list[Row]:
    top, bottom = factor.as_integer_ratio()
    kept = spare_digits(digits)
    return [(*row[:-1], *round_row([row[-1] * top / bottom], kept)) for row in rows]


def _digits_before_conversion(rows: Sequence[Row], digits: int) -> int:
    """An exact image of a rule on the paper's cell is longer than the rule, but no better."""
    if digits < EXACT_BELOW + EXTRA_DIGITS:
        return digits
    context = Context(prec=digits + 2 * EXTRA_DIGITS)
    exponents = (x.normalize(context).as_tuple().exponent for row in rows for x in row[:-1])
    places = -min(map(int, exponents))
    return places if digits - EXTRA_DIGITS <= places < digits else digits


def _places(block: Block) -> list[str]:
    if len(set(block.lines)) == len(block.rows) or (block.lines and BOTH_SIGNS in block.notes):
        return [f"line {line}" for line in block.lines]
    return [f"entry {number}" for number in range(1, len(block.rows) + 1)]


def _quotes(layout: Layout) -> tuple[str, ...]:
    """For each point, its place and its numbers in the file."""
    block = layout.table.block

    def shown(x: Decimal) -> str:
        return f"{float(x):.16g}" if isinstance(x, Exact) else spell(x)

    texts = [f"{at}: {' '.join(map(shown, row))}" for at, row in zip(_places(block), block.rows)]
    return tuple(texts[row] for row in layout.orbits.rows) if layout.orbits else tuple(texts)


def _notes(layout: Layout) -> list[str]:
    """Everything that was worked out, where a table can differ from its author's word."""
    block, columns = layout.table.block, layout.columns
    notes = [] if layout.chart.name == "paper" else [layout.chart.description]
    remarks = list(dict.fromkeys(block.notes))
    if len(remarks) > MAX_NOTES:
        remarks[2:-2] = [f"{len(remarks) - 4} more notes of this kind"]
    notes += remarks
    if layout.weight_first:
        notes.append("weight first")
    if layout.orbits:
        whose = "the whole orbit" if layout.orbits.shared else "each of its points"
        notes.append(f"a row for each orbit, with the weight of {whose}")
        if layout.orbits.group != "orbits":
            notes.append(f"the orbits are of {layout.orbits.group} alone")
    notes += [f"column {i + 1} is padding of zeros" for i in layout.padding]
    if columns.sizes is not None:
        notes.append(f"column {columns.sizes + 1} holds the sizes or the types of the orbits")
    if columns.spare is not None:
        notes.append(f"weights from column {columns.weight + 1}, not {columns.spare + 1}")
    defects = layout.chart.defects(layout.written)
    if defects.any() and defects.max() > layout.table.tolerance:
        place = _places(block)[np.argmax(defects)]
        notes.append(f"the coordinates of {place} miss a sum of 1 by {defects.max():.1e}")
    return notes


def read_apart(points: list[Block], weights: list[Block], request: Request, *notes: str) -> Rule:
    """The rule whose points and weights are known to be these arrays."""
    counts = [sum(len(row) for array in part for row in array.rows) for part in (points, weights)]
    tables = side_by_side([*points, joined(weights)], *notes)
    if not tables or counts[0] < counts[1]:
        raise InputError(
            f"The {counts[0]} numbers here are not the coordinates of {counts[1]} points, which "
            "is the number of weights."
        )
    last = len(tables[0].block.rows[0])
    return Reading(tables, request._replace(weight_column=last)).rule()


def bare_points(arrays: Sequence[Block], request: Request) -> list[Row] | None:
    """The points on the paper's cell, or None unless every column is a coordinate.

    They need not be symmetric. If they are not, and they lie inside the cell of more than one
    convention, nothing tells which is meant, and that is an error.
    """
    tables = side_by_side(arrays) if len(arrays) > 1 else [Table(tidy(arrays[0]))]
    found = [x for x in point_charts(tables[0], request) if x[0].usual] if tables else []
    # One point is symmetric wherever it is a centre, which is no evidence against the paper's cell.
    telling = [(chart, x) for chart, x in found if len(x) > 1 or chart.name == "paper"]
    found = [(chart, x) for chart, x in telling if not unmatched(chart.cell, x)] or found
    if not found:
        return None
    chart, points = found[0]
    if rivals := [x[0].name for x in found if not np.allclose(x[1], points)]:
        raise InputError(
            f"The points could be in {' or '.join([chart.name, *rivals])} coordinates. Name their "
            "convention (--from-convention), or list their symmetric images too."
        )
    rows = [(*row[: chart.width], Decimal(1)) for row in tables[0].block.rows]
    digits = check_digits(carried_digits(rows, None, request.digits))
    with precision(digits):
        converted = with_digits(chart, digits).convert(rows, digits)
        if has_formulas(rows):
            converted = [round_row(tuple(map(Decimal, row)), digits + 2) for row in converted]
    return [row[:-1] for row in converted]
