"""Search for smaller rules, and add them to the catalogue.

    python experiments/extend_catalogue.py campaign.sqlite -w 3600
    python experiments/extend_catalogue.py campaign.sqlite -w 600 -s pyr -q 11-20

The search is `sweep`, which resumes from the store; `-w 0` only adds what the store holds. Where a
count is new and the degree is low, `find` then collects rivals of that count for a few seconds. The
best is added if it was found from nothing, has fewer points than the catalogue offers at its
degree, and passes verification as it is read back. No entry is changed or removed.
"""

import argparse
import contextlib
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torchquad_sym.cli.options import parse_degrees

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule
from torchquad_sym.rules.rule import relabel
from torchquad_sym.search.problem import DEFAULT_MARGIN

DATA = Path(__file__).resolve().parents[1] / "torchquad_sym" / "catalogue" / "data"
TOP_DEGREE = {"tri": 40, "quad": 41, "tet": 20, "pri": 20, "pyr": 20, "hex": 21}
FROM_NOTHING = ("random", "neighbour", "product")
POLISHED = 2  # of the stored rules with the fewest points
RIVALS_FADE = 60  # equations, beyond which a smallest count is not reached again in seconds


def is_gauss(rule: tqs.Rule) -> bool:
    points = product_rule(get_cell(rule.shape), rule.degree or 0)[0]
    same = len(points) == rule.npts
    return same and np.allclose(np.sort(points, axis=0), np.sort(rule.points, axis=0))


def merit(rule: tqs.Rule) -> tuple[float, ...]:
    """Of equally small rules a Gauss product comes first: it is exact on a larger space."""
    report = tqs.verify(rule)
    return not is_gauss(rule), -min(report.margin, DEFAULT_MARGIN), report.truncation


def is_new(entry: lookup.Entry, data: Path) -> bool:
    held = lookup.fewest(lookup.entries(entry.shape, data), entry.degree)
    return held is None or entry.npts < held.npts


def rivals(entry: lookup.Entry, store: Path) -> list[tqs.Rule]:
    """`minimize` ends with any rule of its count, whose truncation error may be far from least."""
    equations = get_cell(entry.shape).equations(entry.degree)
    if equations <= RIVALS_FADE:
        with contextlib.suppress(tqs.SearchError):
            return tqs.find(*entry[:3], walltime=equations / 3, count=100, store=store)
    return []


def add(rules: list[tqs.Rule], data: Path) -> Path | None:
    """Write the best of some rules of one shape and degree, if it improves on the catalogue."""
    rules = [rule for rule in rules if rule.provenance.get("start") in FROM_NOTHING]
    rules = sorted((rule for rule in rules if tqs.verify(rule)), key=lambda rule: rule.npts)
    if not rules or rules[0].degree is None:
        return None
    shape, npts = rules[0].shape, rules[0].npts
    entry = lookup.Entry(shape, get_cell(shape).full_degree(rules[0].degree), npts)
    if not is_new(entry, data):
        return None
    smallest = sorted((rule for rule in rules if rule.npts == npts), key=merit)
    best = min(map(tqs.polish, smallest[:POLISHED]), key=merit)
    provenance = {**best.provenance, "margin": DEFAULT_MARGIN, "program": tqs.__version__}
    best = relabel(best, degree=entry.degree, provenance=provenance)
    text = lookup.file_text(tqs.refine(best, lookup.STORED_DIGITS + 3))
    (data / shape).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data) as folder:
        draft = Path(folder, shape, entry.name)
        draft.parent.mkdir()
        draft.write_text(text)
        if not (report := tqs.verify(lookup.read(entry, Path(folder)))):
            raise tqs.ConvergenceError("; ".join(report.faults))
        return draft.rename(data / shape / entry.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", type=Path)
    parser.add_argument("-s", "--shape", default=",".join(TOP_DEGREE))
    parser.add_argument("-q", "--degree", type=parse_degrees, help="default: the catalogue's")
    parser.add_argument("-w", "--walltime", type=float, default=600, help="seconds in all")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--data", type=Path, default=DATA, help="the catalogue's folder")
    args = parser.parse_args()
    torch.set_num_threads(1)
    shapes = [get_cell(shape).shape for shape in args.shape.split(",")]
    degrees = {shape: args.degree or range(1, TOP_DEGREE[shape] + 1) for shape in shapes}

    for shape in shapes if args.walltime else ():
        share = args.walltime / len(shapes)
        means = {"devices": "auto", "workers": args.workers, "store": args.store}
        with contextlib.suppress(tqs.SearchError):  # out of time before the last degree
            tqs.sweep(shape, degrees[shape], walltime=share, **means)

    found = defaultdict(list)
    for rule in tqs.load(args.store):
        if rule.shape in shapes and rule.degree is not None:
            found[rule.shape, get_cell(rule.shape).full_degree(rule.degree)].append(rule)
    # From the top down, since a rule also serves every lower degree.
    for shape, degree in sorted(found, reverse=True):
        entry = lookup.Entry(shape, degree, min(rule.npts for rule in found[shape, degree]))
        wanted = degree in map(get_cell(shape).full_degree, degrees[shape])
        if not (wanted and is_new(entry, args.data)):
            continue
        rules = [rule for rule in found[shape, degree] if rule.npts == entry.npts]
        if args.walltime:
            rules += rivals(entry, args.store)
        try:
            if path := add(rules, args.data):
                print("added", path.relative_to(args.data), flush=True)
        except tqs.ConvergenceError as error:
            print(f"left out {shape} {degree} with {entry.npts} points: {error}", flush=True)


if __name__ == "__main__":
    main()
