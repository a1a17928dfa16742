import itertools
import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import Quadrature, WeightedRule, nearest
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.product import product_rule


def roomy(shape):
    """A layer with unknowns to spare, so that its rule is one of a family."""
    return WeightedRule(tqs.get(shape, 7), degree=4)


def bell(rates):
    return lambda x: torch.exp(-x.square().sum(-1)[:, None] * rates)


def flat(outputs):
    return torch.cat([x.flatten() for x in outputs])


def test_a_constant_weight_gives_the_reference(cell):
    rule = tqs.get(cell.shape, 7)
    points, weights = WeightedRule(rule, 4)(lambda x: 3 + 0 * x[:, 0])
    torch.testing.assert_close(weights @ points.exp(), 3 * Quadrature(rule)(torch.exp))


def test_every_monomial_is_integrated_against_the_weight(cell, spread):
    def weight(x):
        return 0.2 + spread(cell, x)[:, None] ** torch.tensor([1, 2])

    def monomials(x):
        powers = [p for p in itertools.product(range(5), repeat=cell.dim) if sum(p) <= 4]
        return (x[..., None, :] ** torch.tensor(powers)).prod(-1)

    points, weights = roomy(cell.shape)(weight)
    exact = Quadrature(cell.shape, 8)(lambda x: weight(x)[..., None] * monomials(x)[:, None])
    found = (weights[..., None] * monomials(points)).sum(1)
    torch.testing.assert_close(found, exact, atol=1e-12, rtol=1e-12)
    assert weights.min() > 0
    assert cell.margins(points.flatten(0, 1).numpy()).min() > 0


def test_it_finds_the_gauss_jacobi_rule():
    """For (1 - x²)(1 - y²) the four points are at ±1/√5."""
    rule = tqs.Rule("quad", 3**-0.5 * torch.tensor(CELLS["quad"].vertices).double(), [1] * 4)
    points, weights = WeightedRule(rule)(lambda x: (1 - x * x).prod(-1))
    assert (points.abs() - 5**-0.5).abs().max() < 1e-14
    assert (weights - 4 / 9).abs().max() < 1e-14


@pytest.mark.parametrize(
    ("weight", "mass", "variance"),
    [
        (lambda x: (-50 * x.square().sum(-1)).exp(), math.pi / 50, 1 / 100),
        (lambda x: (1 - x * x).prod(-1) ** -0.5, math.pi**2, 1 / 2),
    ],
    ids=["peak", "Chebyshev"],
)
def test_weights_that_are_far_from_polynomials(weight, mass, variance):
    points, weights = WeightedRule(tqs.get("quad", 9), degree=5)(weight)
    assert weights.sum().item() == pytest.approx(mass, rel=1e-11)
    assert (weights @ points.prod(1) ** 2).item() == pytest.approx(mass * variance**2, rel=1e-9)


def test_moments_that_do_not_settle_are_refused_unless_a_tolerance_allows_them():
    def disc(x):
        return 1 + (x.norm(dim=1) < 0.5).double()

    with pytest.raises(tqs.ConvergenceError, match="did not settle.* `tolerance`"):
        WeightedRule("quad", 3).moments(disc)
    rough = WeightedRule("quad", 3, tolerance=1e-3).moments(disc)
    assert rough[0].item() == pytest.approx(4 + math.pi / 4, rel=1e-2)


def test_the_gradient_is_that_of_solving_again_far_from_the_reference(cell, spread):
    def rule(k):
        return flat(layer(lambda x: k[0] * torch.exp(-k[1] * spread(cell, x))))

    layer = WeightedRule(tqs.get(cell.shape, 7), degree=4, weight_degree=10)
    k = torch.tensor([2.0, 1.0], dtype=torch.float64)
    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    differences = torch.stack([(rule(k + h) - rule(k - h)) / 2e-5 for h in steps], 1)
    torch.testing.assert_close(torch.func.jacrev(rule)(k), differences, atol=1e-7, rtol=1e-6)


def test_gradcheck_by_the_moments(cell, spread):
    layer = roomy(cell.shape)
    moments = layer.moments(lambda x: 0.5 + spread(cell, x)).requires_grad_()
    assert gradcheck(layer, moments, check_forward_ad=True, fast_mode=True)


def test_second_derivatives():
    layer = roomy("quad")
    moments = layer.moments(bell(torch.ones(1))).requires_grad_()
    assert gradgradcheck(layer, moments, fast_mode=True)


def test_forward_over_forward_agrees_with_reverse():
    def loss(rate):
        return flat(layer(bell(rate[None]))).square().sum()

    layer, rate = roomy("quad"), torch.tensor(1.0, dtype=torch.float64)
    outer = torch.func.jacfwd
    torch.testing.assert_close(outer(outer(loss))(rate), outer(torch.func.grad(loss))(rate))


def test_the_solver_is_not_unrolled(monkeypatch):
    layer, rates = roomy("quad"), torch.ones(1, requires_grad=True)
    points, _ = layer(bell(rates))
    monkeypatch.delattr(nearest, "land")
    nodes, seen = [points.grad_fn], set()
    while nodes:
        seen.add(node := nodes.pop())
        nodes += [n for n, _ in node.next_functions if n is not None and n not in seen]
    assert len(seen) < 70
    assert torch.autograd.grad(points.square().sum(), rates)[0] < 0


def test_a_member_does_not_depend_on_its_batch_or_on_earlier_calls():
    layer, rates = roomy("quad"), torch.tensor([-1.0, 0.5, 3.0, 8.0], dtype=torch.float64)
    points, weights = layer(layer.moments(bell(rates)).unflatten(0, (2, 2)))
    assert points.shape == (2, 2, layer.npts, 2)
    mapped = torch.func.vmap(lambda rate: layer(bell(rate)))(rates[:, None])
    torch.testing.assert_close(flat(mapped), flat((points, weights)), atol=1e-11, rtol=0)
    with torch.inference_mode():
        alone = layer(bell(rates[2:3]))
    torch.testing.assert_close(flat(alone), flat((points[1, 0], weights[1, 0])), atol=1e-11, rtol=0)
    assert layer(layer.moments(bell(rates))[:0])[1].shape == (0, layer.npts)


def test_function_transforms_agree():
    def loss(rate):
        points, weights = layer(bell(rate[None]))
        return (weights * points[..., 0].exp()).sum()

    layer, rates = roomy("quad"), torch.tensor([0.5, 2.0], dtype=torch.float64)
    slopes = torch.func.vmap(torch.func.grad(loss))(rates)
    torch.testing.assert_close(torch.func.jvp(loss, (rates[1],), (rates[0],))[1], slopes[1] / 2)


def test_failed_members_are_reported_and_harm_no_others(monkeypatch):
    monkeypatch.setattr(nearest, "STAGES", (1, 2))
    layer = roomy("quad")
    moments = layer.moments(bell(torch.ones(5)))
    moments[1, 1] = 100  # no positive weight has this
    moments[2, 2] = torch.nan
    moments[3] *= -1
    moments.requires_grad_()
    with pytest.raises(tqs.ConvergenceError, match=r"3 of 5 members \(at 1, 2, 3\)"):
        layer(moments)
    with pytest.raises(tqs.ConvergenceError, match=r"2 of 3 members"):
        torch.func.vmap(layer)(moments[2:])
    points, weights, converged = layer.attempt(moments)
    assert converged.tolist() == [True, False, False, False, True]
    assert not weights[~converged].any()
    (gradient,) = torch.autograd.grad(flat((points, weights)).square().sum(), moments)
    assert gradient.isfinite().all()
    assert gradient.any(1).tolist() == converged.tolist()


def test_the_basis_is_orthonormal_and_gives_the_moments(cell, spread):
    layer = roomy(cell.shape)
    points, shares = map(torch.tensor, product_rule(cell, 8))
    values = layer.basis(points)
    torch.testing.assert_close(values.T * shares @ values, torch.eye(values.shape[1]).double())
    moments = float(cell.volume) * shares * spread(cell, points) @ values
    torch.testing.assert_close(layer.moments(lambda x: spread(cell, x)), moments)
    corners = layer.basis(torch.tensor(cell.vertices).double())
    torch.testing.assert_close(corners[0], corners[1])
    assert corners.isfinite().all()


def test_single_precision():
    rates = torch.ones(1)
    single = flat(roomy("quad").float()(bell(rates)))
    torch.testing.assert_close(single, flat(roomy("quad")(bell(rates))).float())


NEGATIVE = tqs.Rule("quad", [(0, 0), *itertools.product((-0.5, 0.5), repeat=2)], [-4, *[2] * 4])
MIDPOINTS = tqs.Rule("quad", list(itertools.product((-0.5, 0.5), repeat=2)), [1] * 4)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: roomy("tri")(bell(torch.ones(1))), "not symmetric .* triangle.* barycentric"),
        (lambda: roomy("quad")(lambda x: (x * x).sum(-1) - 1), "not positive"),
        (lambda: roomy("quad")(lambda x: 0 * x[:, 0]), "not positive"),
        (lambda: roomy("quad")(lambda x: x[:, 0] < 2), "real numbers"),
        (lambda: roomy("quad")(lambda x: x[0]), r"starts with \(\d+,\), not \(2,\)"),
        (lambda: roomy("quad")(torch.ones(2, 3)), r"\(\.\.\., 4\), not \(2, 3\)"),
        (lambda: roomy("quad")([1, 0, 0, 0]), "not list"),
        (lambda: roomy("quad").basis(torch.ones(2, 3)), r"\(\.\.\., 2\), not \(2, 3\)"),
        (lambda: WeightedRule(MIDPOINTS, 3), "misses degree 3"),
        (lambda: WeightedRule(MIDPOINTS, 5), "only 2 of the 4 moments"),
        (lambda: WeightedRule(NEGATIVE, 1), "positive weights"),
        (lambda: WeightedRule("tri", 2, weight_degree=-1), "at least 0"),
        (lambda: WeightedRule("tri", 2, tolerance=0), "between 0 and 1"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse()


def test_a_weight_may_dip_below_zero_by_rounding_next_to_the_boundary():
    moments = WeightedRule("quad", 3).moments(lambda x: (1 - x * x).prod(1) ** 4 - 1e-16)
    assert moments[0].item() == pytest.approx((256 / 315) ** 2, rel=1e-12)
