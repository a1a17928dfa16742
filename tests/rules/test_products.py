from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.digits import round_row
from torchquad_sym.rules.lines import ENDS, exact_line
from torchquad_sym.rules.product import element_rule, lobatto_rule


@pytest.mark.parametrize("family", ENDS)
@pytest.mark.parametrize(("count", "alpha"), [(2, 0), (5, 1), (8, 2), (40, 0)])
def test_line_rules_integrate_powers_to_their_degree(family, count, alpha):
    nodes, weights = map(np.array, exact_line(count, 60, alpha, family))
    degree = 2 * count - 1 - len(ENDS[family])
    with localcontext(prec=80):
        errors = [
            abs(weights @ ((1 - nodes) / 2) ** k * (k + alpha + 1) / 2 - 1)
            for k in range(1, degree + 2)
        ]
    assert max(errors[:-1]) < 1e-62 < errors[-1]
    assert set(ENDS[family]) <= set(nodes)


def test_line_nodes_have_their_closed_forms():
    nodes, weights = (round_row(x, 300) for x in exact_line(5, 300, 0, "lobatto"))
    with localcontext(prec=320):
        assert abs(nodes[3] - (Decimal(3) / 7).sqrt()).scaleb(300) <= 0.5
    assert (nodes[0], nodes[2], weights[0]) == (-1, 0, Decimal("0.1"))
    assert abs(Fraction(weights[1]) - Fraction(49, 90)) * 10**300 <= 0.5


@pytest.mark.parametrize(
    ("shape", "counts"),
    [("line", [2, 4]), ("quad", [4, 16]), ("hex", [8, 64]), ("pri", [6, 48]), ("pyr", [8, 64])],
)
def test_element_rules_pass(shape, counts):
    for degree, npts in zip((2, 6), counts):
        rule = element_rule(get_cell(shape), degree, 45, tqs.get("tri", degree))
        report = tqs.verify(rule)
        assert report and not report.warnings
        assert (rule.npts, rule.digits) == (npts, 45) and report.degree >= rule.degree >= degree


@pytest.mark.parametrize("shape", ["line", "quad", "hex"])
def test_lobatto_products_carry_the_product_of_one_dimension_less(shape):
    cell = get_cell(shape)
    rule = lobatto_rule(cell, 2, 30)
    assert (rule.npts, rule.degree, rule.facet_degree) == (3**cell.dim, 3, 3)
    assert tqs.verify(rule, allow_boundary=True) and len(rule.facets) == 2 * cell.dim
    expected = {1: [1], 2: np.array([1, 4, 1]) / 3, 3: np.outer([1, 4, 1], [1, 4, 1]).ravel() / 9}
    for facet in rule.facets:
        np.testing.assert_allclose(facet.weights, expected[cell.dim], rtol=1e-15)
