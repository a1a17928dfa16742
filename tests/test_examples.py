"""The examples of designed rules in `experiments/examples/`."""

import numpy as np
import pytest

import torchquad_sym as tqs


@pytest.mark.parametrize(
    ("shape", "facets", "degree"),
    [("tri", "gauss", 9), ("tri", "lobatto", 12), ("tet", "free", 2), ("tet", "free", 7)],
)
def test_operators_sum_by_parts_and_differentiate_to_degree_p(experiment, shape, facets, degree):
    sbp, rule, p = (
        experiment("sbp_operator"),
        tqs.get(shape, degree, facets=facets),
        -(-degree // 2),
    )
    for axis in range(rule.points.shape[1]):
        operator = sbp.sbp_operator(rule, axis)
        assert operator.H.min() > 0 and operator.E.any()
        np.testing.assert_allclose(operator.Q + operator.Q.T, np.diag(operator.E), atol=1e-12)
        values, slopes = sbp.monomials(rule.points, p, axis)
        np.testing.assert_allclose(operator.D @ values, slopes, atol=1e-9)
        values, slopes = sbp.monomials(rule.points, p + 1, axis)
        assert np.abs(operator.D @ values - slopes).max() > 1e-3


def test_wrong_facet_weights_give_no_such_operator(experiment):
    rule = tqs.get("tri", 4, facets="gauss")
    numbers = {"degree": 4, "facets": "gauss", "facet_weights": (rule.facet_weights > 0) * 2 / 3}
    wrong = tqs.Rule("tri", rule.points, rule.weights, **numbers)
    operator = experiment("sbp_operator").sbp_operator(wrong, 0)
    assert np.abs(operator.Q + operator.Q.T - np.diag(operator.E)).max() > 1e-3


@pytest.mark.parametrize(("shape", "p", "npts"), [("quad", 6, 45), ("pyr", 2, 18)])
def test_mass_matrices_agree_with_a_larger_product_rules(experiment, shape, p, npts):
    example, product = experiment("mass_matrices"), tqs.get(shape, 2 * p, space="element")
    rule = tqs.minimize(shape, space=example.mass_space(shape, p), target=npts, seed=1, walltime=60)
    assert rule.npts <= npts < product.npts
    expected = example.mass_matrix(product, p)
    np.testing.assert_allclose(example.mass_matrix(rule, p), expected, atol=1e-12)
    assert np.abs(example.mass_matrix(tqs.get(shape, 2 * p), p) - expected).max() > 1e-5


def test_mass_lumped_elements_are_found_again(experiment):
    example = experiment("mass_lumping")
    for element in [example.ELEMENTS[i] for i in (0, 1, 4)]:
        rule = example.lumped_rule(element)
        assert rule.npts == element.npts and rule.weights.min() > 0
    assert not example.is_unisolvent(element, rule.points * [1, 1, 0])
