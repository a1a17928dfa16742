"""Meshes with inverted cells, and rules whose weights are not plain."""

import warnings

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.nn import AdaptiveQuadrature, FacetQuadrature, LearnableRule, Quadrature
from torchquad_sym.nn.elements import SPANS

CELLS = torch.tensor([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
NODES = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1], [1.3, 0.5]], dtype=torch.float64)
WEIGHTED = tqs.Rule("quad", [[0, 0]], [1], degree=1, space="weighted")


def front(x):
    return (30 * (x[..., 0] - 0.5)).tanh() + 1


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: Quadrature("tri", 2, **options),
        lambda **options: LearnableRule("tri", 2, **options),
        lambda **options: AdaptiveQuadrature("tri", **options),
    ],
)
def test_signed_areas_add_up_when_a_node_has_left_the_square(make):
    def area(layer):
        return layer(lambda x: x[..., 0] ** 0, nodes[CELLS]).sum()

    nodes = NODES.clone().requires_grad_()
    assert area(make()).item() == pytest.approx(1.3)
    assert area(make(signed=True)).item() == pytest.approx(1)
    assert torch.autograd.grad(area(make(signed=True)), nodes)[0][4].abs().max() < 1e-12
    assert make().inverted(nodes[CELLS]).tolist() == [False, True, False, False]


def test_signs_reach_cut_cells_tables_and_normals():
    vertices = NODES[CELLS]
    assert AdaptiveQuadrature("tri", signed=True)(front, vertices).sum() == pytest.approx(1)
    plain, signed = (Quadrature("tri", 2, signed=s).tabulate(vertices) for s in (False, True))
    assert signed.weights.sum() == pytest.approx(1) and signed.gradients.equal(plain.gradients)
    boundary = FacetQuadrature("tri", 2, signed=True)
    owners, facets = boundary.find_facets(CELLS)
    assert boundary(lambda x, n: (x * n).sum(-1), vertices[owners], facets).sum() == pytest.approx(
        2
    )


@pytest.mark.parametrize(("shape", "count"), [(s, n) for s in SPANS for n in SPANS[s]])
def test_a_mirror_image_is_inverted(curved, shape, count):
    vertices = curved(shape, count, "gmsh")
    vertices[1, :, 0] *= -1
    layer = Quadrature(shape, 2, ordering="gmsh", signed=True)
    assert layer.inverted(vertices).tolist() == [False, True]
    assert layer.points_and_weights(vertices)[1].sum(1).sign().tolist() == [1, -1]


def test_a_partly_inverted_cell_counts_and_a_collapsed_one_does_not():
    quads = torch.tensor([[[0, 0], [1, 0], [0, 1], corner] for corner in ([0.4, 0.4], [0, 1])])
    assert Quadrature("quad", 1).inverted(quads).tolist() == [True, False]


def test_a_surface_has_no_sign():
    vertices = torch.eye(3)[None]
    with pytest.raises(tqs.InputError, match="no determinant"):
        Quadrature("tri", 1, signed=True)(front, vertices)
    with pytest.raises(tqs.InputError, match="no determinant"):
        Quadrature("tri", 1).inverted(vertices)


def test_a_weighted_rule_gets_a_warning_unless_its_space_is_named():
    with pytest.warns(UserWarning, match="space='weighted'"):
        Quadrature(WEIGHTED)
    with warnings.catch_warnings(action="error"):
        named = Quadrature(WEIGHTED, space="weighted")
        named.load_state_dict(named.state_dict())
    with pytest.warns(UserWarning, match="space='weighted'"):
        Quadrature("quad", 1).load_state_dict(named.state_dict())


def test_formats_that_cannot_say_weighted_get_a_warning():
    for format in ("pyfr", "plain-csv"):
        with pytest.warns(UserWarning, match="weight function"):
            tqs.dumps(WEIGHTED, format)
    with warnings.catch_warnings(action="error"):
        for format in ("table", "csv", "json", "c", "python"):
            assert "weight function" in (text := tqs.dumps(WEIGHTED, format)) or "weighted" in text
