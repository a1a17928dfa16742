import hashlib
from pathlib import Path

import pytest

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.rule import relabel

TOP = {"tri": 84, "quad": 77, "tet": 40, "pri": 30, "pyr": 30, "hex": 45}
FAMILIES = [(shape, None, top) for shape, top in TOP.items()]
FAMILIES += [("tri", "gauss", 40), ("tri", "lobatto", 40), ("tet", "free", 20)]
families = pytest.mark.parametrize(("shape", "facets", "top"), FAMILIES)


@families
def test_every_rule_holds_in_float64(shape, facets, top):
    for entry in lookup.entries(shape, facets=facets, symmetry="any"):
        rule = lookup.read(entry, digits=17)
        report = tqs.verify(rule)
        assert report and not report.warnings and report.npts == entry.npts, entry
        assert rule.provenance["start"] in ("random", "neighbour", "product", "lattice", "split")
        assert facets or report.margin > (1e-9 if entry.symmetry == "full" else 1e-4)
        assert report.symmetry == entry.symmetry


@families
def test_a_sample_holds_to_every_digit(shape, facets, top):
    """`experiments/catalogue/check_catalogue.py` does this for them all."""
    for degree in (3, top // 4, top // 2, 2 * top // 3):
        report = tqs.verify(rule := tqs.get(shape, degree, facets=facets))
        assert report and max(report.errors[: rule.degree + 1]) < 1e-34


@families
def test_every_degree_is_served_within_reach_of_the_published_count(shape, facets, top):
    entries = lookup.entries(shape, facets=facets)
    assert all(lookup.fewest(entries, degree) for degree in range(1, top + 1))
    for (other, degree), published in published_counts(facets).items():
        if other == shape:
            allowed = 1 if published.paper else 1.03
            assert lookup.fewest(entries, degree).npts <= allowed * published.best, degree


def test_rules_of_any_symmetry_hold_to_every_digit_and_are_no_larger(shape):
    for degree in (4, 8, 12):
        rule = tqs.get(shape, degree, symmetry="any")
        report = tqs.verify(rule)
        assert report and max(report.errors[: rule.degree + 1]) < 1e-34
        assert rule.npts <= tqs.get(shape, degree, symmetry="rotations").npts
    assert rule.npts < tqs.get(shape, 12).npts


def test_each_facet_rule_has_the_edge_nodes_of_its_degree():
    for facets, extra in (("gauss", 1), ("lobatto", 2)):
        for degree in range(1, 41):
            entry = lookup.fewest(lookup.entries("tri", facets=facets), degree)
            nodes = lookup.read(entry, digits=17).facets[0].nodes
            assert len(nodes) == (degree + 1) // 2 + extra


def test_released_files_never_change():
    """New entries need no line here, but gain this protection from one."""
    lines = Path(__file__).with_name("released.sha256").read_text().splitlines()
    assert len(lines) > 100
    for digest, name in map(str.split, lines):
        assert hashlib.sha256((lookup.DATA / name).read_bytes()).hexdigest() == digest, name


def test_extending_adds_only_smaller_rules_found_from_nothing(experiment, tmp_path):
    extend = experiment("extend_catalogue")
    (large,), best = tqs.find("tri", 5, 9, count=1, seed=1), tqs.get("tri", 5)
    assert extend.add(large, tmp_path).name == "5-9.txt"
    assert extend.add(large, tmp_path) is None
    assert extend.add(relabel(best, provenance={"start": "given"}), tmp_path) is None
    assert extend.add(relabel(best, degree=6), tmp_path) is None
    assert extend.add(best, tmp_path).name == "5-7.txt"
    assert [entry.npts for entry in lookup.entries("tri", tmp_path)] == [7]  # 9 was never released
    assert lookup.read(lookup.Entry("tri", 5, 7), tmp_path) == best
