"""Verify every rule of the catalogue at its full 38 digits. The tests do so for a sample."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.rules.cells import CELLS

RELEASED = Path(__file__).resolve().parents[2] / "tests" / "catalogue" / "released.sha256"


def every_entry() -> Iterator[lookup.Entry]:
    for shape, cell in CELLS.items():
        yield from lookup.entries(shape, symmetry="any")
        yield from lookup.entries(shape, facets="free") if cell.is_simplex else ()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refine", action="store_true", help="also refine each from 17 digits")
    parser.add_argument("--new", action="store_true", help="only those that are not yet released")
    args, failed, seconds = parser.parse_args(), 0, {}
    left_out = RELEASED.read_text().split() if args.new else []
    for entry in (entry for entry in every_entry() if entry.path not in left_out):
        began = time.perf_counter()
        report = tqs.verify(
            tqs.refine(lookup.read(entry, digits=17)) if args.refine else lookup.read(entry)
        )
        seconds[entry.path] = time.perf_counter() - began
        if (
            not report
            or report.npts != entry.npts
            or max(report.errors[: entry.degree + 1]) > 1e-33
        ):
            failed += 1
            print(f"{entry.path} fails: {'; '.join(report.faults) or 'its digits or its count'}")
    slowest = max(seconds, key=lambda path: seconds[path])
    print(f"{len(seconds)} rules in {sum(seconds.values()):.0f} s, of which {failed} fail.")
    print(f"The slowest, {slowest}, took {seconds[slowest]:.1f} s.")
    raise SystemExit(failed > 0)


if __name__ == "__main__":
    main()
