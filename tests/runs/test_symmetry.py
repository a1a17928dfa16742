"""Searches under each group, under any, and for a user's functions."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.groups import groups_of, includes, with_group
from torchquad_sym.rules.product import product_rule
from torchquad_sym.rules.rule import relabel
from torchquad_sym.search.consistency import get_conditions
from torchquad_sym.search.problem import LEAST_MARGIN
from torchquad_sym.search.sampled_ranks import sampled_conditions
from torchquad_sym.solver.basis import get_basis
from torchquad_sym.solver.residuals import LogWeights

CPU = torch.device("cpu")
GROUPS = [(shape, group.name) for shape in CELLS for group in groups_of(shape)]
each_group = pytest.mark.parametrize(("shape", "name"), GROUPS)


@each_group
def test_the_basis_is_orthonormal_invariant_and_of_the_right_size(shape, name):
    cell = with_group(shape, name)

    def values(points):
        coordinates = torch.from_numpy(np.divide(*cell.collapse(points.T)))
        return get_basis(cell, 7, CPU).values(coordinates).numpy()

    points, shares = product_rule(cell, 14)
    gram = values(points) * shares @ values(points).T
    np.testing.assert_allclose(gram, np.eye(cell.equations(7)), rtol=0, atol=1e-12)
    assert (
        np.ptp(values(cell.images(points[10:11] + [0.01, 0.02, 0.03][: cell.dim])[0]), 1).max()
        < 1e-10
    )


@each_group
def test_ranks_in_closed_form_are_those_that_singular_values_give(shape, name):
    cell = with_group(shape, name)
    exact, sampled = get_conditions(cell, 7), sampled_conditions(LogWeights(cell, 7, CPU))
    for field in ("supply", "demand", "caps"):
        np.testing.assert_array_equal(getattr(sampled, field), getattr(exact, field))


@each_group
def test_a_rule_is_found(shape, name, monkeypatch):
    """Polishing is left out, as it would take most of the time."""
    monkeypatch.setattr("torchquad_sym.search.batch.polish_all", lambda problem, rules, end: rules)
    cell = with_group(shape, name)
    counts = [0] * (len(cell.sizes) - 1) + [max(8 // len(cell.group), 2)]
    options = {"count": 1, "seed": 1, "walltime": 60, "use_filter": False, "batch": 8}
    [rule] = tqs.find(shape, 2, symmetry=name, decomposition=counts, **options)
    report = tqs.verify(rule, 2, symmetry=name)
    assert report and report.margin >= LEAST_MARGIN and rule.npts == cell.sizes @ counts
    assert rule.symmetry == report.symmetry and includes(shape, rule.symmetry, name)


def test_any_symmetry_takes_fewer_points():
    """With full symmetry, degree 7 on a triangle takes 15 points."""
    seen = []
    smaller = tqs.minimize(
        "tri", 7, symmetry="any", target=12, walltime=60, seed=1, progress=seen.append
    )
    assert seen[-1].symmetry == "any" and seen[-1].groups["rotations"] == 12
    assert smaller.npts == 12 and smaller.symmetry == "rotations" and tqs.verify(smaller)
    assert not tqs.verify(smaller, symmetry="full")


def test_without_a_centre_an_even_degree_has_rules_of_its_own(tmp_path):
    options = {"store": tmp_path / "run.sqlite", "seed": 1, "walltime": 60}
    for symmetry, degrees in ("any", [0, 1]), ("central", [1]):
        rules = tqs.sweep("quad", [0, 1], symmetry=symmetry, **options)
        assert [rule.degree for rule in rules] == degrees


def test_a_store_keeps_searches_under_different_groups_apart(tmp_path):
    options = {"store": tmp_path / "run.sqlite", "seed": 1, "walltime": 60}
    first = tqs.minimize("quad", 2, symmetry="any", target=3, **options)
    assert tqs.minimize("quad", 2, **options).symmetry == "full"
    events = []
    again = tqs.minimize("quad", 2, symmetry="any", target=3, progress=events.append, **options)
    assert events[0].event.startswith("Resumed") and again.npts == first.npts == 3
    assert first in tqs.load(options["store"])


def test_find_tries_every_group():
    [rule] = tqs.find("tri", 7, 12, symmetry="any", count=1, seed=1, walltime=60)
    assert rule.npts == 12 and tqs.verify(rule)
    with pytest.raises(tqs.SearchError, match="smallest count that it allows is 12"):
        tqs.find("tri", 7, 11, symmetry="any")


def test_a_start_may_be_turned_but_must_have_the_group(rule_with):
    start = rule_with("tri", "D1", 2)
    rule = tqs.minimize("tri", 3, symmetry="D1", start=start, target=5, walltime=60, seed=1)
    assert rule.npts <= 5 and tqs.verify(rule, symmetry="D1")
    for symmetry in ("full", "rotations"):
        with pytest.raises(tqs.InputError, match="The group that it has is D1"):
            tqs.minimize("tri", 3, symmetry=symmetry, start=start)


def test_polishing_leaves_a_rule_turned_as_it_was(rule_with):
    rule = rule_with("quad", "D1-a", 1, degree=1)
    polished = tqs.polish(rule)
    assert tqs.verify(polished).truncation < tqs.verify(rule).truncation
    assert polished.symmetry == "D1-a" and tqs.verify(polished)
    mirrored = polished.points * [1, -1]
    assert np.abs(mirrored[:, None] - polished.points).max(2).min(1).max() < 1e-15


@pytest.mark.parametrize(
    "design", [{"facets": "gauss"}, {"pin": [[-1, -1]]}, {"orbits": {"vertex": 1}}]
)
def test_designs_on_the_boundary_are_refused(design):
    with pytest.raises(tqs.InputError, match="do not go with the symmetry any"):
        tqs.minimize("tri", 3, symmetry="any", **design)


def test_too_many_equations_are_refused():
    with pytest.raises(tqs.InputError, match="5,456 equations"):
        tqs.minimize("tet", 30, symmetry="none")


def one(x):
    return torch.ones_like(x[:, :1])


@pytest.mark.parametrize(
    ("weight", "symmetry"),
    [
        (lambda x: torch.exp(x[:, 0] + x[:, 1] / 2), "none"),
        (lambda x: torch.exp(x[:, 1]), "D1-a"),
        (lambda x: torch.exp(x[:, 0]), "any"),
    ],
)
def test_a_weight_needs_only_the_symmetry_of_its_rule(weight, symmetry):
    space = tqs.Space(one, weight)
    rule = tqs.minimize("quad", 3, space=space, symmetry=symmetry, target=5, walltime=60, seed=1)
    fine = tqs.get("quad", 39, space="element")
    density = weight(torch.from_numpy(fine.points)).numpy()
    for powers in [(a, b) for a in range(4) for b in range(4 - a)]:
        exact = fine.weights * density @ (fine.points**powers).prod(1)
        assert abs(rule.weights @ (rule.points**powers).prod(1) - exact) < 1e-11
    assert tqs.verify(tqs.polish(rule, space=space), space=space)
    assert not tqs.verify(rule, 5, space=space)
    with pytest.raises(tqs.InputError, match="does not have the symmetry central"):
        tqs.minimize("quad", 3, space=space, symmetry="central")


def bump(x):
    return torch.exp(-400 * (x - torch.tensor([-0.05, 0.9])).square().sum(1))


@pytest.mark.parametrize(
    "odd", [lambda x: x[:, 0], lambda x: 1e-3 * (bump(x) - bump(-x))], ids=["slope", "bump"]
)
def test_a_symmetric_rule_fails_for_a_weight_whose_odd_part_it_misses(odd):
    rule = relabel(tqs.get("quad", 3), space="weighted")
    report = tqs.verify(rule, space=tqs.Space(one, lambda x: 1 + odd(x) / 2))
    assert "weighted degree 3" in report.faults[0]


def test_a_rule_with_less_symmetry_fails_where_it_misses_an_odd_moment():
    rule = tqs.Rule("quad", [[0.5, 0.0]], [4.0], degree=1, space="weighted", symmetry="D1-a")
    report = tqs.verify(rule, space=tqs.Space(one, lambda x: one(x)[:, 0]))
    assert "weighted degree 1" in report.faults[0]


def test_workers_search_under_any_symmetry():
    """A worker is sent its problem as a pickle, which must keep the group and its conjugate."""

    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Pickling(2) as executor:
        rule = tqs.minimize("quad", 4, symmetry="any", target=6, walltime=60, executor=executor)
    assert rule.npts == 6 and tqs.verify(rule)
    cell = with_group("tet", "C3", 2)
    assert pickle.loads(pickle.dumps(cell)) is cell
