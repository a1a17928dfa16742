"""The catalogue's tables for the manual: beside the published counts, and the paper's rules.

`--paper` is a folder of the paper's supplementary rules, as <shape>/<degree>-<points>.txt.
"""

import argparse
from pathlib import Path

from trials import header, row

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.cells import CELLS


def smallest() -> dict[tuple[str, int], int]:
    """The points at each degree that symmetry does not give for free."""
    return {
        (shape, degree): tqs.get(shape, degree).npts
        for shape, cell in CELLS.items()
        for degree in range(1, lookup.entries(shape)[-1].degree + 1)
        if cell.full_degree(degree) == degree
    }


def counts() -> None:
    ours, published = smallest(), published_counts()

    def text(key: tuple[str, int]) -> str:
        if key not in ours:
            return ""
        npts, best = ours[key], published[key].best
        if npts == best:
            return str(npts)
        return f"**{npts}** ({best})" if npts < best else f"*{npts}* ({best})"

    header("Degree", *CELLS)
    for degree in sorted({degree for _, degree in ours}):
        row(degree, *(text((shape, degree)) for shape in CELLS))
    header("Differs", "Ours", "Published", "Source", "Change", "Unreviewed")
    gaps = {key: npts / published[key].best - 1 for key, npts in ours.items()}
    for key in sorted((key for key in gaps if gaps[key]), key=lambda key: gaps[key] > 0):
        _, best, source, other = published[key]
        row(" ".join(map(str, key)), ours[key], best, source, f"{gaps[key]:+.1%}", other or "")
    smaller, larger = (sum(sign * gap > 0 for gap in gaps.values()) for sign in (-1, 1))
    print(f"\n{len(gaps)} entries: {smaller} are smaller and {larger} are larger.")
    behind = [
        f"{shape} {degree} ({other})"
        for (shape, degree), npts in ours.items()
        if (other := published[shape, degree].unreviewed) and other < npts
    ]
    print(f"The unreviewed count is lower than ours at: {', '.join(behind) or 'none'}.")


def quality(folder: Path) -> None:
    header("Rule", "Points", "ξ, ours", "ξ, paper", "Margin, ours", "Margin, paper")
    ratios = []
    for shape in CELLS:
        for path in sorted((folder / shape).glob("*.txt"), key=lambda p: int(p.stem.split("-")[0])):
            degree, npts = map(int, path.stem.split("-"))
            if npts == 1 or (rule := tqs.get(shape, degree)).npts != npts:
                continue
            reports = tqs.verify(rule), tqs.verify(tqs.load(path, shape=shape)[0])
            errors = [f"{report.truncation:.4g}" for report in reports]
            margins = [f"{report.margin:.2g}" if report.interior else "0" for report in reports]
            ratios.append(float(errors[0]) / float(errors[1]))
            if errors[0] != errors[1] or margins[0] != margins[1]:
                row(f"{shape} {degree}", npts, *errors, *margins)
    lower, higher = sum(r < 1 for r in ratios), sum(r > 1 for r in ratios)
    print(f"\n{len(ratios)} pairs: ξ is lower in {lower} and higher in {higher}.")
    print("Pairs that agree in both figures are left out.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    counts()
    if args.paper:
        quality(args.paper)


if __name__ == "__main__":
    main()
