import decimal
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchquad_sym import InputError, Rule, dumps, load, verify
from torchquad_sym.formats.reading import content as reading
from torchquad_sym.formats.writing.saving import Writer


def bare(rule, **options):
    """A table without our comments, and with single spaces."""
    lines = dumps(rule, **options).splitlines()
    return "".join(" ".join(line.split()) + "\n" for line in lines if not line.startswith("#"))


def each_line(change):
    return lambda text: "".join(
        change(i, line.split()) + "\n" for i, line in enumerate(text.splitlines(), 1)
    )


SAVED = {
    "mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: f"Règle de degré 5\n{t}".encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(" ", "\t"),
    "commas": lambda t: t.replace(" ", ", "),
    "commas and tabs": lambda t: t.replace(" ", ",\t"),
    "semicolons": lambda t: "sep=;\n" + t.replace(" ", ";").replace(".", ","),
    "decimal commas": lambda t: t.replace(".", ","),
    "decimal commas and tabs": lambda t: t.replace(".", ",").replace(" ", "\t"),
    "quoted": each_line(lambda i, r: ",".join(f'"{x}"'.replace(".", ",") for x in r)),
    "title": lambda t: f"Table 3: degree 5, 7 points\n\nx y w\n{t}",
    "count": lambda t: f"7\n{t}",
    "minus": lambda t: t.replace("-", "−"),
    "fortran": each_line(
        lambda i, r: " ".join(f"{decimal.Decimal(x):E}" for x in r).replace("E", "D")
    ),
    "kinds": each_line(lambda i, r: ", ".join(f"{x}_dp" for x in r) + ", & ! a point"),
    "braces": each_line(lambda i, r: "{" + ", ".join(r) + "},"),
    "latex": each_line(lambda i, r: " & ".join(r) + r" \\"),
    "numbered": each_line(lambda i, r: " ".join([str(i), *r])),
    "weight first": each_line(lambda i, r: " ".join([r[-1], *r[:-1]])),
    "named": lambda t: "W,note,Y,X\n" + each_line(lambda i, r: f"{r[2]},ok,{r[1]},{r[0]}")(t),
    "double spaced": lambda t: t.replace("\n", "\n\n"),
    "empty cells": lambda t: t.replace(" ", ",").replace("\n", ",,\n") + ",,,\n",
    "fenced": lambda t: f"```\n{t}```\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(loads, rules, way):
    [back] = loads(SAVED[way](bare(rules["tri"])), degree=5)
    assert (back, back.digits) == (rules["tri"], 38)


@pytest.mark.parametrize("line", [1, 4, 7])
@pytest.mark.parametrize(
    "row",
    [
        "0.1 0.2",
        "0.1 0.2 0.3 0.4",
        "O.1 0.2 0.3",
        "0.1 0.2 nan",
        "0.1,,0.3",
        "0.1 0.2 1e999",
        "0.1 0.2 0.3!4",
        "0.1 0.2 0.333_333",
        "(0.1) 0.2 0.3",
        "#DIV/0!,0.2,0.3",
        "l.23456 O.23456 O.3",
    ],
)
def test_malformed_row_is_named(loads, rules, row, line):
    lines = bare(rules["tri"]).splitlines()
    lines[line - 1] = row
    with pytest.raises(InputError, match=f"^Line {line}: "):
        loads("\n".join(lines))


@pytest.mark.parametrize("convention", ["paper", "basix", "dealii", "gmsh"])
@pytest.mark.parametrize("digits", [None, 8, 17])
def test_cell_and_convention_are_detected(loads, rule, convention, digits):
    [back] = loads(bare(rule, convention=convention, digits=digits))
    assert (back.shape, back.degree) == (rule.shape, None)
    assert verify(back, rule.degree)
    assert np.allclose(back.points, rule.points, rtol=0, atol=1e-7)
    assert (digits or 38) - 1 <= back.digits <= (digits or 38)
    moved = bare(rule, convention=convention) != bare(rule)
    assert ("convention" in back.provenance) == moved


def table(*columns):
    buffer = io.StringIO()
    np.savetxt(buffer, np.column_stack(columns))
    return buffer.getvalue()


def test_weights_that_sum_to_one(loads, rule):
    text = table(rule.points, rule.weights / rule.weights.sum())
    [back] = loads(text)
    assert back.digits == 17  # of the 19 that numpy writes
    assert verify(back, rule.degree) and "weights" in back.provenance
    [forced] = loads(text, convention="paper")
    assert "the weights sum to" in verify(forced).faults[0]


@pytest.mark.parametrize("shape", ["tri", "tet"])
@pytest.mark.parametrize("total", ["one", "unit", "paper"])
def test_barycentric_columns(loads, rules, shape, total):
    rule = rules[shape]
    unit = (rule.points + 1) / 2
    divisor = {"one": rule.weights.sum(), "unit": 2 ** unit.shape[1], "paper": 1}[total]
    first = 1 - unit.sum(1)
    [back] = loads(table(first, unit, rule.weights / divisor))
    assert back.provenance["convention"] == "barycentric" and verify(back, rule.degree)
    first[2] += 1e-6  # in the column that is redundant
    assert not verify(loads(table(first, unit, rule.weights / divisor))[0], rule.degree)


@pytest.mark.parametrize("convention", ["paper", "basix", "gmsh"])
@pytest.mark.parametrize(
    ("column", "change", "fault"),
    [
        (0, lambda x: x + 1e-7, "mistyped"),
        (0, lambda x: x + 0.1, "not symmetric"),
        (-1, lambda w: 3 * w, "mistyped weight"),
        (-1, lambda w: -w, "negative weight"),
        (1, lambda y: 1.2, "point outside"),
    ],
)
def test_faulty_rules_load(loads, product, rule, convention, column, change, fault):
    rows = np.loadtxt(io.StringIO(dumps(product(rule.shape, 3), convention=convention)))
    rows[1, column] = change(rows[1, column])
    [back] = loads(table(rows), shape=None if len(rows) > 4 else rule.shape)
    assert back.shape == rule.shape
    assert fault in " ".join(verify(back, 3).faults)


def test_what_the_user_says_is_obeyed(loads, rules):
    [back] = loads(bare(rules["quad"]), shape="triangle")
    assert back.shape == "tri" and not verify(back)
    [back] = loads(dumps(rules["tri"], convention="basix"), convention="paper")
    assert back.weights.sum() == pytest.approx(0.5)


def test_unclear_tables_ask(loads, rules):
    with pytest.raises(InputError, match=re.escape("name the cell (-s) or its convention")):
        loads("5 7 1\n6 9 2.5\n")
    with pytest.raises(InputError, match="12 points on a prism, with no weights"):
        loads(table(rules["pri"].points))


def test_many_bare_rules(loads, rules):
    tri = bare(rules["tri"])
    lines = tri.splitlines(keepends=True)
    by_orbit = "\n".join(map("".join, (lines[:1], lines[1:4], lines[4:])))
    faulty = tri.replace("0.45", "0.55")
    texts = [by_orbit, by_orbit, faulty, *map(bare, rules.values())]
    assert [r.npts for r in loads("\n".join(texts))] == [7, 7, 7, *(r.npts for r in rules.values())]


@pytest.mark.parametrize("format", ["table", "csv", "json", "compact", "npz"])
def test_shape_selects_and_degree_overrides(loads, rules, format):
    [back] = loads(Writer(None, format).render(list(rules.values())), shape="hexahedron", degree=7)
    assert (back.shape, back.degree) == ("hex", 7)
    assert "reaches 5, not 7" in verify(back).faults[0]
    with pytest.raises(InputError, match="no rule on a prism"):
        loads(Writer(None, format).render(rules["tri"]), shape="pri")


def test_headers_are_checked_against_the_rows(loads, rules):
    text = dumps(rules["tri"])
    assert loads(text + text) == [rules["tri"]] * 2
    assert loads(re.sub(r"(\.\d{12})\d+", r"\1", text))[0].digits == 12
    with pytest.raises(InputError, match="has 6 rows"):
        loads(text[: text.rindex("\n", 0, -1)])
    with pytest.raises(InputError, match="cut short"):
        loads(text + text.splitlines()[0])
    with pytest.raises(InputError, match="Upgrade"):
        loads(text.replace("version=1", "version=99"))


def test_polyquad_output(loads):
    text = "# Rule degree: 5 (7 pts)\n1 2 0\n0.101286507323456\n0.470142064105115\n\n"
    first, second = loads(text * 2)
    assert first == second and (first.shape, first.degree, first.digits) == ("tri", 5, 15)
    assert verify(first) and first.weights[0] == pytest.approx(0.45, abs=1e-14)
    assert [r.shape for r in loads("1 0 0 0\n\n1 0 0 0\n-0.5\n", degree=1)] == ["quad", "pyr"]
    assert not verify(loads(text.replace("0.101286", "0.101236"))[0])
    assert "weights" in loads(text, degree=1)[0].provenance


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 2 0\n0.1\n0.4\n", {}, "Give its degree"),
        ("1 2 0\n0.1\n", {"degree": 5}, "1 parameters, but its orbits need 2"),
        ("1 2 0\n0.1\n0.4 0.3\n", {"degree": 5}, "Line 3"),
        ("1 2 0\n0.1\n0.4\n", {"degree": 5, "shape": "tet"}, "tetrahedron has 5"),
        ("1 2 0\n0.1\n0.4\n", {"degree": 5, "convention": "gmsh"}, "paper's cells"),
        ("0 1 0\n99999\n", {"degree": 90}, "far outside"),
        ("0 0 4", {"degree": 101}, "at most 100"),
        ("0 0 4", {"convention": "abaqus"}, "Unknown convention"),
        ("0 0 4", {"shape": "tet"}, "3 columns"),
        ("# nothing\n", {}, "no rule"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", {}, "not text"),
        (reading.SQLITE_MAGIC, {}, "Give its path"),
    ],
)
def test_bad_input(loads, text, options, message):
    with pytest.raises(InputError, match=message):
        loads(text, **options)


def test_sources(tmp_path, rules, monkeypatch):
    path = tmp_path / "some-rule-n7-d5-sp.txt"
    path.write_text(bare(rules["tri"]))
    with open(path) as text, open(path, "rb") as binary:
        assert load(path) == load(str(path)) == load(text) == load(binary) == [rules["tri"]]
    for source, message in [
        (tmp_path / "no", "No such file"),
        (tmp_path, "directory"),
        (3, "path"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source)
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="at most"):
        load(path)


@pytest.mark.parametrize("format", ["table", "json", "compact"])
def test_callers_decimal_context_is_ignored(loads, rules, format):
    options = {} if format == "compact" else {"convention": "basix"}
    text = dumps(rules["pyr"], format, **options)
    expected = loads(text)
    with decimal.localcontext(prec=3, rounding=decimal.ROUND_UP, traps=[decimal.Inexact]):
        assert dumps(rules["pyr"], format, **options) == text
        assert loads(text) == expected


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(
    format=st.sampled_from(["table", "csv", "json", "compact", "pyfr", "npz"]),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text('019.,;-e\n #="[{x\0', max_size=4)),
        min_size=1,
        max_size=3,
    ),
)
def test_damage_gives_rules_or_an_input_error(loads, rules, format, edits):
    data = Writer(None, format, digits=8).render(rules["tri"])
    for share, cut, insert in edits:
        place = int(share * len(data))
        data = data[:place] + insert.encode() + data[place + cut :]
    try:
        found = loads(data)
    except InputError as error:
        assert len(str(error)) < 400
    else:
        assert found and all(isinstance(rule, Rule) for rule in found)
