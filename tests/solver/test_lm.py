import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.spec import specify
from torchquad_sym.search.design import pose
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.conversion import Solution, from_rule, pad
from torchquad_sym.solver.lm import LevenbergMarquardt, shortest_steps
from torchquad_sym.solver.residuals import LogWeights, LstsqWeights

CPU = torch.device("cpu")
forms = pytest.mark.parametrize("form", [LogWeights, LstsqWeights])


def near(moments, degree, noise, seed=0):
    kinds, state = from_rule(moments.chart, tqs.get(moments.cell.shape, degree))
    state[0] = moments.encode(torch.from_numpy(state[0]))
    state[1:] += noise * np.random.default_rng(seed).normal(size=state[1:].shape)
    return Solution(kinds, state)


def solve(moments, members, steps=12):
    kinds, state = pad(members, moments.device)
    loop = LevenbergMarquardt(moments, moments.orbits(kinds), state)
    for _ in range(steps):
        loop.step()
    return loop


def assert_agrees_with_jacrev(moments, tolerance=1e-10):
    orbits = moments.orbits(torch.tensor([[*range(len(moments.types)), -1]]))
    size = (1 + moments.cell.dim, *orbits.present.shape)
    state = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, size))

    def residual(state):
        return moments.matrix(orbits, state[1:])[0] @ state[0, 0].exp() - moments.integrals[0]

    fast = moments.linearise(orbits, state)
    torch.testing.assert_close(fast.residual[0], residual(state), rtol=0, atol=tolerance)
    oracle = torch.func.jacrev(residual)(state)[:, :, 0]
    torch.testing.assert_close(fast.jacobian[0], oracle, rtol=0, atol=tolerance)


@pytest.mark.parametrize("boundary", [False, True])
def test_log_jacobian_agrees_with_jacrev(shape, boundary):
    assert_agrees_with_jacrev(LogWeights(get_cell(shape), 8, CPU, boundary))


def test_kaufmans_jacobian_agrees_with_jacrev_at_a_solution(shape):
    moments = LstsqWeights(get_cell(shape), 7, CPU)
    kinds, state = pad([near(moments, 7, 0)], CPU)
    orbits = moments.orbits(kinds)

    def residual(theta):
        matrix = moments.matrix(orbits, theta)[0]
        return matrix @ torch.linalg.pinv(matrix)[:, 0] - moments.integrals[0]

    oracle = torch.func.jacrev(residual)(state[1:])[:, :, 0]
    assert oracle.abs().max() > 0.1
    fast = moments.linearise(orbits, state).jacobian[0, :, 1:]
    torch.testing.assert_close(fast, oracle, rtol=0, atol=1e-10)


@forms
def test_a_mixed_batch_converges(shape, form):
    moments = form(get_cell(shape), 5, CPU)
    assert solve(moments, [near(moments, q, 0.02) for q in (5, 7)]).norm.max() < 1e-13


@forms
def test_a_bad_member_does_no_harm(form):
    moments = form(get_cell("tet"), 6, CPU)
    good = near(moments, 6, 0.02)
    twins = Solution(np.full(4, 3), np.full((4, 4), 0.25))
    broken = [Solution(good.kinds, good.state * value) for value in (np.nan, np.inf)]
    alone, mixed = solve(moments, [good]), solve(moments, [twins, good, *broken])
    assert mixed.norm[1] < 1e-13 and mixed.norm[0].isfinite() and mixed.norm[2] == torch.inf
    torch.testing.assert_close(mixed.state[:, 1], alone.state[:, 0], rtol=0, atol=1e-12)


def test_the_step_of_a_large_system_is_the_shortest():
    rng = np.random.default_rng(0)
    jacobian, residual = (torch.from_numpy(rng.normal(size=s)) for s in [(2, 200, 260), (2, 200)])
    expected = torch.linalg.pinv(jacobian) @ residual[..., None]
    torch.testing.assert_close(shortest_steps(jacobian, 0.0, residual[..., None]).mT, expected)


def test_float32_solves_to_its_own_resolution(shape):
    moments = LogWeights(get_cell(shape), 12, CPU, dtype=torch.float32)
    kinds, state = pad([near(LogWeights(get_cell(shape), 12, CPU), 12, 0.002)], CPU)
    loop = LevenbergMarquardt(moments, moments.orbits(kinds), state.float())
    loop.converge(0, 20)
    assert loop.state.dtype == torch.float32 and 1e-9 < loop.norm < 2e-5


@pytest.mark.parametrize("shape", ["tri", "tet"])
def test_the_jacobian_of_facet_equations_agrees_with_jacrev(shape):
    moments = Problem(specify(shape, 5, facets="free")).moments(LogWeights, CPU, torch.float64)
    assert_agrees_with_jacrev(moments)


def test_the_jacobian_of_a_users_functions_agrees_with_jacrev(shape):
    space = tqs.Space(lambda x: torch.exp(x[:, :1] + x[:, 1:2] * torch.arange(3)))
    problem = pose(specify(shape, 2, space=space))
    assert_agrees_with_jacrev(problem.moments(LogWeights, CPU, torch.float64), 1e-7)


@pytest.mark.cuda
@forms
def test_a_gpu_agrees_with_the_cpu(shape, form):
    on_cpu, on_gpu = (form(get_cell(shape), 6, torch.device(name)) for name in ("cpu", "cuda:0"))
    members = [near(on_cpu, 6, 0.02)]
    torch.testing.assert_close(solve(on_gpu, members).state.cpu(), solve(on_cpu, members).state)
