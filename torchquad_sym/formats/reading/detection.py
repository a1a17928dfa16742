"""Choose among the layouts of a table, or say why none can be chosen."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.charts import Chart
from torchquad_sym.formats.reading.evidence import (
    Evidence,
    is_flat,
    repeats,
    strays,
    unmatched,
)
from torchquad_sym.formats.reading.layouts import (
    MAX_COLUMNS,
    Layout,
    Table,
    charts_for,
    orbit_layouts,
    point_layouts,
)
from torchquad_sym.formats.reading.request import Request

CLEAR_LEAD = 0.1
HINT = "name the cell (-s) or its convention (--from-convention), or give --from-vertices"


class NoFit(InputError):
    """The numbers were read, but they make a rule in no layout."""


def point_charts(table: Table, request: Request) -> Iterator[tuple[Chart, list[int], np.ndarray]]:
    """The ways to read all columns as coordinates inside a cell: chart, columns and points."""
    everything = list(range(table.floats.shape[1]))
    unpadded = everything[: 1 + max(np.flatnonzero(table.floats.any(0)), default=0)]
    for chart in charts_for(request):
        if len(unpadded) <= chart.width <= len(everything):
            written = table.floats[:, : chart.width].T
            points = np.transpose(chart.to_paper(written))
            if not strays(chart, written, points).any():
                yield chart, everything[: chart.width], points


def _ask_for_weights(tables: Sequence[Table], request: Request) -> None:
    for table in tables:
        for chart, _, points in point_charts(table, request):
            symmetric = len(points) > 2 and not unmatched(chart.cell, points)
            if symmetric and not is_flat(points) and not repeats(points):
                raise NoFit(
                    f"These are {len(points)} points on a {chart.cell.name}, with no weights. Add "
                    "a column of weights, or name their file (--weights). If they are a rule on "
                    "another cell, name that (-s)."
                )


def _tried(tables: Sequence[Table], layouts: Sequence[Layout], request: Request) -> NoFit:
    width = tables[0].floats.shape[1]
    plain = [x for x in layouts if x.columns.spare is None and x.columns.sizes is None]
    if not plain:
        cell = request.vertices.cell if request.vertices else request.cell
        wanted = f"{cell.dim + 1} on a {cell.name}" if cell else "2, 3 or 4"
        problem = (
            f"The rows have {width} column{'s' * (width > 1)}, but `x y [z] weight` makes {wanted}."
        )
        if request.weight_column is not None and 1 < width <= MAX_COLUMNS:
            problem = f"Column {request.weight_column} of {width} cannot hold the weights."
        return NoFit(problem + " Weights can also come from a second file (--weights).")
    cells = ", ".join(dict.fromkeys(layout.cell.shape for layout in plain))
    charts = ", ".join(dict.fromkeys(layout.chart.name for layout in plain))
    order = ", by rows and by columns" if len(tables) > 1 else ""
    return NoFit(
        f"These numbers fit no one reference cell clearly. Tried {cells} in {charts} coordinates, "
        f"with the weights last or first, for points and for orbits{order}. To go on, {HINT}."
    )


def _differ(a: Layout, b: Layout) -> bool:
    same = a.cell is b.cell and a.points.shape == b.points.shape
    return not (same and np.allclose(a.points, b.points))


def _check_spare(layout: Layout, request: Request) -> None:
    spare, weight = layout.columns.spare, layout.columns.weight
    if spare is not None and request.weight_column is None:
        first, second = sorted((spare + 1, weight + 1))
        raise NoFit(
            f"The points lie on a {layout.cell.name}, and columns {first} and {second} are both "
            f"left over for the weights. Choose one, as with --weight-column {weight + 1}."
        )


def _settled(first: Sequence[Evidence], request: Request) -> Evidence | None:
    """The best of the sound layouts, if plain rows are among them. Only a few others can win."""
    sound = [x for x in first if x.layout.columns.spare is None and x.sound]
    if all(x.layout.oddities > x.layout.weight_first for x in sound):
        return None
    rivals = [x for x in sound if not x.layout.table.rearranged]
    # One point is no less a rule for a zero in it, nor are three in the middle plane of a prism.
    npts, prism = len(rivals[0].layout.points), any(x.cell.shape == "pri" for x in rivals)
    if npts == 1 or (npts == 3 and prism and (request.degree or 0) < 2):
        rivals = [x for x in rivals if not x.layout.padding]
    return min(rivals, key=lambda x: x.penalty) if len(rivals) > 1 else rivals[0]


def identify(tables: Sequence[Table], request: Request, plain: bool = False) -> Evidence:
    """The layout of some numbers, which `tables` has in one arrangement or in several.

    With `plain`, only rows of `x y [z] weight` are tried. If the user named the cell, and the rows
    are as wide as it needs, there always is a layout: `verify` judges it.
    """
    with np.errstate(all="ignore"):
        layouts = [layout for table in tables for layout in point_layouts(table, request)]
        layouts = [x for x in layouts if not (plain and x.oddities)]
        found = [Evidence(x, request.normalise) for x in layouts if x.columns.sizes is None]
        if best := _settled(found, request):
            return best
        ranked = [x for x in found if x.plausible]
        # Expanding the rows of a whole rule on some other cell can meet the low moments exactly.
        if not plain and not any(x.paired for x in ranked):
            expanded = [Evidence(x, request.normalise) for y in layouts for x in orbit_layouts(y)]
            alone = all(len(x.layout.points) <= 2 and not x.sound for x in ranked)
            ranked += [x for x in expanded if (x.on_mirrors or alone) and x.plausible]
        ranked.sort(key=lambda x: x.penalty)
        if not plain and not (ranked and ranked[0].has_true_weights):
            _ask_for_weights(tables, request)
        named = request.cell is not None or request.vertices is not None
        if ranked and (ranked[0].sound or named or _leads(ranked)):
            _check_spare(ranked[0].layout, request)
            return ranked[0]
        if named and (usual := [x for x in found if not x.layout.oddities]):
            return min(usual, key=lambda x: x.penalty)
    raise _tried(tables, layouts, request)


def _leads(ranked: Sequence[Evidence]) -> bool:
    """Whether the first is clearly better than every other rule that is no more unusual."""
    best = ranked[0]
    return not any(
        rival.penalty < best.penalty + CLEAR_LEAD and _differ(best.layout, rival.layout)
        for rival in ranked[1:]
        if rival.layout.oddities <= best.layout.oddities
    )
