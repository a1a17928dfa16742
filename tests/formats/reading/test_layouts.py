"""Catalogue rules, written in random layouts, charts and languages, with and without a fault.

Set FAULTY_RULES to try more faulty rules than usual.
"""

import io
import os
import random
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchquad_sym import InputError, Rule, get, load, verify
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.exactness import LARGEST_ROUNDING, float_errors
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


def braces(rows, pair="{}"):
    return pair[0] + ", ".join(pair[0] + ", ".join(row) + pair[1] for row in rows) + pair[1]


def in_fives(word):
    whole, digits = word.split(".")
    return f"{whole}.{' '.join(digits[i : i + 5] for i in range(0, len(digits), 5))}"


def named(points, weights, assign, form):
    """Each distinct coordinate is a constant, so that the array of points has no digit in it."""
    words = dict.fromkeys(x for row in points for x in row)
    names = {x: "c" + "".join("abcdefghij"[int(d)] for d in str(i)) for i, x in enumerate(words)}
    return assign(names) + form([[names[x] for x in row] for row in points], weights)


def data(name, words):
    targets = ",\n     &  ".join(f"{name}({i})" for i in range(1, len(words) + 1))
    values = ",\n     *  ".join(f"{in_fives(x)} d0" for x in words)
    return f"c     The table 4.1\n      data {targets} /\n     *  {values} /\n"


MORE_TOGETHER = {
    "counted": lambda t: f"{len(t)}\n{lines(t, ', ')}",
    "two counts": lambda t: f"5 {len(t)}\n{lines(t)}",
    "double spaced": lambda t: lines(t, ";", "{}\n"),
    "in fives": lambda t: lines([map(in_fives, row) for row in t], "   "),
    "latex": lambda t: "Table 2 (3)\n0 (6)\n" + lines(t, " & ", r"{} \\"),
    "keyed": lambda t: f"RULES = {{\n  4: Rule({braces(t, '[]')}),\n}}",
}
MORE_APART = {
    "unheaded": lambda p, w: f"{lines(p)}\n{lines(zip(*w))}",
    "struct": lambda p, w: f'{{ "rule", {len(p)},\n  {braces(p)},\n  {{{flat(w)}}} }},',
    "json": lambda p, w: f'{{"degree": 4, "points": {braces(p, "[]")}, "weights": [{flat(w)}]}}',
    "data": lambda p, w: (
        "".join(data(name, x) for name, x in zip("xyzt", zip(*p))) + data("c", [x for (x,) in w])
    ),
    "unpacked": lambda p, w: named(
        p,
        w,
        lambda names: f"{', '.join(names.values())} = {', '.join(names)}\n",
        lambda p, w: f"x = np.array({braces(p, '[]')})\nc = np.array([{flat(w)}])\n",
    ),
    "constants": lambda p, w: named(
        p,
        w,
        lambda names: "".join(f"{name} = {x};\n" for x, name in names.items()),
        lambda p, w: f"x = [{'; '.join(map(' '.join, p))}];\nw = [{flat(w)}];\n",
    ),
}


@cache
def one_sided(shape):
    """A rule without symmetry: Radau's, or a product of Gauss's rules on a collapsed square."""
    if shape == "line":
        points = np.array([[-5], [1 - 6**0.5], [1 + 6**0.5]]) / 5
        return Rule(shape, points, np.array([4, 16 + 6**0.5, 16 - 6**0.5]) / 18, degree=4)
    (a, u), (b, v) = map(np.polynomial.legendre.leggauss, (2, 3))
    a, b = (x.ravel() for x in np.meshgrid(a, b))
    points = np.c_[(1 + a) * (1 - b) / 2 - 1, b]
    return Rule(shape, points, np.outer(v, u).ravel() * (1 - b) / 2, degree=3)


def spoil(table, cell, rng):
    """Rows of `x y [z] weight` on the paper's cell, with one kind of fault."""
    table = table.copy()
    (row, other), column = rng.sample(range(len(table)), 2), rng.randrange(cell.dim + 1)
    fault = rng.choice(
        ["digit", "sign", "swap", "image", "repeat", "lost", "extra", "constant", "weighted"]
    )
    if fault == "digit":
        table[row, column] += rng.choice([-1, 1]) * 10.0 ** -rng.randint(1, 6)
    elif fault == "sign":
        table[row, column] *= -1
    elif fault == "swap":
        table[[row, other], column] = table[[other, row], column]
    elif fault == "image":
        table[row, :-1] = rng.choice(cell.images(table[[row], :-1])[0])
    elif fault == "repeat":
        table[row] = table[other]
    elif fault == "lost":
        table = np.delete(table, row, 0)
    elif fault == "extra":
        table = np.insert(table, rng.choice([0, row, len(table)]), table[other], 0)
    elif fault == "constant":
        table[np.isclose(table, table[row, column])] += rng.choice([-0.4, -0.01, 1e-4, 0.1, 0.9])
    else:
        x = table[:, 0] - np.average(table[:, 0], weights=table[:, -1])
        table[:, -1] *= 1 + rng.choice([0.5, 1]) * x
    return table, fault


def passes(rules, degree):
    """With every allowance that leaves a rule a rule."""
    return all(verify(x, degree, allow_boundary=True, allow_asymmetric=True) for x in rules)


def written(rule, rng):
    """A text for the rule's points, and the name of its syntax."""
    chart = rng.choice(["paper", "basix", "gmsh", "dealii", *CHARTS.get(rule.shape, [])])
    points, weights = in_chart(rule, chart)
    if rng.random() < 0.25 and chart != "collapsed":  # as shares of the true volume
        weights = weights / in_chart(catalogue(rule.shape, 2), chart)[1].sum()
    if points.shape[1] < 3 and rng.random() < 0.15:
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    digits = rng.randint(10, 15)
    words = [[f"{x:.{digits}f}" for x in row] for row in np.c_[points, weights]]
    together, apart = TOGETHER | MORE_TOGETHER, APART | MORE_APART
    syntax = rng.choice([*together, *apart])
    if syntax in apart:
        return apart[syntax]([x[:-1] for x in words], [x[-1:] for x in words]), syntax
    first = rng.random() < 0.2
    return together[syntax]([x[-1:] + x[:-1] if first else x for x in words]), syntax


def pick(rng):
    shape = rng.choice(["line", "line", "tri", "tri", "tri", "quad", "tet", "pri", "pyr", "hex"])
    if shape in ("line", "tri") and rng.random() < 0.3:
        return one_sided(shape)
    return catalogue(shape, rng.randint(2, 5 if get_cell(shape).dim < 3 else 3))


def faulty_rule(rng):
    """A rule with a fault, as rows for its points or for its orbits, and the degree it misses."""
    while True:
        rule = pick(rng)
        cell, table = get_cell(rule.shape), np.c_[rule.points, rule.weights]
        table, fault = spoil(table, cell, rng)
        orbits = clusters(fold(cell, table[:, :-1]), 1e-9)
        if fault == "lost" and orbits.max() + 1 == len(table) and rule.orbits:
            continue  # that is a sound table of orbits
        if np.abs(table[:, :-1]).max() == 1 and cell.shape == "pyr":
            continue  # the apex has no collapsed coordinates
        if float_errors(cell, rule.degree, table).max() < 1e-6:
            continue  # as when a weight changes places with its equal
        spoilt = Rule(rule.shape, table[:, :-1], table[:, -1])
        if fault in ("digit", "constant") and rule.orbits and rng.random() < 0.3:
            orbits = clusters(fold(cell, rule.points), 1e-9)
            changed = np.abs(table - np.c_[rule.points, rule.weights]).max(1)
            rows = [np.argmax((orbits == k) * (1 + changed)) for k in range(orbits.max() + 1)]
            weights = table[rows, -1] * rng.choice([1, np.bincount(orbits)])
            spoilt = Rule(rule.shape, table[rows, :-1], weights)
        return spoilt, rule.degree, fault


def verdict(seed):
    rng = random.Random(seed)
    rule, degree, fault = faulty_rule(rng)
    text, syntax = written(rule, rng)
    try:
        rules = load(io.StringIO(text), shape=rng.choice([None, None, rule.shape]))
    except InputError:
        return "refused"
    table = np.c_[rules[0].points, rules[0].weights]
    if float_errors(get_cell(rules[0].shape), degree, table).max() > 10 * LARGEST_ROUNDING:
        return "failed"  # `verify` allows no such error, and takes longer to say so
    return f"passed: seed {seed}, {fault}, {syntax}" if passes(rules, degree) else "failed"


def test_no_faulty_rule_passes():
    count = int(os.environ.get("FAULTY_RULES", 100))
    outcomes = Counter(map(verdict, range(count)))
    print(outcomes)
    assert set(outcomes) == {"failed", "refused"} and outcomes["failed"] > count / 2


@pytest.mark.parametrize("seed", [2064, 2158, 2180, 2185])
def test_a_lost_or_misplaced_point_is_not_made_up_as_part_of_an_orbit(seed):
    assert verdict(seed) in ("failed", "refused")


@pytest.mark.parametrize("syntax", [*MORE_TOGETHER, *MORE_APART])
@pytest.mark.parametrize("shape", ["line", "tri", "pri"])
def test_the_same_texts_pass_without_a_fault(loads, shape, syntax):
    rule = catalogue(shape, 4) if shape == "pri" else one_sided(shape)
    words = [[f"{x:.15f}" for x in row] for row in np.column_stack(rule.on("gmsh"))]
    if syntax in MORE_APART:
        text = MORE_APART[syntax]([x[:-1] for x in words], [x[-1:] for x in words])
    else:
        text = MORE_TOGETHER[syntax](words)
    [back] = loads(text)
    assert np.allclose(back.points, rule.points, rtol=0, atol=1e-14) and passes([back], rule.degree)
