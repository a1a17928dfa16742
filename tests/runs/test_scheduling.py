import json
import random
from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.spec import specify
from torchquad_sym.runs import coordinator, scheduler
from torchquad_sym.runs.lanes import next_lane
from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.portfolio import Portfolio
from torchquad_sym.runs.worker import Receipt, work
from torchquad_sym.runs.workforce import Workforce
from torchquad_sym.search import tuning
from torchquad_sym.search.batch import Outcome
from torchquad_sym.search.design import pose
from torchquad_sym.search.island import Island, Pool
from torchquad_sym.search.tally import Tallies

WIDE = 40  # islands
POOL = Pool(np.full((1, 60), 3), np.zeros((1, 4, 60)), np.zeros(1), np.zeros(1))


class Finished(Exception):
    pass


class Cluster(Executor):
    """Workers in simulated time. Any free one may take the next batch from a common queue."""

    def __init__(self, plan, wide, narrow, answers):
        self.plan, self.answers, self.random = plan, answers, random.Random(0)
        self.capacities = [WIDE] * wide + [plan.lanes[0].load.capacity(None)] * narrow
        self.queue, self.running, self.now = deque(), {}, 0.0
        self.lent, self.held, self.archived, self.woken = [], [], [], []

    def submit(self, function, *arguments):
        future = Future()
        if function is work:
            self.queue.append((future, arguments[0]))
        else:
            future.set_result(None)
        return future

    def wait(self, _, timeout, __):
        free = [worker for worker in range(len(self.capacities)) if worker not in self.running]
        for worker in self.random.sample(free, min(len(free), len(self.queue))):
            seconds = self.random.uniform(0.6, 1.4) * (5 if self.capacities[worker] == WIDE else 1)
            self.running[worker] = (self.now + seconds, *self.queue.popleft())
        if timeout:
            self.now = min(end for end, _, _ in self.running.values()) + 0.02
            for worker in [w for w, (end, _, _) in self.running.items() if end <= self.now]:
                self.answer(worker, *self.running.pop(worker)[1:])
        if len(self.lent) > self.answers:
            raise Finished

    def answer(self, worker, future, batch):
        capacity, lanes = self.capacities[worker], self.plan.lanes
        given = list(batch.islands[:capacity])
        islands = [
            replace(
                island,
                spent=island.spent + 50,
                pool=POOL,
                best=8 * 60,
                stalled=self.random.random() < 0.3,
            )
            for island in given + [Island()] * (capacity - len(given))
        ]
        width, is_wide = capacity * tuning.ISLAND_PLACES, capacity == WIDE
        islands += batch.islands[capacity:]
        outcome = Outcome(islands, width, is_wide, capacity, 1, 1.0, Tallies())
        future.set_result(Receipt(outcome, f"worker {worker}", worker, 1.0, []))
        self.lent.append((capacity, len(batch.islands)))
        self.held.append(len(lanes[0].scheduler.active))
        self.archived.append(len(lanes[0].scheduler.archive))
        self.woken.append(sum(island.woken > 0 for island in lanes[0].scheduler.active))


def test_wide_and_narrow_workers_each_get_a_full_set_of_islands(monkeypatch):
    plan = MinimizePlan(pose(specify("pyr", 20)), 1, None, None)
    cluster = Cluster(plan, wide=4, narrow=60, answers=3000)
    monkeypatch.setattr(coordinator, "wait", cluster.wait)
    with pytest.raises(Finished):
        coordinator.Coordinator(plan, 1e9, Workforce(cluster, None), None, None).run(1e9)
    settled = slice(1000, None)  # once every worker has answered
    capacities, lent = np.transpose(cluster.lent[settled])
    assert (capacities == WIDE).sum() > 10
    assert (lent >= capacities)[capacities == WIDE].mean() > 0.95
    assert (lent >= capacities).mean() > 0.99
    assert (lent > capacities).mean() < 0.1  # few islands stand still on a narrow worker
    assert max(cluster.held[settled]) < 4 * sum(cluster.capacities)
    assert np.add(cluster.archived, cluster.woken)[settled].min() > WIDE / 2
    assert max(cluster.archived) <= WIDE + scheduler.ARCHIVE


def test_starts_are_tried_in_order_and_then_by_their_results():
    portfolio, rng = Portfolio(["a", "b", "c"], 2), np.random.default_rng(0)
    assert portfolio.choose(rng) == "a"
    for start, npts in (("a", 1100), ("b", 1080), ("b", 1090), ("c", 1000), ("c", 1010)):
        portfolio.record(start, npts)
    assert [portfolio.choose(rng) for _ in range(20)].count("c") >= 18
    resumed = Portfolio(["seed 0", "a", "b", "c"], 2)
    resumed.restore(json.loads(json.dumps(portfolio.state() | {"seed 0": [5, [900]]})))
    assert resumed.state() == {"seed 0": [0, []], **portfolio.state()}


def shares(symmetry, reached):
    """The part of the effort that each group of a triangle gets, given where its descents end."""
    lanes = MinimizePlan(pose(specify("tri", 20, symmetry=symmetry)), 1, None, None).lanes
    for _ in range(2000):
        lane = next_lane(lanes, 100)
        lane.effort += 1
        lane.scheduler.reached = reached.get(lane.symmetry, 90)
    return {lane.symmetry: lane.effort / 2000 for lane in lanes}


def test_time_goes_to_the_group_that_does_best_but_every_group_gets_some():
    for winner in ("rotations", "D1"):
        share = shares("any", {winner: 82})
        assert share[winner] > 0.8 and min(share.values()) > 0


def test_a_named_group_keeps_half_of_the_time():
    assert shares("none", {"full": 79})["none"] == pytest.approx(0.5, abs=0.01)


def test_a_search_can_start_from_the_catalogue():
    rule = tqs.minimize("tet", 20, start="catalogue", walltime=0.1, seed=1)
    assert rule.npts <= tqs.get("tet", 20).npts
    with pytest.raises(tqs.InputError, match="Unknown start 'rules.txt'"):
        tqs.minimize("tet", 20, start="rules.txt")


def test_an_interrupt_at_the_first_report_carries_the_start():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(tqs.SearchInterrupted) as stop:
        tqs.minimize("tri", 7, start="catalogue", progress=interrupt)
    assert [rule.npts for rule in stop.value.rules] == [tqs.get("tri", 7).npts]
