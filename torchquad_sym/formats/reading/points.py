"""Points without weights, such as the nodes that a rule is to contain."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.reading.charts import with_digits
from torchquad_sym.formats.reading.detection import point_charts
from torchquad_sym.formats.reading.evidence import unmatched
from torchquad_sym.formats.reading.grouping import side_by_side, tidy
from torchquad_sym.formats.reading.layouts import Table
from torchquad_sym.formats.reading.quantities import carried_digits, has_formulas
from torchquad_sym.formats.reading.request import Block, Request
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.limits import check_digits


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
