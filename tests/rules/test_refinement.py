import decimal

import mpmath
import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import element_rule, product_rule
from torchquad_sym.rules.rows import in_order_of, largest_change
from torchquad_sym.rules.rule import Source


def cut(rule, digits):
    table = np.vectorize(f"{{:.{digits - 1}e}}".format)(np.array(rule.rows))
    return tqs.Rule(rule.shape, table[:, :-1], table[:, -1])


def test_eight_digits_become_sixty(shape):
    rule = tqs.get(shape, 7)
    refined = tqs.refine(cut(rule, 8), 60)
    report = tqs.verify(refined)
    assert report and (refined.degree, refined.digits) == (7, 60)
    assert max(report.errors[:8]) < 1e-57
    np.testing.assert_allclose(refined.points, rule.points, atol=1e-6)


def test_a_thousand_digits_are_the_right_ones():
    refined = tqs.refine(cut(tqs.get("quad", 3), 10), 1000)
    with decimal.localcontext(prec=1100):
        assert abs(abs(refined.rows[0][0]) - 1 / decimal.Decimal(3).sqrt()).scaleb(1000) <= 0.5


def test_a_rule_without_symmetry():
    points, shares = product_rule(get_cell("tri"), 5)
    refined = tqs.refine(tqs.Rule("tri", points, 2 * shares), 30)
    assert tqs.verify(refined, 5, allow_asymmetric=True) and refined.orbits is None


def test_a_degree_out_of_reach_is_an_error():
    with pytest.raises(tqs.ConvergenceError, match="no rule of degree 6"):
        tqs.refine(tqs.get("tri", 5), degree=6)


def test_global_precision_is_neither_used_nor_changed():
    expected = tqs.refine(tqs.get("tri", 4), 50)
    with decimal.localcontext(prec=3), mpmath.workdps(4):
        assert tqs.refine(tqs.get("tri", 4), 50) == expected
        assert (decimal.getcontext().prec, mpmath.mp.dps) == (3, 4)


@pytest.mark.parametrize("digits", [0, 10**6, 2.5])
def test_digits_are_limited(digits):
    with pytest.raises(tqs.InputError, match="digits"):
        tqs.refine(tqs.get("tri", 2), digits)


def test_rows_keep_their_order(shape, as_table):
    table = as_table(tqs.get(shape, 6), 10)[0]
    refined = tqs.refine(table, 20)
    np.testing.assert_allclose(refined.points, table.points, atol=1e-8)
    np.testing.assert_allclose(refined.weights, table.weights, atol=1e-8)


def test_a_moved_rule_takes_the_order_of_the_original(shape, as_table):
    rule = tqs.get(shape, 8)
    original, order = as_table(rule, 10)
    centre = rule.weights @ rule.points / rule.weights.sum()
    moved = tqs.Rule(shape, centre + 0.99 * (rule.points - centre), rule.weights, pinned=[0])
    ordered = in_order_of(moved, original)
    assert ordered.rows == tuple(moved.rows[i] for i in order)
    assert order[list(ordered.pinned)].tolist() == [0]


@pytest.mark.parametrize("shape", ["line", "quad", "hex", "pri", "pyr"])
@pytest.mark.parametrize("places", [7, 15])
def test_products_stay_products(as_table, shape, places):
    exact = element_rule(get_cell(shape), 5, 30, tqs.get("tri", 5))
    table, order = as_table(exact, places)
    assert tqs.refine(table, 30, degree=4).rows == tuple(exact.rows[i] for i in order)


def test_a_product_with_a_mistyped_orbit_is_mended():
    exact = element_rule(get_cell("quad"), 7, 20)
    weights = exact.weights + 1e-4 * (exact.weights == exact.weights.max())
    assert tqs.refine(tqs.Rule("quad", exact.points, weights), 20, degree=7).rows == exact.rows


@pytest.mark.parametrize("shape", ["tri", "tet"])
def test_conical_products_stay_so_towards_any_vertex(shape):
    cell = get_cell(shape)
    points, shares = product_rule(cell, 5)
    turned = cell.images(points)[:, -1]
    refined = tqs.refine(tqs.Rule(shape, turned.round(8), shares * float(cell.volume), digits=8))
    np.testing.assert_allclose(refined.points, turned, atol=1e-14, rtol=0)


def test_a_product_of_other_rules_stays_one():
    # Boole's rule in x times Gauss in y
    x, wx = np.linspace(-1, 1, 5), np.array([7, 32, 12, 32, 7]) / 45
    y, wy = np.polynomial.legendre.leggauss(3)
    points = np.reshape(np.meshgrid(x, y), (2, -1)).T
    table = tqs.Rule("quad", points.round(8), np.outer(wy, wx).ravel().round(8), digits=8)
    refined = tqs.refine(table, 30)
    assert tqs.verify(refined, allow_boundary=True, allow_asymmetric=True).element_degree == 5
    assert [len(set(column)) for column in zip(*refined.rows)][:2] == [5, 3]


def test_an_element_rule_that_is_no_product():
    rule = tqs.get("quad", 7)
    refined = tqs.refine(cut(rule, 8), 30, degree=3, space="element")
    assert refined.space == "element" and tqs.verify(refined).element_degree == 3
    with pytest.raises(tqs.ConvergenceError, match="on the element's space"):
        tqs.refine(rule, space="element")


def test_points_on_the_boundary_stay_there_or_nothing_is_returned():
    def star(weight, centre):
        points = np.vstack([np.eye(3), -np.eye(3), np.zeros((1, 3))])
        return tqs.Rule("hex", points, [weight] * 6 + [centre], digits=8)

    assert set(tqs.refine(star(1.2, 0.80001), degree=1).points.ravel()) == {-1, 0, 1}
    nodes, weights = np.polynomial.legendre.leggauss(16)
    nodes[[0, -1]] = -1, 1  # from 0.989
    with pytest.raises(tqs.ConvergenceError, match="keeps its points on the boundary"):
        tqs.refine(tqs.Rule("line", nodes[:, None], weights), degree=31)


def test_every_digit_that_is_asked_for_is_right():
    rule = tqs.get("tri", 5)
    noisy = tqs.Rule("tri", rule.points, rule.weights * (1 + 1e-15))
    assert tqs.refine(noisy, 17).rows[0][-1] == decimal.Decimal("0.45")
    assert tqs.refine(noisy, 3).rows[-1][-1] in map(decimal.Decimal, ("0.252", "0.265"))


def test_the_largest_change_is_told_in_the_files_units():
    rule = tqs.get("tri", 4)
    assert largest_change(cut(rule, 8), rule) is None
    weights = rule.weights + 8e-3 * (np.arange(6) < 3)
    old = tqs.Rule("tri", rule.points, weights, source=Source("basix"))
    change = largest_change(old, tqs.refine(old, degree=4))
    assert (change.weight_rows, change.point_rows) == ((0, 1, 2), ())
    assert str(change).startswith("the weights of rows 1 to 3 changed by 2.0e-03, and no point")
    points = rule.points + 1e-4 * (np.arange(12).reshape(6, 2) == 2)
    old = tqs.Rule("tri", points, rule.weights)
    assert "the point of row 2 moved by 1.0e-04" in str(largest_change(old, tqs.refine(old)))
