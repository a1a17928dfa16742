"""Spaces, facet rules and pinned nodes, each shown passing and failing."""

from decimal import Decimal

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.digits import round_row
from torchquad_sym.rules.lines import exact_line
from torchquad_sym.rules.product import element_rule, lobatto_rule
from torchquad_sym.rules.rule import from_doubles, relabel


def names(report, phrase):
    return not report and any(phrase in fault for fault in report.faults)


def gap(rule, other, order):
    return np.abs(np.array(rule.rows) - np.array(other.rows)[order]).max()


@pytest.mark.parametrize(("shape", "reached"), [("quad", 3), ("hex", 1), ("pri", 3), ("pyr", 1)])
def test_total_degree_rules_miss_the_elements_space(shape, reached):
    rule = tqs.get(shape, 6 if shape != "hex" else 4)
    report = tqs.verify(rule, space="element")
    assert names(report, f"on the element's space it reaches {reached}, not")
    assert tqs.verify(rule).element_degree == reached and report.degree == rule.degree
    assert not tqs.verify(relabel(rule, space="element"))
    unclaimed = tqs.verify(relabel(rule, degree=None), space="element")
    assert "lower degree on the element's space" in unclaimed.warnings[0]


def test_the_pyramids_element_degree_is_that_of_its_rational_functions():
    def error(rule, power):  # on (ξη)^power, whose mean is 1 / (power + 1)²
        x, y, z = rule.points.T
        return abs(rule.weights @ (4 * x * y / (1 - z) ** 2) ** power * 3 / 8 - (power + 1) ** -2)

    product = element_rule(get_cell("pyr"), 4, 30)
    assert error(product, 4) < 1e-15 and error(product, 6) > 1e-4
    assert tqs.verify(product).element_degree == 5
    assert error(tqs.get("pyr", 8), 2) > 1e-8


def test_measuring_says_where_it_stopped():
    nodes, weights = np.polynomial.legendre.leggauss(55)
    points = np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T
    report = tqs.verify(tqs.Rule("quad", points, np.outer(weights, weights).ravel()))
    assert report.degree_at_least and report.element_degree_at_least and report.degree == 101
    assert not tqs.verify(tqs.get("quad", 7)).degree_at_least


class Quartic:
    tolerance, weighted = 1e-12, False

    def error(self, shape, points, weights, degree):
        return abs(weights @ points[:, 0] ** 4 / 0.8 - 1)


def test_a_users_space():
    assert tqs.verify(tqs.get("quad", 5), space=Quartic()).space_error < 1e-15
    assert names(tqs.verify(tqs.get("quad", 3), space=Quartic()), "not exact on the functions")
    rule = tqs.Rule("quad", np.vstack([np.eye(2), -np.eye(2)]) / 2, [6.4] * 4, space="custom")
    assert tqs.verify(rule, space=Quartic()) and not tqs.verify(rule, 0, space=Quartic())
    assert "functions not checked" in tqs.verify(rule).warnings[0]
    with pytest.raises(tqs.InputError, match="Space"):
        tqs.verify(rule, space=lambda x: x)
    with pytest.raises(tqs.InputError, match="float64 only"):
        tqs.refine(rule)


@pytest.mark.parametrize("places", [8, 16, 40])
@pytest.mark.parametrize(
    ("family", "weights"),
    [("gauss", [1, 1]), ("lobatto", [1 / 3, 1 / 3, 4 / 3]), ("free", [2 / 3] * 3)],
)
def test_facet_weights_are_solved_for_and_refined(facet_rules, as_table, family, weights, places):
    exact = facet_rules[family]
    table, order = as_table(exact, places)
    assert names(tqs.verify(table, 2), "on the boundary")
    report = tqs.verify(table, 2, facets=family)
    assert report and report.facet_degree >= 2
    for found in report.facet_weights:
        np.testing.assert_allclose(sorted(found), weights, rtol=1e-7)
    refined = tqs.refine(table, 45, degree=2, facets=family)
    assert tqs.verify(refined).facet_degree >= 2 and refined.facet_family == family
    assert np.abs(np.array(refined.rows) - np.array(exact.rows)[order])[:, :-1].max() < 1e-45
    assert gap(tqs.refine(refined, 60), refined, slice(None)) < 1e-44


def test_each_fault_of_a_facet_rule(facet_rules):
    gauss, lobatto = facet_rules["gauss"], facet_rules["lobatto"]
    assert names(tqs.verify(gauss, facets="lobatto"), "not Lobatto nodes")
    assert names(tqs.verify(lobatto, facets="gauss"), "not Gauss nodes")
    assert names(tqs.verify(lobatto, 3, facets="lobatto"), "no weights give degree 4 to the 3")
    assert names(tqs.verify(tqs.get("tri", 2), facets="free"), "no point lies on facet 1")
    assert names(tqs.verify(tqs.get("tri", 1), facets="free"), "do not determine")
    weights = np.array(tqs.refine(lobatto, facets="lobatto").exact_facet_weights)

    def given(weights):
        return tqs.verify(relabel(lobatto, facets="lobatto", facet_weights=weights, digits=20))

    assert given(weights)
    assert names(given(weights + (weights > 1) * Decimal("1e-12")), "mistyped facet digits")
    assert names(given(np.where(weights > 1, 1, np.sign(weights) / 2)), "reaches degree 1")
    assert names(given([1, *weights[1:]]), "point 1 lies on no facet")


def edge_rule(*nodes):
    """A rule of degree 1 with each edge's middle, and these other nodes from 0 to 1/2."""
    kinds = np.array([1] + [2] * len(nodes))
    params = np.array([[0.5, 0], *([0, node] for node in nodes)])
    return from_doubles(get_cell("tri"), kinds, params, np.ones(len(kinds)) / len(kinds), degree=1)


def test_positive_facet_weights_are_found_if_there_are_any():
    assert names(tqs.verify(edge_rule(0.3), facets="free"), "facet weight not positive")
    # The solution of least norm has a negative weight here.
    report = tqs.verify(edge_rule(0.2, 0.25, 0.3, 0.35), facets="free")
    assert report and min(report.facet_weights[0]) > 0


@pytest.mark.parametrize("shape", ["line", "quad", "hex"])
def test_lobatto_products_are_checked_and_refined(as_table, shape):
    exact = lobatto_rule(get_cell(shape), 5, 40)
    table, order = as_table(exact, 9)
    assert tqs.verify(exact) and tqs.verify(table, 5, facets="lobatto", space="element")
    refined = tqs.refine(table, 40, facets="lobatto")
    assert gap(refined, exact, order) == 0
    assert refined.exact_facet_weights == tuple(exact.exact_facet_weights[i] for i in order)
    assert not tqs.verify(tqs.get(shape, 5), facets="lobatto")


def test_gauss_nodes_on_edges_stay_so_unasked(facet_rules, as_table):
    refined = tqs.refine(as_table(facet_rules["gauss"], 8)[0], 40)
    assert round_row(exact_line(2, 40).nodes, 40)[0] in [row[0] for row in refined.rows]


def test_pinned_nodes_are_looked_for(facet_rules):
    rule = facet_rules["lobatto"]
    assert tqs.verify(rule, pin=[[-1, -1], [0, 0]]).pinned == (1, 2, 3, 4, 5, 6)
    assert tqs.verify(rule, pin=np.array([[-1, -1], [0, 0], [-1 / 3, -1 / 3]]))
    assert names(tqs.verify(rule, pin=[[-1, -1]]), "on the boundary")
    assert names(tqs.verify(rule, pin=[[0, 0], [-0.333, -0.333]]), "node 2 or an image")
    lopsided = tqs.Rule("tri", rule.points[:-1], rule.weights[:-1])
    assert names(tqs.verify(lopsided, pin=[[0, 0]]), "1 of 3 nodes and images are missing")
    with pytest.raises(tqs.InputError, match=r"\(n, 2\)"):
        tqs.verify(rule, pin=[0, 0])


@pytest.mark.parametrize("told", ["by the rule", "by the caller"])
def test_pinned_nodes_do_not_move(told):
    # A family of degree 3, with the error in the weight that only the pinned orbit could mend.
    share = (1 / 3 - 0.1**2) / (0.8**2 - 0.1**2) + 1e-7
    kinds, params, shares = np.array([2, 2]), np.array([[0.1, 0], [0.8, 0]]), [1 - share, share]
    pinned, pin = ([0], None) if told == "by the rule" else ([], [[0.1, 0.1]])
    rule = from_doubles(get_cell("quad"), kinds, params, np.array(shares), degree=3, pinned=pinned)
    refined = tqs.refine(rule, pin=pin)
    assert refined.pinned == (0, 1, 2, 3) and abs(refined.rows[0][0]) == Decimal("0.1")
    assert abs(refined.points[-1, 0]) != 0.8
    with pytest.raises(tqs.InputError, match="pinned node missing"):
        tqs.refine(rule, pin=[[0.2, 0.2]])


def test_a_pin_that_the_degree_contradicts_is_an_error():
    rule = tqs.Rule("line", [[-0.57], [0.57]], np.ones(2), degree=3, digits=17, pinned=[0, 1])
    with pytest.raises(tqs.ConvergenceError, match="keeps its pinned nodes"):
        tqs.refine(rule)
    rounded = tqs.Rule("line", [[-(3**-0.5)], [3**-0.5]], [1, 1], degree=3, pinned=[0, 1])
    assert tqs.refine(rounded).rows == tqs.get("line", 3).rows
