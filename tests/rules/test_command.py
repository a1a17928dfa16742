"""The verify command, in this process."""

import json

import pytest
from typer.testing import CliRunner

import torchquad_sym as tqs
from torchquad_sym.cli.main import app
from torchquad_sym.rules.rule import relabel

LUMPED = """0 0 1/40
1 0 1/40
0 1 1/40
1/2 0 1/15
1/2 1/2 1/15
0 1/2 1/15
1/3 1/3 9/40
"""


@pytest.fixture
def verify(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def verify(text, options=""):
        (tmp_path / "rule.txt").write_text(text)
        return CliRunner().invoke(app, ["verify", "rule.txt", *options.split()])

    return verify


def test_both_degrees_are_printed_and_the_elements_can_be_required(verify):
    text = tqs.dumps(tqs.get("hex", 5))
    passed, failed = verify(text), verify(text, "--space element")
    assert passed.exit_code == 0 and "5 (total degree)\n  element degree   1 " in passed.output
    assert failed.exit_code == 1 and "on the element's space it reaches 1" in failed.output
    assert verify(tqs.dumps(tqs.get("hex", 5, space="element")), "--space element").exit_code == 0


def test_facet_weights_are_listed(verify):
    (report,) = json.loads(verify(LUMPED, "-q 2 --facets lobatto --json").stdout)
    assert report["ok"] and report["facet_nodes"][0] == [1, 2, 4]
    assert report["facet_weights"][0] == pytest.approx([1 / 3, 1 / 3, 4 / 3])
    assert verify(LUMPED, "-q 2 --facets gauss").exit_code == 1


def test_pinned_nodes_are_read_in_the_rules_coordinates(verify, tmp_path):
    (tmp_path / "good.txt").write_text("0 0\n0.5 0\n")
    (tmp_path / "bad.txt").write_text("0 0\n0.25 0\n")
    assert verify(LUMPED, "-q 3 --pin good.txt").exit_code == 0
    assert "pinned node missing: node 2" in verify(LUMPED, "-q 3 --pin bad.txt").output


def test_provenance_is_not_repeated(verify):
    provenance = {"convention": "\x1b[31mgmsh", "weights": "trusted", "columns": "\x1b[2J"}
    result = verify(tqs.dumps(relabel(tqs.get("tri", 2), provenance=provenance), "json"))
    assert result.exit_code == 0
    assert not any(word in result.output for word in ("read as", "gmsh", "trusted", "\x1b"))
