import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.spec import specify
from torchquad_sym.runs import worker
from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.scheduler import Scheduler
from torchquad_sym.runs.worker import work
from torchquad_sym.search import workload
from torchquad_sym.search.batch import scouting_dtype
from torchquad_sym.search.problem import Problem

FEWEST = {
    "tri": (13, 37),
    "quad": (13, 37),
    "tet": (7, 35),
    "pri": (6, 28),
    "pyr": (7, 31),
    "hex": (9, 58),
}


def test_reaches_the_papers_count(shape):
    degree, npts = FEWEST[shape]
    seen = []
    rule = tqs.minimize(shape, degree, target=npts, seed=1, walltime=60, progress=seen.append)
    assert tqs.verify(rule, degree) and rule.npts <= npts
    reported = [progress.rule for progress in seen if progress.rule]
    assert all(map(tqs.verify, reported)) and reported[-1] == rule


def test_stops_at_the_lower_estimate(shape):
    assert tqs.minimize(shape, 1, walltime=1e6).npts == 1


def test_a_seed_repeats_and_a_target_does_not_steer(monkeypatch):
    monkeypatch.setattr(workload, "SHORTEST_BATCH", 0)
    monkeypatch.setattr(workload, "FEWEST_STEPS", 12)

    def reported(target):
        seen = []
        tqs.minimize("pyr", 12, target=target, seed=2, walltime=60, progress=seen.append)
        return [progress.rule for progress in seen if progress.rule]

    short, long = reported(140), reported(132)
    shared = [rule for rule in short if rule.npts > 140]
    assert shared and long[: len(shared)] == shared


def test_a_callers_settings_neither_spoil_a_search_nor_change(monkeypatch):
    expected = tqs.minimize("tri", 12, target=33, seed=1)
    state = torch.get_rng_state()
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        assert tqs.minimize("tri", 12, target=33, seed=1) == expected
        assert torch.is_autocast_enabled("cpu") and torch.equal(torch.get_rng_state(), state)
    # A product that keeps ten bits, as TF32 does, makes the search scout in float64.
    product = torch.Tensor.__matmul__

    def rounded(a, b):
        return product(*(x.half().float() if x.dtype == torch.float32 else x for x in (a, b)))

    monkeypatch.setattr(torch.Tensor, "__matmul__", rounded)
    assert scouting_dtype(torch.device("cpu")) == torch.float64
    with pytest.warns(UserWarning, match="TF32 is on"):
        assert tqs.minimize("tri", 12, target=33, seed=1).npts == 33


def test_a_batch_that_memory_narrows_is_announced(monkeypatch):
    monkeypatch.setattr(worker, "MEMORY_BUDGET", 2**20)
    monkeypatch.setattr(worker, "_budgets", {})
    seen = []
    assert tqs.minimize("tri", 8, batch=4096, progress=seen.append).npts == 16
    assert any("not 4096" in (progress.event or "") for progress in seen)
    with pytest.raises(tqs.InputError, match="batch must be at least 1"):
        tqs.minimize("tri", 8, batch=0)


def test_without_time_there_is_still_a_rule(shape):
    rule = tqs.minimize(shape, 14, walltime=1e-9)
    assert tqs.verify(rule, 14) and rule.provenance["start"] == "product"


@pytest.mark.parametrize("degree", [8, 9, 11])
def test_continues_from_a_rule_of_any_degree(degree):
    rule = tqs.minimize("tri", 9, start=tqs.get("tri", degree), target=22, seed=1, walltime=60)
    assert tqs.verify(rule, 9) and rule.npts <= 22 and rule.provenance["start"] == "given"


def test_an_interrupt_carries_the_best_rule():
    seen = []

    def interrupt(progress):
        if progress.rule and not seen:
            seen.append(progress.rule)
            raise KeyboardInterrupt

    with pytest.raises(tqs.SearchInterrupted) as caught:
        tqs.minimize("tet", 9, walltime=60, progress=interrupt)
    assert tqs.verify(caught.value.rules[0], 9) and caught.value.rules[0].npts == seen[0].npts


def test_a_sweep_serves_every_degree_and_resumes(tmp_path):
    store = tmp_path / "sweep.sqlite"
    rules = tqs.sweep(["tri", "quad"], [1, 2, 4, 5], store=store, walltime=60, seed=1)
    found = [(rule.shape, rule.degree, rule.npts) for rule in rules]
    assert found[:4] == [("tri", 1, 1), ("tri", 2, 3), ("tri", 4, 6), ("tri", 5, 7)]
    assert found[4:] == [("quad", 1, 1), ("quad", 3, 4), ("quad", 5, 8)]
    seen = []
    assert tqs.sweep("quad", range(1, 6), store=store, progress=seen.append) == rules[4:]
    assert seen == []


def test_a_resumed_search_does_not_descend_from_the_rule_that_it_fell_back_on():
    fallback = tqs.minimize("hex", 19, walltime=1e-4)
    assert fallback.npts == 10**3
    (island,) = Scheduler(Problem(specify("hex", 19)), 1, [fallback]).lend(0, 1, fallback)
    assert island.origin == "lattice"


def test_an_island_whose_rules_all_fail_to_finish_begins_anew(monkeypatch):
    monkeypatch.setattr("torchquad_sym.search.batch.finish", lambda *_: [None])
    plan = MinimizePlan(Problem(specify("quad", 5)), 1, 1, 9)
    _, batch = plan.issue(60)
    outcome = work(batch, "cpu").outcome
    assert batch.islands[0].origin == "lattice" and not outcome.rules
    assert (outcome.islands[0].origin, outcome.islands[0].base) == ("random", None)
