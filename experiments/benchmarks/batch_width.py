"""What a wide batch buys and what it costs the interpreter. A GPU's time follows the rounds.

First the rounds and the starts that reach a hard count, as geometric means over seeds. Starts
beyond those of the narrowest batch count as wasted. Then, for the widest batch, the calls that
`sys.setprofile` sees for each start, and the share of the time inside torch's operations.
"""

import argparse
import sys
import time
from collections import Counter
from math import inf
from statistics import geometric_mean

import torch
from harness import header, machine, row

from torchquad_sym.rules.spec import specify
from torchquad_sym.runs.plans import MinimizePlan
from torchquad_sym.runs.worker import work
from torchquad_sym.search.problem import Problem

SHAPE, DEGREE, GOAL = "tet", 10, 79
WIDTHS = (64, 256, 1024, 2048)


def search(width: int, seed: int) -> MinimizePlan:
    plan = MinimizePlan(Problem(specify(SHAPE, DEGREE)), seed, width, GOAL)
    while not plan.done:
        ticket, batch = plan.issue(inf)
        list(plan.merge(ticket, work(batch, "cpu").outcome))
    return plan


def rounds_to_the_goal(seeds: int) -> None:
    header("Batch", "Rounds", "Starts", "Wasted")
    needed = inf
    for width in WIDTHS:
        plans = [search(width, seed) for seed in range(1, seeds + 1)]
        starts = geometric_mean(plan.starts for plan in plans)
        needed = starts if width == WIDTHS[0] else needed
        rounds = geometric_mean(plan.rounds for plan in plans)
        row(width, f"{rounds:.0f}", f"{starts:,.0f}", f"{max(1 - needed / starts, 0):.0%}")


def interpreter_cost() -> None:
    events: Counter[str] = Counter()

    def count(frame: object, event: str, argument: object) -> None:
        events[event] += 1

    sys.setprofile(count)
    plan = search(WIDTHS[-1], 1)
    sys.setprofile(None)
    with torch.profiler.profile() as profile:
        began = time.perf_counter()
        search(WIDTHS[-1], 1)
        seconds = time.perf_counter() - began
    inside = 1e-6 * sum(operation.self_cpu_time_total for operation in profile.key_averages())
    calls = (events["call"] + events["c_call"]) / plan.starts
    print(f"\nAt {WIDTHS[-1]}: {calls:.1f} calls a start, and {inside / seconds:.0%} inside torch.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    torch.set_num_threads(1)
    print(f"{machine()}; {SHAPE} {DEGREE} down to {GOAL} points")
    rounds_to_the_goal(parser.parse_args().seeds)
    interpreter_cost()


if __name__ == "__main__":
    main()
