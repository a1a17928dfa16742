import itertools
import math

import basix
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import Quadrature
from torchquad_sym.rules.cells import CELLS


def one(x):
    return torch.ones_like(x[..., 0])


def basix_integrals(cell, f, vertices, degree=16):
    """The same integrals with Basix's own element, reference cell and Gauss–Jacobi rule."""
    kind = basix.CellType[cell.name]
    points, weights = basix.make_quadrature(kind, degree, basix.QuadratureType.gauss_jacobi)
    table = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(1, points)[..., 0]
    mapped = np.einsum("dpv,cvs->dcps", table, vertices.numpy())
    metric = np.einsum("dcps,ecps->cpde", mapped[1:], mapped[1:])
    return (f(mapped[0]) * np.sqrt(np.linalg.det(metric))) @ weights


def test_integrates_over_the_reference_cell(cell):
    layer = Quadrature(cell.shape, 4)
    corners = torch.tensor([cell.vertices], dtype=torch.float64)
    assert layer(one).item() == pytest.approx(float(cell.volume), abs=1e-14)
    for on_mesh, alone in zip(layer.points_and_weights(corners), layer.points_and_weights()):
        torch.testing.assert_close(on_mesh[0], alone, atol=1e-14, rtol=0)


def test_volumes_and_polynomials_are_exact_on_distorted_cells(cell, distorted):
    def f(x):  # the map of a hexahedron triples the degree, and its determinant adds more
        return (0.3 + x[..., 0] - 2 * x[..., 1]) * (1 + x[..., -1])

    layer, vertices = Quadrature(cell.shape, 10), distorted(cell, 3)
    volumes = basix_integrals(cell, lambda x: 1, vertices)
    np.testing.assert_allclose(layer(one, vertices), volumes, rtol=1e-13)
    if cell.shape == "pyr":  # unless the base is a parallelogram, the map is rational
        twisted = basix_integrals(cell, f, vertices)
        np.testing.assert_allclose(layer(f, vertices), twisted, rtol=1e-4)
        vertices[:, 3] = vertices[:, 1] + vertices[:, 2] - vertices[:, 0]
    np.testing.assert_allclose(layer(f, vertices), basix_integrals(cell, f, vertices), atol=1e-12)


def test_the_pyramid_is_mapped_as_basix_maps_it(distorted):
    layer, vertices = Quadrature("pyr", 5), distorted(CELLS["pyr"], 1)
    x, y, z = (layer.points.numpy().T + 1) / 2
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.pyramid, 1)
    table = element.tabulate(0, np.column_stack([x - z / 2, y - z / 2, z]))[0, ..., 0]
    points, _ = layer.points_and_weights(vertices)
    np.testing.assert_allclose(points, table @ vertices.numpy(), atol=1e-14)


@pytest.mark.parametrize(("shape", "tolerance"), [("tri", 1e-13), ("quad", 1e-11)])
def test_surfaces_in_space(shape, tolerance, distorted):
    def f(x):
        return 1 + x[..., 0] * x[..., 2]

    vertices = distorted(CELLS[shape], 3, space=3)
    expected = basix_integrals(CELLS[shape], f, vertices, 30)
    np.testing.assert_allclose(Quadrature(shape, 20)(f, vertices), expected, rtol=tolerance)


def box_mesh(cell, n):
    """The unit square or cube in n boxes a side, each cut into cells, and smoothly distorted."""
    box = torch.tensor(CELLS["quad" if cell.dim == 2 else "hex"].vertices).add(1).double() / 2
    paths = [[0, *itertools.accumulate(p)] for p in itertools.permutations((1, 2, 4)[: cell.dim])]
    faces = [[i for i in range(8) if i >> axis & 1 == side] for axis in range(3) for side in (0, 1)]
    pieces = {
        "tri": paths,
        "tet": paths,
        "pri": [[0, 1, 2, 4, 5, 6], [3, 1, 2, 7, 5, 6]],
        "pyr": [[*face, 8] for face in faces],
    }.get(cell.shape, [list(range(len(box)))])
    nodes = torch.cat([box, box.mean(0, keepdim=True)])[torch.tensor(pieces)]
    origins = torch.cartesian_prod(*[torch.arange(n)] * cell.dim)
    x = (origins[:, None, None] + nodes).flatten(0, 1) / n
    if cell.shape == "pyr":  # each axis by itself, so that the bases stay parallelograms
        return x + 0.05 * torch.sin(math.pi * x)
    return x + 0.05 * torch.sin(math.pi * x).prod(-1, keepdim=True)


def test_the_error_falls_at_the_rate_of_the_degree(cell):
    def error(n):
        """Summed without signs, since the errors of neighbours cancel on a regular mesh."""
        vertices = box_mesh(cell, n)
        exact = basix_integrals(cell, lambda x: np.exp(x.sum(-1)), vertices, 9)
        assert exact.sum() == pytest.approx(math.expm1(1) ** cell.dim)
        return np.abs(layer(lambda x: x.sum(-1).exp(), vertices).numpy() - exact).sum()

    rule = tqs.get(cell.shape, 3)
    layer, coarse = Quadrature(rule), 3 if cell.shape == "pyr" else 5
    rate = math.log2(error(coarse) / error(2 * coarse))
    assert rate == pytest.approx(tqs.verify(rule).degree + 1, abs=0.3)


def test_first_and_second_derivatives(cell, distorted, noise):
    layer = Quadrature(cell.shape, 3)

    def integrals(vertices, k):
        return layer(lambda x: torch.sin(x @ k), vertices)

    for space in range(cell.dim, 4):
        inputs = distorted(cell, 1, space).requires_grad_(), noise(space, 2).requires_grad_()
        assert gradcheck(integrals, inputs, check_forward_ad=True)
        assert gradgradcheck(integrals, inputs, fast_mode=True)


def test_vmap_and_jvp(cell, distorted, noise):
    def volumes(vertices):
        return layer(one, vertices)

    layer, meshes = Quadrature(cell.shape, 5), distorted(cell, 6).unflatten(0, (3, 2))
    expected = volumes(meshes.flatten(0, 1)).view(3, 2)
    torch.testing.assert_close(torch.func.vmap(volumes)(meshes), expected)
    _, growth = torch.func.jvp(volumes, (meshes[0],), (meshes[0],))
    torch.testing.assert_close(growth, cell.dim * expected[0])


@pytest.mark.parametrize(("shape", "space"), [("tri", 3), ("pyr", 3)])
def test_compiles_to_one_graph(shape, space, distorted):
    layer, vertices = Quadrature(shape, 3), distorted(CELLS[shape], 3, space).requires_grad_()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    results = [module(torch.cos, vertices) for module in (layer, compiled)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(r.sum(), vertices) for r in results))


def test_values_of_any_trailing_shape_and_type(distorted):
    layer, vertices = Quadrature("tri", 2), distorted(CELLS["tri"], 4)
    areas = layer(one, vertices)
    assert layer(lambda x: x[..., None] * x[..., None, :]).shape == (2, 2)
    assert layer(lambda x: x[..., None] * x[..., None, :], vertices).shape == (4, 2, 2)
    assert layer(torch.sin, vertices[:0]).shape == (0, 2)
    torch.testing.assert_close(layer(lambda x: x[..., 0] < 9, vertices), areas)
    torch.testing.assert_close(layer(lambda x: 1j * one(x), vertices), 1j * areas)


def test_orientation_does_not_matter(cell, distorted):
    layer, vertices = Quadrature(cell.shape, 3), distorted(cell)
    mirrored = torch.cat([-vertices[..., :1], vertices[..., 1:]], -1)
    torch.testing.assert_close(layer(one, mirrored), layer(one, vertices))


def test_a_collapsed_cell_has_a_finite_gradient():
    vertices = torch.ones(1, 3, 3, requires_grad=True)
    area = Quadrature("tri", 2)(one, vertices)
    assert area.item() == 0
    assert torch.autograd.grad(area, vertices)[0].isfinite().all()


def test_a_point_at_the_apex_is_mapped(distorted):
    layer, vertices = Quadrature(tqs.Rule("pyr", [[0, 0, 1]], [1])), distorted(CELLS["pyr"])
    points, weights = layer.points_and_weights(vertices)
    torch.testing.assert_close(points[:, 0], vertices[:, 4])
    assert weights.isfinite().all()


def test_the_vertices_set_the_precision_even_under_autocast(distorted):
    layer, vertices = Quadrature("hex", 5), distorted(CELLS["hex"])
    with torch.autocast("cpu"):
        single = layer(torch.cos, vertices.float())
    torch.testing.assert_close(single, layer(torch.cos, vertices).float())


def test_an_integrand_cannot_overwrite_the_rule():
    layer = Quadrature("tri", 2)
    torch.testing.assert_close(layer(lambda x: x.add_(1)), layer(lambda x: x.add_(1)))


@pytest.mark.parametrize("shape", [(4, 3), (5, 3, 3), (5, 4, 2), (5, 4, 4)])
def test_wrong_vertices_get_both_shapes(shape):
    with pytest.raises(tqs.InputError) as caught:
        Quadrature("tet", 2)(one, torch.zeros(shape))
    assert f"(cells, 4, 3), not {shape}" in str(caught.value)


def test_a_wrong_result_gets_both_shapes():
    layer = Quadrature("tet", 2)
    with pytest.raises(tqs.InputError) as caught:
        layer(lambda x: x[0], torch.zeros(50, 4, 3))
    assert f"(50, {layer.npts}), not ({layer.npts}, 3)" in str(caught.value)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Quadrature("tet"), "needs a degree"),
        (lambda: Quadrature("ball", 2), "Unknown shape"),
        (lambda: Quadrature([tqs.get("tri", 2)]), "one item of the list"),
        (lambda: Quadrature(tqs.get("tri", 2), 2), "not a rule and 2"),
        (lambda: Quadrature("tri", 2, dtype=torch.int32), "torch.int32"),
        (lambda: Quadrature("tri", 2)(lambda x: 1.0), "tensor, not float"),
        (lambda: Quadrature("tri", 2)(torch.ones(1, 3, 2)), "function of points"),
        (lambda: Quadrature("tri", 2)(one, np.zeros((1, 3, 2))), "not ndarray"),
        (lambda: Quadrature("tri", 2)(one, torch.zeros(1, 3, 2).long()), "not torch.int64"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("space", [2, 3])
def test_corners_around_the_edge_get_a_warning(space):
    square = torch.tensor([[[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]])[..., :space]
    layer = Quadrature("quad", 3)
    assert layer(one, square[:, [1, 0, 3, 2]]).item() == pytest.approx(1)  # only mirrored
    with pytest.warns(UserWarning, match="Basix's order"):
        layer(one, square[:, [0, 1, 3, 2]])


def test_a_rule_on_another_reference_cell_is_refused():
    with pytest.raises(tqs.InputError, match="sum to 0.5, .* volume 2"):
        Quadrature(tqs.Rule("tri", [[1 / 3, 1 / 3]], [0.5], degree=1))
