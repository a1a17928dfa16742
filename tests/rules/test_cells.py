import pickle
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchquad_sym import InputError, Rule
from torchquad_sym.rules.cells import CELLS, get_cell
from torchquad_sym.rules.orbits import Orbit, expansion
from torchquad_sym.rules.rule import from_orbits

SIZES = {
    "tri": [1, 3, 6],
    "quad": [1, 4, 4, 8],
    "tet": [1, 4, 6, 12, 24],
    "pri": [1, 2, 3, 6, 6, 12],
    "pyr": [1, 4, 4, 8],
    "hex": [1, 6, 8, 12, 24, 24, 48],
}


def test_orbits_have_the_papers_sizes(shape):
    cell = get_cell(shape)
    assert [len(expansion(cell, kind)) for kind in range(len(cell.sizes))] == SIZES[shape]
    assert cell.sizes.tolist() == SIZES[shape]
    assert len(cell.group) == SIZES[shape][-1]


def test_symmetries_permute_the_vertices(shape):
    cell = get_cell(shape)
    for image in cell.images(np.array(cell.vertices)).transpose(1, 0, 2):
        assert set(map(tuple, image.tolist())) == set(cell.vertices)


def test_boxes_stay_inside_and_invert(shape):
    cell = get_cell(shape)
    for kind in cell.orbit_types:
        if kind.nparams:
            box = np.random.default_rng(0).uniform(0.001, 0.999, (200, kind.nparams))
            params = np.transpose(kind.box(*box.T))
            points = np.column_stack([params, np.ones(200)]) @ kind.matrix.astype(float).T
            assert 0 < cell.margins(points).min() < 0.02
            np.testing.assert_allclose(kind.unbox(params), box, atol=1e-9)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sampled_from(sorted(CELLS)), st.integers(0, 2**32))
def test_orbits_are_recovered_from_shuffled_points(shape, seed):
    cell, rng = get_cell(shape), np.random.default_rng(seed)
    orbits = [
        Orbit(
            i, tuple(map(Decimal, t.box(*rng.uniform(0.05, 0.45, t.nparams)))), Decimal(i + 1) / 97
        )
        for i, t in enumerate(cell.orbit_types)
    ]
    rule = from_orbits(cell, orbits, digits=25)
    rows = rng.permutation(np.array(rule.rows))
    shuffled = Rule(shape, rows[:, :-1], rows[:, -1], digits=25)
    assert shuffled.decomposition == (1,) * len(orbits)
    again = np.array(from_orbits(cell, shuffled.orbits, digits=25).rows)
    assert np.abs(np.sort(again, 0) - np.sort(rows, 0)).max() < 1e-23


def test_cells_have_names_and_survive_pickling():
    assert get_cell("Tetrahedron") is pickle.loads(pickle.dumps(get_cell("tet")))
    with pytest.raises(InputError, match="'cube'.*hex"):
        get_cell("cube")


@pytest.mark.parametrize(
    ("points", "weights", "cause"),
    [
        ([[0, 0, 0]], [4], r"\(npts, 2\)"),
        ([[0, 0]], [4, 1], r"\(2,\)"),
        ([[0, "x"]], [4], "'x'"),
        ([[0, float("nan")]], [4], "nan"),
        (np.zeros((0, 2)), [], "at least 1"),
    ],
)
def test_a_rule_refuses_what_is_no_table(points, weights, cause):
    with pytest.raises(InputError, match=cause):
        Rule("quad", points, weights)
