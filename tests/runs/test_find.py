import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.search.ranking import condition

CASES = {
    "tri": (12, 33),
    "quad": (11, 28),
    "tet": (8, 46),
    "pri": (6, 28),
    "pyr": (6, 24),
    "hex": (9, 58),
}


def first(*args, **options):
    return tqs.find(*args, **{"count": 1, "seed": 1, "walltime": 60} | options)[0]


@pytest.mark.parametrize("weights", ["auto", "lstsq"])
def test_finds_a_rule(shape, weights):
    degree, npts = CASES[shape]
    rule = first(shape, degree, npts, weights=weights)
    assert tqs.verify(rule, degree) and rule.npts == npts


def test_the_referee_agrees(shape, referee):
    degree, npts = CASES[shape]
    (rule,) = referee.parse(tqs.dumps(first(shape, degree, npts)))
    assert referee.faults(shape, degree, rule) == []


def test_shrinking_lands_on_a_count_where_random_starts_fade():
    rule = first("pyr", 11, 105)
    assert tqs.verify(rule, 11) and rule.npts == 105


def test_an_ensemble_is_distinct_ranked_and_repeatable():
    rules, again = (tqs.find("tet", 6, 34, count=5, seed=3, walltime=60) for _ in range(2))
    assert len(set(rules)) == 5 and tqs.dumps(rules, "json") == tqs.dumps(again, "json")
    errors = [tqs.verify(rule).truncation for rule in rules]
    assert errors == sorted(errors)


def test_a_unique_rule_is_found_once():
    assert len(tqs.find("tri", 5, 7, walltime=0.5)) == 1


def test_a_given_decomposition():
    assert first("tet", 7, decomposition=[1, 1, 1, 2, 0]).decomposition == (1, 1, 1, 2, 0)


def test_negative_weights_and_the_boundary_only_when_allowed():
    assert first("tri", 3, 4, allow_negative=True).weights.min() == pytest.approx(-27 / 24)
    assert np.abs(first("hex", 3, 6, allow_boundary=True).points).max() == 1
    with pytest.raises(tqs.SearchError, match="best residual.*--allow-negative"):
        first("tri", 3, 4, walltime=0.3)
    with pytest.raises(tqs.SearchError, match="--allow-boundary"):
        first("hex", 3, 6, walltime=0.3)


def test_the_filter_can_be_switched_off():
    with pytest.raises(tqs.SearchError, match="rules out 24 points"):
        first("tri", 2, 24)
    assert first("tri", 2, 24, use_filter=False).npts == 24


@pytest.mark.parametrize(("shape", "npts"), [("tri", 21), ("tet", 56)])
def test_designer_rules_are_unisolvent(shape, npts):
    rules = tqs.find(shape, 8, npts, rank_by="condition", count=3, seed=1, walltime=60)
    numbers = [condition(get_cell(shape), rule.points) for rule in rules]
    assert numbers == sorted(numbers) and numbers[0] < 1e4


def test_ranking_by_margin():
    rules = tqs.find("tri", 6, 15, rank_by="margin", count=3, seed=1, walltime=60)
    margins = [tqs.verify(rule).margin for rule in rules]
    assert margins == sorted(margins, reverse=True)


def test_the_library_is_silent_and_leaves_torch_alone(capfd):
    def state():
        return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()

    before = state()
    with torch.inference_mode():
        first("tri", 7, 15)
    assert state() == before and capfd.readouterr() == ("", "")


@pytest.mark.cuda
def test_on_a_gpu():
    assert tqs.verify(first("tet", 8, 46, devices="cuda:0"), 8)
