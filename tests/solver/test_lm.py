from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.solver import residuals
from torchquad_sym.solver.basis import Basis
from torchquad_sym.solver.chart import Chart
from torchquad_sym.solver.conversion import Solution, from_rule, pad
from torchquad_sym.solver.lm import LevenbergMarquardt, shortest_step
from torchquad_sym.solver.residuals import LogWeights, LstsqWeights

CPU = torch.device("cpu")
forms = pytest.mark.parametrize("form", [LogWeights, LstsqWeights])


def near(moments, degree, noise, seed=0):
    kinds, state = from_rule(moments.chart, tqs.get(moments.cell.shape, degree))
    state[0] = moments.encode(state[0])
    state[1:] += noise * np.random.default_rng(seed).normal(size=state[1:].shape)
    return Solution(kinds, state)


def solve(moments, members, steps=12):
    kinds, state = pad(members, moments.device)
    loop = LevenbergMarquardt(moments, moments.orbits(kinds), state)
    for _ in range(steps):
        loop.step()
    return loop


@pytest.mark.parametrize("boundary", [False, True])
def test_log_jacobian_agrees_with_jacrev(shape, boundary):
    moments = LogWeights(get_cell(shape), 8, CPU, boundary)
    orbits = moments.orbits(torch.tensor([[*range(len(moments.cell.sizes)), -1]]))
    size = (1 + moments.cell.dim, *orbits.present.shape)
    state = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, size))

    def residual(state):
        return moments.matrix(orbits, state[1:])[0] @ state[0, 0].exp() - moments.integrals[0]

    fast = moments.linearise(orbits, state)
    torch.testing.assert_close(fast.residual[0], residual(state), rtol=0, atol=1e-11)
    oracle = torch.func.jacrev(residual)(state)[:, :, 0]
    torch.testing.assert_close(fast.jacobian[0], oracle, rtol=0, atol=1e-10)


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
    assert mixed.norm[1] < 1e-13 and mixed.norm[0] > 1e-3 and mixed.norm[2] == torch.inf
    torch.testing.assert_close(mixed.state[:, 1], alone.state[:, 0], rtol=0, atol=1e-12)


def test_the_step_of_a_large_system_is_the_shortest():
    rng = np.random.default_rng(0)
    jacobian, residual = (torch.from_numpy(rng.normal(size=s)) for s in [(2, 200, 260), (2, 200)])
    expected = torch.linalg.pinv(jacobian) @ residual[..., None]
    torch.testing.assert_close(shortest_step(jacobian, 0.0, residual).mT, expected)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.devices = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names[func.overloadpacket.__name__] += 1
        result = func(*args, **(kwargs or {}))
        tensors = torch.utils._pytree.tree_leaves((args, result))
        self.devices |= {t.device for t in tensors if isinstance(t, torch.Tensor)}
        return result


@pytest.mark.parametrize(("form", "waits"), [(LogWeights, 0), (LstsqWeights, 1)])
def test_a_step_stays_on_its_device_and_waits_only_in_lstsq(shape, form, waits, monkeypatch):
    cell, device, calls = get_cell(shape), torch.device("meta:1"), []

    def lstsq(matrix, sides, driver):
        calls.append(driver)
        return SimpleNamespace(solution=matrix.mT @ sides)

    monkeypatch.setattr(torch.linalg, "lstsq", lstsq)
    monkeypatch.setattr(residuals, "get_basis", Basis)  # keep fake tensors out of the caches
    monkeypatch.setattr(residuals, "get_chart", Chart)
    with FakeTensorMode():
        moments = form(cell, 6, device)
        orbits = moments.orbits(torch.zeros(3, 5, dtype=torch.long, device=device))
        state = torch.zeros(1 + cell.dim, 3, 5, dtype=torch.float64, device=device)
        loop = LevenbergMarquardt(moments, orbits, state)
        with Operations() as seen:
            loop.step()
    assert seen.devices == {device} and calls == ["gels"] * waits
    assert seen.names["sigmoid_backward"] == 1  # autograd's one pass
    blocking = {"_local_scalar_dense", "nonzero", "index", "masked_select", "_linalg_check_errors"}
    assert not blocking & set(seen.names)


@pytest.mark.cuda
@forms
def test_a_gpu_agrees_with_the_cpu(shape, form):
    on_cpu, on_gpu = (form(get_cell(shape), 6, torch.device(name)) for name in ("cpu", "cuda:0"))
    members = [near(on_cpu, 6, 0.02)]
    torch.testing.assert_close(solve(on_gpu, members).state.cpu(), solve(on_cpu, members).state)
