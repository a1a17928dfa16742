"""A store that release 0.1.0 wrote in the middle of a search, with a pool at work and one aside."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.checkpoints import Checkpoint
from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.worker import work
from torchquad_sym.search.problem import Problem
from torchquad_sym.storage.store import Store

DUMP = Path(__file__).with_name("store-with-pools-version-1.sql").read_text()


def made_from(dump, path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(dump)
        return json.loads(db.execute("SELECT state FROM searches").fetchone()[0])


def test_every_member_of_the_pools_becomes_one_of_an_island(tmp_path):
    state = made_from(DUMP, tmp_path / "old.sqlite")
    plan = MinimizePlan(Problem(specify("tri", 7)), 1, None, None)
    with closing(Store(tmp_path / "old.sqlite")) as store:
        Checkpoint(store, plan)
        assert len(store.searches()) == 1
    [lane] = plan.lanes
    islands = [*lane.scheduler.waiting, *lane.scheduler.archive]
    pools = state["active"] + state["shelf"]
    assert [(i.best, i.spent) for i in islands] == [(15, pool["spent"]) for pool in pools]
    for island, pool in zip(islands, pools):
        stored = sorted(np.sum(member["state"]) for member in pool["members"])
        np.testing.assert_allclose(np.sort(island.pool.state.sum((1, 2))), stored, atol=1e-12)
    _, batch = plan.issue(0.2)
    after = work(batch, "cpu").outcome.islands[0]
    assert batch.islands[0] == islands[0] and after.best == 15 and after.spent > islands[0].spent


def test_a_damaged_pool_is_named(tmp_path):
    made_from(DUMP.replace('"types": [', '"types": [7, ', 1), tmp_path / "bad.sqlite")
    with pytest.raises(tqs.InputError, match="damaged"):
        tqs.minimize("tri", 7, store=tmp_path / "bad.sqlite")
