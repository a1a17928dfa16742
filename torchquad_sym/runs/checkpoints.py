"""Keeping a search in a store, and taking it up again."""

import time
from math import inf
from typing import Any

import numpy as np

from torchquad_sym.rules.rule import Rule
from torchquad_sym.runs.lanes import Lane
from torchquad_sym.runs.plans import Plan
from torchquad_sym.search.finishing import judge
from torchquad_sym.search.island import Island, Pool
from torchquad_sym.search.problem import Problem
from torchquad_sym.storage.store import Store

INTERVAL = 3.0  # seconds between checkpoints, which is the most work that a kill can cost
OVERHEAD = 0.01  # or as rarely as it takes to keep their share of the time to this
MOST_ISLANDS = 32  # saved of those under way, and of the archive: a GPU has hundreds
FEWEST_ISLANDS = 3  # however many groups share that number
RULE_RESIDUAL = 1e-9  # in a store, a smaller one marks a rule


def _encode(island: Island) -> dict[str, Any]:
    members = [
        {
            "types": kinds[kinds >= 0].tolist(),
            "state": state[:, kinds >= 0].astype(float).round(7).tolist(),
            "start": island.origin,
            "residual": float(residual),
            "tries": int(tries),
        }
        for kinds, state, residual, tries in zip(*island.pool)
    ]
    counters = {"spent": island.spent, "gained": island.gained, "woken": island.woken}
    return counters | {"members": members}


def _encode_best(islands: list[Island], most: int) -> list[dict[str, Any]]:
    best_first = sorted((island for island in islands if island.best < inf), key=lambda i: i.best)
    return [_encode(island) for island in best_first[:most]]


def _decode(problem: Problem, data: dict[str, Any]) -> Island:
    """An island whose pool has its best candidates first. A damaged one raises ValueError."""
    members, sizes = data["members"], problem.types.sizes
    width = max(len(member["types"]) for member in members)
    kinds = np.full((len(members), width), -1)
    state = np.zeros((len(members), 1 + problem.cell.dim, width))
    for row, member in enumerate(members):
        count = len(member["types"])
        if not all(0 <= kind < len(sizes) for kind in member["types"]):
            raise ValueError(f"a pool has the orbit types {member['types']}")
        kinds[row, :count] = member["types"]
        state[row, :, :count] = np.reshape(member["state"], (state.shape[1], count))
    residual, tries = np.array([(m["residual"], m["tries"]) for m in members], dtype=float).T
    pool = Pool(kinds, state, np.where(residual < RULE_RESIDUAL, 0, residual), tries)
    npts = pool.npts(sizes)
    order = np.lexsort((tries, npts, pool.residual))
    spent, gained, woken = (int(data[key]) for key in ("spent", "gained", "woken"))
    return Island(
        origin=str(members[order[0]]["start"]),
        pool=Pool(*(part[order] for part in pool)),
        best=int(npts[pool.residual == 0].min()),
        spent=spent,
        gained=gained,
        woken=woken,
    )


def _state(lane: Lane, most_islands: int) -> dict[str, Any]:
    scheduler = lane.scheduler
    return {
        "opened": scheduler.opened,
        "credit": scheduler.credit,
        "effort": lane.effort,
        "portfolio": scheduler.portfolio.state(),
        "reached": scheduler.reached if scheduler.reached < inf else None,
        "active": _encode_best(scheduler.active, most_islands),
        "shelf": _encode_best(scheduler.archive, most_islands),
    }


def _restore(lane: Lane, state: dict[str, Any]) -> None:
    scheduler = lane.scheduler
    scheduler.opened, scheduler.credit = (int(state.get(key, 0)) for key in ("opened", "credit"))
    lane.effort, scheduler.reached = (
        float(state.get("effort", 0)),
        float(state.get("reached") or inf),
    )
    scheduler.portfolio.restore(state.get("portfolio", {}))
    scheduler.waiting = [_decode(lane.problem, data) for data in state.get("active", [])][::-1]
    scheduler.archive = [_decode(lane.problem, data) for data in state.get("shelf", [])]


class Checkpoint:
    """Ties a plan to its search in a store. Making one restores whatever the store holds."""

    def __init__(self, store: Store, plan: Plan) -> None:
        self.store, self.plan, problem, first = store, plan, plan.problem, plan.lanes[0]
        self.search = store.open_search(problem.key(), plan.lower_estimate)
        for rule in store.rules(self.search.id, plan.kept):
            if ranked := judge(problem, rule):  # the file may have been edited
                plan.offer(ranked)
        for counts, starts, residual, solved in store.tallies(self.search.id):
            first.tallies.count(counts, residual, solved, starts)
        state = store.state(self.search.id)
        with store.guard():
            plan.starts = int(self.search.starts)
            plan.batches = int(state.get("batches", 0))
            self.gained = float(state.get("gained", 0))  # `seconds` at the last smaller rule
            for lane in plan.lanes:
                _restore(
                    lane, state if lane is first else state.get("groups", {}).get(lane.symmetry, {})
                )
        self._npts = self.search.npts
        self._began = time.monotonic()
        self._due = self._began + INTERVAL / 3

    @property
    def seconds(self) -> float:
        return self.search.seconds + time.monotonic() - self._began

    def functions_changed(self) -> bool:
        """Whether the store has this search for other functions of the same name."""

        def by_name(key: dict[str, Any]) -> dict[str, Any]:
            return key | {"span": key.get("span", {}).get("name")}

        searches = self.store.searches()
        return sum(by_name(s.problem) == by_name(self.search.problem) for s in searches) > 1

    def add(self, rule: Rule) -> None:
        key = next(ranked.key for ranked in self.plan.ranked if ranked.rule is rule)
        self.store.add_rule(self.search.id, key, rule)
        if rule.npts != self._npts:
            self._npts, self.gained = rule.npts, self.seconds

    def save(self, force: bool = False) -> None:
        if (now := time.monotonic()) < self._due and not force:
            return
        plan, (first, *others) = self.plan, self.plan.lanes
        most = max(MOST_ISLANDS // len(plan.lanes), FEWEST_ISLANDS)
        state = {"batches": plan.batches, "gained": self.gained, **_state(first, most)}
        if others:
            state["groups"] = {lane.symmetry: _state(lane, most) for lane in others}
        tallies = ((counts, *tally) for counts, tally in first.tallies.items())
        self.store.save_state(self.search.id, self.seconds, plan.starts, state, tallies)
        self._due = now + max(INTERVAL, (time.monotonic() - now) / OVERHEAD)
