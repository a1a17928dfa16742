"""Layers under less than full symmetry."""

import pickle

import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.nn import FacetQuadrature, LearnableRule, Quadrature, WeightedRule


def tilted(x):
    return 1 + 0.1 * x[..., 0] + 0.05 * x[..., 1]


def even(x):
    return 1 + 0.1 * x[..., 0] * x[..., 1]


def output(layer):
    return layer(even) if isinstance(layer, WeightedRule) else layer.points_and_weights()


@pytest.mark.parametrize("kind", [Quadrature, LearnableRule, WeightedRule])
@pytest.mark.parametrize("symmetry", ["central", "D2-b", "none"])
def test_a_state_and_a_pickle_keep_the_group(rule_with, kind, symmetry):
    layer, other = kind(rule_with("quad", symmetry)), kind("quad", 3)
    plain = other.state_dict()
    other.load_state_dict(layer.state_dict())
    for copy in (other, pickle.loads(pickle.dumps(layer))):
        assert copy.symmetry == symmetry and f"symmetry={symmetry!r}" in repr(copy)
        torch.testing.assert_close(output(copy), output(layer), rtol=0, atol=1e-13)
    layer.load_state_dict(plain)
    assert layer.symmetry == "full" and len(layer.state_dict()["_extra_state"]) == 4


def test_a_state_with_an_unknown_group_is_refused(rule_with):
    layer = Quadrature(rule_with("quad", "none"))
    state = layer.state_dict()
    state["_extra_state"][-1] = 8
    with pytest.raises(tqs.InputError, match="group of a state"):
        layer.load_state_dict(state)


@pytest.mark.parametrize("kind", [Quadrature, LearnableRule, WeightedRule])
def test_a_rule_must_have_the_group_that_is_asked_for(rule_with, kind):
    with pytest.raises(tqs.InputError, match="lacks the symmetry rotations"):
        kind(rule_with("tri", "D1"), symmetry="rotations")


def test_facets_refuse_less_symmetry():
    with pytest.raises(tqs.InputError, match="cannot have the symmetry any"):
        FacetQuadrature("tet", 3, symmetry="any")


@pytest.mark.parametrize(("shape", "symmetry"), [("tri", "rotations"), ("pyr", "Cs-b")])
def test_training_keeps_the_group_and_no_more(shape, symmetry):
    layer = LearnableRule(tqs.get(shape, 5), 2, symmetry=symmetry)
    layer(lambda x: torch.exp(x[..., 0] + 2 * x[..., 1] ** 3)).backward()
    torch.optim.SGD(layer.parameters(), lr=0.02).step()
    layer.project()
    rule = layer.to_rule()
    assert rule.symmetry == tqs.verify(rule).symmetry == symmetry
    layer.add_orbits((0, 1))
    assert layer.to_rule().npts == rule.npts + (3 if shape == "tri" else 2)


def test_a_turned_rule_gives_a_layer_that_is_exact(rule_with):
    rule = rule_with("tet", "C3", 2)
    again = LearnableRule(rule).to_rule()
    assert again.symmetry == "C3"
    np.testing.assert_allclose(np.sort(again.weights), np.sort(rule.weights), atol=1e-12)


def test_without_symmetry_any_weight_will_do():
    points, weights = WeightedRule(tqs.get("tri", 6), 3, symmetry="none")(tilted)
    fine = Quadrature("tri", 4)
    for a, b in (1, 0), (0, 1), (2, 1), (0, 3):
        exact = fine(lambda x: tilted(x) * x[..., 0] ** a * x[..., 1] ** b)  # noqa: B023
        assert abs(weights @ (points[:, 0] ** a * points[:, 1] ** b) - exact) < 1e-12


def test_a_weight_without_the_layers_group_is_refused():
    with pytest.raises(tqs.InputError, match=r"central takes a point to \(-x,-y\)"):
        WeightedRule(tqs.get("quad", 7), 3, symmetry="central")(tilted)
