"""Rules with less than full symmetry keep their group, and are never taken for rows of orbits."""

import numpy as np
import pytest

from torchquad_sym import dumps, get, load, save, verify
from torchquad_sym.formats.names import symmetry_claim
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.groups import groups_of

SPECS = [("tri", 3), ("tri", 7), ("quad", 2), ("quad", 12), ("tet", 3), ("tet", 7), ("pri", 2)]
SPECS += [("pri", 3), ("pyr", 2), ("hex", 2), ("hex", 3), ("hex", 7), ("hex", 10)]


@pytest.fixture(params=SPECS, ids=str)
def rule(request):
    return get(*request.param, symmetry="any")


def test_plain_csv_and_pyfr_read_back_with_their_group(loads, rule, tmp_path):
    save([rule, rule], tmp_path, format="pyfr")
    found = [*loads(dumps(rule, "plain-csv")), *(load(path)[0] for path in tmp_path.iterdir())]
    assert [(x.symmetry, x.rows) for x in found] == [(rule.symmetry, rule.rows)] * 3


@pytest.mark.parametrize("format", ["table", "c", "fortran"])
def test_bare_numbers_are_the_points_that_they_are(loads, rule, format):
    text = dumps(rule, format, convention="basix")
    [back] = loads(text.split("\n", 1)[1] if format == "table" else text)
    assert back.shape == rule.shape and np.allclose(back.points, rule.points, rtol=0, atol=1e-14)
    assert verify(back, rule.degree, symmetry="any")


@pytest.mark.parametrize("shape", CELLS)
def test_the_name_of_every_subgroup_is_known(shape):
    for group in groups_of(shape)[1:]:
        claim = {"symmetry": group.name}
        assert symmetry_claim(f"torchquad-sym-{group.name}-n12-d7-p.txt", []) == claim
        assert symmetry_claim("rule.csv", [group.name]) == claim


def test_a_column_of_orbit_types_claims_no_group(loads):
    [rule] = loads(
        "symmetry,x,y,z,weight\nS4,0.25,0.25,0.25,-0.8\nS31,0.5,0.16666667,0.16666667,0.45"
    )
    assert (rule.npts, rule.symmetry) == (5, "full")
