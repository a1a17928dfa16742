"""Each check is shown failing on a corrupted rule."""

from decimal import Context, Decimal

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.polynomials import moments
from torchquad_sym.rules.product import product_rule
from torchquad_sym.rules.rule import Source


def edited(rule, edit, **details):
    table = np.array(rule.rows)
    edit(table)
    return tqs.Rule(rule.shape, table[:, :-1], table[:, -1], **{"degree": rule.degree} | details)


def names(report, phrase):
    return not report and any(phrase in fault for fault in report.faults)


def test_a_good_rule_is_measured(shape):
    rule = tqs.get(shape, 5)
    report = tqs.verify(tqs.Rule(shape, rule.points, rule.weights))
    assert report and not report.warnings
    assert (report.degree, report.positive, report.interior, report.symmetric) == (5, *[True] * 3)
    assert max(report.errors[:6]) < 1e-14 and report.errors[6] > 0.01
    assert report.min_weight == rule.weights.min()


def test_truncation_error_of_the_midpoint_rule():
    # Only P₂(x) and P₂(y) are missed, each by 4 · √(5/2) · (-1/2) · √(1/2).
    assert tqs.verify(tqs.Rule("quad", [[0, 0]], [4])).truncation == pytest.approx(10**0.5)


@pytest.mark.parametrize("place", [4, 10, 30])
def test_a_mistyped_digit_is_named_and_mended(shape, place):
    rule = tqs.get(shape, 6)

    def mistype(table):
        table[3, 0] = table[3, 0].fma(1, Decimal(10) ** -place, Context(prec=60))

    wrong = edited(rule, mistype)
    report = tqs.verify(wrong)
    assert names(report, "mistyped or padded digits") and names(report, "point 4 differs")
    assert np.abs(np.array(tqs.refine(wrong).rows) - rule.rows).max() < 1e-34


def test_a_digit_mistyped_in_a_whole_orbit_is_named():
    rule = tqs.get("tri", 8)
    weights = np.where(rule.weights == rule.weights[-1], rule.weights + 1e-9, rule.weights)
    report = tqs.verify(tqs.Rule("tri", rule.points, weights), 8)
    assert report.symmetric and names(report, "mistyped")


def test_a_degree_lower_than_claimed(shape):
    assert names(tqs.verify(tqs.get(shape, 7), 8), "degree lower than claimed: it reaches 7, not 8")


def test_a_negative_weight():
    points = np.array([[1 / 3, 1 / 3], [0.2, 0.2], [0.6, 0.2], [0.2, 0.6]]) * 2 - 1
    rule = tqs.Rule("tri", points, np.array([-27, 25, 25, 25]) / 24)
    assert names(tqs.verify(rule), "negative weight: point 1")
    report = tqs.verify(rule, 3, allow_negative=True)
    assert report and not report.positive


def test_points_on_and_past_the_boundary():
    def star(reach):
        return tqs.Rule("hex", np.vstack([np.eye(3), -np.eye(3)]) * reach, np.full(6, 4 / 3))

    assert names(tqs.verify(star(1.0)), "on the boundary")
    assert tqs.verify(star(1.0), 3, allow_boundary=True)
    assert names(tqs.verify(star(1 + 1e-9), allow_boundary=True), "point outside")


def test_the_wrong_reference_cell():
    rule = tqs.get("tet", 4)
    report = tqs.verify(tqs.Rule("tet", (rule.points + 1) / 2, rule.weights / 8))
    assert report.degree == -1 and names(report, "wrong reference cell")


def test_too_few_digits_and_padded_ones():
    rule = tqs.get("tet", 8)

    def written(pattern):
        table = np.vectorize(pattern.format)(np.array(rule.rows, dtype=float))
        return tqs.Rule("tet", table[:, :-1], table[:, -1])

    short = tqs.verify(written("{:.7f}"))
    assert short.degree == 8 and "too few digits" in short.warnings[0]
    assert names(tqs.verify(written("{:.30f}"), 8), "padded digits")


def test_a_repeated_point():
    assert names(tqs.verify(tqs.Rule("quad", [[0, 0], [0, 0]], [2, 2])), "repeated point")


@pytest.mark.parametrize(("shape", "degree"), [("tri", 51), ("tri", 99), ("tet", 49)])
def test_high_degrees_are_told_apart_without_symmetry(shape, degree):
    cell = get_cell(shape)
    points, shares = product_rule(cell, degree)
    rule = tqs.Rule(shape, points, shares * float(cell.volume))
    report = tqs.verify(rule, degree + 1)
    assert (
        report.degree == degree and names(report, "lower than") and names(report, "not symmetric")
    )


def test_published_rules(published):
    touching = set()
    for path in sorted(published.glob("expanded/*/*.txt")):
        report = tqs.verify(tqs.load(path)[0], allow_boundary=True)
        assert report and report.degree == int(path.stem.split("-")[0])
        touching |= set() if report.interior else {f"{report.shape}/{path.stem}"}
    assert touching == {"hex/3-6", "tri/16-55", "pri/10-85", "pyr/6-24"}


def test_using_symmetry_changes_no_error(shape):
    def mistype(table):
        table[3, 0] = table[3, 0].fma(1, Decimal("1e-36"), Context(prec=60))

    rule = edited(tqs.get(shape, 6), mistype)
    table = np.array(rule.rows)
    with precision(rule.digits):
        found = moments(get_cell(shape), 6, table[:, :-1], table[:, -1])
    expected = np.bincount(found.degrees, (found.errors.astype(float) * found.scales) ** 2) ** 0.5
    errors = np.array(tqs.verify(rule).errors[:7], float)
    np.testing.assert_allclose(errors, expected, rtol=1e-9, atol=1e-50)


@pytest.mark.parametrize("order", [15, 19])
def test_noise_from_arithmetic_in_doubles_is_a_warning(order):
    theirs = pytest.importorskip("modepy").VioreanuRokhlinSimplexQuadrature(order, 2)
    report = tqs.verify(tqs.Rule("tri", theirs.nodes.T, theirs.weights), theirs.exact_to)
    assert report and report.symmetric and "noise in the last digits" in report.warnings[0]


@pytest.mark.parametrize(("shift", "passes"), [(2e-16, True), (2e-14, True), (1e-12, False)])
def test_numbers_that_should_be_equal(shift, passes):
    rule = tqs.get("tri", 4)
    report = tqs.verify(tqs.Rule("tri", rule.points, rule.weights + shift * (np.arange(6) == 4)), 4)
    assert bool(report) == passes and "point 5 differs" in (*report.faults, *report.warnings)[-1]


def test_weights_that_only_need_scaling():
    rule = tqs.get("tri", 5)
    report = tqs.verify(tqs.Rule("tri", rule.points, 4 * rule.weights), 5)
    assert names(report, "degree 5 once the weights are divided by 4,")


def test_faults_quote_the_file_and_none_of_its_escape_codes():
    source = Source("basix", rows=["line 7: 0.5 0.5 -1 \x1b[2J"])
    report = tqs.verify(tqs.Rule("quad", [[0, 0]], [-4], source=source))
    assert "negative weight: point 1 (line 7: 0.5 0.5 -1 ?[2J)" in report.faults
