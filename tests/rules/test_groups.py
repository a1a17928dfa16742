"""The 74 groups as data, and what `verify` and `refine` make of rules that have them."""

from collections import Counter
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import ALL_CELLS, CELLS
from torchquad_sym.rules.groups import describe, get_group, groups_of, includes, with_group
from torchquad_sym.rules.orbits import DIRECTIONS
from torchquad_sym.rules.rule import relabel

GROUPS = [(shape, group.name) for shape in CELLS for group in groups_of(shape)]
SOME = [("tri", "rotations"), ("quad", "D1-b"), ("tet", "S4"), ("pyr", "Cs-a"), ("hex", "S6")]


def asymmetry(rule, cell):
    """The furthest that a row's image under the cell's group is from any row, in all digits."""
    rows, worst = np.array(rule.rows), 0
    with localcontext(prec=rule.digits + 10):
        for symmetry in cell.group.astype(object):
            images = np.column_stack(
                [rows[:, :-1] @ symmetry[:, :-1].T + symmetry[:, -1], rows[:, -1]]
            )
            gaps = np.abs(images.astype(float)[:, None] - rows.astype(float)).max(2)
            worst = max(worst, np.abs(images - rows[gaps.argmin(1)]).max())
    return worst


def test_the_groups_are_those_that_files_were_written_with():
    lines = []
    for shape in ALL_CELLS:
        for group in groups_of(shape):
            cell, types = with_group(shape, group.name), []
            for kind in cell.orbit_types[:-1]:
                point = 6 * kind.matrix @ [*(5, 7)[: kind.nparams], 1]
                types.append(f"{kind.size}:{','.join(map(str, point))}")
            fields = shape, group.name, group.symbol, group.order, describe(cell), " ".join(types)
            lines.append(" | ".join(map(str, fields)).rstrip(" |"))
    assert lines == Path(__file__).with_name("groups.txt").read_text().splitlines()[2:]


def test_every_subgroup_is_in_one_class():
    """The counts of subgroups of S3, D4, S4, D6, D4 and S4 x C2 are well known."""
    classes = Counter(shape for shape, _ in GROUPS)
    assert classes == {"tri": 4, "quad": 8, "tet": 11, "pri": 10, "pyr": 8, "hex": 33}
    subgroups = [[c for group in groups_of(shape) for c in group.conjugates] for shape in CELLS]
    assert [len(set(each)) for each in subgroups] == [6, 10, 30, 16, 10, 98]
    assert [len(each) for each in subgroups] == [6, 10, 30, 16, 10, 98]


@pytest.mark.parametrize(("shape", "name"), GROUPS)
def test_the_equations_are_as_many_as_moliens_series_says(shape, name):
    """The series is the mean of 1 / ((1 - t) Π (1 - λt)), over the symmetries' eigenvalues λ."""
    cell, length = with_group(shape, name), 26
    series = np.zeros(length, dtype=complex)
    for symmetry in cell.group:
        product = np.ones(length)
        for eigenvalue in np.linalg.eigvals(symmetry[:, :-1]):
            product = np.convolve(product, eigenvalue ** np.arange(length))[:length]
        series += product / get_group(shape, name).order
    np.testing.assert_allclose([cell.equations(q) for q in range(length)], series, atol=1e-8)


@pytest.mark.parametrize(("shape", "name"), GROUPS)
def test_verify_names_the_group_of_a_bare_table_however_it_is_turned(
    rule_with, as_table, shape, name
):
    last = len(get_group(shape, name).conjugates) - 1
    rule = rule_with(shape, name, last, degree=1, digits=20)
    assert rule.symmetry == name and asymmetry(rule, with_group(shape, name, last)) < 1e-19
    report = tqs.verify(as_table(rule, 7)[0], 1)
    assert report.symmetry == name and bool(report) == report.symmetric == (name == "full")


def test_a_claim_holds_for_just_the_groups_within_the_rules_own(rule_with):
    rule = rule_with("tet", "D2d", 1)
    met = [group.name for group in groups_of("tet") if tqs.verify(rule, symmetry=group.name)]
    assert met == ["D2d", "C2v", "D2", "S4", "C2", "Cs", "none"]
    assert met == [group.name for group in groups_of("tet") if includes("tet", "D2d", group.name)]
    assert tqs.verify(rule) and tqs.verify(rule, symmetry="any")
    assert rule.orbits is rule.decomposition is tqs.verify(rule).decomposition is None


def test_a_rule_fails_if_it_claims_a_group_that_it_lacks(rule_with):
    liar = relabel(rule_with("quad", "D1-a"), symmetry="D1-b")
    report = tqs.verify(liar)
    [fault] = report.faults
    assert "lacks the symmetry D1-b" in fault and "--symmetry D1-a" in fault
    assert report.symmetry == "D1-a" and tqs.verify(liar, allow_asymmetric=True)
    for mend in (tqs.refine, tqs.polish):
        with pytest.raises(tqs.InputError, match="the symmetry D1-b"):
            mend(liar)


def test_a_group_that_is_asked_for_is_never_waived(rule_with):
    rule = rule_with("quad", "D1-a")
    assert tqs.verify(rule, symmetry="D1-a", allow_asymmetric=True)
    for name in ("full", "D1-b"):
        assert not tqs.verify(rule, symmetry=name, allow_asymmetric=True)
        with pytest.raises(tqs.InputError, match=f"lacks the symmetry {name}.* has is D1-a"):
            tqs.refine(rule, symmetry=name)


@pytest.mark.parametrize(("shape", "name"), SOME)
def test_refining_keeps_the_group_to_every_digit(rule_with, as_table, shape, name):
    last = len(get_group(shape, name).conjugates) - 1
    table, _ = as_table(rule_with(shape, name, last), 5)
    rule = tqs.refine(table, 100, degree=3, symmetry="any")
    assert rule.symmetry == name and np.abs(rule.points - table.points).max() < 1e-3
    assert asymmetry(rule, with_group(shape, name, last)) < 1e-99
    assert (report := tqs.verify(rule)) and max(report.errors[:4]) < 1e-97


@pytest.mark.parametrize(("shape", "name"), SOME)
@pytest.mark.parametrize("column", [0, -1])
def test_a_typo_is_found_and_mended(rule_with, shape, name, column):
    rule = rule_with(shape, name)
    rows = np.array(rule.rows)
    rows[-1, column] += Decimal("1e-5")
    typed = tqs.Rule(shape, rows[:, :-1], rows[:, -1], degree=3, digits=25, symmetry=name)
    assert "perhaps a mistyped digit" in tqs.verify(typed).faults[-1]
    mended = tqs.refine(typed, 40)
    assert tqs.verify(mended) and asymmetry(mended, with_group(shape, name)) < 1e-39
    outvoted = get_group(shape, name).order > 2
    assert np.abs(mended.points - rule.points).max() < (1e-15 if outvoted else 1e-4)


def test_rounding_does_not_part_an_orbit_whose_points_are_level():
    x, y, _ = DIRECTIONS[0]
    points = np.array([[-y, x], [y, -x]]) / 2 + 1e-7
    table = tqs.Rule("quad", [*points, [0.1, 0.7], [-0.1, -0.7]], [1.0] * 4, digits=6)
    assert tqs.verify(table, 1, symmetry="central")


def test_a_prisms_product_keeps_the_group_of_its_triangle(rule_with, as_table):
    triangle, line = rule_with("tri", "rotations"), tqs.get("line", 3)
    points = [(*base[:2], z) for base in triangle.rows for z, _ in line.rows]
    product = tqs.Rule("pri", points, np.repeat(triangle.weights, 2), digits=15)
    rule = tqs.refine(as_table(product, 7)[0], 40, degree=3, symmetry="C3h")
    assert asymmetry(rule, with_group("pri", "C3h")) < 1e-39
    assert tqs.verify(rule).element_degree == 3


def test_names_and_symbols_in_any_case():
    for word, name in (" c3 ", "rotations"), ("d3", "full"), ("C1", "none"), ("ANY", "none"):
        assert tqs.Rule("tri", [[0, 0]], [2], symmetry=word).symmetry == name


@pytest.mark.parametrize(
    ("shape", "symmetry", "message"),
    [
        ("tet", "central", "no centre of symmetry"),
        ("hex", "C2", "C2-a, C2-b"),
        ("tri", "", "Choose from any, full, rotations, D1, none"),
        ("quad", 4, "no symmetry 4"),
        ("quad", ["full"], "no symmetry"),
        ("line", "rotations", r"Choose from any, full, none\.$"),
    ],
)
def test_a_bad_name_is_refused_with_the_choices(shape, symmetry, message):
    with pytest.raises(tqs.InputError, match=message):
        tqs.get(shape, 3, symmetry=symmetry)


def test_a_line_has_two_groups():
    assert tqs.get("line", 3, symmetry="any") == tqs.get("line", 3, symmetry="central")
    radau = tqs.Rule("line", [["-1"], ["0.33333333"]], ["0.5", "1.5"], degree=2)
    assert not tqs.verify(radau, allow_boundary=True)
    report = tqs.verify(tqs.refine(radau, symmetry="none"), allow_boundary=True)
    assert report and report.symmetry == "none" and report.errors[2] < 1e-36


@pytest.mark.parametrize("design", [{"facets": "lobatto"}, {"pin": [[-1, -1]]}])
def test_facets_and_pins_need_full_symmetry(rule_with, design):
    for check in (tqs.verify, tqs.refine, tqs.polish):
        with pytest.raises(tqs.InputError, match="do not go with the symmetry rotations"):
            check(rule_with("tri", "rotations"), **design)
