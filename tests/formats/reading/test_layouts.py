"""Catalogue rules, written in random layouts, charts and languages, with and without a typo."""

import io
import random
from functools import cache
from typing import NamedTuple

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from torchquad_sym import InputError, get, load, verify
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.orbits import clusters, fold

REGULAR = {
    "tri": [[-1, -(3**-0.5)], [1, -(3**-0.5)], [0, 2 * 3**-0.5]],
    "tet": [
        [-1, -(3**-0.5), -(6**-0.5)],
        [1, -(3**-0.5), -(6**-0.5)],
        [0, 2 * 3**-0.5, -(6**-0.5)],
        [0, 0, 3 * 6**-0.5],
    ],
}
CHARTS = {
    "tri": ["barycentric", "barycentric", "equilateral"],
    "tet": ["barycentric", "barycentric", "equilateral"],
    "pyr": ["collapsed", "collapsed with Jacobian"],
}


def in_chart(rule, chart):
    """Points and weights, converted without the reader's own maps."""
    points, weights = rule.points, rule.weights
    if chart.startswith("collapsed"):
        scale = (1 - points[:, 2]) / 2
        cube = np.column_stack([points[:, :2] / scale[:, None], points[:, 2]])
        return cube, weights if "Jacobian" in chart else weights / scale**2
    if chart not in ("barycentric", "equilateral"):
        return rule.on(chart)
    unit, weights = rule.on("basix")
    barycentric = np.column_stack([1 - unit.sum(1), unit])
    if chart == "barycentric":
        return barycentric, weights
    corners = np.array(REGULAR[rule.shape])
    return barycentric @ corners, weights * abs(np.linalg.det(corners[1:] - corners[0]))


def lines(rows, between=" ", form="{}"):
    return "".join(form.format(between.join(row)) + "\n" for row in rows)


def flat(rows, form="{}"):
    return ", ".join(form.format(x) for row in rows for x in row)


def wrapped(rows, form, end):
    words = flat(rows, form).split()
    return f"{end}\n".join(" ".join(words[i : i + 4]) for i in range(0, len(words), 4))


# Each takes whole rows, or else the points and a column of weights.
TOGETHER = {
    "rows": lines,
    "remarks": lambda t: "Rule 3 of 12 (2 orbits)\n" + lines(t, "\t", "{}  % a point"),
    "by columns": lambda t: lines(zip(*t)),
    "calls": lambda t: "void fill() {\n" + lines(t, ", ", "  rule.add({});") + "}\n",
    "c table": lambda t: (
        f"static const double t[{len(t)}][9] = {{\n{lines(t, 'L, ', '{{{}L}},')}}};"
    ),
    "matlab": lambda t: f"xw = [ ...\n{lines(t, '  ', '{};')}];",
    "one run": lambda t: f"double t[] = {{{wrapped(t, '{}', '')}}};",
}
APART = {
    "blocks": lambda p, w: f"points\n{lines(p)}weights\n{lines(w)}",
    "c": lambda p, w: f"double p[][3] = {{\n{lines(p, ', ', '{{{}}},')}}};\nw[] = {{{flat(w)}}};",
    "fortran": lambda p, w: (
        f"real(dp), parameter :: p({len(p[0])}, {len(p)}) = reshape([ &\n"
        f"{wrapped(p, '{}_dp', ' &')}], [{len(p[0])}, {len(p)}])\n"
        f"real(dp), parameter :: w({len(p)}) = (/ {wrapped(w, '{}d0', ' &')} /)\n"
    ),
    "python": lambda p, w: (
        f"import numpy as np\npoints = np.array([\n{lines(zip(*p), ', ', '[{}],')}]).T\n"
        f"weights = np.array([{flat(w)}], dtype=float)\n"
    ),
    "julia": lambda p, w: (
        "".join(f"x{i} = [{', '.join(x)}]\n" for i, x in enumerate(zip(*p))) + f"w = [{flat(w)}]"
    ),
    "items": lambda p, w: "".join(
        f"_points[{i}] = Point({', '.join(x)}); _weights[{i}] = {y};\n"
        for i, (x, (y,)) in enumerate(zip(p, w))
    ),
}


class Case(NamedTuple):
    rule: object
    text: str
    choices: dict
    rows: np.ndarray  # for each point of the rule, the row of the table that stands for it
    typo: int | None  # its row


@cache
def catalogue(shape, degree):
    return get(shape, degree)


def mistype(word, rng, signs):
    """One wrong digit among the first six, or a wrong sign."""
    if rng.random() < 0.15 and signs and abs(float(word)) > 1e-3:
        return word[1:] if word.startswith("-") else f"-{word}"
    place = word.index(".") + rng.randint(1, 6)
    return word[:place] + rng.choice(sorted(set("0123456789") - {word[place]})) + word[place + 1 :]


def make_case(seed, typo):
    rng = random.Random(seed)
    shape = rng.choice(["line", "tri", "tri", "quad", "tet", "tet", "pri", "pyr", "hex"])
    rule, cell = (
        catalogue(shape, rng.randint(4, 9 if shape in ("tri", "quad") else 7)),
        get_cell(shape),
    )
    choices = {
        "chart": rng.choice(["paper", "basix", "gmsh", "dealii", *CHARTS.get(shape, [])]),
        "orbits": rng.choice([None] * 5 + ["each", "whole"]),
        "syntax": rng.choice([*TOGETHER, *APART]),
        "shares": rng.random() < 0.25,
        "first": rng.random() < 0.2,
        "digits": rng.randint(10, 15),
    }
    points, weights = in_chart(rule, choices["chart"])
    if choices["shares"] and choices["chart"] != "collapsed":
        weights = weights / weights.sum()
    if cell.dim < 3 and choices["chart"] != "barycentric" and rng.random() < 0.25:
        points = np.pad(points, [(0, 0), (0, 3 - cell.dim)])
    rows = np.arange(rule.npts)
    if choices["orbits"]:
        rows = clusters(fold(cell, rule.points), 1e-9)
        chosen = [rng.choice(np.flatnonzero(rows == row).tolist()) for row in range(rows.max() + 1)]
        weights = weights[chosen] * (np.bincount(rows) if choices["orbits"] == "whole" else 1)
        points = points[chosen]
    words = [[f"{x:.{choices['digits']}f}" for x in row] for row in np.c_[points, weights]]
    row = rng.randrange(len(words)) if typo else None
    if typo:
        column = rng.choice([*range(cell.dim), -1])
        words[row][column] = mistype(words[row][column], rng, signs=not choices["orbits"])
    if choices["syntax"] in APART:
        text = APART[choices["syntax"]]([x[:-1] for x in words], [x[-1:] for x in words])
    else:
        text = TOGETHER[choices["syntax"]](
            [x[-1:] + x[:-1] if choices["first"] else x for x in words]
        )
    return Case(rule, text, choices, rows, row)


def outcome(case):
    """Gives "read" if all but a mistyped row are the rule's own, "refused", or else "misread"."""
    try:
        [found, *more] = load(io.StringIO(case.text))
    except InputError:
        return "refused"
    rule, good = case.rule, case.rows != case.typo
    if more or found.shape != rule.shape:
        return "misread"
    ours, theirs = (np.c_[x.points, x.weights] for x in (rule, found))
    if case.choices["orbits"]:
        gaps = np.abs(ours[good, None] - theirs).max(2).min(1, initial=np.inf)
    else:
        gaps = np.abs(ours - theirs).max(1)[good] if found.npts == rule.npts else np.ones(1)
    report = verify(found, rule.degree)
    right = gaps.max(initial=0) < 1e-7 and bool(report) == (case.typo is None)
    return "read" if right else "misread"


@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32))
def test_a_sound_table_is_read_in_any_layout(seed):
    case = make_case(seed, typo=False)
    assert outcome(case) == "read", case.choices


@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32))
def test_a_typo_is_never_misread(seed):
    case = make_case(seed, typo=True)
    allowed = ["read", "refused"] if case.choices["orbits"] else ["read"]
    assert outcome(case) in allowed, case.choices
