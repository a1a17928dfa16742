"""What is written is true: its degree, its space, its facet rules and its digits."""

import csv
import json
from decimal import Decimal

import numpy as np
import pytest

from torchquad_sym import InputError, Rule, dumps, get, save
from torchquad_sym.formats.names import CODE
from torchquad_sym.rules.rule import relabel

pytestmark = pytest.mark.filterwarnings("error")


def mistyped(rule, error):
    """With one weight wrong."""
    weights = [row[-1] for row in rule.rows]
    weights[2] += Decimal(error)
    return Rule(rule.shape, [row[:-1] for row in rule.rows], weights, degree=5, digits=38)


@pytest.mark.parametrize("format", ["table", "csv", "json", *CODE])
def test_a_false_degree_or_space_is_not_written(rules, format):
    for claim in ({"degree": 9}, {"space": "element"}):
        with pytest.warns(UserWarning, match="written with total degree 5") as caught:
            assert dumps(relabel(rules["hex"], **claim), format) == dumps(rules["hex"], format)
        assert caught[0].filename == __file__
    product = get("quad", 3, space="element")
    with pytest.warns(UserWarning, match="degree 5 on the element space.*with degree 3"):
        assert dumps(relabel(product, degree=5), format) == dumps(product, format)


def test_a_typo_keeps_its_claim_only_where_verify_can_find_it(loads, rules):
    rule = mistyped(rules["tri"], "1e-9")
    assert loads(dumps(rule)) == [rule]
    with pytest.warns(UserWarning, match="no degree"):
        assert "tri_n7_points" in dumps(rule, "c")


def test_a_typo_beyond_a_double_counts_in_longer_types(rules):
    rule = mistyped(rules["tri"], "1e-22")
    assert "tri_q5_n7_points" in dumps(rule, "c")
    with pytest.warns(UserWarning, match="no degree"):
        assert "tri_n7_points" in dumps(rule, "c", type="quad")


def test_false_facet_rules_are_not_written(facet_rules):
    rule = facet_rules["tri"]
    assert "facets=lobatto" in dumps(rule)
    for claim in ({"facets": "gauss"}, {"facet_weights": 2 * rule.facet_weights}):
        with pytest.warns(UserWarning, match="without its facet rules"):
            assert dumps(relabel(rule, **claim)) == dumps(relabel(rule, facets=None))


def test_pyfr_names_make_no_false_claim(tmp_path, rules):
    with pytest.warns(UserWarning, match="degree 9"):
        save(relabel(rules["tri"], degree=9), tmp_path, format="pyfr")
    for name in ("mine-n7-d6-sp.txt", "mine-n6-d5-sp.txt"):
        with pytest.raises(InputError, match="Call it torchquad-sym-n7-d5-sp.txt"):
            save(rules["tri"], tmp_path / name)
    save(relabel(rules["tri"], degree=None), tmp_path / "mine-n7-d5.txt")
    assert {path.name for path in tmp_path.iterdir()} == {
        "torchquad-sym-n7-d5-sp.txt",
        "mine-n7-d5.txt",
    }


@pytest.mark.parametrize("digits", [15, 17])
def test_the_digits_asked_of_a_rule_in_doubles_are_right(loads, rules, digits):
    exact = rules["tri"]
    noisy = Rule("tri", exact.points, exact.weights * (1 + 4e-15), degree=5)
    [back], [wanted] = (loads(dumps(rule, digits=digits)) for rule in (noisy, exact))
    assert back == wanted and loads(dumps(noisy)) == [noisy]


def test_refining_in_a_writer_keeps_the_order_and_reports_a_change(loads, rules):
    backwards = Rule("tri", rules["tri"].points[::-1], rules["tri"].weights[::-1], degree=5)
    with pytest.warns(UserWarning, match="weight of row 3 changed by 1.0e-06"):
        [back] = loads(dumps(mistyped(backwards, "1e-6"), digits=50))
    assert back.points == pytest.approx(backwards.points, abs=1e-15)


def test_a_custom_rule_keeps_to_a_doubles_digits(rules):
    rule = Rule("quad", rules["quad"].points, rules["quad"].weights, space="custom")
    for options in ({"digits": 20}, {"type": "quad"}):
        with pytest.raises(InputError, match="cannot be refined"):
            dumps(rule, "c", **options)
    with pytest.warns(UserWarning, match="last digits"):
        assert "degree" not in dumps(rule, digits=17)


@pytest.mark.parametrize(
    ("convention", "first_edge", "length"),
    [
        ("paper", [[1, -1], [-1, 1]], 2),
        ("dealii", [[0, 0], [1, 0]], 1),
        ("gmsh", [[0, 0], [1, 0]], 2),
    ],
)
def test_facets_follow_the_convention(tmp_path, facet_rules, convention, first_edge, length):
    rule = facet_rules["tri"]
    [item] = json.loads(dumps(rule, "json", convention=convention))["rules"]
    assert item["facets"][0]["vertices"] == first_edge and f"sum to {length}" in item["facet_note"]
    save(rule, tmp_path / "rule.npz", convention=convention)
    with np.load(tmp_path / "rule.npz") as arrays:
        assert arrays["facet_nodes"].tolist() == [facet["nodes"] for facet in item["facets"]]
        moments = arrays["points"][arrays["facet_nodes"]] * arrays["facet_weights"][..., None]
        assert moments.sum(1) == pytest.approx(length * arrays["facet_vertices"].mean(1))


def test_tables_carry_spaces_facets_and_pins(loads, special_rules):
    for format, convention in (("table", "paper"), ("csv", "basix"), ("table", "gmsh")):
        assert loads(dumps(special_rules, format, convention=convention)) == special_rules
    for rule in special_rules:
        with pytest.raises(InputError, match="polyquad's"):
            dumps(rule, "compact")


def test_same_is_the_convention_that_was_read(loads, rules):
    texts = [dumps(rules["pyr"], "json", convention=name) for name in ("gmsh", "basix")]
    assert [dumps(loads(text), "json", convention="same") for text in texts] == texts
    assert dumps(rules["pyr"], convention="same") == dumps(rules["pyr"])
    with pytest.raises(InputError, match="paper's cells"):
        dumps(loads(texts[0]), "pyfr", convention="same")


def test_plain_csv_is_names_and_data_alone(loads, rules):
    text = dumps(rules["tri"], "plain-csv")
    rows = [tuple(map(Decimal, row.values())) for row in csv.DictReader(text.splitlines())]
    assert tuple(rows) == rules["tri"].rows == loads(text)[0].rows
    many = list(csv.DictReader(dumps([rules["tri"], rules["tet"]], "plain-csv").splitlines()))
    assert [(row["rule"], row["shape"], bool(row["z"])) for row in many[6:8]] == [
        ("1", "tri", False),
        ("2", "tet", True),
    ]
