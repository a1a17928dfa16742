import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import LearnableRule, Quadrature
from torchquad_sym.rules.cells import CELLS


class Outputs(LearnableRule):
    """Every differentiable result as one vector, for `functional_call`."""

    def forward(self, vertices):
        integral = super().forward(lambda x: x.sum(-1).exp(), vertices)
        return torch.cat([integral, self.residual(), self.truncation()[None]])


def general(cell, count):
    return [0] * (len(cell.sizes) - 1) + [count]


def shake(layer, noise, size):
    with torch.no_grad():
        layer.theta += size * noise(*layer.theta.shape)


def test_starts_as_the_rule_it_was_given(cell, distorted):
    rule = tqs.get(cell.shape, 7)
    layer, vertices = LearnableRule(rule), distorted(cell)
    expected = Quadrature(rule)(torch.cos, vertices)
    torch.testing.assert_close(layer(torch.cos, vertices), expected, atol=1e-12, rtol=0)
    assert layer.residual().norm() < 1e-13
    assert layer.truncation().item() == pytest.approx(tqs.verify(rule).truncation)
    assert layer.to_rule().decomposition == rule.decomposition
    assert [name for name, _ in layer.named_parameters()] == ["theta"]


@pytest.mark.parametrize("spare", [0, 4], ids=["overdetermined", "underdetermined"])
def test_first_and_second_derivatives(cell, spare, distorted, noise):
    layer = Outputs(cell.shape, 2 if spare else 5)
    layer.add_orbits(general(cell, spare))
    shake(layer, noise, 0.05)

    def outputs(theta, vertices):
        return torch.func.functional_call(layer, {"theta": theta}, vertices)

    inputs = layer.theta.detach().requires_grad_(), distorted(cell, 1).requires_grad_()
    assert gradcheck(outputs, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(outputs, inputs, fast_mode=True)


def test_vmap_and_jvp(noise):
    def integral(theta):
        return torch.func.functional_call(layer, {"theta": theta}, lambda x: x[..., 0].exp())

    layer = LearnableRule("tri", 6)
    thetas = layer.theta.detach() + 0.1 * noise(3, *layer.theta.shape)
    expected = torch.stack([integral(theta) for theta in thetas])
    torch.testing.assert_close(torch.func.vmap(integral)(thetas), expected)
    _, slope = torch.func.jvp(integral, (thetas[0],), (thetas[1],))
    torch.testing.assert_close(slope, (torch.func.grad(integral)(thetas[0]) * thetas[1]).sum())


@pytest.mark.parametrize("size", [2, 1000])
def test_any_parameters_give_a_symmetric_rule_inside(cell, size, noise):
    layer = LearnableRule(cell.shape, 6)
    shake(layer, noise, size)
    points, weights = (x.detach().numpy() for x in layer.points_and_weights())
    assert cell.margins(points).min() > (0 if size == 2 else -1e-15)
    assert np.isfinite(weights).all()
    sums = weights @ np.exp(cell.images(points) @ [0.3, 0.7, 1.1][: cell.dim])
    np.testing.assert_allclose(sums, sums[0], atol=1e-12 * np.abs(weights).sum())


def test_projection_restores_the_degree(cell, noise):
    layer = LearnableRule(cell.shape, 6)
    theta = layer.theta
    shake(layer, noise, 0.03)
    with pytest.raises(tqs.ConvergenceError, match="project"):
        layer.to_rule()
    with torch.inference_mode():
        layer.project()
    assert layer.theta is theta
    assert tqs.verify(layer.to_rule(), 6)
    layer.truncation().backward()
    assert theta.grad.any()


def test_a_failed_projection_changes_nothing():
    layer = LearnableRule(tqs.get("tri", 4), degree=9)
    before = layer.theta.detach().clone()
    with pytest.raises(tqs.ConvergenceError, match="degree 9"):
        layer.project()
    with pytest.raises(tqs.ConvergenceError, match="another seed"):
        layer.add_orbits((0, 1, 0))
    assert torch.equal(layer.theta, before)


def test_parameters_that_are_not_finite_are_reported():
    layer = LearnableRule("tri", 4)
    layer.theta.data[0, -1] = torch.nan
    for method in layer.project, layer.to_rule:
        with pytest.raises(tqs.ConvergenceError, match="nan"):
            method()


def test_spare_orbits_keep_the_rule_exact_and_positive(cell):
    layer, twin = LearnableRule(cell.shape, 5), LearnableRule(cell.shape, 5)
    npts, old_loss = layer.npts, layer.truncation()
    old_loss.backward()
    for each in layer, twin:
        each.add_orbits(general(cell, 2), seed=3)
    rule = layer.to_rule()
    assert rule.npts == layer.npts == npts + 2 * cell.sizes[-1]
    assert tqs.verify(rule, 5)
    assert rule == twin.to_rule()
    layer.truncation().backward()
    assert layer.theta.grad[:, -1].any()


def test_tuning_lowers_the_error_and_keeps_the_degree():
    def error():
        return (layer(lambda x: (1 + x[..., 0]).sqrt()) - 16 * 2**0.5 / 15).abs()

    layer = LearnableRule(tqs.get("tri", 6), degree=3)
    before, optimiser = error().item(), torch.optim.Adam(layer.parameters(), lr=0.01)
    for _ in range(60):
        optimiser.zero_grad()
        (error() + 10 * layer.residual().square().sum()).backward()
        optimiser.step()
    layer.project()
    assert error() < before / 3
    assert tqs.verify(layer.to_rule(), 3)


def test_a_single_precision_layer_gives_a_double_precision_rule():
    layer = LearnableRule("tet", 6).float()
    assert layer(torch.cos).dtype == layer.residual().dtype == torch.float32
    assert max(tqs.verify(layer.to_rule()).errors[:7]) < 1e-14


def test_negative_weights_need_permission():
    points = [[-1 / 3, -1 / 3], [-0.6, -0.6], [-0.6, 0.2], [0.2, -0.6]]
    layer = LearnableRule(tqs.Rule("tri", points, [-9 / 8, *[25 / 24] * 3]))
    assert layer.degree == 3
    assert layer.to_rule(allow_negative=True).weights.min() == pytest.approx(-9 / 8)
    with pytest.raises(tqs.ConvergenceError, match="negative weight"):
        layer.to_rule()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: LearnableRule(tqs.Rule("quad", [[0.1, 0.3]], [4])), "lacks the symmetry full"),
        (lambda: LearnableRule(tqs.Rule("quad", CELLS["quad"].vertices, [1] * 4)), "margin of 0"),
        (lambda: LearnableRule(tqs.get("tri", 2), -1), "at least 0"),
        (lambda: LearnableRule("tri", 2).add_orbits((1, 1)), r"\(1, 3, 6\), not \(1, 1\)"),
        (lambda: LearnableRule("tri", 2).add_orbits((0, -1, 0)), "at least 0"),
        (lambda: LearnableRule("tri", 1).add_orbits((1, 0, 0)), "second point at the centre"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse()
