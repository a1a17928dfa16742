import pickle

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import CELLS, get_cell, searchable_cell
from torchquad_sym.rules.rule import from_doubles, relabel


def test_claims_follow_their_orbits_into_canonical_order():
    kinds, params = np.array([1, 0, 1]), np.array([[0.5, 0], [0, 0], [0, 0]])
    details = {"degree": 2, "facets": "lobatto", "facet_weights": [4 / 3, 0, 1 / 3], "pinned": [0]}
    rule = from_doubles(get_cell("tri"), kinds, params, np.array([0.4, 0.45, 0.15]), **details)
    assert tqs.verify(rule) and rule.pinned == (4, 5, 6) and rule.facet_degree == 2
    for vertex, facet in zip(get_cell("tri").vertices, rule.facets):
        assert vertex not in map(tuple, rule.points[facet.nodes].tolist())
        np.testing.assert_allclose(facet.weights, [1 / 3, 1 / 3, 4 / 3])
    assert rule == relabel(rule, provenance={"by": "someone"}) == pickle.loads(pickle.dumps(rule))
    for change in ({"facets": None}, {"facets": "free"}, {"pinned": ()}, {"space": "custom"}):
        assert relabel(rule, **change) != rule


@pytest.mark.parametrize(
    ("details", "cause"),
    [
        ({"space": "tensor"}, "Unknown space 'tensor'"),
        ({"facets": "radau"}, "Unknown facets 'radau'"),
        ({"facets": "gauss"}, "no rules with gauss facets on a quadrilateral"),
        ({"facet_weights": [1]}, "need `facets`"),
        ({"facets": "lobatto", "facet_weights": [1, 1]}, "each of the 1 points"),
        ({"pinned": [1]}, "pinned row can be at most 0"),
    ],
)
def test_claims_that_make_no_sense_are_refused(details, cause):
    with pytest.raises(tqs.InputError, match=cause):
        tqs.Rule("quad", [[0, 0]], [4], **details)


@pytest.mark.parametrize("name", ["interval", *(cell.name for cell in CELLS.values())])
def test_on_basix_agrees_with_basix(name):
    basix = pytest.importorskip("basix")
    kind = basix.CellType[name]
    cell, rule = get_cell(kind), tqs.get(name, 4)
    ours, theirs = (
        weights @ (1 + points @ [0.3, 0.5, 0.7][: cell.dim]) ** 4
        for points, weights in (rule.on("basix"), basix.make_quadrature(kind, 4))
    )
    assert ours == pytest.approx(theirs, rel=1e-14)
    if cell.dim > 1 and cell.shape not in ("pri", "pyr"):
        on_facets = np.array(cell.facets(*np.transpose(cell.vertices))) == 0
        assert [list(np.flatnonzero(row)) for row in on_facets] == basix.topology(kind)[-2]


def test_the_line_is_a_cell_that_cannot_be_searched():
    assert get_cell("interval").shape == "line" not in CELLS
    assert searchable_cell("tetra") is CELLS["tet"]
    with pytest.raises(tqs.InputError, match="Gauss rules"):
        searchable_cell("line")
