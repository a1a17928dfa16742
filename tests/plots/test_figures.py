import itertools
import sys

import numpy as np
import pytest

from torchquad_sym import InputError, Rule, get, plot
from torchquad_sym.plots.figures import orbit_numbers, regular
from torchquad_sym.rules.cells import get_cell


@pytest.fixture(scope="module")
def rules():
    degrees = {"tri": 5, "quad": 5, "tet": 2, "pri": 3, "pyr": 3, "hex": 5}
    return {shape: get(shape, degree) for shape, degree in degrees.items()}


@pytest.fixture
def rule(rules, shape):
    return rules[shape]


@pytest.mark.parametrize(
    ("kind", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_images(tmp_path, rules, kind, magic):
    matplotlib = pytest.importorskip("matplotlib")
    before = dict(dict.items(matplotlib.rcParams))
    faulty = Rule("tri", [[0, 2], [-0.5, 0]], [-1, 0])
    on_boundary = [get(shape, 3, facets="lobatto") for shape in ("line", "hex")]
    plot([*rules.values(), faulty, *on_boundary], tmp_path / f"rules.{kind}")
    assert (tmp_path / f"rules.{kind}").read_bytes().startswith(magic)
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_symmetries_are_rigid_on_the_regular_cell(rule):
    cell = get_cell(rule.shape)
    images = cell.images(np.array(cell.vertices, dtype=float))
    for a, b in itertools.combinations(images, 2):
        assert np.ptp(np.linalg.norm(regular(cell, a) - regular(cell, b), axis=1)) < 1e-12


def test_colours_follow_orbits_in_any_order_of_rows(rules):
    order = np.random.default_rng(0).permutation(7)
    shuffled = Rule("tri", rules["tri"].points[order], rules["tri"].weights[order])
    assert orbit_numbers(shuffled).tolist() == np.array([0, 1, 1, 1, 2, 2, 2])[order].tolist()


def test_refusals(tmp_path, rules, monkeypatch):
    tri = rules["tri"]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for what, name, message in [
        (tri, "a.gif", r"\.png"),
        ([tri] * 17, "a.png", "at most 16"),
        (tri, "missing/a.png", "Cannot write"),
        (tri, "a.png", r"\[plot\]"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(what, tmp_path / name)
    assert not list(tmp_path.iterdir())
