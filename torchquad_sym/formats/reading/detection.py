"""Choose among the layouts of a table, or say why none can be chosen.

Rows are points if they make a rule as they stand. Else the layouts that are more than a guess are
ranked, and the best must have no rival: a faulty rule is never mended by reading it another way.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.charts import TableChart
from torchquad_sym.formats.reading.evidence import (
    NEAR,
    Evidence,
    is_flat,
    repeats,
    strays,
    unmatched,
)
from torchquad_sym.formats.reading.expansion import orbit_layouts
from torchquad_sym.formats.reading.layouts import (
    MAX_COLUMNS,
    Layout,
    Request,
    Table,
    is_counts,
    point_layouts,
)
from torchquad_sym.rules.cells import LINE
from torchquad_sym.rules.measures import jacobi_weight, other_domain

CLEAR_LEAD = 0.1  # in penalty, over a faulty rival
TIE = 1e-3  # between two sound layouts
HINT = "name the cell (-s) or its convention (--from-convention), or give --from-vertices"


class NoFit(InputError):
    """The numbers were read, but they make a rule in no layout."""


class Undecided(InputError):
    """The numbers make two rules, or a rule for something else. No other grouping can help."""


def point_charts(table: Table, request: Request) -> Iterator[tuple[TableChart, np.ndarray]]:
    """The charts in which all columns but padding are coordinates inside a cell, and the points."""
    unpadded = 1 + max(np.flatnonzero(table.floats.any(0)), default=0)
    for chart in request.charts:
        if unpadded <= chart.width <= table.floats.shape[1]:
            written = table.floats[:, : chart.width].T
            points = np.transpose(chart.to_paper(written))
            if not strays(chart, written, points).any():
                yield chart, points


def _ask_for_weights(tables: Sequence[Table], request: Request) -> None:
    for table in tables:
        for chart, points in point_charts(table, request):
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


def _options(layout: Layout) -> list[str]:
    """What the user can say to get this layout."""
    rows = "coordinates" if layout.table.by_columns else "points"
    return [
        f"-s {layout.cell.shape}",
        f"--rows {layout.orbits.group if layout.orbits else rows}",
        f"--weight-column {layout.columns.weight + 1}",
        f"--from-convention {layout.chart.convention}",
    ]


def _refuse_rivals(best: Evidence, others: Sequence[Evidence]) -> None:
    """Refuse a tie, and a sound layout that would stand in for a plainer one that nearly fits."""
    for rival in others:
        a, b = best.layout, rival.layout
        if (
            a.cell is b.cell
            and a.points.shape == b.points.shape
            and np.allclose(a.points, b.points)
        ):
            continue
        close = rival.penalty < best.penalty + (TIE if best.sound else CLEAR_LEAD)
        # The low moments choose the cell, if they are exact on one and only near on another.
        beaten = a.chart is not b.chart and best.error <= a.table.tolerance < rival.error / 1000
        ties = close and b.oddities <= a.oddities and rival.sound >= best.sound and not beaten
        plainer = best.sound and b.oddities < a.oddities and b.cell is a.cell and not rival.strays
        options = [pair for pair in zip(_options(a), _options(b)) if pair[0] != pair[1]]
        if options and (ties or (plainer and rival.has_true_weights and not repeats(b.points))):
            first, second = (
                f"{len(x.points)} points on a {x.cell.name} ({option})"
                for x, option in zip((a, b), options[0])
            )
            error = Undecided if best.sound else NoFit
            raise error(f"The numbers can be read as {first} or as {second}. Say which.")


def _refuse_other_domains(points: np.ndarray, weights: np.ndarray, table: Table) -> None:
    if sentence := other_domain(points, weights, table.closeness):
        raise Undecided(sentence)


def other_weight(tables: Sequence[Table], request: Request) -> tuple[Layout | None, str]:
    """The layout and the name of a Jacobi rule. A rule on another domain is an error."""
    for table in tables:
        floats, tolerance = table.floats, table.closeness
        for rolled in (floats, np.roll(floats, -1, axis=1)) if floats.shape[1] > 1 else ():
            _refuse_other_domains(rolled[:, :-1], rolled[:, -1], table)
        on_line = floats.shape[1] == 2 and request.cell in (None, LINE)
        for layout in point_layouts(table, Request(LINE)) if on_line else ():
            if powers := jacobi_weight((layout.points[:, 0] + 1) / 2, layout.weights, tolerance):
                factors = "(1 - x)", "(1 + x)" if layout.chart.name == "paper" else "x"
                terms = [f"{x}^{round(p, 3):g}" for x, p in zip(factors, powers) if round(p, 3)]
                return layout, " ".join(term.removesuffix("^1") for term in terms)
    return None, ""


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
    # One point is no less a rule for a zero in it. Nor are three in the middle plane of a prism,
    # where they have degree 1, unless they were made for degree 2 on a triangle.
    npts, prism = len(rivals[0].layout.points), any(x.cell.shape == "pri" for x in rivals)
    quadratic = (request.degree or 0) > 1 or any(x.error <= NEAR for x in rivals if npts == 3)
    if npts == 1 or (npts == 3 and prism and not quadratic):
        rivals = [x for x in rivals if not x.layout.padding]
    # Every rule on the cube, symmetric or not, is a collapsed rule on the pyramid too.
    if any(x.cell.shape == "hex" for x in rivals):
        rivals = [x for x in rivals if x.layout.chart.name != "collapsed"]
    if len(rivals) > 1:
        rivals.sort(key=lambda x: x.penalty)
        _refuse_rivals(rivals[0], [x for x in rivals if x.penalty < rivals[0].penalty + TIE])
    return rivals[0]


def _ranked(found: list[Evidence], layouts: Sequence[Layout], request: Request) -> list[Evidence]:
    """The layouts that are more than a guess, for points and for orbits, with the best first."""
    ranked = [x for x in found if x.plausible]
    # Rows that are images of one another are points, though on another cell they may be orbits.
    whole = any(x.paired and x.convincing for x in ranked)
    twinned = {x.layout.table for x in found if x.has_twins}
    layouts = [
        x for x in layouts if x.columns.sizes is not None or not (whole or x.table in twinned)
    ]
    alone = all(len(x.layout.points) <= 2 and not x.sound for x in ranked)
    expanded = [Evidence(x, request) for y in layouts for x in orbit_layouts(y, request.rows)]
    ranked += [x for x in expanded if (x.on_mirrors or alone) and x.plausible]
    return sorted(ranked, key=lambda x: x.penalty)


def _can_be_guessed(layout: Layout) -> bool:
    """Not with a column of flags, a lone call for each orbit, or false barycentric coordinates."""
    counts = [is_counts(x) and np.ptp(x) > 0 for x in layout.table.floats.T]
    by_calls = layout.table.block.label.endswith("()") and len(layout.points) == 1
    sums_to_one = np.median(layout.chart.defects(layout.written)) <= 0.1
    return bool(sums_to_one and not by_calls and (all(counts) or not any(counts)))


def identify(tables: Sequence[Table], request: Request, plain: bool = False) -> Evidence:
    """The layout of some numbers, which `tables` has in one arrangement or in several.

    With `plain`, only rows of `x y [z] weight` are tried, and `verify` judges them whatever they
    are. So it does if the user named the cell, and nothing fits better.
    """
    if request.rows in ("points", "coordinates"):
        tables = [x for x in tables if x.by_columns == (request.rows != "points")] or tables
    layouts = [layout for table in tables for layout in point_layouts(table, request)]
    layouts = [x for x in layouts if not (plain and x.oddities)]
    found = [Evidence(x, request) for x in layouts if x.columns.sizes is None]
    found = found if plain or request.rows in (None, "points", "coordinates") else []
    if best := _settled(found, request):
        return best
    ranked = _ranked(found, [] if plain else layouts, request)
    if not plain and not (ranked and ranked[0].has_true_weights):
        _ask_for_weights(tables, request)
    named = request.cell is not None or request.vertices is not None
    if ranked:
        best, layout = ranked[0], ranked[0].layout
        if best.sound or not named:
            _refuse_rivals(best, ranked[1:])
        _check_spare(layout, request)
        if layout.orbits and layout.chart.name == "paper":
            _refuse_other_domains(layout.points, layout.weights, layout.table)
        return best
    usual = [x for x in found if not x.layout.oddities]
    guesses = [x for x in usual if plain or request.rows or _can_be_guessed(x.layout)]
    if named and guesses:
        return min(guesses, key=lambda x: x.penalty)
    raise _tried(tables, layouts, request)
