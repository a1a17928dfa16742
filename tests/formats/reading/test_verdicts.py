"""Inputs that tempt a reader to say "ok" wrongly, and the forms that codes and handbooks use."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from torchquad_sym import InputError, dumps, get, load, refine, verify
from torchquad_sym.cli.inputs import Input
from torchquad_sym.cli.main import app
from torchquad_sym.formats.reading import content
from torchquad_sym.formats.reading import text as reading

TABLES = Path(__file__).with_name("tables")
G = "0.577350269189626"
POINTS, WEIGHTS = "[[1/6, 1/6], [2/3, 1/6], [1/6, 2/3]]", "[1/6, 1/6, 1/6]"
CYCLIC = np.loadtxt(TABLES / "cyclic.txt")


def table(*columns):
    return "".join(" ".join(f"{x:.15f}" for x in row) + "\n" for row in np.column_stack(columns))


def measured(rules):
    reports = [verify(rule, allow_asymmetric=True) for rule in rules]
    return [(report.shape, report.npts, report.degree, bool(report)) for report in reports]


def run(name, *options):
    return CliRunner().invoke(app, ["verify", str(TABLES / name), *options])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("named-points.py", [("tri", 3, 0, False)]),
        ("named-points.m", [("tri", 3, 0, False)]),
        ("jacobi3.txt", [("line", 3, 0, False)]),
        ("flag-rows.txt", [("tri", 7, 5, True)]),
        ("two-rules.c", [("tri", 1, 1, True), ("tri", 3, 0, False)]),
        ("keyed.py", [("tri", 3, 2, True)]),
        ("struct.c", [("tri", 3, 2, True)]),
        ("unpack.py", [("tet", 4, 2, True)]),
        ("star.f", [("line", 3, 5, True)]),
        ("blanks.f", [("line", 2, 3, True)]),
        ("grouped-digits.txt", [("line", 2, 3, True)]),
        ("spaced.f", [("line", 2, 3, True)]),
        ("plus-minus.txt", [("line", 4, 7, True)]),
        ("header-brackets.txt", [("tri", 3, 2, True)]),
    ],
)
def test_a_file_is_read_with_its_name_or_without(loads, name, expected):
    assert (
        measured(load(TABLES / name)) == measured(loads((TABLES / name).read_bytes())) == expected
    )


@pytest.mark.parametrize(
    ("name", "options", "code", "said"),
    [
        ("named-points.py", "-q 2", 1, "point outside"),
        ("jacobi3.txt", "--allow-asymmetric", 1, "a rule for the weight (1 + x)"),
        ("two-rules.c", "", 1, "repeated point"),
        ("flag-rows.txt", "-s tri -q 5", 0, "7 points made from 3 rows, 15 digits: ok"),
        ("plus-minus.txt", "", 0, "4 points made from 2 rows"),
        ("cyclic.txt", "-q 3 --rows rotations --allow-asymmetric", 0, "6 points made from 2 rows"),
        ("cyclic.txt", "-q 3 --rows orbits", 0, "12 points made from 2 rows"),
        ("near-next-degree.txt", "", 0, "nearly of degree 5"),
    ],
)
def test_verdicts(name, options, code, said):
    result = run(name, *options.split())
    assert result.exit_code == code and said in result.output


def test_json_has_the_warnings_and_both_counts():
    [division], [single], [signs] = (
        json.loads(run(name, "--json").stdout)
        for name in ("integer-division.c", "single-literals.f90", "plus-minus.txt")
    )
    assert division["ok"] and "C computes 1/6 as 0 on line 1" in division["warnings"][0]
    assert single["ok"] and "Fortran keeps only 7 digits" in single["warnings"][0]
    assert (signs["npts"], signs["rows_in_file"]) == (4, 2)


@pytest.mark.parametrize("name", ["named-points.py", "named-points.m"])
def test_named_points_pass_with_the_right_constants(loads, name):
    text = (TABLES / name).read_text().replace("0.25", "1/6").replace("0.9", "2/3")
    assert measured(loads(text)) == [("tri", 3, 2, True)]


def test_refine_asks_and_does_not_guess():
    [near], [jacobi] = load(TABLES / "near-next-degree.txt"), load(TABLES / "jacobi3.txt")
    with pytest.raises(InputError, match="degree 3, and nearly 5"):
        refine(near)
    assert abs(refine(near, degree=3).points[2, 0] - 0.7747) < 1e-14
    assert abs(refine(near, degree=5).points[2, 0] - 0.6**0.5) < 1e-14
    with pytest.raises(InputError, match=r"weight \(1 \+ x\)"):
        refine(jacobi, degree=5)


ANGLES = np.arange(6) * np.pi / 3 + 0.3
REFUSED = {
    "cyclic": ((TABLES / "cyclic.txt").read_text(), "12 points .*orbits.* 6 points .*rotations"),
    "cyclic, shared": (table(CYCLIC * [1, 1, 3]), "12 points .* or as 6 points"),
    "sphere": ((TABLES / "sphere14.txt").read_text(), "on the unit sphere, which is not a cell"),
    "sphere by orbits": (f"1 0 0 0.066666666666667\n{G} {G} {G} 0.075\n", "unit sphere"),
    "circle": (table(np.cos(ANGLES), np.sin(ANGLES), [1 / 6] * 6), "unit circle"),
    "disk": (table([0.5, 0.5, -0.5, -0.5], [0.5, -0.5] * 2, [np.pi / 4] * 4), "unit disk"),
    "hermite": (table(*np.polynomial.hermite.hermgauss(3)), r"exp\(-x²\)"),
    "laguerre": (table(*np.polynomial.laguerre.laggauss(3)), r"exp\(-x\)"),
    "other data": ((TABLES / "extra-lines.txt").read_text(), "^Line 5"),
    "points never set": ("x = [a a; b a; a b];\nw = [1/6 1/6 1/6];", "fit no one"),
    "weights alone": ("w = 1/6 1/6 1/6", "fit no one"),
    "names swapped": (f"w = [-{G}, {G}]\nx = [1, 1]", "fit no one"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusals_name_the_cause(loads, kind):
    text, message = REFUSED[kind]
    with pytest.raises(InputError, match=message):
        loads(text)


@pytest.mark.parametrize(
    "text",
    [
        (TABLES / "orbit-calls.cpp").read_text(),
        "centre(-0.28125);\ntriple(0.2, 0.260416666666667);\n",
        "0 0.33333333 0.1125\n1 0.10128651 0.06296959\n1 0.47014206 0.06619708\n",
    ],
)
def test_parameters_of_orbits_are_not_guessed_to_be_points(loads, text):
    with pytest.raises(InputError):
        loads(text, shape="tri")


def test_rotations_are_read_where_the_whole_group_does_not_fit(loads):
    assert measured(loads(table(CYCLIC * [2, 2, 4] - [1, 1, 0]))) == [("tri", 6, 3, True)]


@pytest.mark.parametrize("npts", [2, 3, 6])
def test_jacobi_rules_fail_at_any_scale(loads, npts):
    # The roots of (P_n + P_n+1) / (1 + x), with the weights that make them a rule for 1 + x.
    legendre = np.polynomial.legendre
    points = legendre.legroots([0] * npts + [1, 1])[1:]
    moments = np.array([2, 2 / 3, 0, 0, 0, 0])[:npts]
    weights = np.linalg.solve(legendre.legvander(points, npts - 1).T, moments)
    for text in table(points, weights), table(weights / 2, (points + 1) / 2):
        [rule] = loads(text)
        assert rule.npts == npts and "a rule for the weight" in verify(rule).faults[0]


def test_a_symmetric_weight_does_not_pass_as_degree_one(loads):
    [rule] = loads(table(np.polynomial.chebyshev.chebgauss(4)[0], [0.5] * 4))
    assert "(1 - x)^-0.5 (1 + x)^-0.5" in verify(rule).faults[0]


GAUSS, CENTRE, THREE = ("line", 2, 3, True), ("tri", 1, 1, True), ("tri", 3, 2, True)
FORMS = {
    f"±{G} ±{G} 1": [("quad", 4, 3, True)],
    "x w\n±0 8/9\n+/- sqrt(0.6) 5/9\n": [("line", 3, 5, True)],
    r"$\pm 0.57735\,02691\,89626$ & 1.00000\,00000\,00000 \\": [GAUSS],
    "-0.577 350 269 190  1\n0.577 350 269 190  1\n": [GAUSS],
    f"      DATA (X(I),I=1,2) / -{G}D0,\n     1 {G}D0 /\nC     1.5\n      DATA W /2*1.D0/": [GAUSS],
    f"      data x(1),w(1) /-{G}d0, 1d0/, x(2),w(2) /{G}d0, 1d0/": [GAUSS],
    f"      parameter (a={G}d0, o=1d0)\n      data x /-a, a/, w /o, o/": [GAUSS],
    f"x, w = [-{G}, {G}], [1.0, 1.0]": [GAUSS],
    f"rule r = {{ .n = 2, .x = {{-{G}, {G}}}, .w = {{1.0, 1.0}} }};": [GAUSS],
    f"R = {{1: ([[1/3, 1/3]], [0.5]), 2: ({POINTS}, {WEIGHTS})}}": [CENTRE, THREE],
    f"R = {{('tri', 2): {{'weights': {WEIGHTS}, 'degree': 2, 'points': {POINTS}}}}}": [THREE],
    f"r = Rule(name='Strang 2.1', points={POINTS}, weights={WEIGHTS})": [THREE],
    "R = Dict(2 => ([1/6 1/6; 2/3 1/6; 1/6 2/3], [1/6, 1/6, 1/6]))": [THREE],
    "a = [1/3 1/3 1/2];\nb = [1/6 1/6 1/6; 2/3 1/6 1/6; 1/6 2/3 1/6];": [CENTRE, THREE],
    f"x1 = [1/3, 1/3]; x2 = {POINTS}; w1 = [0.5]; w2 = {WEIGHTS}": [CENTRE, THREE],
    "0 0\n1 0\n0 1\n1/6 1/6 1/6\n": [("tri", 3, 1, False)],
}


@pytest.mark.parametrize("text", FORMS, ids=lambda text: " ".join(text.split())[:30])
def test_other_forms(loads, text):
    assert measured(loads(text)) == FORMS[text]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"a = 0.3\nx = [-{G}, {G}]\nw = [1, 1]", "0.3 on line 1 was left out"),
        (f"y = [a, b]\nx = [-{G}, {G}]\nw = [1, 1]", "line 1 was passed over"),
        (f"-{G} 1\n{G} 1\nerror 1e-16", "line 3 was passed over as text"),
        (f"Table 25.4\n-{G} 1\n{G} 1", "line 1 was passed over as text"),
        (f"-{G} 1\n{G} 1 was 0.9", "the end of line 2 was passed over as text"),
    ],
)
def test_numbers_that_are_left_out_are_named(loads, text, note):
    assert note in loads(text)[0].source.notes


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"double x[] = {{-{G}f, {G}f}}, w[] = {{1, 1}};", "C keeps only 7 digits"),
        (f"static const float x[2] = {{-{G}, {G}}};\nfloat w[] = {{1, 1}};", "C keeps only 7"),
        ("int n = 3;\ndouble a = sqrt(1/n), x[] = {-a, a}, w[] = {1, 1};", "C computes 1/3 as 0"),
        ("double n = 3, a = sqrt(1/n), x[] = {-a, a}, w[] = {2/2, 1};", None),
        ("double a = sqrt((double) 1/3), x[] = {-a, a}, w[] = {1.f, 1};", None),
        ("x(1) = -sqrt(1/3)\nx(2) = sqrt(1d0/3)\nw(1:2) = 1", "Fortran computes 1/3 as 0"),
        ("real(8) :: x(2) = [-1, 1]/sqrt(3.0), w(2) = [1.0, 1.0]", "Fortran keeps only 7"),
        (f"real :: x(2)\nx = [-{G}d0, {G}d0]\nw = [1, 1]", "Fortran keeps only 7"),
        ("real(8) :: x(2) = [-1/sqrt(3d0), 1/sqrt(3.0_dp)], w(2) = [1.0, 1.0]", None),
        ("x(1) = -sqrt(1/3); x(2) = sqrt(1/3);\nw(1:2) = 1;", None),
        (f"x = {POINTS}\nw = {WEIGHTS}", None),
    ],
)
def test_code_is_judged_as_its_compiler_would(loads, text, warning):
    report = verify(loads(text)[0], 2)
    assert report and len(report.warnings) == bool(warning)
    assert warning is None or report.warnings[0].startswith(warning)


@pytest.mark.parametrize("format", ["c", "c-source", "fortran", "fortran95", "python", "julia"])
def test_our_own_code_has_nothing_to_warn_of(loads, format):
    rules = loads(dumps([get("tri", degree) for degree in (1, 2, 4)], format))
    assert [(rule.npts, rule.source.warnings) for rule in rules] == [(1, ()), (3, ()), (6, ())]


@pytest.mark.parametrize(
    ("line", "count"),
    [("0.1 0.2\n", 260_000), ("\n", 2_000_001), ("0.1 " * 200_000 + "\n", 8)],
    ids=["rows", "lines", "numbers"],
)
def test_too_long_a_table_is_refused_before_it_is_parsed(loads, monkeypatch, line, count):
    monkeypatch.delattr(reading, "_take_line")
    with pytest.raises(InputError, match="at most"):
        loads(line * count)


@pytest.mark.parametrize("format", ["table", "compact"])
def test_best_reads_its_input_once(tmp_path, monkeypatch, format):
    path = tmp_path / "rules.txt"
    path.write_text(dumps([get("tri", degree) for degree in (2, 4, 5)], format))
    calls, read = [], content.read_content
    monkeypatch.setattr(content, "read_content", lambda *x: calls.append(x) or read(*x))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    for file in str(path), "-":
        [rule] = Input(file, degree=4, best=True).read()
        assert (rule.npts, rule.degree) == (6, 4)
    assert len(calls) == 2


def test_too_long_a_document_is_refused_before_it_is_parsed(loads, monkeypatch):
    text = dumps(get("line", 1), "json").replace('"points": [', '"points": [' + "[0.1]," * 250_000)
    monkeypatch.delattr(json, "JSONDecoder")
    with pytest.raises(InputError, match="at most 250,000, not 250001"):
        loads(text)


@pytest.mark.parametrize(
    ("whole", "row"),
    [
        ("{}", "{} {} 0 {}\n"),
        ("xw = [ ...\n{}];", "{} {} 0 {};\n"),
        ("xw = [{}]", "[{}, {}, 0, {}], "),
    ],
)
@pytest.mark.parametrize("convention", ["paper", "basix"])
def test_three_points_with_a_zero_are_a_triangle_if_made_for_one(loads, whole, row, convention):
    def read(points, weight, **options):
        rows = "".join(row.format(*point, weight) for point in points)
        return measured(loads(whole.format(rows), **options))

    points, _ = get("tri", 2).on(convention)
    assert read(points, 1 / 3) == [("tri", 3, 2, True)]
    assert read(points, 1 / 3, shape="pri") == [("pri", 3, 1, True)]
    assert read((points + points.mean(0)) / 2, 1 / 3) == [("pri", 3, 1, True)]


def test_exact_moments_choose_between_two_pyramids():
    assert measured(load(TABLES / "pyramid-orbits.c")) == [("pyr", 15, 5, True)]


def test_a_row_for_each_orbit_loads_with_a_large_slip_in_a_weight(loads):
    rows = ["1/3 1/3 1/3 0.225", "0.05971587 0.47014206 0.47014206 0.23239415"]
    rows += ["0.79742699 0.10128651 0.10128651 0.12593918"]
    assert measured(loads("\n".join(rows))) == [("tri", 7, -1, False)]


def test_orbits_of_rotations_are_no_rival_if_they_lose_a_degree(loads):
    rule = get("hex", 17)
    points = np.sort(np.abs(rule.points), axis=1)
    _, rows, sizes = np.unique(points.round(12), axis=0, return_index=True, return_counts=True)
    [back] = loads(table(points[rows], rule.weights[rows] * sizes))
    assert (back.shape, back.npts) == ("hex", rule.npts)
