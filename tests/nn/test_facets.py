import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot
from torch.autograd import gradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import FacetQuadrature, Quadrature
from torchquad_sym.nn.elements import ELEMENTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = [[0, 1, 2], [1, 3, 2]]  # two triangles


def flux(x, n):
    return (x * n).sum(-1)


def over_all_facets(layer, f, vertices):
    return sum(layer(f, vertices, facet) for facet in range(len(layer.weights)))


@pytest.mark.parametrize(
    ("shape", "count"), [(shape, count) for shape, counts in ELEMENTS.items() for count in counts]
)
def test_the_divergence_theorem(shape, count, curved):
    def field(x):
        return x * x.roll(1, -1) + x

    def divergence(x):
        return (x.roll(1, -1) * (1 + (x.shape[-1] == 1)) + 1).sum(-1)

    vertices = curved(shape, count, "gmsh")
    vertices[1, :, 0] *= -1  # normals point outwards whatever the orientation
    options = {"space": "element", "ordering": "gmsh"}
    inside = Quadrature(shape, 9, **options)(divergence, vertices)
    sides = FacetQuadrature(shape, 9, **options)
    outside = over_all_facets(sides, lambda x, n: flux(field(x), n), vertices)
    torch.testing.assert_close(outside, inside, rtol=1e-13, atol=0)


@pytest.mark.parametrize(("shape", "count", "dim"), [("line", 3, 1), ("tri", 6, 2), ("quad", 8, 2)])
def test_normals_are_tangent_to_a_cell_in_space(shape, count, dim, curved, noise):
    flat, layer = curved(shape, count), FacetQuadrature(shape, 3)
    rotation = torch.linalg.qr(noise(3, 3)).Q[:dim]
    points, weights, normals = layer.points_weights_and_normals(flat, 1)
    found = layer.points_weights_and_normals(flat @ rotation, 1)
    torch.testing.assert_close(found, (points @ rotation, weights, normals @ rotation))


@pytest.mark.parametrize(
    ("shape", "mesh", "element"),
    [
        ("tri", skfem.MeshTri2.init_circle(1), skfem.ElementTriP2()),
        ("tet", skfem.MeshTet(), skfem.ElementTetP2()),
        ("hex", skfem.MeshHex().scaled((1, 2, 3)), skfem.ElementHex2()),
    ],
)
def test_a_nitsche_term_on_chosen_facets_agrees_with_scikit_fems(shape, mesh, element):
    chosen = mesh.boundary_facets()[::2]
    basis = skfem.FacetBasis(mesh, element, facets=chosen, intorder=16)
    expected = skfem.BilinearForm(lambda u, v, w: dot(u.grad, w.n) * v + u * v).assemble(basis)
    layer = FacetQuadrature(shape, 16, space="element", ordering="scikit-fem")
    owners, numbers = layer.find_facets(mesh.t.T, mesh.facets.T[chosen])
    assert mesh.t2f[numbers, owners].tolist() == chosen.tolist()
    vertices = torch.tensor(mesh.doflocs.T[mesh.dofs.element_dofs.T])
    table = layer.tabulate(vertices[owners], numbers, 2)
    trial = torch.einsum("cpns,cps->cpn", table.gradients, table.normals) + table.values
    local = torch.einsum("cp,cpi,cpj->cij", table.weights, table.values, trial)
    dofs, ours = basis.dofs.element_dofs.T[owners], np.zeros(expected.shape)
    np.add.at(ours, (dofs[:, :, None], dofs[:, None]), local.numpy())
    np.testing.assert_allclose(ours, expected.toarray(), rtol=0, atol=1e-12)


def test_facets_of_either_shape_are_found_in_the_order_given():
    layer, cells = FacetQuadrature("pri", 1), torch.tensor([range(6), range(3, 9)])
    assert [len(x) for x in layer.find_facets(cells)] == [8, 8]
    quads = [[3, 4, 7, 6, *range(20, 25)], [2, 1, 4, 5, *range(30, 35)]]
    assert torch.stack(layer.find_facets(cells, quads), 1).tolist() == [[1, 1], [0, 3]]
    triangles = [[9, 10, 11], [8, 7, 6]]
    assert torch.stack(layer.find_facets(cells, triangles, strict=False), 1).tolist() == [[1, 4]]


@pytest.mark.parametrize("shape", ["line", "quad", "hex"])
def test_a_rules_own_facet_rules_are_used(shape, straight):
    rule = tqs.get(shape, 3, facets="lobatto")
    layer, vertices = FacetQuadrature(rule), straight(shape, 2 ** rule.points.shape[1])
    assert (layer.degree, layer.facet_family) == (rule.facet_degree, "lobatto")
    for number, facet in enumerate(rule.facets):
        points, weights, _ = layer.points_weights_and_normals(vertices, number)
        np.testing.assert_allclose(points[0], rule.points[facet.nodes], atol=1e-15)
        np.testing.assert_allclose(weights[0], facet.weights)


def test_the_facet_weights_of_a_triangle_are_scaled_to_its_edges():
    middles = [[0, 0], [-1, 0], [0, -1]]
    rule = tqs.Rule("tri", middles, [2 / 3] * 3, facets="gauss", facet_weights=[2] * 3)
    vertices = torch.tensor([[[0.0, 0], [3, 0], [0, 4]]]).expand(3, -1, -1)
    lengths = FacetQuadrature(rule)(lambda x, n: n.norm(dim=-1), vertices, [0, 1, 2])
    assert lengths.tolist() == pytest.approx([5, 4, 3])


@pytest.mark.parametrize(("shape", "count", "space"), [("tri", 6, 3), ("pri", 18, 3)])
def test_gradcheck_and_vmap(shape, count, space, curved):
    def tabulate(vertices, numbers):
        table = layer.tabulate(vertices, numbers)
        return table.points, table.weights, table.normals, table.gradients

    layer = FacetQuadrature(shape, 2, space="element")
    inputs = curved(shape, count, space=space), torch.tensor([0, 2])
    mapped = torch.func.vmap(tabulate)(*(x[:, None] for x in inputs))
    torch.testing.assert_close(tuple(x[:, 0] for x in mapped), tabulate(*inputs))
    inputs[0].requires_grad_()
    assert gradcheck(tabulate, inputs, check_forward_ad=True, fast_mode=True)


def test_no_facets_give_no_integrals():
    layer = FacetQuadrature("quad", 2)
    owners, numbers = layer.find_facets([[0, 1, 2, 3]], np.zeros((0, 2), int))
    assert layer(flux, torch.ones(1, 4, 2)[owners], numbers).shape == (0,)


def test_a_state_loads_whatever_the_ordering(curved):
    layer, vertices = FacetQuadrature("pyr", 1, ordering="vtk"), curved("pyr", 13, "vtk")
    layer.load_state_dict(FacetQuadrature("pyr", 4, space="element").state_dict())
    expected = FacetQuadrature("pyr", 4, space="element", ordering="vtk")
    assert repr(layer) == repr(expected)
    assert torch.equal(layer(flux, vertices, [0, 2]), expected(flux, vertices, [0, 2]))
    with pytest.raises(tqs.InputError, match=r"\(5, npts, 3\)"):
        layer.load_state_dict(Quadrature("pyr", 2).state_dict())


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda layer: layer(flux, torch.ones(2, 3, 2), 3), "facets 0 to 2, not 3"),
        (lambda layer: layer(flux, torch.ones(2, 3, 2), [0, -1]), "not -1"),
        (lambda layer: layer(flux, torch.ones(2, 3, 2), [0, 1, 2]), "each of the 2 cells"),
        (lambda layer: layer(flux, torch.ones(2, 3, 2), [True, False]), "torch.bool"),
        (lambda layer: layer(flux, torch.ones(2, 3, 2), "left"), "not str"),
        (lambda layer: layer.find_facets(SQUARE, [[2, 1]]), r"\[2, 1\], lie between two cells"),
        (lambda layer: layer.find_facets(SQUARE, [[0, 1], [0, 3]]), "1 of the 2 .* strict=False"),
        (lambda layer: layer.find_facets(SQUARE, [0, 1]), "2 or 3 node numbers"),
        (lambda layer: layer.find_facets(torch.ones(2, 3, 2)), "table of integers"),
        (lambda layer: layer.find_facets(SQUARE, [[0, 1], [0, 2, 3]]), "one shape at a time"),
        (lambda _: FacetQuadrature("tri"), "needs a degree"),
        (lambda _: FacetQuadrature(tqs.get("tri", 2)), "no weights on its facets"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse(FacetQuadrature("tri", 1))
