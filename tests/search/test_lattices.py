import pytest
import torch

from torchquad_sym.rules.spec import specify
from torchquad_sym.search import tuning
from torchquad_sym.search.design import pose
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.finishing import CPU, finish
from torchquad_sym.search.lattices import lattices
from torchquad_sym.search.shedding import Shedding
from torchquad_sym.solver import lm
from torchquad_sym.solver.conversion import Solution, pad, unpad
from torchquad_sym.solver.residuals import LogWeights


def solved(problem):
    """The moments, and the types and the state of each lattice that a few steps make exact."""
    moments = problem.moments(LogWeights, CPU, torch.float64)
    kinds, state = pad(
        [x.solution(moments.chart) for x in lattices(problem.shape, problem.degree).values()], CPU
    )
    state[0] = moments.encode(state[0])
    loop = lm.LevenbergMarquardt(moments, moments.orbits(kinds), state)
    loop.converge(1e-8, 15, patience=15)
    exact = loop.norm < 1e-8
    return moments, kinds[exact], loop.state[:, exact]


@pytest.mark.parametrize("symmetry", ["full", "rotations"])
def test_every_cell_has_a_lattice_that_is_nearly_a_rule(shape, symmetry):
    problem = pose(specify(shape, 21 if shape == "hex" else 17, symmetry=symmetry))
    moments, kinds, state = solved(problem)
    assert len(kinds)
    state[0] = moments.shares(state)
    first = Solution(kinds[0][kinds[0] >= 0].numpy(), state)
    (ranked,) = finish(problem, unpad([first], state[:, :1]), {})
    assert ranked.rule.npts < 2 * problem.conditions.lower_estimate


def test_shedding_drops_orbits_and_stays_near_the_family():
    problem = pose(specify("tri", 24))
    moments, kinds, state = solved(problem)
    sizes = torch.tensor([*problem.types.sizes, 0])
    before = sizes[kinds].sum(1)
    row = int(before.argmax())
    kinds, state = kinds[row].repeat(3, 1), state[:, [row] * 3]
    fewest = int(before[row]) - 20
    shedding, solver = Shedding(moments, fewest), lm.begin(state.transpose(0, 1))
    quotas = torch.tensor([0, 3, 1000], dtype=torch.float64)
    slide = shedding.begin(kinds, quotas, Draws([1], CPU, torch.float64))
    for _ in range(40 + tuning.SHED_PATIENCE):
        solver, linear = lm.measure(moments, moments.orbits(kinds), solver)
        kinds, solver, slide = shedding.move(kinds, solver, slide, linear)
    none, some, many = sizes[kinds].sum(1).tolist()
    assert none == before[row] and fewest <= many < some < none
    assert solver.norm[:2].max() < 1e-8
