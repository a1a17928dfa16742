"""Witherden & Vincent's table of point counts, found again from nothing on one core.

Each entry is one `minimize`, which the paper's count only stops. With `--best` the best published
count stops it instead. The paper's 6 points on the hexahedron lie on its faces, so those two
entries come from `find` with the boundary allowed.
"""

import argparse
import time

import torch
from harness import header, machine, row

import torchquad_sym as tqs
from torchquad_sym.catalogue.published import published_counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("-w", "--walltime", type=float, default=120, help="seconds an entry")
    parser.add_argument("--best", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(machine())
    header("Entry", "Paper", "Best known", "Ours", "Seconds")
    began, gaps = time.perf_counter(), []
    for (shape, degree), (paper, best, source, _) in published_counts().items():
        if paper is None:
            continue
        start, options = time.perf_counter(), {"seed": args.seed, "walltime": args.walltime}
        if paper < best:
            rule = tqs.find(shape, degree, paper, count=1, allow_boundary=True, **options)[0]
        else:
            rule = tqs.minimize(shape, degree, target=best if args.best else paper, **options)
        if not (report := tqs.verify(rule, degree, allow_boundary=paper < best)):
            raise SystemExit(f"{shape} {degree} fails: {report.faults}")
        gaps.append(rule.npts - paper)
        seconds = f"{time.perf_counter() - start:.2f}"
        row(f"{shape} {degree}", paper, f"{best} ({source})", rule.npts, seconds)
    print(
        f"\n{len(gaps)} entries in {time.perf_counter() - began:.0f} s: {gaps.count(0)} equal the "
        f"paper's, {sum(g < 0 for g in gaps)} are smaller, {sum(g > 0 for g in gaps)} are larger."
    )
    raise SystemExit(max(gaps) > 0)


if __name__ == "__main__":
    main()
