import math

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.solver import adaptive, integration
from torchquad_sym.solver.integration import Integration


def integrate(shape, f, count=1, **options):
    found = Integration(CELLS[shape], f, count, 0, **options)
    found.require_convergence("a step", "Smooth it.")
    return found.products() if "against" in options else found.totals()[0]


def barycentric_power(shape, power):
    """A product of barycentric coordinates to a power, and Dirichlet's value for its integral."""
    cell = CELLS[shape]
    exact = 2**cell.dim * math.gamma(power + 1) ** (cell.dim + 1)
    exact /= math.gamma((cell.dim + 1) * (power + 1))
    return (
        shape,
        lambda x: ((1 + x).prod(1) * (2 - (1 + x).sum(1)) / 2 ** (cell.dim + 1)) ** power,
        exact,
    )


@pytest.mark.parametrize(
    ("shape", "f", "exact"),
    [
        ("quad", lambda x: (-2000 * x.square().sum(1)).exp(), math.pi / 2000),
        ("hex", lambda x: (-50 * x.square().sum(1)).exp(), (math.pi / 50) ** 1.5),
        ("hex", lambda x: (1 - x * x).prod(1) ** -0.5, math.pi**3),
        ("pyr", lambda x: (x[:, 0] * x[:, 1] / (1 - x[:, 2]) ** 2) ** 2, 1 / 54),
        ("pri", lambda x: (1 + x[:, 0]) * x[:, 2].abs(), 4 / 3),
        ("quad", lambda x: x.norm(dim=1), 4 * (2**0.5 + math.asinh(1)) / 3),
        ("quad", lambda x: (1 + x[:, 0]).log(), 4 * math.log(2) - 4),
        ("quad", lambda x: x[:, 0] / x[:, 0], 4),  # not a number on the middle line
        barycentric_power("tri", -0.5),
        barycentric_power("tri", 0.3),
        barycentric_power("tet", -0.5),
    ],
)
def test_hard_functions_reach_their_closed_forms(shape, f, exact):
    found = integrate(shape, lambda x: f(x)[:, None])
    assert found.item() == pytest.approx(exact, rel=2e-12)


def test_each_function_settles_relative_to_its_own_size():
    def functions(x):
        return torch.stack([1e9 + 0 * x[:, 0], x[:, 0], 1e-9 * (-200 * x[:, 0] ** 2).exp()], 1)

    large, odd, small = integrate("quad", functions).tolist()
    assert (large, odd) == pytest.approx((4e9, 0), rel=1e-13, abs=1e-14)
    assert 1e9 * small == pytest.approx(2 * (math.pi / 200) ** 0.5, rel=1e-12)


def test_products_with_a_second_family():
    found = integrate("quad", lambda x: x, against=lambda x: x[:, [1, 0, 0]])
    torch.testing.assert_close(found, torch.tensor([[0, 4, 4], [4, 0, 0]]).double() / 3)


def test_a_round_step_is_refused_within_the_limits_of_size(monkeypatch):
    def step(x):
        sizes.append(len(x))
        return (x.norm(dim=1, keepdim=True) < 0.7).double().expand(-1, 40)

    sizes = []
    monkeypatch.setattr(adaptive, "CHUNK_VALUES", 40 * 2000)
    monkeypatch.setattr(integration, "MAX_VALUES", 40 * 50_000)
    with pytest.raises(tqs.ConvergenceError, match=r"of a step .* after 5\d,\d+ p.* Smooth it"):
        integrate("quad", step, 40)
    assert max(sizes) <= 2000
    rough = integrate("quad", step, 40, tolerance=0.1)
    assert rough[0] == pytest.approx(0.49 * math.pi, rel=0.1)


def test_values_that_are_not_finite_are_refused():
    with pytest.raises(tqs.InputError, match="not finite"):
        integrate("tri", torch.sqrt)


def test_gradients_under_vmap():
    def mass(rate):
        return integrate("quad", lambda x: (-rate * x * x).exp(), against=torch.ones_like)[0, 0]

    rates = torch.tensor([40.0, 400.0], dtype=torch.float64)
    slopes = torch.func.vmap(torch.func.grad(mass))(rates)
    torch.testing.assert_close(slopes, -(math.pi**0.5) * rates**-1.5, rtol=1e-10, atol=0)
