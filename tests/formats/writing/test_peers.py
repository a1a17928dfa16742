"""What we export, in the libraries that it is meant for."""

import json

import numpy as np
import pytest

from torchquad_sym import dumps, get, save, verify
from torchquad_sym.rules.cells import get_cell


def test_pyfr_finds_and_reads_our_file(tmp_path, rule):
    quadrules = pytest.importorskip("pyfr.quadrules")
    save(rule, tmp_path, format="pyfr")

    class Stored(quadrules.BaseStoredQuadRule):
        ndim = rule.points.shape[1]
        _rpaths = tuple(tmp_path.iterdir())

    stored = Stored("torchquad-sym", qdeg=rule.degree, flags="sp")
    for found in (stored, quadrules.get_quadrule(rule.shape, dumps(rule, "pyfr"))):
        assert np.array_equal(found.pts, rule.points) and np.array_equal(found.wts, rule.weights)


def arrays(rule, convention):
    table = np.loadtxt(dumps(rule, "csv", convention=convention).splitlines()[1:], delimiter=",")
    return np.ascontiguousarray(table[:, :-1]), table[:, -1]


def test_basix_polynomials_integrate_exactly(rule):
    basix = pytest.importorskip("basix")
    cell = basix.CellType[get_cell(rule.shape).name]
    ours, theirs = arrays(rule, "basix"), basix.make_quadrature(cell, rule.degree + 2)
    # Only on simplices does Basix's set stop at a total degree, so theirs serve every cell.
    simplex = basix.CellType["triangle" if ours[0].shape[1] == 2 else "tetrahedron"]
    integrals = [
        basix.tabulate_polynomials(basix.PolynomialType.legendre, simplex, rule.degree, points) @ w
        for points, w in (ours, theirs)
    ]
    assert integrals[0] == pytest.approx(integrals[1], rel=1e-11, abs=1e-11)


def test_scikit_fem_converges_at_the_expected_rate(rules):
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace

    def exact(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    load = skfem.LinearForm(lambda v, w: 2 * np.pi**2 * exact(w.x) * v)
    square = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2)
    points, weights = arrays(rules["tri"], "scikit-fem")
    errors = []
    for level in (3, 4):
        mesh, element = skfem.MeshTri().refined(level), skfem.ElementTriP2()
        basis = skfem.Basis(mesh, element, quadrature=(points.T, weights))
        system = skfem.condense(laplace.assemble(basis), load.assemble(basis), D=basis.get_dofs())
        judge = skfem.Basis(mesh, element, intorder=8)
        errors.append(square.assemble(judge, u=judge.interpolate(skfem.solve(*system))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


# The points of the rule of degree 2p that we must not exceed, for p = 1 to 4.
ELEMENT_POINTS = {
    "interval": (2, 3, 4, 5),
    "triangle": (3, 6, 12, 16),
    "quadrilateral": (4, 9, 16, 25),
    "tetrahedron": (4, 14, 24, 46),
    "prism": (6, 18, 48, 80),
    "pyramid": (8, 27, 64, 125),
    "hexahedron": (8, 27, 64, 125),
}


def matrix_errors(name, p, rule):
    """Of the mass matrix, and of the integrals of all products of two first derivatives."""
    basix = pytest.importorskip("basix")
    cell, variant = basix.CellType[name], basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, cell, p, variant)

    def matrices(points, weights):
        table = element.tabulate(1, points)[..., 0].transpose(1, 0, 2)
        parts = table[:, 0], table[:, 1:].reshape(len(weights), -1)
        return [part.T * weights @ part for part in parts]

    exact = matrices(*basix.make_quadrature(cell, 2 * p + 4, basix.QuadratureType.gauss_jacobi))
    return [abs(a - b).max() / abs(b).max() for a, b in zip(matrices(*rule.on("basix")), exact)]


@pytest.mark.parametrize("name", ELEMENT_POINTS)
def test_element_rules_assemble_basix_matrices_exactly(name):
    for p, most in enumerate(ELEMENT_POINTS[name], 1):
        rule = get(name, 2 * p, space="element")
        assert rule.npts <= most and max(matrix_errors(name, p, rule)) < 1e-12


@pytest.mark.parametrize("name", ["quadrilateral", "prism", "pyramid", "hexahedron"])
def test_verify_fails_the_rules_of_total_degree_that_miss_those_matrices(name):
    verdicts = []
    for p in range(1, 5):
        rule = get(name, 2 * p)
        verdicts.append(bool(verify(rule, 2 * p, space="element")))
        assert verdicts[-1] == (max(matrix_errors(name, p, rule)) < 1e-12)
    assert not any(verdicts[1:])


@pytest.mark.parametrize(
    "name", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_facets_are_numbered_as_in_basix(facet_rules, name):
    basix = pytest.importorskip("basix")
    rule = facet_rules.get(get_cell(name).shape) or get(name, 3, facets="lobatto")
    [written] = json.loads(dumps(rule, "json", convention="basix"))["rules"]
    corners, topology = (f(basix.CellType[name]) for f in (basix.geometry, basix.topology))
    assert [facet["vertices"] for facet in written["facets"]] == corners[topology[-2]].tolist()
