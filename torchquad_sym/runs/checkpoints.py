"""Keeping a search in a store, and taking it up again."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.lanes import Lane
from torchquad_sym.runs.plans import ENSEMBLE, Plan
from torchquad_sym.search.batch import Shrink
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.finishing import judge
from torchquad_sym.search.pool import Pool
from torchquad_sym.search.problem import Problem
from torchquad_sym.storage.store import Store

INTERVAL = 3.0  # seconds between checkpoints, which is the most work that a kill can cost
OVERHEAD = 0.01  # or as rarely as it takes to keep their share of the time to this


def _encode(pool: Pool) -> dict[str, Any]:
    members = [
        {
            "types": c.kinds.tolist(),
            "state": c.state.tolist(),
            "start": c.origin,
            "residual": c.residual,
            "tries": c.tries,
        }
        for c in (*pool.exact, *pool.near)
    ]
    return {"spent": pool.spent, "gained": pool.gained, "woken": pool.woken, "members": members}


def _decode(problem: Problem, data: dict[str, Any]) -> Pool:
    cell = problem.cell
    pool = Pool(cell, problem.degree, problem.npts or 1)
    for m in data["members"]:
        kinds = np.array(m["types"], dtype=int)
        state = np.array(m["state"], dtype=float).reshape(1 + cell.dim, len(kinds))
        pool.add(Candidate(cell, kinds, state, m["start"], float(m["residual"]), int(m["tries"])))
    pool.spent, pool.gained, pool.woken = (int(data[key]) for key in ("spent", "gained", "woken"))
    return pool


class Checkpoint:
    """Ties a plan to its search in a store. Making one restores whatever the store holds."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self.store, self.plan, problem = store, plan, plan.problem
        self.search = store.open_search(asdict(problem), plan.conditions.lower_estimate)
        limit = 1 if problem.npts is None else max(ENSEMBLE, plan.goal or 0)
        for rule in store.rules(self.search.id, limit):
            if ranked := judge(problem, rule):  # the file may have been edited
                plan.offer(ranked)
        for counts, starts, residual, solved in store.tallies(self.search.id):
            plan.tallies.count(counts, residual, solved, starts)
        state, lanes = store.state(self.search.id), plan.lanes
        with store.guard():
            plan.starts = int(self.search.starts)
            plan.batches, lanes.opened, lanes.credit = (
                int(state.get(key, 0)) for key in ("batches", "opened", "credit")
            )
            self.gained = float(state.get("gained", 0))  # `seconds` at the last smaller rule
            lanes.active = [Lane(Shrink(_decode(problem, p))) for p in state.get("active", [])]
            lanes.shelf = [_decode(problem, p) for p in state.get("shelf", [])]
        self._npts = self.search.npts
        self._began = time.monotonic()
        self._due = self._began + INTERVAL / 3

    @property
    def seconds(self) -> float:
        return self.search.seconds + time.monotonic() - self._began

    def add(self, rule: Rule) -> None:
        key = next(ranked.key for ranked in self.plan.ranked if ranked.rule is rule)
        self.store.add_rule(self.search.id, key, rule)
        if rule.npts != self._npts:
            self._npts, self.gained = rule.npts, self.seconds

    def save(self, force: bool = False) -> None:
        if (now := time.monotonic()) < self._due and not force:
            return
        plan = self.plan
        pools = [lane.shrink.pool for lane in plan.lanes.active if lane.shrink]
        state = {
            "batches": plan.batches,
            "opened": plan.lanes.opened,
            "credit": plan.lanes.credit,
            "gained": self.gained,
            "active": [_encode(pool) for pool in pools if pool.exact],
            "shelf": [_encode(pool) for pool in plan.lanes.shelf if pool.exact],
        }
        tallies = ((counts, *tally) for counts, tally in plan.tallies.items())
        self.store.save_state(self.search.id, self.seconds, plan.starts, state, tallies)
        self._due = now + max(INTERVAL, (time.monotonic() - now) / OVERHEAD)
