"""Draw rules on their cells, in the cells' regular shapes."""

import io
import itertools
from math import ceil, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.writing.files import PathLike, check_writable, path_text, write_file
from torchquad_sym.formats.writing.saving import Rules, as_rules
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.rule import Rule, exact_orbits, facet_nodes

MAX_RULES = 16
PANEL_INCHES = 5.0
# Each kind of image, and the metadata that would make its bytes depend on the time.
_KINDS: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}

_TRIANGLE = [(0, 0), (1, 0), (1 / 2, sqrt(3) / 2)]
# Where the vertices go, with every edge of length 1. Squares and cubes are regular already.
_REGULAR = {
    "tri": _TRIANGLE,
    "tet": [*((x, y, 0) for x, y in _TRIANGLE), (1 / 2, sqrt(3) / 6, sqrt(2 / 3))],
    "pri": [(x, y, z) for z in (0, 1) for x, y in _TRIANGLE],
    "pyr": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (1 / 2, 1 / 2, sqrt(1 / 2))],
}
# Azimuth and elevation in degrees, away from every mirror plane so that no point hides its image.
_VIEWS = {"tet": (42, 20), "pri": (43, 20), "pyr": (27, 20), "hex": (27, 18)}
_INK = "#30343b"


def plot(rule: Rules, path: PathLike) -> None:
    """Draw a rule, or up to 16, to a png, svg or pdf file.

    Points of one orbit share a colour, and a point's area is in proportion to its weight. A point
    on the boundary is a square, and one whose weight is not positive is a cross.
    """
    rules = as_rules(rule)
    if len(rules) > MAX_RULES:
        raise InputError(f"A picture can show at most {MAX_RULES} rules, not {len(rules)}.")
    kind = Path(path_text(path)).suffix.lower().lstrip(".")
    if kind not in _KINDS:
        raise InputError(f"Cannot tell what to draw to {path}. End it in .png, .svg or .pdf.")
    check_writable(path)
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib, which the [plot] extra installs.") from None
    columns = ceil(sqrt(len(rules)))
    rows = ceil(len(rules) / columns)
    # A bare Figure draws without pyplot, and so leaves the caller's backend alone.
    figure = Figure(figsize=(PANEL_INCHES * columns, PANEL_INCHES * rows), layout="constrained")
    for index, each in enumerate(rules, 1):
        _draw(figure.add_subplot(rows, columns, index), each)
    image = io.BytesIO()
    with rc_context({"svg.hashsalt": "torchquad-sym"}):
        figure.savefig(image, format=kind, dpi=150 if columns < 3 else 100, metadata=_KINDS[kind])
    write_file(path, image.getvalue())


def regular(cell: Cell, points: np.ndarray) -> np.ndarray:
    """(n, dim) points of the paper's cell, on the cell whose edges all have length 1."""
    vertices = np.array(cell.vertices, dtype=float)
    targets = np.array(_REGULAR.get(cell.shape, (vertices + 1) / 2))
    affine = np.linalg.lstsq(np.insert(vertices, 0, 1, axis=1), targets, rcond=None)[0]
    return np.insert(points, 0, 1, axis=1) @ affine


def _project(cell: Cell, points: np.ndarray) -> np.ndarray:
    """Right, up and towards the viewer, (n, 3)."""
    placed = regular(cell, points)
    if cell.dim < 3:
        return np.pad(placed, [(0, 0), (0, 3 - cell.dim)])
    turn, tilt = np.radians(_VIEWS[cell.shape])
    right = np.array([np.cos(turn), np.sin(turn), 0])
    towards = np.array([np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)])
    return placed @ np.array([right, np.cross(towards, right), towards]).T


def _draw_cell(axes: Any, cell: Cell) -> None:
    """Faces that look at the viewer are clear. The edges behind them are dashed."""
    vertices = np.array(cell.vertices, dtype=float)
    corners = _project(cell, vertices)
    if cell.dim == 1:
        axes.plot(*corners[:, :2].T, color=_INK, linewidth=1.2, marker="|", markersize=12, zorder=1)
        return
    touches = np.abs(np.array(cell.facets(*vertices.T))) < 1e-12  # (facets, vertices)
    # A facet's function grows inwards, so it falls towards the viewer if the facet is in front.
    design = np.insert(corners, 0, 1, axis=1)
    slopes = np.linalg.lstsq(design, np.array(cell.facets(*vertices.T)).T, rcond=None)[0][3]
    in_front = slopes < 1e-9
    faces = [touches.any(0)] if cell.dim == 2 else touches[~in_front]
    for face, shade in zip(faces, itertools.cycle(("#f3f5f8", "#e9edf2", "#f8f9fb"))):
        outline = corners[face, :2]
        offsets = outline - outline.mean(0)
        axes.fill(*outline[np.arctan2(*offsets.T).argsort()].T, color=shade, lw=0, zorder=0)
    for ends in map(list, itertools.combinations(range(len(vertices)), 2)):
        shared = touches[:, ends].all(1)
        if shared.sum() == cell.dim - 1:
            seen = in_front[shared].any()
            axes.plot(
                *corners[ends, :2].T,
                color=_INK if seen else "#9aa1ab",
                linestyle="-" if seen else (0, (4, 3)),
                linewidth=1.2 if seen else 0.9,
                solid_capstyle="round",
                zorder=3 if seen and cell.dim == 3 else 1,
            )


def orbit_numbers(rule: Rule) -> np.ndarray | None:
    """The orbit that each point belongs to, (npts,), or None if the rule is not symmetric."""
    fit = exact_orbits(rule)
    return fit.owners if fit else None


def _colours(rule: Rule) -> np.ndarray:
    from matplotlib import colormaps

    numbers = orbit_numbers(rule)
    if numbers is None:
        return np.tile([0.45, 0.5, 0.57, 1], (rule.npts, 1))
    if numbers.max() < 20:  # the ten strong colours, and then their pale partners
        return colormaps["tab20"](2 * numbers % 20 + numbers // 10)
    return colormaps["turbo"](0.05 + 0.9 * (numbers * (sqrt(5) - 1) / 2 % 1))


def _draw(axes: Any, rule: Rule) -> None:
    cell = get_cell(rule.shape)
    _draw_cell(axes, cell)
    spots, weights, colours = _project(cell, rule.points), rule.weights, _colours(rule)
    shares = np.abs(weights) / (np.abs(weights).sum() or 1)
    # In square points. On a line the points stand closer, and they would hide each other.
    room = 6000 if cell.dim > 1 else 20_000 / rule.npts
    areas = np.maximum(shares * min(room, 500 / (shares.max() or 1)), 3)
    on_boundary = np.isin(np.arange(rule.npts), np.concatenate(facet_nodes(rule)))
    areas[on_boundary] = np.maximum(areas[on_boundary], 12)  # their weights are often tiny
    order = np.argsort(spots[:, 2], kind="stable")  # the farthest first
    markers = np.where(weights <= 0, "X", np.where(on_boundary, "s", "o"))
    for marker, layer in (("o", 2), ("s", 4), ("X", 4)):  # the cell's edges are in layer 3
        shown = order[markers[order] == marker]
        axes.scatter(
            *spots[shown, :2].T,
            s={"o": areas, "s": areas * np.pi / 4, "X": np.maximum(areas, 40)}[marker][shown],
            c=colours[shown],
            marker=marker,
            edgecolors=_INK,
            linewidths=0.5 if rule.npts < 1000 else 0.1,
            zorder=layer,
            clip_on=False,
        )
    degree = "" if rule.degree is None else f", degree {rule.degree}"
    fit = exact_orbits(rule)
    orbits = _count(len(fit.orbits), "orbit") if fit else "not symmetric"
    title = f"{cell.name.capitalize()}{degree}: {_count(rule.npts, 'point')}, {orbits}"
    if extras := rule.spec.extras:
        words = (f"{value} {name}" for name, value in extras.items())
        title += "\n" + ", ".join(words).replace("none symmetry", "no symmetry")
    axes.set_title(title, color=_INK, fontsize=12)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
