import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.polynomials import nodal_npts, vandermonde
from torchquad_sym.rules.product import product_rule
from torchquad_sym.rules.spec import specify
from torchquad_sym.search.finishing import CPU, finish
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import condition
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.conversion import Solution, from_params, from_rule

CHART = get_chart(get_cell("tri"), CPU, types=Problem(specify("tri", 2)).types)


def finished(degree, solution):
    return finish(Problem(specify("tri", degree)), [solution], {})[0]


def test_orbits_that_merge_collapse_or_vanish_leave_a_smaller_rule():
    kinds, state = from_rule(CHART, tqs.get("tri", 2))
    halves = state * [[0.5], [1], [1]]
    merged = Solution(np.repeat(kinds, 2), np.repeat(halves, 2, 1))
    collapsed = from_params(CHART, np.array([2]), np.array([[1 / 6, 1 / 6]]), np.ones(1))
    vanished = Solution(np.append(kinds, 2), np.hstack([state, [[0], [0.3], [-0.4]]]))
    for solution in (merged, collapsed, vanished):
        assert finished(2, solution).rule.decomposition == (0, 1, 0)


def test_what_is_no_rule_is_not_finished():
    assert finished(3, from_rule(CHART, tqs.get("tri", 2))) is None
    shares = np.array([-27, 75]) / 48
    assert (
        finished(3, from_params(CHART, np.array([0, 1]), np.array([[0, 0], [0.2, 0]]), shares))
        is None
    )


@pytest.mark.parametrize("margin", [1e-3, 0.04])
def test_polishing_lowers_the_truncation_error_and_keeps_the_margin(margin):
    # A rule of degree 9 is one of a family of degree 7, where its error is zero; leave it first.
    kinds, state = from_rule(CHART, tqs.get("tri", 9))
    state[1:] += 0.04 * np.random.default_rng(0).normal(size=state[1:].shape)
    rough = finished(7, Solution(kinds, state)).rule
    polished = tqs.polish(rough, margin=margin)
    before, after = tqs.verify(rough), tqs.verify(polished)
    assert after and polished.decomposition == rough.decomposition
    assert after.margin >= margin
    assert margin > before.margin or after.degree > 7 or after.truncation < before.truncation / 10


def test_an_impossible_margin_gives_the_most_that_the_family_has():
    rule = tqs.get("tri", 7)
    margins = [tqs.verify(tqs.polish(rule, margin=m)).margin for m in (1e-3, 0.3)]
    assert margins[0] < margins[1] < 0.3


def test_an_isolated_rule_keeps_its_digits():
    assert tqs.polish(tqs.get("tri", 5)).rows == tqs.get("tri", 5).rows


def test_polishing_needs_symmetry():
    points, shares = product_rule(get_cell("tri"), 3)
    with pytest.raises(tqs.InputError, match="lacks the symmetry full"):
        tqs.polish(tqs.Rule("tri", points, 2 * shares))


def test_published_rules_leave_the_boundary(published):
    rule = tqs.polish(tqs.load(published / "expanded/pri/10-85.txt")[0])
    assert tqs.verify(rule, 10).margin >= 1e-3 and rule.digits == 38


def test_nodal_bases_are_orthonormal_and_have_the_usual_sizes(shape):
    cell = get_cell(shape)
    sizes = {"tri": 10, "quad": 16, "tet": 20, "pri": 40, "pyr": 30, "hex": 64}
    points, shares = product_rule(cell, 8)
    basis = vandermonde(cell, 3, points)
    assert len(basis) == nodal_npts(cell, 3) == sizes[shape]
    gram = basis * shares @ basis.T * float(cell.volume)
    np.testing.assert_allclose(gram, np.eye(len(basis)), atol=1e-12)


def test_points_on_a_conic_are_not_unisolvent():
    cell = get_cell("tri")
    assert condition(cell, cell.images(np.array([[-0.7, -0.2]]))[0]) == np.inf
    assert condition(cell, tqs.get("tri", 4).points) < 10


def test_polishing_that_nears_the_next_degree_reaches_it():
    (rule,) = tqs.find("tet", 4, 14, count=1, seed=1, walltime=60)
    report = tqs.verify(rule)
    assert (rule.degree, report.degree, report.warnings) == (4, 5, ())
