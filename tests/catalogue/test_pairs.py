"""Embedded pairs: which one is chosen, and what checks and changes of a rule do with it."""

import hashlib
import subprocess
import sys
from decimal import Decimal
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym import ConvergenceError, InputError, Rule, get, refine, verify
from torchquad_sym.catalogue import lookup, pairs
from torchquad_sym.nn import LearnableRule
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.rows import largest_change
from torchquad_sym.rules.rule import relabel, without_pair


@pytest.fixture(scope="module")
def pair():
    return get("tri", 8, embedded=True)


def with_second(rule, weights):
    return relabel(rule, embedded_weights=weights)


@pytest.mark.parametrize("degree", [1, 6, 12])
def test_a_pair_is_the_catalogues_rule_with_a_positive_rule_on_some_points(shape, degree):
    rule = get(shape, degree, embedded=True)
    report, second = verify(rule), rule.embedded_weights
    assert report and not report.warnings and report.digits == 38
    assert 1 <= report.embedded_degree == rule.embedded_degree < rule.degree
    assert second.shape == (rule.npts,) and second.min() == 0
    plain = get(shape, degree, rule.npts)
    assert without_pair(rule) == plain != rule
    assert plain.embedded_weights is plain.embedded_degree is verify(plain).embedded_degree is None
    used = [(*row[:-1], w) for row, w in zip(rule.rows, rule.exact_embedded_weights) if w]
    alone = verify(Rule(shape, [row[:-1] for row in used], [row[-1] for row in used], digits=38))
    assert alone and max(alone.errors[: rule.embedded_degree + 1]) < 1e-35


def test_the_choice_is_that_of_another_linear_programme(shape):
    linprog = pytest.importorskip("scipy.optimize").linprog
    rule, cell = get(shape, 9, embedded=True), get_cell(shape)
    # The points of an orbit have the same images.
    keys = np.sort(cell.images(rule.points) @ [1, 0.37, 0.11][: cell.dim]).round(9) + 0.0
    members = np.eye(rule.npts)[np.unique(keys, axis=0, return_inverse=True)[1].ravel()]
    members = members[:, members.any(0)]

    def best(degree, costs):
        powers = [p for p in product(range(degree + 1), repeat=cell.dim) if sum(p) <= degree]
        matrix = np.array([(rule.points**p).prod(1) for p in powers])
        return (
            members @ linprog(costs @ members, A_eq=matrix @ members, b_eq=matrix @ rule.weights).x
        )

    rows = np.arange(rule.npts)
    assert best(rule.embedded_degree, rows) == pytest.approx(rule.embedded_weights, abs=1e-7)
    for costs in (rows, -rows):
        assert best(rule.embedded_degree + 1, costs) == pytest.approx(rule.weights, abs=1e-7)


@pytest.mark.parametrize("zero", [1e-12, 1e-8])
def test_released_pairs_never_change_and_rounding_has_no_say(monkeypatch, zero):
    monkeypatch.setattr(pairs, "ZERO", zero)
    rules = [("tri", 13, 37), ("tri", 50, 448), ("quad", 25, 120), ("tet", 13, 145)]
    rules += [("pri", 16, 257), ("pyr", 16, 250), ("hex", 11, 90)]
    numbers = [get(*rule, embedded=True).exact_embedded_weights for rule in rules]
    text = " ".join(f"{x:.37e}" for column in numbers for x in column if x)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "a8be20daf2ccf29c"


def test_a_tie_is_refused():
    edges, costs = np.array([[1.0], [-1.0]]), np.array([1.0, 1.0])
    with pytest.raises(ConvergenceError, match="equally good"):
        pairs._cheapest_vertex(np.ones(2), edges, costs)


def test_rules_without_a_pair_are_passed_over_or_refused():
    assert [get(shape, 1, embedded=True).npts for shape in ("tri", "pyr", "hex")] == [6, 6, 14]
    with pytest.raises(InputError, match="no embedded pair .* with 3 points.* have 6, 7"):
        get("tri", 2, 3, embedded=True)
    assert get("tet", 4, space="element", embedded=True) == get("tet", 4, embedded=True)
    for shape, job in [("line", {}), ("hex", {"space": "element"}), ("tri", {"facets": "gauss"})]:
        with pytest.raises(InputError, match="interior rules of total degree"):
            get(shape, 5, embedded=True, **job)


def test_a_pair_keeps_a_smaller_group(tmp_path):
    found = tqs.find("tri", 7, 12, symmetry="rotations", seed=1, count=1)[0]
    entry = lookup.Entry("tri", 7, 12, symmetry="rotations")
    (tmp_path / "tri").mkdir()
    (tmp_path / entry.path).write_text(lookup.file_text(refine(found, 50)))
    rule = lookup.read(entry._replace(embedded=True), tmp_path)
    report = verify(rule)
    assert report and (report.symmetry, report.embedded_degree) == ("rotations", 2)
    assert verify(refine(rule, 60)).embedded_degree == 2
    names = {}
    exec(tqs.dumps([rule, get("tri", 5, embedded=True)], "python"), names)
    assert [len(names["quadrature_lookup_asym_pair"]("tri", q)[2]) for q in (5, 6)] == [7, 12]


def test_getting_a_pair_imports_neither_torch_nor_scipy():
    script = "import sys, torchquad_sym as t; t.get('tet', 5, embedded=True); print(*sys.modules)"
    root = Path(tqs.__file__).parents[1]
    modules = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=root).split()
    assert "torchquad_sym.catalogue.pairs" in modules and not {"torch", "scipy"} & set(modules)


def test_verify_finds_each_fault_of_the_second_set(pair):
    first, second = np.array(pair.rows)[:, -1], np.array(pair.exact_embedded_weights)
    doubles = relabel(pair, digits=15)
    # Twice the step from the first set to the second is exact too, but not positive.
    beyond = 2 * pair.embedded_weights - pair.weights
    assert verify(with_second(doubles, beyond), allow_negative=True)
    typo = second.copy()
    typo[0] += Decimal("1e-20")
    corrupted = {
        "negative embedded weight": with_second(doubles, beyond),
        "embedded degree lower than claimed": relabel(pair, embedded_degree=5),
        "no error estimate": with_second(pair, first),
        "no embedded rule": with_second(pair, 0 * second),
        "mistyped embedded digits": with_second(pair, typo),
    }
    for fault, rule in corrupted.items():
        assert [text.split(":")[0] for text in verify(rule).faults] == [fault]


def test_verify_finds_exact_weights_that_lack_the_symmetry():
    rule = relabel(get("tri", 4, embedded=True), digits=15)
    null = np.linalg.svd(np.vstack([np.ones(6), rule.points.T]))[2][3:].sum(0)
    uneven = with_second(rule, rule.weights + 0.05 * null)
    assert verify(uneven).faults == ("embedded weights not symmetric: they differ within an orbit",)
    assert verify(uneven, allow_asymmetric=True).embedded_degree == 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"embedded_weights": [4]},
        {"embedded_degree": 0},
        {"embedded_weights": [4, 0], "embedded_degree": 0},
        {"embedded_weights": [4], "embedded_degree": 0, "space": "custom"},
    ],
)
def test_half_a_pair_is_refused(keywords):
    with pytest.raises(InputError, match="mbedded"):
        Rule("quad", [[0, 0]], [4], **keywords)


def test_refining_keeps_the_pair_exact(shape):
    rule = get(shape, 7, embedded=True)
    longer = refine(rule, 80)
    assert verify(longer).embedded_degree == rule.embedded_degree and longer.digits == 80
    gaps = np.array(longer.exact_embedded_weights) - np.array(rule.exact_embedded_weights)
    assert np.abs(gaps).max() < 1e-35
    assert ((longer.embedded_weights == 0) == (rule.embedded_weights == 0)).all()


def test_refining_mends_a_typo_in_the_second_set_and_says_so(pair):
    typo = list(pair.exact_embedded_weights)
    typo[0] += Decimal("1e-5")
    mended = refine(with_second(pair, typo))
    assert verify(mended) and mended.embedded_weights == pytest.approx(pair.embedded_weights)
    assert "the weight of row 1 changed by 1.0e-05" in str(
        largest_change(with_second(pair, typo), mended)
    )


def test_refining_finds_the_points_that_both_rules_need():
    """Kronrod's extension of Gauss's two points, from five digits."""
    nodes = [["-0.92582"], ["-0.57735"], ["0"], ["0.57735"], ["0.92582"]]
    weights = ["0.19798", "0.49091", "0.62222", "0.49091", "0.19798"]
    rough = Rule(
        "line", nodes, weights, degree=7, embedded_weights=[0, 1, 0, 1, 0], embedded_degree=3
    )
    exact = refine(rough)
    assert verify(exact).embedded_degree == 3
    assert exact.points[3:, 0] ** 2 == pytest.approx([1 / 3, 6 / 7], rel=1e-15)


def test_what_moves_the_points_hands_on_no_second_set(pair):
    with pytest.raises(InputError, match="embedded weights would no longer fit"):
        tqs.polish(pair)
    smallest = tqs.minimize("tri", 8, start=pair, target=16, seed=0)
    assert smallest.npts == 16 and smallest.embedded_weights is None
    assert LearnableRule(pair).to_rule().embedded_weights is None
