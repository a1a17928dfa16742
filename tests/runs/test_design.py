"""Searches for more than total degree with interior points."""

import json
import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule
from torchquad_sym.runs.coordinator import Coordinator

SEARCH = {"seed": 1, "walltime": 60}


def waves(x):
    """Neither symmetric nor, to rounding, independent."""
    angles = torch.arange(12, dtype=x.dtype) / 2
    phases = 3 * (x[:, :1] * angles.cos() + x[:, 1:2] * angles.sin())
    return torch.cat([phases.cos(), phases.sin()], 1)


@pytest.mark.parametrize(
    ("shape", "degree", "facets", "npts"),
    [
        ("tri", 8, "gauss", 28),
        ("tri", 5, "lobatto", 15),
        ("tri", 4, "free", 12),
        ("tet", 4, "free", 23),
    ],
)
def test_facet_rules_are_found_refined_and_polished(shape, degree, facets, npts):
    rule = tqs.minimize(shape, degree, facets=facets, target=npts, **SEARCH)
    assert rule.npts <= npts and rule.facet_family == facets
    for result in (rule, tqs.polish(tqs.refine(rule, 30))):
        report = tqs.verify(result)
        assert report and report.facet_degree >= degree + degree % 2
    assert result.digits == 30 and [len(f.nodes) for f in result.facets] == [
        len(f.nodes) for f in rule.facets
    ]
    (found,) = tqs.find(shape, degree, rule.npts, facets=facets, count=1, **SEARCH)
    assert found.npts == rule.npts and tqs.verify(found, facets=facets)


def test_pinned_nodes_are_kept_with_their_images(shape):
    cell = get_cell(shape)
    pin = np.array([cell.vertices[0], (-0.3, -0.6, -0.7)[: cell.dim]], dtype=float)
    rule = tqs.minimize(shape, 4, pin=pin, target=500, **SEARCH)
    for result in (rule, tqs.polish(rule), tqs.refine(rule, 30)):
        assert tqs.verify(result, 4, pin=pin) and result.pinned == rule.pinned
    assert len(rule.pinned) == len(
        np.unique(cell.images(pin).round(9).reshape(-1, cell.dim), axis=0)
    )


def test_pinned_nodes_come_back_with_the_digits_that_they_had():
    rule = tqs.minimize("tri", 3, pin=[[-1, -1], [0, -1], [-0.4, -0.4]], target=20, **SEARCH)
    pinned = {tuple(point) for point in rule.points[list(rule.pinned)].tolist()}
    assert pinned >= {(-1, 1), (0, 0), (-0.2, -0.4)} and len(pinned) == 9


def test_pins_that_suffice_are_the_rule():
    points = tqs.get("tet", 5).points
    assert tqs.minimize("tet", 5, pin=points, **SEARCH).pinned == tuple(range(14))
    assert tqs.find("tet", 5, 14, pin=points, count=1, **SEARCH)[0].npts == 14


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pin": [[0.5, 0.5]]}, "outside"),
        ({"pin": [[-0.5, -0.50001]]}, "give more digits"),
        ({"pin": [[0.3, -1]], "facets": "gauss"}, "no gauss node"),
        ({"orbits": {"face": 1}}, "Choose from vertex"),
        ({"orbits": {"vertex": 2}}, "0 to 1"),
        ({"orbits": {"vertex": 1}, "facets": "gauss"}, "fix the boundary orbits"),
        ({"facets": "gauss", "allow_boundary": True}, "Leave out"),
        ({"space": waves}, "Wrap the function"),
        ({"space": "file.py:name"}, "Unknown space"),
        ({"degree": None}, "Give the degree"),
    ],
)
def test_a_design_that_cannot_be_is_refused(arguments, cause):
    with pytest.raises(tqs.InputError, match=cause):
        tqs.minimize("tri", **{"degree": 4} | arguments)


def test_named_orbits_leave_the_decomposition_its_meaning():
    orbits = {"vertex": 1, "edge-middle": 1}
    (rule,) = tqs.find("tri", 3, orbits=orbits, decomposition=(1, 0, 0), count=1, **SEARCH)
    assert sorted(rule.weights) == pytest.approx([0.1] * 3 + [4 / 15] * 3 + [0.9])
    with pytest.raises(tqs.InputError, match="has 7 points, not 8"):
        tqs.find("tri", 3, 8, orbits=orbits, decomposition=(1, 0, 0))


def test_pins_that_allow_no_rule_get_no_fallback():
    with pytest.raises(tqs.SearchError, match="Found no rule"):
        tqs.minimize("tri", 6, facets="gauss", walltime=1e-9)


def test_a_users_functions_are_integrated_and_no_degree_is_claimed():
    space = tqs.Space(waves)
    rule = tqs.minimize("quad", space=space, target=24, **SEARCH)
    points, shares = product_rule(get_cell("quad"), 60)
    expected = 4 * shares @ waves(torch.from_numpy(points)).numpy()
    sums = rule.weights @ waves(torch.from_numpy(rule.points)).numpy()
    np.testing.assert_allclose(sums, expected, rtol=0, atol=2e-12)
    assert (rule.space, rule.degree, rule.provenance["space"]) == ("custom", None, "waves")
    assert tqs.verify(tqs.polish(rule, space=space, margin=0.01), space=space)
    assert not tqs.verify(tqs.get("quad", 11), space=space)
    with pytest.raises(tqs.InputError, match="needs their space"):
        tqs.polish(rule)


def test_a_degree_adds_polynomials_which_a_weight_takes_into_its_measure(tmp_path):
    def bump(x):
        return 1e-3 * (1 - x.square()).prod(1)

    plain = tqs.minimize("quad", 5, space=tqs.Space(waves), target=28, **SEARCH)
    assert plain.degree == 5 and tqs.verify(plain, space="total")
    space = tqs.Space(lambda x: x[:, :1], weight=bump)
    rule = tqs.minimize("quad", 5, space=space, target=9, **SEARCH)
    assert (rule.degree, rule.space) == (5, "weighted")
    tqs.save(rule, tmp_path / "table.txt")
    (stored,) = tqs.load(tmp_path / "table.txt")
    for each in (rule, tqs.polish(stored, margin=0.3, space=space)):
        quartic = each.weights @ each.points[:, 0] ** 4
        assert quartic == pytest.approx(1e-3 * 4 / 35 * 4 / 3, rel=1e-12)
        assert tqs.verify(each, space=space) and not tqs.verify(each, 6, space=space)
    assert not tqs.verify(rule, space="total")
    code = tqs.dumps([rule, rule], "c")
    assert "The weights include that function" in " ".join(code.replace("*", "").split())
    assert "lookup" not in code
    with pytest.raises(tqs.InputError, match="claims"):
        tqs.save(rule, tmp_path / f"mine-n{rule.npts}-d5-sp.txt", format="pyfr")


def test_polishing_keeps_the_boundary_orbits_that_were_asked_for():
    (rule,) = tqs.find("tri", 3, 7, orbits={"vertex": 1, "edge-middle": 1}, count=1, **SEARCH)
    np.testing.assert_allclose(tqs.polish(rule).points, rule.points, atol=1e-14)


def test_the_best_of_a_store_is_one_rule_for_each_job(run, tmp_path):
    def powers(*exponents):
        return tqs.Space(lambda x: x[:, :1] ** torch.tensor(exponents))

    search = {"store": tmp_path / "s", "target": 40, **SEARCH}
    for degree in (2, 4):
        tqs.minimize("tri", degree, **search)
    tqs.minimize("tri", 4, pin=[[-1, -1]], **search)
    tqs.minimize("tri", 4, orbits={"vertex": 1}, **search)
    for space in (powers(2), powers(2, 4, 6)):
        tqs.minimize("quad", 1, space=space, **search)

    def best(options):
        result = run(f"export s --best --format json {options}", cwd=tmp_path)
        return json.loads(result.stdout)["rules"], result.stderr

    rules, warnings = best("")
    assert len(rules) == 6 and "changed between searches" in warnings
    assert [rule["degree"] for rule in best("-s tri -q 4")[0]] == [4, 4, 4]
    run("export s --best -s tri -q 4 -o best.py", cwd=tmp_path)
    points, _ = runpy.run_path(tmp_path / "best.py")["quadrature_lookup"]("tri", 4)
    assert np.min(points) > -1
    designed = [rule for rule in tqs.load(tmp_path / "s", shape="tri") if rule.points.min() == -1]
    assert len(designed) > 1 and "lookup" not in tqs.dumps(designed, "python")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([lambda x: x[:, 0]], r"to \(n, k\)"),
        ([lambda x: x.T], r"to \(n, k\)"),
        ([lambda x: x.float()], "float64"),
        ([lambda x: x.log()], "NaN or infinite"),
        ([lambda x: x.detach().exp()], "Autograd cannot follow"),
        ([lambda x: torch.from_numpy(np.exp(x.numpy()))], "Autograd cannot follow"),
        ([lambda x: 1 / 0], "ZeroDivisionError"),
        ([lambda x: x], "Every integral"),
        ([lambda x: x.exp(), lambda x: 2 + x[:, 0]], "symmetry"),
        ([lambda x: x.exp(), None, [1.0]], "2 functions, but 1 integrals"),
        ([lambda x: x.exp(), None, [4.0, 5.0]], "function 1 .* is given as 4,"),
        ([lambda x: x.exp(), None, [4.70080477, 4.70080478]], "No symmetric rule has"),
    ],
)
def test_functions_that_cannot_serve_are_refused(arguments, cause):
    with pytest.raises(tqs.InputError, match=cause):
        tqs.minimize("quad", space=tqs.Space(*arguments))


def test_integrals_that_do_not_settle_are_asked_for(monkeypatch):
    def kink(x):
        return (x[:, :1] - 0.3).abs()

    monkeypatch.setattr("torchquad_sym.solver.integration.MAX_POINTS", 10_000)
    with pytest.raises(tqs.ConvergenceError, match="integrals="):
        tqs.minimize("quad", space=tqs.Space(kink))
    space = tqs.Space(kink, integrals=[2.18])
    with ThreadPoolExecutor(2) as executor:
        assert tqs.verify(
            tqs.minimize("quad", space=space, executor=executor, **SEARCH), space=space
        )


def test_functions_that_workers_cannot_be_sent_are_refused_at_once():
    with pytest.raises(tqs.InputError, match="top level of a module"):
        tqs.minimize("quad", space=tqs.Space(lambda x: x.exp()), workers=2)


def test_a_store_keeps_designs_apart_and_notices_changed_functions(tmp_path):
    def events(rate, **design):
        seen, space = [], rate and tqs.Space(lambda x: torch.exp(rate * x))
        tqs.minimize(
            "tri", 2, space=space, store=tmp_path / "s", progress=seen.append, target=30, **design
        )
        return " ".join(progress.event or "" for progress in seen)

    assert "Resumed" not in events(None) + events(None, facets="gauss") + events(1.0)
    assert "Resumed" in events(1.0) and "Resumed" in events(None, facets="gauss")
    changed = events(1.001)
    assert "have changed" in changed and "Resumed" not in changed


def test_a_sweep_of_facet_rules_grows_each_from_its_neighbours(tmp_path):
    rules = tqs.sweep("tri", [3, 4, 5], facets="lobatto", store=tmp_path / "s", walltime=3, seed=1)
    assert [rule.degree for rule in rules] == [3, 4, 5] and all(map(tqs.verify, rules))
    assert [len(rule.facets[0].nodes) for rule in rules] == [4, 4, 5]


def test_a_turn_without_a_rule_does_not_end_a_sweep(tmp_path, monkeypatch):
    run, turns = Coordinator.run, []

    def fruitless_at_first(self, *limits):
        turns.append(self.plan.problem.degree)
        if len(turns) > 1:
            run(self, *limits)

    monkeypatch.setattr(Coordinator, "run", fruitless_at_first)
    rules = tqs.sweep("tri", [3, 4], facets="gauss", store=tmp_path / "s", walltime=2, seed=1)
    assert [rule.degree for rule in rules] == [3, 4] and turns.count(3) > 1


def test_the_elements_space_is_a_product_or_total_degree(tmp_path):
    seen = []
    assert tqs.minimize("hex", 4, space="element", progress=seen.append).npts == 27
    assert "product" in seen[0].event
    rules = tqs.sweep(["pri", "tri"], 4, space="element", store=tmp_path / "s")
    assert [(rule.npts, rule.space) for rule in rules] == [(18, "element"), (6, "total")]
    with pytest.raises(tqs.InputError, match="product rule of 9 points"):
        tqs.find("quad", 4, 8, space="element")


def test_the_command_imports_only_the_space_that_it_is_given(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib\n"
        "pathlib.Path('imported').touch()\n"
        "def growth(x): return (x[:, :1] + x[:, 1:] ** 2).exp()\n"
    )
    (tmp_path / "pins.txt").write_text("-1 -1\n")
    search = "minimize -s tri -q 2 --space mine.py:growth --pin pins.txt --store s -o r.json"
    assert run(f"{search} --target 12 --batch 32", cwd=tmp_path).returncode == 0
    (tmp_path / "imported").unlink()
    assert "space growth, 1 pinned" in run("status s", cwd=tmp_path).stdout
    (report,) = json.loads(run("verify r.json --json", cwd=tmp_path).stdout)
    assert "not checked" in report["warnings"][0] and not (tmp_path / "imported").exists()
    (report,) = json.loads(run("verify r.json --json --space mine.py:growth", cwd=tmp_path).stdout)
    assert report["ok"] and report["space_error"] < 1e-13


def test_a_named_space_reaches_a_worker_by_its_name(tmp_path):
    import pickle

    from torchquad_sym.solver.space import load_space

    (tmp_path / "mine.py").write_text("import torchquad_sym\nS = torchquad_sym.Space(lambda x: x)")
    space = load_space(f"{tmp_path}/mine.py:S")
    message = pickle.dumps(space)
    load_space.cache_clear()
    assert pickle.loads(message).name == "S" and pickle.loads(message) is not space
    for text, cause in [("none.py:f", "no file"), ("math:tau", "no Space"), ("nil_:f", "import")]:
        with pytest.raises(tqs.InputError, match=cause):
            load_space(text)
