"""Search for smaller rules, and add them to the catalogue.

    python experiments/catalogue/extend_catalogue.py campaign.sqlite -w 3600
    python experiments/catalogue/extend_catalogue.py campaign.sqlite -w 600 -s pyr -q 11-20
    python experiments/catalogue/extend_catalogue.py campaign.sqlite -w 600 -s tri --facets gauss

The search is `sweep`, which resumes from the store and goes on from the catalogue's own rules.
`-w 0` only adds what the store holds. A rule is added if it descends from no given rule, has fewer
points than the catalogue offers at its degree, and passes verification as it is read back. No
entry is changed or removed.
"""

import argparse
import contextlib
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.cli.options import parse_degrees, parse_walltime
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule
from torchquad_sym.rules.rule import relabel
from torchquad_sym.rules.spec import specify
from torchquad_sym.search.finishing import judge
from torchquad_sym.search.problem import DEFAULT_MARGIN, Problem
from torchquad_sym.storage.store import Store

DATA = Path(__file__).resolve().parents[2] / "torchquad_sym" / "catalogue" / "data"
TOP_DEGREE = {"tri": 84, "quad": 77, "tet": 40, "pri": 30, "pyr": 30, "hex": 45}
TOP_FACET_DEGREE = {"tri": 40, "tet": 20}
FROM_NOTHING = ("random", "neighbour", "product")
RIVALS_FADE = 60  # equations, beyond which a smallest count is not reached again in seconds


def entry_of(rule: tqs.Rule) -> lookup.Entry:
    degree = get_cell(rule.shape).full_degree(rule.degree or 0)
    return lookup.Entry(rule.shape, degree, rule.npts, rule.facet_family)


def held(entry: lookup.Entry, data: Path) -> lookup.Entry | None:
    """What the catalogue offers for the same job. Gauss and Lobatto nodes belong to a degree."""
    offered = lookup.fewest(lookup.entries(entry.shape, data, entry.facets), entry.degree)
    other_nodes = offered and (offered.degree + 1) // 2 != (entry.degree + 1) // 2
    return None if entry.facets in ("gauss", "lobatto") and other_nodes else offered


def is_new(entry: lookup.Entry, data: Path) -> bool:
    return (offered := held(entry, data)) is None or entry.npts < offered.npts


def seed_store(path: Path, entries: Iterable[lookup.Entry], data: Path) -> None:
    """Give the store's searches the catalogue's rules, where they have none as small."""
    with contextlib.closing(Store(path, create=True)) as store:
        for entry in sorted(entries, key=lambda entry: entry.npts):
            problem = Problem(specify(entry.shape, entry.degree, facets=entry.facets))
            search = store.open_search(problem.key(), problem.conditions.lower_estimate)
            if search.npts is None or entry.npts < search.npts:
                ranked = judge(problem, lookup.read(entry, data, 17))
                assert ranked, entry
                store.add_rule(search.id, *ranked)


def is_gauss(rule: tqs.Rule) -> bool:
    points = product_rule(get_cell(rule.shape), rule.degree or 0)[0]
    same = len(points) == rule.npts
    return same and np.allclose(np.sort(points, axis=0), np.sort(rule.points, axis=0))


def merit(rule: tqs.Rule) -> tuple[float, ...]:
    """Of equally small rules a Gauss product comes first: it is exact on a larger space."""
    ranked = judge(Problem(specify(rule.shape, rule.degree or 0, facets=rule.facet_family)), rule)
    return (not is_gauss(rule), *ranked.key) if ranked else (np.inf,)


def rivals(entry: lookup.Entry, store: Path) -> list[tqs.Rule]:
    """`minimize` ends with any rule of its count, whose truncation error may be far from least."""
    equations = get_cell(entry.shape).equations(entry.degree)
    if equations <= RIVALS_FADE and not entry.facets:
        with contextlib.suppress(tqs.SearchError):
            return tqs.find(*entry[:3], walltime=equations / 10, count=100, store=store)
    return []


def add(rules: list[tqs.Rule], data: Path) -> Path | None:
    """Write the best of some rules for one job, if it improves on the catalogue."""
    rules = [rule for rule in rules if rule.provenance.get("start") in FROM_NOTHING]
    rules = [rule for rule in rules if rule.degree is not None and tqs.verify(rule)]
    if not rules or not is_new(entry := min(map(entry_of, rules), key=lambda e: e.npts), data):
        return None
    best = min((rule for rule in rules if rule.npts == entry.npts), key=merit)
    provenance = {**best.provenance, "margin": DEFAULT_MARGIN, "program": tqs.__version__}
    best = relabel(best, degree=entry.degree, provenance=provenance)
    text = lookup.file_text(tqs.refine(best, lookup.STORED_DIGITS + 3))
    (data / entry.folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data) as folder:
        draft = Path(folder, entry.path)
        draft.parent.mkdir()
        draft.write_text(text)
        if not (report := tqs.verify(lookup.read(entry, Path(folder)))):
            raise tqs.ConvergenceError("; ".join(report.faults))
        return draft.rename(data / entry.path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", type=Path)
    parser.add_argument("-s", "--shape", help="default: every cell that has such rules")
    parser.add_argument("-q", "--degree", type=parse_degrees, help="default: the catalogue's")
    parser.add_argument("-w", "--walltime", type=parse_walltime, default=600, help="in all")
    parser.add_argument("--facets", choices=["gauss", "lobatto", "free"])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--data", type=Path, default=DATA, help="the catalogue's folder")
    args = parser.parse_args()
    torch.set_num_threads(1)
    top = TOP_FACET_DEGREE if args.facets else TOP_DEGREE
    usual = {None: ",".join(top), "free": "tet"}.get(args.facets, "tri")
    cells = [get_cell(shape) for shape in (args.shape or usual).split(",")]
    degrees = {cell.shape: args.degree or range(1, top[cell.shape] + 1) for cell in cells}

    for shape in degrees if args.walltime else ():
        near = range(min(degrees[shape]) - 2, max(degrees[shape]) + 3)
        own = lookup.entries(shape, args.data, args.facets)
        seed_store(args.store, [entry for entry in own if entry.degree in near], args.data)
        where = {"devices": "auto", "workers": args.workers, "store": args.store}
        with contextlib.suppress(tqs.SearchError):  # out of time before the last degree
            share = args.walltime / len(cells)
            tqs.sweep(shape, degrees[shape], facets=args.facets, walltime=share, **where)

    found = defaultdict(list)
    for rule in tqs.load(args.store):
        if rule.space == "total" and rule.facet_family == args.facets and not rule.pinned:
            found[entry_of(rule)].append(rule)
    wanted = {(cell.shape, cell.full_degree(q)) for cell in cells for q in degrees[cell.shape]}
    # From the top down, since a rule also serves lower degrees, and the smallest first.
    for entry in sorted(found, key=lambda entry: (-entry.degree, entry.npts)):
        if (entry.shape, entry.degree) not in wanted or not is_new(entry, args.data):
            continue
        rules = found[entry] + (rivals(entry, args.store) if args.walltime else [])
        try:
            if add(rules, args.data):
                print("added", entry.path, flush=True)
        except tqs.ConvergenceError as error:
            print(f"left out {entry.path}: {error}", flush=True)


if __name__ == "__main__":
    main()
