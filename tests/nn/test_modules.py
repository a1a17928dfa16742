"""The layers as modules: casts, copies, devices and saved states."""

import copy
import io
import pickle
from types import SimpleNamespace

import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.nn import LearnableRule, Quadrature, WeightedRule

every_layer = pytest.mark.parametrize("kind", [Quadrature, LearnableRule, WeightedRule])


def rule_of(layer):
    """Rows of `x y weight`."""
    if isinstance(layer, WeightedRule):
        return torch.column_stack(layer(lambda x: torch.ones_like(x[:, 0])))
    return torch.column_stack(layer.points_and_weights())


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def test_the_public_names():
    names = ["AdaptiveQuadrature", "AdaptiveResult", "FacetQuadrature", "LearnableRule"]
    names += ["Quadrature", "Tabulation", "WeightedRule"]
    assert tqs.nn.__all__ == names


@pytest.mark.parametrize("kind", [Quadrature, WeightedRule])
def test_casts_do_not_lose_a_fixed_rules_digits(kind):
    model = torch.nn.Sequential(kind("tri", 5))
    before = rule_of(model[0])
    assert rule_of(model.float()[0]).dtype == torch.float32
    restored = kind("tri", 2)
    restored.load_state_dict(model[0].state_dict())
    assert torch.equal(rule_of(restored), before)
    assert torch.equal(rule_of(model.half().double()[0]), before)
    assert torch.equal(rule_of(kind("tri", 5, dtype=torch.float32).double()), before)


@every_layer
def test_copies_are_equal_and_independent(kind):
    layer = kind("tri", 5)
    before = rule_of(layer)
    copies = copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))
    layer.load_state_dict(kind("tri", 2).state_dict())
    for twin in copies:
        assert torch.equal(rule_of(twin), before)
        assert repr(twin) == f"{kind.__name__}('tri', degree={twin.degree}, npts={len(before)})"


@every_layer
def test_a_saved_state_loads_into_a_layer_of_another_size(kind):
    saved, loaded = (torch.nn.ModuleDict({"rule": kind("tri", d)}) for d in (6, 2))
    parameters, file = list(loaded.parameters()), io.BytesIO()
    torch.save(saved.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    assert loaded.rule.degree == saved.rule.degree
    assert torch.equal(rule_of(loaded.rule), rule_of(saved.rule))
    assert all(a is b for a, b in zip(parameters, loaded.parameters()))


@every_layer
def test_a_state_of_version_1_loads(kind):
    """These numbers are what the first release wrote. Never change them."""
    rows = doubles([[-2 / 3, -2 / 3, 2 / 3], [-2 / 3, 1 / 3, 2 / 3], [1 / 3, -2 / 3, 2 / 3]])
    state = {"_extra_state": torch.tensor([1, 2, 3, 2])}
    if kind is Quadrature:
        state |= {"points": rows[:, :2], "weights": rows[:, 2]}
    else:
        theta = doubles([[-0.34657359027997264], [0]])
        state |= {"kinds": torch.tensor([1]), "shares": doubles([1]), "theta": theta}
    layer = kind("tri", 5)
    layer.load_state_dict(state)
    found = sorted(rule_of(layer).tolist(), key=lambda row: 2 * row[0] + row[1])
    torch.testing.assert_close(doubles(found), rows, atol=1e-14, rtol=0)
    torch.testing.assert_close(dict(layer.state_dict()), state)


def test_a_state_carries_what_its_rule_is_exact_for_and_leaves_the_ordering():
    rule, layer = tqs.get("quad", 3, facets="lobatto"), Quadrature("quad", 1, ordering="gmsh")
    state = Quadrature(rule).state_dict()
    assert state["_extra_state"][0] == 2  # which the first release refuses
    layer.load_state_dict(state)
    claims = "space='element', facets='lobatto', ordering='gmsh'"
    assert repr(layer) == f"Quadrature('quad', degree=3, npts=9, {claims})"
    layer.load_state_dict(Quadrature("quad", 4).state_dict())
    assert (layer.space, layer.facet_family, layer.ordering) == ("total", None, "gmsh")


@pytest.mark.parametrize("kind", [LearnableRule, WeightedRule])
def test_layers_that_move_points_refuse_what_they_would_lose(kind):
    plain = tqs.get("tri", 2)
    for rule, message in [
        (tqs.get("quad", 4, space="element"), "lose its exactness on the element space"),
        (tqs.get("quad", 3, facets="lobatto"), "rules on its facets"),
        (tqs.Rule("tri", plain.points, plain.weights, space="custom"), "custom space"),
        (tqs.Rule("tri", plain.points, plain.weights, pinned=[0, 1, 2]), "pinned points"),
        (tqs.get("line", 3), "no line cell"),
    ]:
        with pytest.raises(tqs.InputError, match=message):
            kind(rule, 2)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (Quadrature, {"_extra_state": torch.tensor([4, 2, 3, 5])}, "reads versions 1 to 3"),
        (Quadrature, {"_extra_state": torch.tensor([2, 2, 3, 5, 7, 0])}, "Upgrade"),
        (LearnableRule, {"_extra_state": torch.tensor([2, 2, 3, 5, 2, 0])}, "custom space"),
        (Quadrature, {"_extra_state": torch.tensor([1, 2, 4, 5])}, "is for a quadrilateral"),
        (Quadrature, {"weights": torch.ones(1)}, r"and \(1,\)"),
        (LearnableRule, {"theta": torch.ones(3, 1)}, r"and \(3, 1\)"),
        (LearnableRule, {"_extra_state": torch.tensor([1, 2, 3, -1])}, "needs a degree"),
        (WeightedRule, {"_extra_state": torch.tensor([1, 2, 3, 9])}, "moments of degree 9"),
    ],
)
def test_a_wrong_state_is_refused_and_changes_nothing(kind, change, message):
    layer = kind("tri", 2)
    before = rule_of(layer)
    with pytest.raises(tqs.InputError, match=message):
        layer.load_state_dict(kind("tri", 5).state_dict() | change)
    assert torch.equal(rule_of(layer), before)


@every_layer
def test_missing_keys_are_reported_as_usual(kind):
    layer = kind("tri", 2)
    assert set(layer.load_state_dict({}, strict=False).missing_keys) == set(layer.state_dict())


@pytest.mark.parametrize("kind", [Quadrature, LearnableRule])
def test_the_work_follows_the_layer_to_another_device(kind, monkeypatch):
    def lstsq(matrix, sides, driver):  # the meta device has none, and needs only the shape
        return SimpleNamespace(solution=matrix.mT @ sides)

    monkeypatch.setattr(torch.linalg, "lstsq", lstsq)
    layer = kind("pyr", 3).to("meta")
    assert layer(torch.sin).is_meta
    assert layer(torch.sin, torch.empty(7, 5, 3, device="meta")).shape == (7, 3)


def test_global_settings_are_left_alone():
    def settings():
        return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()

    before = settings()
    LearnableRule("tri", 4).add_orbits((0, 0, 1))
    rule_of(WeightedRule("tri", 4))
    assert settings() == before


@pytest.mark.cuda
@every_layer
def test_a_gpu_gives_the_same_rule(kind):
    found = rule_of(kind("tri", 5).cuda())
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), rule_of(kind("tri", 5)))
