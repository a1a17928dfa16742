import json
from decimal import Decimal

import pytest

from torchquad_sym import InputError, get
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.lookup import Entry, Offer
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.cells import ALL_CELLS, get_cell
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.rule import from_orbits, from_rows
from torchquad_sym.rules.spec import specify


def simpson(digits):
    """The vertices, the edges' middles and the centre of a triangle."""
    with precision(digits):
        zero, third = Decimal(0), Decimal(1) / 3
        orbits = [
            Orbit(0, (), Decimal("0.9")),
            Orbit(1, (zero,), Decimal("0.1")),
            Orbit(1, (Decimal("0.5"),), third * 4 / 5),
        ]
        details = {"degree": 2, "facets": "lobatto", "facet_weights": [zero, third, 4 * third]}
    return from_orbits(get_cell("tri"), orbits, digits=digits, **details)


def test_a_facet_rule_goes_through_its_file_in_any_order_of_rows(tmp_path):
    long, entry = simpson(50), Entry("tri", 2, 7, "lobatto")
    details = {"facets": "lobatto", "facet_weights": long.exact_facet_weights[::-1]}
    backwards = from_rows(get_cell("tri"), long.rows[::-1], degree=2, digits=50, **details)
    assert entry.path == "tri-lobatto/2-7.txt"
    (tmp_path / entry.folder).mkdir()
    (tmp_path / entry.path).write_text(lookup.file_text(backwards))
    assert lookup.entries("tri", tmp_path, "lobatto") == lookup.entries("tri", tmp_path, "free")
    assert lookup.entries("tri", tmp_path, "free") == [entry]
    assert lookup.entries("tri", tmp_path) == lookup.entries("tri", tmp_path, "gauss") == []
    back = lookup.read(entry, tmp_path)
    assert back.facet_family == "lobatto" and back.digits == 38
    assert back.points == pytest.approx(long.points, abs=1e-16)
    assert back.exact_facet_weights == simpson(38).exact_facet_weights


def test_fewest_keeps_the_number_of_gauss_nodes_that_belongs_to_the_degree():
    among = [Entry("tri", 6, 24, "gauss"), Entry("tri", 5, 25, "lobatto")]
    assert lookup.fewest([*among, Entry("tri", 7, 22, "gauss")], 5) == among[0]
    assert lookup.fewest([Entry("tet", 6, 51, "free"), Entry("tet", 7, 50, "free")], 5).npts == 50


@pytest.mark.parametrize("shape", ALL_CELLS)
def test_a_choice_foretells_its_rule(shape):
    jobs = [("element", None), *[("total", "lobatto")] * (shape in ("line", "quad", "hex"))]
    for space, facets in jobs:
        offer = Offer(specify(shape, space=space, facets=facets))
        for degree in range(7):
            choice = offer.choose(degree)
            rule = lookup.build(choice)
            assert (rule.degree, rule.npts, rule.facet_family) == choice[1:4]
            assert rule.degree >= degree and rule.digits == 38
            assert get(shape, degree, rule.npts, space=space, facets=facets).npts == rule.npts


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("hex", 4, 14), {"space": "element"}, "smallest have 27, 64"),
        (("hex", 51), {"space": "element"}, "at most 50"),
        (("hex", 4), {"space": "trunk"}, "Unknown space"),
        (("hex", 4), {"space": "custom"}, "no rules for a custom space"),
        (("tet", 4), {"facets": "gauss"}, "Choose free"),
        (("tet", 50), {"facets": "free"}, "minimize -s tet -q 50 --facets free"),
    ],
)
def test_what_we_do_not_have_is_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        get(*arguments, **options)


def test_published_counts_of_facet_rules():
    counts = [published_counts(facets)["tri", 7].best for facets in (None, "gauss", "lobatto")]
    assert counts == [15, 22, 24] and published_counts("free")["tri", 7].best == 22
    assert published_counts("free")["tet", 10].best == 145


def test_a_newer_rule_of_the_same_size_never_replaces_a_pinned_one(monkeypatch, tmp_path):
    (tmp_path / "tri").mkdir()
    for name, version in (("7-12-rotations", "0.3.0"), ("6-12", "0.10.0")):
        header = json.dumps({"provenance": {"program": version}})
        (tmp_path / "tri" / f"{name}.txt").write_text(header)
    monkeypatch.setattr(lookup, "DATA", tmp_path)
    assert lookup.Offer(specify("tri", symmetry="any")).choose(6, 12).symmetry == "rotations"
