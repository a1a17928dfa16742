import json
import subprocess
import sys
from math import inf
from pathlib import Path

import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.spec import specify
from torchquad_sym.search import tuning
from torchquad_sym.search.candidates import Candidates, count_types, take
from torchquad_sym.search.draws import Draws
from torchquad_sym.search.finishing import CPU, solution_of
from torchquad_sym.search.island import Island
from torchquad_sym.search.moves import Moves
from torchquad_sym.search.pools import Pools, Solved
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.reductions import Reductions
from torchquad_sym.search.starts import Starts
from torchquad_sym.search.survey import Atoms, Parents, Surveyor
from torchquad_sym.solver.conversion import from_points
from torchquad_sym.solver.residuals import LogWeights


def setting(shape, degree):
    problem = Problem(specify(shape, degree))
    return problem, problem.moments(LogWeights, CPU, torch.float32), Draws([1], CPU, torch.float32)


def copies(problem, degree, count):
    kinds, state = map(torch.from_numpy, solution_of(problem, tqs.get(problem.shape, degree)))
    state[0] = state[0].log()
    return Candidates(kinds.repeat(count, 1), state.float().repeat(count, 1, 1))


def test_whole_searches_run_on_a_device_whose_rounds_do_not_grow_with_the_batch():
    program = Path(__file__).with_name("pretend_device.py")
    result = json.loads(subprocess.check_output([sys.executable, program]))
    found, (narrow, wide) = result["found"], result["rounds"]
    assert (found["minimize"], found["find"]) == (6, 8) and found["facets"] <= 14
    assert narrow["waits"] == wide["waits"] == 1
    assert 100 < wide["launches"] <= narrow["launches"] + 10  # padding is needed now and then
    assert set(result["finishing"]) == {"rules"} and result["finishing"]["rules"] > 0
    assert result["seconds"] >= 1.5


def test_draws_follow_their_odds():
    draws, odds = Draws([1], CPU, torch.float32), torch.tensor([1.0, 0.0, 3.0])
    for drawn in (draws.pick(odds, 4000), draws.race(odds.expand(4000, -1)).argmax(1)):
        assert drawn.bincount().div(4000).tolist() == pytest.approx([0.25, 0, 0.75], abs=0.025)


def test_starts_pass_the_filter_with_the_unknowns_asked_for(shape):
    problem, moments, draws = setting(shape, 13)
    starts, ones = Starts(moments, problem.conditions), torch.ones(50)
    nothing = Candidates(torch.full((50, 1), -1), torch.zeros(50, 1 + problem.cell.dim, 1))
    counts = starts.oversized(nothing, 1.3 * ones, torch.linspace(0, 6, 50), 1, draws)
    placed = starts.place(nothing, counts, draws)
    assert torch.equal(count_types(placed.kinds, moments), counts)
    assert problem.conditions.hold(counts.long().numpy()).all()
    excess = counts.numpy() @ problem.cell.unknowns / moments.size
    assert excess.min() > 1.299 and np.median(excess) < 1.6
    volumes = (placed.state[:, 0].exp() * (placed.kinds >= 0)).sum(1)
    torch.testing.assert_close(volumes, ones)


@pytest.mark.parametrize("degree", [9, 15])
def test_mutants_pass_the_filter_and_keep_to_their_window(shape, degree):
    problem, moments, draws = setting(shape, 9)
    npts, ones = tqs.get(shape, degree).npts, torch.ones(200)
    parents = Parents(
        copies(problem, degree, 200), ones > 0, 0 * ones, (npts - 1) * ones, (npts + 6) * ones
    )
    mutants, _ = Moves(moments, problem.conditions).mutate(parents, npts // 2, draws)
    counts = count_types(mutants.kinds, moments).long().numpy()
    sizes = counts @ problem.cell.sizes
    assert npts // 2 <= sizes.min() <= npts and sizes.max() <= npts + 6
    assert mutants.state.isfinite().all() and len(np.unique(counts, axis=0)) > 1
    conditions = problem.conditions
    assert (counts @ conditions.supply.T >= conditions.demand).all()


def test_the_orbit_that_is_nearest_a_mirror_collapses_onto_it(monkeypatch):
    monkeypatch.setattr(tuning, "ATOMS_RANGE", (1024, 1024))  # few would blur what is near
    problem, moments, draws = setting("tri", 7)
    points = np.array([[-0.92, 0.5], [-0.75, 0.25], [-0.97, 0.3], [-0.701, -0.699], [-0.85, -0.35]])
    shares = np.array([0.19, 0.19, 0.19, 0.24, 0.19])  # and not for being light
    kinds, state = map(torch.from_numpy, from_points(moments.chart, points, shares, 1e-6))
    near, state[0] = int(state[0].argmax()), state[0].log()
    rules, ones = Candidates(kinds.repeat(200, 1), state.float().repeat(200, 1, 1)), torch.ones(200)
    surveyor = Surveyor(moments, problem.conditions)
    reductions = Reductions(surveyor, Atoms(moments, 3))
    parents = Parents(rules, ones > 0, 0 * ones, 29 * ones, 30 * ones)
    mutants, changed = reductions.reduce(parents, surveyor.survey(rules), 1, draws)
    collapsed = take(mutants, (changed & (mutants.kinds >= 0).all(1)).nonzero()[:, 0])
    assert len(collapsed.kinds) > 50 and (collapsed.kinds[:, near] == 1).float().mean() > 0.9
    after = surveyor.survey(collapsed).parts[collapsed.kinds[:, near] == 1, near]
    before = surveyor.survey(rules).parts[0, near]
    assert (after - before).norm(dim=1).max() < 0.2 * before.norm()


def test_each_island_admits_its_own_rules_and_misses_once():
    problem, moments, draws = setting("tri", 5)
    pools = Pools(moments, [Island(), Island(), Island()], 1)
    large, small = copies(problem, 6, 3), copies(problem, 5, 3)
    pools.admit(Solved(large, torch.zeros(3), torch.zeros(3)), torch.tensor([0, 0, 1]), 2, 3)
    assert pools.best.tolist() == [12, 12, inf]
    residuals = torch.tensor([0.1, 0.0, 0.1])
    pools.admit(Solved(small, residuals, torch.zeros(3)), torch.tensor([0, 1, 2]), 1, 3)
    islands = pools.download(torch.zeros(3))
    assert [(i.best, i.spent, i.gained) for i in islands] == [(12, 3, 2), (7, 2, 2), (inf, 1, 0)]
    assert [i.pool.npts(problem.cell.sizes).tolist() for i in islands] == [[12, 7], [7, 12], []]
    parents = pools.select(torch.tensor([1, 1]), draws)
    assert (
        parents.goal.tolist() == [6, 6] and pools.download(torch.zeros(3))[1].pool.tries.sum() == 2
    )
