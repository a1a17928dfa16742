"""Tables as people hold them, through the commands. `tables/` has one of each kind."""

import io
import json
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from torchquad_sym import InputError, dumps, get, load, verify
from torchquad_sym.cli.main import app
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.rule import relabel
from torchquad_sym.storage.loading import read_points

TABLES = Path(__file__).with_name("tables")


@pytest.fixture
def command(monkeypatch):
    monkeypatch.chdir(TABLES)
    return lambda words, *more: CliRunner().invoke(app, [*words.split(), *more])


def numbers(text):
    return np.loadtxt(io.StringIO(text), ndmin=2)


def written(*columns):
    return "".join(" ".join(map(repr, row)) + "\n" for row in np.column_stack(columns).tolist())


@pytest.mark.parametrize(
    ("arguments", "shape", "npts", "read_as"),
    [
        ("padded-z.txt -q 4", "tri", 6, "column 3 is padding"),
        ("equilateral.txt -q 6", "tri", 12, "edges of length 2 and the centroid at 0"),
        ("collapsed-pyramid.txt -q 2", "pyr", 5, "weights without the Jacobian"),
        ("scaled-weights.txt -q 5 --normalise", "tri", 7, "divided by 4"),
        ("row-per-orbit.txt -q 6", "tri", 12, "barycentric coordinates; weight first; a row for"),
        ("two-arrays.c -q 4", "tri", 6, "2 arrays"),
        ("calls.cpp -q 5", "tri", 7, "basix"),
        ("fractions.txt -q 2 --allow-boundary", "tri", 3, "basix"),
        ("by-columns.txt -q 4", "tri", 6, "a line for each coordinate"),
        ("text-above.txt -q 5", "tri", 7, "line 2 was passed over"),
        ("trailing-comment.txt -q 2", "tri", 3, "basix"),
        ("points-only.txt -q 2 --weights weights-only.txt", "tet", 4, "second file"),
        ("two-weights.txt -q 5 --weight-column 3", "tri", 7, "from column 3, not 4"),
        ("two-weights.txt -q 1 --weight-column 4 --allow-negative", "tri", 7, "column 4, not 3"),
        ("line.txt -q 5", "line", 3, ""),
        ("last-digit.txt -q 2", "tri", 3, "basix"),
    ],
)
def test_tables_pass(command, arguments, shape, npts, read_as):
    result = command(f"verify --json {arguments}")
    [report] = json.loads(result.stdout)
    assert (result.exit_code, report["shape"], report["npts"]) == (0, shape, npts)
    assert read_as in "; ".join(report["read_as"])


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        ("verify last-digit.txt -q 2", 0, "should be equal"),
        ("verify negative-weight.txt -q 3", 1, "-0.281"),
        ("verify scaled-weights.txt -q 5", 1, "degree 5 once the weights are divided by 4"),
        ("refine weight-typo.txt -q 4 --digits 16", 0, "weights of rows 1 to 3 changed by 2.0e-03"),
        ("export point-typo.txt --digits 16", 0, "the point of row 2 moved by 1.0e-04"),
        ("polish weight-typo.txt -q 4", 0, "weights of rows 1 to 3 changed by 2.0e-03"),
        ("export row-order.txt", 0, "pass --convention same"),
    ],
)
def test_faults_and_changes_are_named(command, arguments, code, said):
    result = command(arguments)
    assert result.exit_code == code and said in result.output


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("points-only.txt", "4 points on a tetrahedron, with no weights"),
        ("nodes-to-weigh.txt", "7 points on a triangle, with no weights"),
        ("two-weights.txt", "columns 3 and 4"),
        ("weights-only.txt", "Tried line, .* in paper, basix"),
    ],
)
def test_what_fits_no_reading_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        load(TABLES / name)


@pytest.mark.parametrize("words", ["export --digits 17", "refine", "polish"])
def test_rows_keep_their_order_and_their_cell(command, words):
    result = command(f"{words} row-order.txt -q 5 --convention same")
    assert np.abs(numbers(result.stdout) - np.loadtxt("row-order.txt")).max() < 1e-10
    assert "another triangle" not in result.stderr


def test_a_product_stays_one(command):
    rows = command("refine gauss-product.txt --digits 20").stdout.splitlines()[2:]
    nodes = {x.lstrip("-") for row in rows for x in row.split()[:2]}
    assert nodes == {"0.33998104358485626480", "0.86113631159405257522"}


def test_fractions_are_exact_to_any_digits(command):
    rows = command("export fractions.txt --digits 300 --convention same").stdout.splitlines()[2:]
    assert [row.split()[2] for row in rows] == ["0.1" + "6" * 298 + "7"] * 3


def test_nodes_without_weights(tmp_path):
    tri = get_cell("tri")
    points = read_points(TABLES / "nodes-to-weigh.txt", tri)
    assert points[:4] == [(-1, -1), (1, -1), (-1, 1), (0, -1)] and len(points) == 7
    assert read_points(io.StringIO("1 0 0\n"), tri, "paper") == [(-1, -1)]
    [(third, _)] = read_points(io.StringIO("1/3 1/3\n"), tri)
    assert abs(Fraction(third) + Fraction(1, 3)) < 1e-37
    for format in ("table", "json"):
        rule = get("tri", 5)
        found = read_points(io.StringIO(dumps(rule, format, convention="basix")), tri)
        assert found == [row[:-1] for row in rule.rows]
    assert len(read_points(TABLES / "row-order.txt", tri)) == 7
    with pytest.raises(InputError, match="could be in paper or basix"):
        read_points(io.StringIO("0 0\n"), tri)
    with pytest.raises(InputError, match="paper or basix"):  # the centre of Basix's square
        read_points(io.StringIO("0.5 0.5\n"), get_cell("quad"))
    with pytest.raises(InputError, match="outside the triangle"):
        read_points(io.StringIO("3 0\n"), tri)


@pytest.mark.parametrize("shape", ["line", "tri", "quad", "tet", "pri", "pyr", "hex"])
def test_any_affine_cell(loads, shape):
    rule, cell = get(shape, 4), get_cell(shape)
    matrix = np.array([[3, 1, 0], [-1, 2, 1], [0.5, 0, -4]])[: cell.dim, : cell.dim]
    text = written(rule.points @ matrix + 700, rule.weights * abs(np.linalg.det(matrix)))
    [back] = loads(text, vertices=np.array(cell.vertices) @ matrix + 700)
    assert back.shape == shape and verify(back, 4)
    assert np.allclose(back.points, rule.points, rtol=0, atol=1e-12)


def test_vertices_as_text(command):
    corners = "(-1,-1/sqrt(3)) (1,-1/sqrt(3)) (0,2/sqrt(3))"
    assert command("verify equilateral.txt -q 6 --from-vertices", corners).exit_code == 0
    around = "-1,-1 1,-1 1,1 -1,1"
    assert command("verify gauss-product.txt -q 7 --from-vertices", around).exit_code == 0
    for vertices, message in [
        ("0,0 1,1 2,2", "flat triangle"),
        ("0,0 1,0 0,1 2,2", "no affine image"),
        ("0,0 1,0 0", "5 coordinates"),
        ("0,0 1,0 0,a", "'a' is not a number"),
    ]:
        with pytest.raises(InputError, match=message):
            load("equilateral.txt", vertices=vertices)


@pytest.mark.parametrize("shape", ["tri", "tet"])
def test_facet_weights_are_read_under_a_header_and_never_guessed(loads, shape):
    rule = get(shape, 2)
    rule = relabel(rule, facets="free", facet_weights=["0.5"] * rule.npts, pinned=[0, 2])
    for format in ("table", "csv"):
        text = dumps(relabel(rule, degree=None), format, convention="basix")
        assert loads(text) == [relabel(rule, degree=None)]
        bare = "\n".join(line for line in text.splitlines() if line[0] not in "#x")
        with pytest.raises(InputError, match="both left over for the weights"):
            loads(bare)


def test_named_columns_can_be_in_any_order(loads):
    rule = get("line", 5, facets="lobatto")
    lines = dumps(rule, "csv").splitlines()
    assert loads("\n".join(",".join(line.split(",")[::-1]) for line in lines)) == [rule]


def test_a_files_provenance_is_not_the_readers_word(loads):
    rule = relabel(get("tri", 2), provenance={"convention": "gmsh", "columns": "weight first"})
    [back] = loads(dumps(rule, "json"))
    assert (back.source.convention, list(back.source.notes)) == ("paper", [])


@pytest.mark.parametrize("convention", ["paper", "basix"])
@pytest.mark.parametrize(("column", "change"), [(0, 0), (0, 0.2), (1, 1e-3), (2, 0.05)])
def test_a_rule_without_symmetry_is_no_table_of_orbits(loads, convention, column, change):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    a, b = np.meshgrid(nodes, nodes)
    table = np.c_[((1 + a) * (1 - b) / 2 - 1).ravel(), b.ravel()]
    table = np.c_[table, (np.outer(weights, weights) * (1 - b) / 2).ravel()]
    table = table if convention == "paper" else np.add(table, [1, 1, 0]) / [2, 2, 4]
    table[5, column] += change
    [back] = loads(written(table))
    assert (back.shape, back.npts, back.source.convention) == ("tri", 16, convention)


def test_orbits_with_their_sizes(loads):
    text = "1 0.225 1/3 1/3 1/3\n3 0.125939180544827 0.797426985353087 0.101286507323456 "
    text += "0.101286507323456\n3 0.132394152788506 0.059715871789770 0.470142064105115 "
    [rule] = loads(text + "0.470142064105115\n")
    assert (rule.npts, rule.digits) == (7, 15) and verify(rule, 5)
    [typo] = loads(text + "0.470442064105115\n")
    assert typo.npts == 7 and "line 3 miss a sum of 1 by 3.0e-04" in "; ".join(typo.source.notes)


def test_numpy_files(loads):
    rule = get("tet", 3)

    def saved(save, *arrays, **named):
        save(buffer := io.BytesIO(), *arrays, **named)
        return buffer.getvalue()

    weights = io.BytesIO(saved(np.save, rule.weights))
    for back in [
        *loads(saved(np.save, np.c_[rule.points, rule.weights])),
        *loads(saved(np.savez, nodes=rule.points.T, weights=rule.weights)),
        *loads(saved(np.save, rule.points), weights=weights),
    ]:
        assert (back.points == rule.points).all() and verify(back, 3)


def test_weights_must_be_as_many_as_points():
    with pytest.raises(InputError, match="12 numbers here are not the coordinates of 5 points"):
        load(TABLES / "points-only.txt", weights=io.StringIO("0.2 " * 5))


def test_normalising_hides_no_typo():
    [rule] = load(TABLES / "weight-typo.txt", normalise=True)
    assert abs(sum(row[-1] for row in rule.rows) - 2) < Decimal("1e-15") and not verify(rule, 4)


@pytest.mark.parametrize("convention", ["paper", "basix", "gmsh"])
@pytest.mark.parametrize("degree", [2, 3, 6])
def test_points_alone_are_never_a_rule_on_a_smaller_cell(loads, shape, degree, convention):
    with pytest.raises(InputError, match="with no weights"):
        loads(written(get(shape, degree).on(convention)[0]))


def test_blank_lines_part_rules_and_not_their_last_rows(loads):
    padded = [written(x, 0 * w, w) for x, w in (get("tri", q).on("basix") for q in (4, 5))]
    assert [rule.npts for rule in loads("\n".join(padded))] == [6, 7]
    rule = get("quad", 23, space="element")
    [back] = loads(written(rule.points, rule.weights).replace("\n", "\n\n"))
    assert back.npts == rule.npts
