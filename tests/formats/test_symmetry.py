"""Rules with less than full symmetry, in files and in the catalogue."""

import csv
import io
import json
import runpy

import numpy as np
import pytest
from typer.testing import CliRunner

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.cli.main import app
from torchquad_sym.formats.names import CODE
from torchquad_sym.rules.rule import relabel


def call(*arguments):
    return CliRunner().invoke(app, " ".join(map(str, arguments)), catch_exceptions=False)


def printed(*arguments):
    return tqs.load(io.BytesIO(call(*arguments, "--format json").stdout_bytes))


@pytest.fixture
def rule(rule_with):
    return rule_with("tri", "D1", 2)


@pytest.mark.parametrize("convention", ["paper", "basix", "dealii", "gmsh"])
@pytest.mark.parametrize("suffix", ["txt", "csv", "json", "npz"])
def test_a_file_keeps_the_group(rule_with, rule, tmp_path, suffix, convention):
    rules = [rule, rule_with("pyr", "Cs-a"), tqs.get("tet", 2)]
    tqs.save(rules, tmp_path / f"rules.{suffix}", convention=convention)
    assert tqs.load(tmp_path / f"rules.{suffix}") == rules


def test_only_a_rule_with_less_symmetry_has_version_3(rule):
    assert "version=3" in tqs.dumps(rule) and "symmetry=D1" in tqs.dumps(rule)
    assert json.loads(tqs.dumps(rule, "json"))["version"] == 3
    for format in ("table", "json", "plain-csv", "c"):
        assert "ymmetry" not in tqs.dumps(tqs.get("tri", 3, symmetry="full"), format)


@pytest.mark.parametrize("format", CODE)
def test_code_states_the_group(rule, format):
    text = tqs.dumps(rule, format)
    assert "Symmetry D1" in text and f"tri_q3_n{rule.npts}_asym_points" in text


def test_plain_csv_states_the_group(rule):
    rows = csv.DictReader(io.StringIO(tqs.dumps(rule, "plain-csv")))
    assert {row["symmetry"] for row in rows} == {"D1"}


def test_formats_that_cannot_state_the_group_refuse(rule, tmp_path):
    for format in ("compact", "pyfr"):
        with pytest.raises(tqs.InputError, match="symmetry"):
            tqs.dumps(rule, format)
    tqs.save(rule, tmp_path, format="pyfr")
    assert [file.name for file in tmp_path.iterdir()] == [f"torchquad-sym-D1-n{rule.npts}-d3-p.txt"]


def test_a_false_claim_is_not_written(rule):
    with pytest.warns(UserWarning, match="lacks the symmetry rotations"):
        assert "symmetry=D1" in tqs.dumps(relabel(rule, symmetry="rotations"))


def test_the_plain_lookup_never_gives_a_rule_with_less_symmetry(rule, tmp_path):
    small, large = tqs.get("tri", 2), tqs.get("tri", 10)
    tqs.save([small, rule, large], tmp_path / "rules.py")
    code = runpy.run_path(tmp_path / "rules.py")
    for name, middle in ("quadrature_lookup", large), ("quadrature_lookup_asym", rule):
        counts = [len(code[name]("tri", degree)[1]) for degree in (2, 3, 4)]
        assert counts == [small.npts, middle.npts, large.npts]


def test_commands_read_the_group_from_the_file(rule, tmp_path):
    path, bare = tmp_path / "rule.txt", tmp_path / "bare.txt"
    tqs.save(rule, path, convention="basix", digits=8)
    assert json.loads(call("verify", path, "--json").stdout)[0]["symmetry"] == "D1"
    for command in ("refine", "polish", "export"):
        [result] = printed(command, path)
        assert result.symmetry == "D1" and tqs.verify(result)
    np.savetxt(bare, np.column_stack([rule.points, rule.weights]))
    flags = "", "--symmetry D1", "--symmetry any", "--symmetry rotations"
    assert [call("verify", bare, "-q 3", flag).exit_code for flag in flags] == [1, 0, 0, 1]


def test_verify_does_not_call_a_weighted_degree_ok_without_its_weight(rule, tmp_path):
    tqs.save(relabel(rule, space="weighted", degree=30), tmp_path / "rule.txt")
    verdict = call("verify", tmp_path / "rule.txt").stdout.splitlines()[0]
    assert "ok" not in verdict and "weighted degree were not checked" in verdict


def test_best_keeps_a_rule_unless_one_with_more_symmetry_is_as_small(rule_with, tmp_path):
    turned, mirrored, free = (rule_with("tri", name) for name in ("rotations", "D1", "none"))
    full = relabel(tqs.get("tri", 6), degree=3)
    assert free.npts < mirrored.npts < full.npts < turned.npts
    tqs.save([turned, full, rule_with("tri", "full"), mirrored, free], tmp_path / "all.json")
    assert printed("export --best", tmp_path / "all.json") == [free, mirrored, full]


def test_groups_and_decompositions_are_listed():
    lines = [line.split() for line in call("groups -s tri -q 8").stdout.splitlines()]
    assert ["tri", "rotations", "C3", "3", "1,3", "15", "15", "(-x-y-1,x)"] in lines
    assert len(call("groups").stdout.splitlines()) == 1 + 74
    assert tqs.decompositions("tri", 7, symmetry="rotations") == [(1, 2)]
    assert "1,2" in call("decompositions -s tri -n 7 -q 4 --symmetry C3").stdout
    with pytest.raises(tqs.InputError, match="Name the symmetry"):
        tqs.decompositions("tri", 7, symmetry="any")


@pytest.fixture
def catalogue(rule_with, tmp_path, monkeypatch):
    """Three rules of degree 3 on a triangle, by group. The less symmetry, the fewer points."""
    rules = {name: rule_with("tri", name, digits=50) for name in ("full", "rotations", "D1")}
    (tmp_path / "tri").mkdir()
    for name, rule in rules.items():
        entry = lookup.Entry("tri", 3, rule.npts, symmetry=name)
        (tmp_path / entry.path).write_text(lookup.file_text(rule))
    read = lookup.read
    monkeypatch.setattr(lookup, "DATA", tmp_path)
    monkeypatch.setattr(lookup, "read", lambda entry: read(entry, tmp_path))
    return rules


def test_get_gives_the_fewest_points_with_at_least_the_group(catalogue):
    answers = {"full": "full", "C3": "rotations", "D1": "D1", "none": "D1", "any": "D1"}
    for asked, name in answers.items():
        rule = tqs.get("tri", 2, symmetry=asked)
        assert rule.symmetry == name and tqs.verify(rule)
        assert sorted(rule.points.tolist()) == sorted(catalogue[name].points.tolist())
        assert printed("get -s tri -q 2 --symmetry", asked) == [rule]
    assert tqs.get("tri", 2).symmetry == "full"
    npts = catalogue["rotations"].npts
    assert tqs.get("tri", 2, npts, symmetry="any").symmetry == "rotations"
    with pytest.raises(tqs.InputError, match=r"no rule .* --symmetry any gives"):
        tqs.get("tri", 2, npts)
    with pytest.raises(tqs.InputError, match="minimize -s tri -q 4 --symmetry any"):
        tqs.get("tri", 4, symmetry="any")


def test_a_bare_table_is_told_its_group(tmp_path):
    rule, path = tqs.get("tri", 7, symmetry="rotations"), tmp_path / "bare.txt"
    np.savetxt(path, np.column_stack([rule.points, rule.weights]), fmt="%.16e")
    assert "no: its group is rotations" in call("verify", path).stdout
    assert "--symmetry rotations would state" in call("refine", path).stderr
    assert "not fully" not in call("refine", path, "--symmetry any").stderr
    with pytest.raises(tqs.InputError, match="ask for the symmetry rotations"):
        call("polish", path)


def test_list_names_each_rules_group(catalogue):
    assert "symmetry D1" in call("list -s tri --symmetry any").stdout
    assert "symmetry" not in call("list -s tri").stdout
    assert "may lack this group" in call("list -s tri --symmetry rotations").stderr


def test_all_is_the_cells_that_have_the_group():
    shapes = [rule.shape for rule in printed("get -s all -q 1 --symmetry central")]
    assert shapes == ["line", "quad", "hex"]
    assert call("list -q 1 --symmetry central").exit_code == 0
    with pytest.raises(tqs.InputError, match="No cell has the symmetry 'D9'"):
        call("list --symmetry D9")


def test_refining_a_bare_table_keeps_the_group_that_it_has():
    rule = tqs.get("tri", 10, symmetry="rotations")
    bare = tqs.Rule("tri", rule.points.round(10), rule.weights.round(10), digits=10)
    report = tqs.verify(tqs.refine(bare, 30, degree=10), symmetry="rotations")
    assert report and report.symmetry == "rotations"
    rule = tqs.get("tet", 8, symmetry="C3")
    with pytest.raises(tqs.InputError, match=f"it has is {rule.symmetry};"):
        tqs.refine(rule, symmetry="full")
