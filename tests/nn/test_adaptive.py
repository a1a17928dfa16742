import math
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import AdaptiveQuadrature, Quadrature
from torchquad_sym.nn.elements import SPANS
from torchquad_sym.rules.cells import ALL_CELLS
from torchquad_sym.solver import adaptive, null_rules

TRIANGLE = torch.tensor([[[0, 0], [1, 0], [0, 1]]]).double()
TETRAHEDRON = torch.tensor([[[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]]).double()


def peak(x):
    return 1 / (0.01 + (x - 0.2).square().sum(-1))


@pytest.mark.parametrize("shape", ALL_CELLS)
def test_genz_families_meet_the_tolerance(experiment, shape):
    genz = experiment("genz")
    vertices = torch.tensor([genz.CORNERS[shape]]).double()
    for family in list(genz.DIFFICULTY)[:5]:
        f = genz.draw(family, shape, 7)
        integrals, errors, converged, _ = AdaptiveQuadrature(shape, 1e-6).attempt(f, vertices)
        assert converged and errors < 1e-6 * integrals.abs()
        assert integrals.item() == pytest.approx(f.integral(shape), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("family", "shape", "seed"), [("Gaussian", "pri", 1001), ("kink", "quad", 0)]
)
def test_cuts_find_the_rough_axis(experiment, family, shape, seed):
    genz = experiment("genz")
    f, layer = (
        genz.draw(family, shape, seed),
        AdaptiveQuadrature(shape, 1e-6, max_evaluations=300_000),
    )
    found = layer(f, torch.tensor([genz.CORNERS[shape]]).double())
    assert found.item() == pytest.approx(f.integral(shape), rel=1e-6)


@pytest.mark.parametrize(("shape", "count"), [(s, n) for s in SPANS for n in SPANS[s]])
def test_cut_curved_cells_agree_with_a_fixed_rule(curved, shape, count):
    def wave(x):
        return torch.stack([(3j * x[..., 0]).exp(), 2 + 0j * x[..., 1]], -1)

    vertices = curved(shape, count, "gmsh", space=3)
    layer = AdaptiveQuadrature(shape, 1e-9, degree=11, ordering="gmsh")
    found = layer.attempt(wave, vertices)
    fixed = Quadrature(shape, 30, space="element" if shape == "pyr" else None, ordering="gmsh")
    assert found.converged and found.evaluations > 500 * (shape != "line")
    torch.testing.assert_close(found.integrals, fixed(wave, vertices), rtol=0, atol=1e-8)


def test_each_component_has_its_own_tolerance_and_no_mesh_means_the_reference_cell():
    def both(x):
        return torch.stack([1e9 + 0 * x[:, 0], 1e-9 * (-900 * x[:, 0] ** 2).exp()], 1)

    found = AdaptiveQuadrature("quad", ordering="vtk")(both)
    assert found.tolist() == pytest.approx([4e9, 2e-9 * math.pi**0.5 / 30], rel=1e-8, abs=0)


@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize(
    ("shape", "vertices", "exact"),
    [
        ("tri", TRIANGLE, 2**0.5 * math.asinh(1)),
        ("tet", TETRAHEDRON, math.log(2 + 3**0.5) / 4 - math.pi / 24),  # a sixth of the cube's
    ],
)
def test_one_over_r_at_any_vertex_with_its_gradient(shape, vertices, exact, turn):
    nodes = (vertices + 2).requires_grad_()
    found = AdaptiveQuadrature(shape)(
        lambda x: 1 / (x - nodes[0, 0]).norm(dim=-1), nodes.roll(turn, 1)
    )
    assert found.item() == pytest.approx(exact, rel=1e-8)
    (slopes,) = torch.autograd.grad(found, nodes)
    # Moving the cell changes nothing, and scaling it is Euler's identity.
    assert slopes.sum(1).abs().max() < 1e-7
    assert (slopes * vertices).sum().item() == pytest.approx((nodes.shape[2] - 1) * exact, rel=1e-7)


@pytest.mark.parametrize(
    ("shape", "vertices", "f", "exact"),
    [
        ("tri", TRIANGLE, lambda x: x[:, 0] ** -0.7, 1 / 0.39),
        ("tri", TRIANGLE, lambda x: (1 - x.sum(1)) ** -0.5, 4 / 3),
        ("tri", TRIANGLE, lambda x: (1 - x.sum(1)).log(), -3 / 4),
        ("tet", TETRAHEDRON, lambda x: 1 / x[:, 1:].norm(dim=1), math.asinh(1) / 2),
    ],
)
def test_singular_edges(shape, vertices, f, exact):
    assert AdaptiveQuadrature(shape)(f, vertices).item() == pytest.approx(exact, rel=1e-8)


def test_a_kink_outside_the_outermost_points_is_found_by_the_probes(monkeypatch):
    def error():
        return abs(AdaptiveQuadrature("quad")(lambda x: (x[:, 0] - 0.998).abs()) - 2 * 1.996004)

    assert error() < 4e-8
    monkeypatch.setattr(null_rules, "MARGIN", 0)
    assert error() > 1e-6


def test_a_peak_that_only_a_parent_has_seen_is_not_forgotten():
    def spike(x):  # at the middle point of the line's rule
        return 1 + (-((x[:, 0] / 1e-5) ** 2)).exp()

    found = AdaptiveQuadrature("line")(spike)
    assert found.item() == pytest.approx(2 + 1e-5 * math.pi**0.5, rel=1e-8)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_derivatives_of_both_modes_reach_nodes_and_parameters():
    def integral(nodes, rate):
        return AdaptiveQuadrature("tri", 1e-9)(lambda x: peak(rate * x), nodes)

    inputs = TRIANGLE.clone().requires_grad_(), torch.tensor(1.5).double().requires_grad_()
    assert gradcheck(integral, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(integral, inputs, fast_mode=True)
    (slope,) = torch.autograd.grad(integral(*inputs), inputs[1])
    torch.testing.assert_close(torch.func.jacfwd(integral, 1)(TRIANGLE, inputs[1])[0], slope)


def test_the_final_rule_can_be_used_again():
    vertices, layer = (
        torch.cat([TRIANGLE + 5, TRIANGLE]).requires_grad_(),
        AdaptiveQuadrature("tri"),
    )
    points, weights, cells = layer.points_and_weights(peak, vertices)
    assert (cells == 0).sum() == 120 < (cells == 1).sum() and weights.min() > 0
    sums = weights.new_zeros(2).index_add(0, cells, weights * peak(points))
    torch.testing.assert_close(sums, layer(peak, vertices.detach()), rtol=1e-13, atol=0)
    assert sums.requires_grad and layer(peak, vertices[:0]).shape == (0,)


def test_calls_are_few_and_of_bounded_size(monkeypatch):
    def counted(x):
        sizes.append(len(x))
        return peak(x)

    sizes, vertices = [], TRIANGLE + torch.arange(1000)[:, None, None]
    monkeypatch.setattr(adaptive, "CHUNK_POINTS", 50_000)
    found = AdaptiveQuadrature("tri").attempt(counted, vertices)
    assert sum(sizes) == found.evaluations and max(sizes) <= 50_000 and len(sizes) < 10


@pytest.mark.parametrize(
    ("f", "options", "advice"),
    [
        (lambda x: x[:, 0].sqrt(), {}, "near .-0.* NaN or infinite"),
        (lambda x: x[:, 0].sin(), {}, "needs an atol"),
        (
            lambda x: torch.stack([x[:, 0] ** 0, 0 * x[:, 0]], 1),
            {},
            r"Component \[1\].* zero at every",
        ),
        (peak, {"rtol": 1e-17}, "below the rounding"),
        (peak, {"dtype": torch.float32}, "float64"),
        (
            peak,
            {"max_evaluations": 1000},
            r"about 1\d\.\d+ with an error of .*Raise max_evaluations",
        ),
    ],
)
def test_hopeless_calls_end_soon_with_advice(f, options, advice):
    layer = AdaptiveQuadrature("quad", **options)
    with pytest.raises(tqs.ConvergenceError, match=advice):
        layer(f)
    found = layer.attempt(f)
    assert not found.converged and found.evaluations <= options.get("max_evaluations", 20_000)


def test_an_integral_that_does_not_exist_is_refused():
    with pytest.raises(tqs.ConvergenceError, match="cell 1, near"):
        AdaptiveQuadrature("line")(
            lambda x: 1 / x[:, 0], torch.tensor([[[1], [2]], [[0], [1]]]).double()
        )


def test_an_atol_allows_zero_and_the_layer_is_a_module():
    layer = pickle.loads(pickle.dumps(AdaptiveQuadrature("quad", 1e-4, 1e-5))).float()
    found = layer(lambda x: x[:, 0].sin())
    assert found.dtype == torch.float32 and found.abs() < 1e-5
    with torch.inference_mode():
        assert layer(lambda x: x[:, 0] > 0).item() == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: AdaptiveQuadrature("tri", 5), "below 1, not 5"),
        (lambda: AdaptiveQuadrature("tri", 0), "atol must be"),
        (lambda: AdaptiveQuadrature("tri", degree=4), r"one of \[11,"),
        (lambda: AdaptiveQuadrature("tri", dtype=torch.int64), "floating-point"),
        (lambda: AdaptiveQuadrature("tri", max_evaluations=9)(peak), "One pass"),
        (lambda: AdaptiveQuadrature("tri")(peak, TRIANGLE.half()), "float32 or float64"),
        (lambda: AdaptiveQuadrature("tri")(peak, TRIANGLE[0]), "must have shape"),
        (lambda: AdaptiveQuadrature("tri")(lambda x: x[0]), "must return a shape"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse()
