import io
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from torchquad_sym import InputError, dumps, load, verify
from torchquad_sym.formats.document import rule_from_dict, rule_to_dict
from torchquad_sym.formats.writing.saving import Writer
from torchquad_sym.rules.rule import relabel

VERSION_1 = Path(__file__).with_name("version-1.json")


def test_version_1_opens():
    """Files of this version are in users' hands. Never edit the fixture: add another."""
    [rule] = load(VERSION_1)
    assert (rule.shape, rule.degree, rule.npts, rule.digits) == ("tri", 2, 3, 24)
    assert rule.rows[0][1] == Decimal("0.333333333333333333333333")
    assert rule.provenance == {"method": "find", "seed": 1, "seconds": 0.25}
    assert verify(rule)


def test_dict_keeps_digits_orbits_and_provenance(rule):
    made = relabel(rule, provenance={"steps": [1, 2.5, None, {"é": True}]})
    item = json.loads(json.dumps(rule_to_dict(made)))
    back = rule_from_dict(item)
    assert (back, back.digits, back.provenance) == (made, 38, made.provenance)
    assert sum(orbit["size"] for orbit in item["orbits"]) == rule.npts


def test_provenance_becomes_strict_json(rules):
    made = relabel(rules["tri"], provenance={"n": np.int64(3), "x": float("inf")})
    assert rule_to_dict(made)["provenance"] == {"n": 3, "x": "Infinity"}


def test_bare_numbers_keep_their_digits(loads):
    text = VERSION_1.read_text()
    for number in ("-0.666666666666666666666667", "0.666666666666666666666667"):
        text = text.replace(f'"{number}"', number)
    assert loads(text) == load(VERSION_1)


def test_documents_may_follow_one_another(loads):
    assert loads(VERSION_1.read_text() * 2) == load(VERSION_1) * 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "Upgrade"),
        ('"torchquad-sym"', '"other"', "not a file of rules"),
        ('"shape": "tri",', "", "no 'shape'"),
        ('"shape": "tri"', '"shape": ["tri"]', "Unknown shape"),
        ('"npts": 3', '"npts": 4', "'npts' is 4"),
        ('"npts": 3', '"degree": 3', "twice"),
        ('"degree": 2', '"degree": 2.5', "whole number"),
        ('"digits": 24', '"digits": 1000000', "at most"),
        ('"0.333333333333333333333333"]', "null]", "None is not"),
        ('"0.333333333333333333333333"]', '"NaN"]', "cannot be a coordinate"),
        ('"0.333333333333333333333333"]', '"1", "2"]', "Point 1"),
        ('"npts": 3,', '"npts": 3', "Line 9"),
        ('{"method"', "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_documents(loads, old, new, message):
    with pytest.raises(InputError, match=message):
        loads(VERSION_1.read_text().replace(old, new, 1))


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def test_numpy_reads_our_archive(rules):
    with np.load(io.BytesIO(Writer(None, "npz").render(rules["tet"]))) as arrays:
        assert np.array_equal(arrays["points"], rules["tet"].points)
        assert np.array_equal(arrays["weights"], rules["tet"].weights)
    with pytest.raises(InputError, match="not text"):
        dumps(rules["tet"], "npz")


@pytest.mark.parametrize(("dtype", "digits"), [(np.float64, 17), (np.float32, 7)])
def test_other_archives(loads, rules, dtype, digits):
    rule = rules["tri"]
    points, weights = (rule.points + 1) / 2, rule.weights / 4
    [back] = loads(npz(points=points.astype(dtype), weights=weights.astype(dtype)))
    assert (back.shape, back.digits, back.provenance) == ("tri", digits, {"convention": "basix"})
    assert verify(back, 5)


def test_bad_archives(loads, rules):
    ours = Writer(None, "npz").render(rules["tri"])
    edited = dict(np.load(io.BytesIO(ours))) | {"weights": np.ones(7)}
    for data, message in [
        (npz(**edited), "'weights' differs"),
        (npz(points=np.array([{}]), weights=np.ones(1)), "Object arrays cannot be loaded"),
        (npz(points=np.ones((3, 2)), weights=np.ones(4)), "shapes"),
        (npz(points=np.full((1, 2), np.nan), weights=np.ones(1)), "cannot be a coordinate"),
        (npz(x=np.ones(2)), "needs the arrays"),
        (npz(points=np.zeros(65 << 20, np.uint8)), "64 MiB"),
        (ours[:200], "cannot be read"),
    ]:
        with pytest.raises(InputError, match=message):
            loads(data)


@pytest.mark.parametrize("convention", ["paper", "basix", "dealii", "gmsh"])
@pytest.mark.parametrize("format", ["json", "npz"])
def test_spaces_facets_and_pins_read_back(loads, special_rules, format, convention):
    back = loads(Writer(None, format, convention).render(special_rules))
    assert back == special_rules
    assert {rule.source.convention for rule in back} == {convention}


def test_only_what_is_new_takes_version_2(rules, special_rules):
    plain = json.loads(dumps(rules["hex"], "json"))
    assert plain["version"] == 1
    assert plain["rules"][0].keys() == json.loads(VERSION_1.read_text())["rules"][0].keys()
    for rule in special_rules:
        assert json.loads(dumps([rules["hex"], rule], "json"))["version"] == 2
        assert f"version=2 shape={rule.shape}" in dumps(rule)
        assert rule_from_dict(rule_to_dict(rule)) == rule
