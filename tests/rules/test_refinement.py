import decimal

import mpmath
import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule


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
