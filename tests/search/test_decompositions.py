import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.spec import specify
from torchquad_sym.search.consistency import get_conditions
from torchquad_sym.search.decomposition import count, enumerate_counts, to_search
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.sampled_ranks import sampled_conditions
from torchquad_sym.solver.residuals import LogWeights


def test_known_counts():
    assert len(tqs.decompositions("pri", 80)) == count(get_cell("pri"), 80) == 2380
    assert (len(tqs.decompositions("pri", 85)), len(tqs.decompositions("pri", 85, 10))) == (
        3060,
        216,
    )
    assert (len(tqs.decompositions("tet", 81)), len(tqs.decompositions("tet", 81, 10))) == (50, 8)


@pytest.mark.parametrize("degree", [2, 9, 22])
def test_exact_ranks_are_those_that_singular_values_give(shape, degree):
    cell = get_cell(shape)
    exact = get_conditions(cell, degree)
    sampled = sampled_conditions(LogWeights(cell, degree, torch.device("cpu")))
    for field in ("supply", "demand", "caps"):
        np.testing.assert_array_equal(getattr(sampled, field), getattr(exact, field))


@pytest.mark.parametrize("degree", [0, 2, 5, 9])
def test_pruned_listing_and_lower_estimate_agree_with_brute_force(shape, degree):
    cell = get_cell(shape)
    conditions = get_conditions(cell, degree)
    lowest = conditions.lower_estimate
    for npts in range(1, lowest + 14):
        rows = enumerate_counts(cell, npts, limit=10**5)
        assert len(rows) == count(cell, npts)
        kept = rows[conditions.hold(rows)]
        np.testing.assert_array_equal(enumerate_counts(cell, npts, conditions), kept)
        assert npts > lowest or (len(kept) > 0) == (npts == lowest)


@pytest.mark.parametrize(("shape", "degree", "npts"), [("pri", 20, 480), ("hex", 41, 3338)])
def test_large_counts_are_sampled(shape, degree, npts):
    cell = get_cell(shape)
    rows = to_search(Problem(specify(shape, degree), npts))
    assert 100 < len(rows) <= 4000 and set(rows @ cell.sizes) == {npts}
    assert get_conditions(cell, degree).hold(rows).all()
    with pytest.raises(tqs.InputError, match="at most 200,000"):
        tqs.decompositions(shape, npts)


def test_the_filter_keeps_every_published_rule(published):
    paths = sorted(published.glob("compact/*/*.txt"))
    assert len(paths) == 65
    for path in paths:
        counts = np.array(path.read_text().splitlines()[0].split(), dtype=int)
        conditions = get_conditions(get_cell(path.parent.name), int(path.stem.split("-")[0]))
        assert conditions.hold(counts), path
