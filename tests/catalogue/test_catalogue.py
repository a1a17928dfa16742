import hashlib
import importlib.util
from pathlib import Path

import pytest

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.rule import relabel

TOP = {"tri": 40, "quad": 40, "tet": 20, "pri": 20, "pyr": 20, "hex": 21}
ENTRIES = [entry for shape in CELLS for entry in lookup.entries(shape)]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: f"{entry.shape}/{entry.name}")
def test_every_rule_holds(entry):
    rule = tqs.get(*entry[:3])
    report = tqs.verify(rule)
    assert report and (rule.degree, rule.npts) == entry[1:3] and report.margin > 1e-9
    assert max(report.errors[: entry.degree + 1]) < 1e-35
    assert rule.provenance["start"] in ("random", "neighbour", "product")


def test_every_degree_is_served_and_the_papers_table_is_matched(shape):
    for degree in range(1, TOP[shape] + 1):
        rule, published = tqs.get(shape, degree), published_counts()[shape, degree]
        assert rule.degree >= degree and (not published.paper or rule.npts <= published.best)


def test_released_files_never_change():
    """New entries need no line here, but gain this protection from one."""
    lines = Path(__file__).with_name("released.sha256").read_text().splitlines()
    assert len(lines) > 100
    for digest, name in map(str.split, lines):
        assert hashlib.sha256((lookup.DATA / name).read_bytes()).hexdigest() == digest, name


def test_extending_adds_only_smaller_rules_found_from_nothing(tmp_path):
    script = Path(__file__).parents[2] / "experiments" / "extend_catalogue.py"
    spec = importlib.util.spec_from_file_location("extend_catalogue", script)
    extend = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(extend)
    (large,), best = tqs.find("tri", 5, 9, count=1, seed=1), tqs.get("tri", 5)
    assert extend.add([large], tmp_path).name == "5-9.txt"
    assert extend.add([large], tmp_path) is None
    assert extend.add([relabel(best, provenance={"start": "given"})], tmp_path) is None
    assert extend.add([relabel(best, degree=6)], tmp_path) is None
    assert extend.add([best], tmp_path).name == "5-7.txt"
    assert [entry.npts for entry in lookup.entries("tri", tmp_path)] == [7, 9]
    assert lookup.read(lookup.Entry("tri", 5, 7), tmp_path) == best
