"""Report on a log of `search.py`, finished or not."""

import argparse
import json
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean, quantiles
from typing import Any, NamedTuple

from harness import Trial, header, row

THIS, BASELINE = "this", "baseline"
RESAMPLES = 1000
LEGEND = """\
Times are geometric means, and a ratio is the baseline's time over this program's. A run at the cap
counts only the time that it ran, so > marks a lower bound and < an upper bound. A ratio marked ~
has such runs on both sides, and bounds nothing. A ratio's mark holds for its interval too."""


class Job(NamedTuple):
    """All that decides a run: the case, the program and the conditions."""

    class_name: str
    shape: str
    degree: int
    equations: int
    goal: int
    seed: int
    program: str
    version: str
    draw: str
    cap: float
    clock: str
    machine: str


class Run(NamedTuple):
    job: Job
    trial: Trial


class Results(NamedTuple):
    """The runs of one case. With a baseline, both lists have the same seeds in the same order."""

    job: Job  # any one of them
    this: list[Trial]
    baseline: list[Trial]

    @property
    def ratios(self) -> list[float]:
        return [old.seconds / new.seconds for old, new in zip(self.baseline, self.this)]


def read_log(path: Path) -> list[Run]:
    runs = []
    for number, line in enumerate(path.read_text(errors="replace").splitlines(), 1):
        try:
            fields = json.loads(line)
            job = Job(*(fields.pop(name) for name in Job._fields))
            runs.append(Run(job, Trial(**fields)))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise SystemExit(f"Line {number} of {path} is not a run of search.py.") from None
    return runs


def grouped(runs: Iterable[Run], key: Callable[[Job], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run.job)].append(run)
    return groups


def paired(runs: list[Run]) -> Results:
    """Where both programs ran a case, only the seeds that both have finished count."""
    this = {job.seed: trial for job, trial in runs if job.program == THIS}
    baseline = {job.seed: trial for job, trial in runs if job.program == BASELINE}
    if not (seeds := sorted(this.keys() & baseline.keys())):
        return Results(runs[0].job, list(this.values()), [])
    return Results(runs[0].job, [this[seed] for seed in seeds], [baseline[seed] for seed in seeds])


def capped(trials: Iterable[Trial]) -> int:
    return sum(not trial.reached for trial in trials)


def mean_ratio(cases: Sequence[Results]) -> str:
    """The baseline's time over this program's, marked by the way in which the cap bends it."""
    too_low = any(capped(case.baseline) for case in cases)
    too_high = any(capped(case.this) for case in cases)
    marks = {(False, False): "", (True, False): ">", (False, True): "<", (True, True): "~"}
    ratio = geometric_mean(geometric_mean(case.ratios) for case in cases)
    return f"{marks[too_low, too_high]}{ratio:.2f}"


def interval(values: list[list[float]]) -> str:
    """The central 95% of the geometric mean, when cases and then their seeds are drawn again."""
    generator = random.Random(0)

    def again(items: list[Any]) -> list[Any]:
        return generator.choices(items, k=len(items))

    means = [
        geometric_mean(geometric_mean(again(case)) for case in again(values))
        for _ in range(RESAMPLES)
    ]
    low, *_, high = quantiles(means, n=40)
    return f"{low:.2f} to {high:.2f}"


def program_cells(cases: list[list[Trial]]) -> list[str]:
    """Each case weighs the same in the means, however many runs it has."""
    trials = sorted((trial for case in cases for trial in case), key=lambda trial: trial.seconds)
    mark = ">" if capped(trials) else ""
    wall = geometric_mean(geometric_mean(t.wall_seconds for t in case) for case in cases)
    cpu = geometric_mean(geometric_mean(t.cpu_seconds for t in case) for case in cases)
    times = [f"{t.seconds:.2f}" if t.reached else "cap" for t in trials]
    return [
        f"{mark}{wall:.2f}",
        f"{mark}{cpu:.2f}",
        f"{times[0]} to {times[-1]}",
        f"{capped(trials)} of {len(trials)}",
        f"{max(t.megabytes for t in trials):.0f}",
    ]


def print_table(title: str, groups: dict[str, list[Results]]) -> None:
    """A row for each group of cases. The baseline is shown only if it ran every case."""
    compared = all(case.baseline for cases in groups.values() for case in cases)
    columns = ["Wall s", "CPU s", "Range, s", "At the cap", "Peak MB"]
    if compared:
        columns += [*(f"Baseline: {name}" for name in columns), "Ratio", "95% interval"]
    header(title, *columns)
    for name, cases in groups.items():
        cells = program_cells([case.this for case in cases])
        if compared:
            cells += program_cells([case.baseline for case in cases])
            cells += [mean_ratio(cases), interval([case.ratios for case in cases])]
        row(name, *cells)


def report_section(runs: list[Run]) -> None:
    """Runs of a program's earlier source are left out."""
    versions = {job.program: job.version for job, _ in runs}
    print(", ".join(f"{program}: {version}" for program, version in versions.items()))
    runs = [run for run in runs if run.job.version == versions[run.job.program]]
    by_case = grouped(runs, lambda job: (job.shape, job.degree))
    cases = [case for case in map(paired, by_case.values()) if case.this]
    cases = [case for case in cases if case.baseline] or cases
    if not cases:
        return
    by_name, by_cell = {}, defaultdict(list)
    for case in cases:
        job = case.job
        by_name[f"{job.shape} {job.degree} ({job.equations}, {job.goal})"] = [case]
        by_cell[job.shape].append(case)
    print_table("Case (equations, goal)", by_name)
    print_table("Cell", by_cell | {f"All {len(cases)} cases": cases})


def report(runs: Sequence[Run]) -> None:
    """A section for each class. Runs under different conditions are never pooled."""
    print(LEGEND)
    sections = grouped(runs, lambda j: (j.class_name, j.draw, j.cap, j.clock, j.machine))
    for (class_name, draw, cap, clock, machine), section in sections.items():
        print(f"\n{class_name}: draw {draw}, cap {cap:g} s, {clock} clock; {machine}")
        report_section(section)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    if not (log := parser.parse_args().log).is_file():
        parser.error(f"There is no log {log}.")
    report(read_log(log))
