"""Search for smaller rules, and add each to the catalogue as it is found.

    python experiments/catalogue/extend_catalogue.py -w 1h
    python experiments/catalogue/extend_catalogue.py -w 600 -s pyr -q 11-20 --symmetry any
    python experiments/catalogue/extend_catalogue.py -w 600 -s tri --facets gauss

Time goes to the entries that stand highest above a published count or above the trend of the
degrees beside them, and that have had least of it. campaign.csv records the CPU's seconds.

A rule is added if it descends from no given rule, has fewer points than the catalogue offers, and
passes verification as it is read back. It replaces any that it beats and that was never released.
"""

import argparse
import csv
import os
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.cli.options import parse_degrees, parse_walltime
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.groups import includes, turns
from torchquad_sym.rules.rule import exact_orbits, relabel
from torchquad_sym.search.problem import DEFAULT_MARGIN
from torchquad_sym.search.workload import Workload

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "torchquad_sym" / "catalogue" / "data"
RELEASED = ROOT / "tests" / "catalogue" / "released.sha256"
LEDGER = Path(__file__).with_name("campaign.csv")
TOP_DEGREES = {  # by symmetry and facets
    ("full", None): {"tri": 84, "quad": 77, "tet": 40, "pri": 30, "pyr": 30, "hex": 45},
    ("any", None): {"tri": 30, "quad": 30, "tet": 20, "pri": 20, "pyr": 20, "hex": 20},
    ("full", "gauss"): {"tri": 40},
    ("full", "lobatto"): {"tri": 40},
    ("full", "free"): {"tet": 20},
}
OWN_STARTS = ("random", "neighbour", "product", "lattice", "split")
TURN_RANGE = (1.5, 90.0)  # seconds
LEAST_GAP = 0.004  # that any entry is taken to have
AIM = 0.005  # the part by which to get below a published count


class Job(NamedTuple):
    shape: str
    degree: int
    symmetry: str
    facets: str | None


def offered(job: Job, data: Path = DATA) -> lookup.Entry | None:
    """What the catalogue has for a job. Gauss and Lobatto nodes belong to a degree."""
    entry = lookup.fewest(lookup.entries(job.shape, data, job.facets, job.symmetry), job.degree)
    other_nodes = entry and (entry.degree + 1) // 2 != (job.degree + 1) // 2
    return None if job.facets in ("gauss", "lobatto") and other_nodes else entry


def _turned(rule: tqs.Rule) -> tqs.Rule:
    """With the first of the groups that have its symmetry's name, as a file needs it."""
    fit = exact_orbits(rule)
    assert fit
    if fit.cell is rule.spec.cell:
        return rule
    turn = turns(fit.cell, rule.spec.cell)[0]
    points = rule.points @ turn[:, :-1].T + turn[:, -1]
    return tqs.Rule(rule.shape, points, rule.weights, symmetry=rule.symmetry)


def add(rule: tqs.Rule, data: Path = DATA) -> Path | None:
    """Write a rule, if it improves on what the catalogue offers for its own symmetry."""
    if rule.provenance.get("start") not in OWN_STARTS or not tqs.verify(rule):
        return None
    degree = rule.spec.cell.full_degree(rule.degree or 0)
    entry = lookup.Entry(rule.shape, degree, rule.npts, rule.facet_family, rule.symmetry)
    job = Job(rule.shape, degree, "full" if rule.symmetry == "full" else "any", rule.facet_family)
    if (old := offered(job, data)) and old.npts <= rule.npts:
        return None
    provenance = {**rule.provenance, "margin": DEFAULT_MARGIN, "program": tqs.__version__}
    rule = relabel(_turned(rule), degree=degree, provenance=provenance)
    text = lookup.file_text(tqs.refine(rule, lookup.STORED_DIGITS + 3))
    (data / entry.folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data) as folder:
        draft = Path(folder, entry.path)
        draft.parent.mkdir()
        draft.write_text(text)
        if not (report := tqs.verify(lookup.read(entry, Path(folder)))):
            raise tqs.ConvergenceError("; ".join(report.faults))
        draft.rename(data / entry.path)
    _remove_beaten(entry, data)
    return data / entry.path


def _remove_beaten(new: lookup.Entry, data: Path) -> None:
    """An entry keeps at most one unreleased file that is fully symmetric, and one that is not."""
    released = RELEASED.read_text().split()
    for old in lookup.entries(new.shape, data, new.facets, "full" if new.facets else "any"):
        same_job = old.facets == new.facets and (
            old.degree == new.degree or (old.degree < new.degree and not new.facets)
        )
        covered = old.symmetry != "full" or includes(new.shape, new.symmetry, old.symmetry)
        if (
            old != new
            and same_job
            and covered
            and old.npts >= new.npts
            and old.path not in released
        ):
            (data / old.path).unlink()


def _equations(job: Job) -> int:
    """Of the full group, or for any symmetry of a typical small one."""
    cell = get_cell(job.shape)
    equations = cell.equations(job.degree)
    return equations if job.symmetry == "full" else equations * len(cell.group) // (cell.dim + 1)


def _turn(job: Job) -> float:
    descents = 2 if job.symmetry == "full" else 3
    return float(np.clip(descents * Workload(_equations(job)).descent_seconds, *TURN_RANGE))


def gaps(jobs: list[Job]) -> dict[Job, float]:
    """How far each entry stands above a published count or the trend, as a part of its points."""
    counts = {job: entry.npts if (entry := offered(job)) else np.inf for job in jobs}
    # Points over those of a rule whose orbits are all general and whose unknowns are all used.
    ratios = {
        job: counts[job] / np.prod(job.degree + 1 + np.arange(get_cell(job.shape).dim))
        for job in jobs
    }
    found = {}
    for job in jobs:
        beside = [ratios.get(job._replace(degree=job.degree + step)) for step in (-2, 2)]
        trend = ratios[job] / np.mean([r for r in beside if r] or ratios[job]) - 1
        published = published_counts(job.facets, job.symmetry).get(job[:2])
        above = counts[job] / published.best - 1 + AIM if published else 0
        if published and published.unreviewed:
            above = max(above, counts[job] / published.unreviewed - 1)
        found[job] = max(LEAST_GAP, min(np.nan_to_num(trend) / 2, 0.02), min(3 * above, 0.3))
    return found


def read_ledger() -> Counter[Job]:
    rows = csv.reader(LEDGER.read_text().splitlines()[1:] if LEDGER.exists() else [])
    return Counter(
        {Job(s, int(q), group, facets or None): int(t) for s, q, group, facets, t in rows}
    )


def write_ledger(spent: Counter[Job]) -> None:
    rows = sorted((*job[:3], job.facets or "", seconds) for job, seconds in spent.items())
    LEDGER.write_text(
        "".join(",".join(map(str, row)) + "\n" for row in [(*Job._fields, "seconds"), *rows])
    )


def search(job: Job, seconds: float, afresh: bool, workers: int | None) -> None:
    with suppress(tqs.SearchError):
        rule = tqs.minimize(
            job.shape,
            job.degree,
            symmetry=job.symmetry,
            facets=job.facets,
            start=None if afresh else "catalogue",
            walltime=seconds,
            workers=workers,
        )
        try:
            if path := add(rule):
                print("added", path.relative_to(DATA), flush=True)
        except (tqs.ConvergenceError, tqs.InputError) as error:
            print(f"left out {rule}: {error}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-s", "--shape", help="as in tri,tet; by default, all")
    parser.add_argument("-q", "--degree", type=parse_degrees, help="default: the catalogue's")
    parser.add_argument("-w", "--walltime", type=parse_walltime, default=600, help="in all")
    parser.add_argument("--symmetry", choices=["full", "any"], help="default: both")
    parser.add_argument(
        "--facets", choices=["none", "gauss", "lobatto", "free"], help="default: all"
    )
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    torch.set_num_threads(1)
    jobs = [
        Job(shape, degree, symmetry, facets)
        for (symmetry, facets), tops in TOP_DEGREES.items()
        if args.symmetry in (None, symmetry) and args.facets in (None, facets or "none")
        for shape, top in tops.items()
        if not args.shape or shape in args.shape.split(",")
        for degree in args.degree or range(2, top + 1)
        if symmetry == "any" or get_cell(shape).full_degree(degree) == degree
    ]
    if not jobs:
        parser.error("The catalogue has no such entries.")
    end, left = time.monotonic() + args.walltime, list(jobs)
    while left and (began := time.monotonic()) < end:
        spent, gap = read_ledger(), gaps(jobs)
        # A second is likelier to gain on a large entry, where few descents have been made.
        job = max(left, key=lambda j: gap[j] * _turn(j) ** 0.7 / (_turn(j) + 3 * spent[j]))
        turn = min(max(_turn(job), spent[job] / 2), TURN_RANGE[1], end - began)
        # Where a descent ends is decided early, so every other search begins from nothing.
        afresh = job.symmetry == "full" and (
            not spent[job] or np.random.default_rng().random() < 0.5
        )
        before = int(sum(os.times()[:4]))  # whole readings, so that rounding does not add up
        search(job, turn, afresh, args.workers)
        write_ledger(read_ledger() + Counter({job: int(sum(os.times()[:4])) - before}))
        if time.monotonic() - began < turn / 2:  # it is at its lower estimate
            left.remove(job)


if __name__ == "__main__":
    main()
