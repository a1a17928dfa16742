"""Write the manual's comparison of the catalogue with published counts: a plot and a full table.

`--paper` is a folder of Witherden & Vincent's supplementary rules, whose truncation errors are then
compared with ours. Its files are <shape>/<degree>-<points>.txt.
"""

import argparse
import textwrap
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import torchquad_sym as tqs
from torchquad_sym.catalogue import lookup
from torchquad_sym.catalogue.published import Published, published_counts
from torchquad_sym.rules.cells import CELLS

DOCS = Path(__file__).resolve().parents[2] / "docs"
FAMILIES: list[tuple[str, str | None, str]] = [(shape, None, "full") for shape in CELLS]
FAMILIES += [("tri", "gauss", "full"), ("tri", "lobatto", "full"), ("tet", "free", "full")]
FAMILIES += [(shape, None, "any") for shape in CELLS]
LAST_DEGREE_OF_ANY = {2: 30, 3: 20}  # by dimension
INTRODUCTION = """# Point counts

`experiments/catalogue/compare_catalogue.py` writes this page;
[the catalogue](catalogue.md) explains it.
**Bold** is fewer points than the best published count, and *italic* is more.
"""


class Line(NamedTuple):
    degree: int
    npts: int
    published: Published | None

    @property
    def gap(self) -> float:
        return self.npts / self.published.best - 1 if self.published else 0.0


def lines_of(shape: str, facets: str | None, symmetry: str) -> list[Line]:
    """One for each degree that symmetry does not give for free."""
    entries = lookup.entries(shape, facets=facets, symmetry=symmetry)
    published = published_counts(facets, symmetry)
    degrees = sorted({CELLS[shape].full_degree(q) for q in range(1, entries[-1].degree + 1)})
    if symmetry == "any":
        degrees = list(range(1, LAST_DEGREE_OF_ANY[CELLS[shape].dim] + 1))
    offered = [(q, lookup.fewest(entries, q)) for q in degrees]
    return [Line(q, entry.npts, published.get((shape, q))) for q, entry in offered if entry]


def title(shape: str, facets: str | None, symmetry: str) -> str:
    job = f", {facets} facets" if facets else ", any symmetry" if symmetry == "any" else ""
    return CELLS[shape].name.capitalize() + job


def table(lines: list[Line]) -> str:
    """Degrees that have no published count are listed after it."""
    rows = ["Degree|Ours|Published|Source|Unreviewed", "--:|--:|--:|---|--:"]
    for line in lines:
        if other := line.published:
            mark = "**" if line.gap < 0 else "*" * (line.gap > 0)
            cells = line.degree, f"{mark}{line.npts}{mark}", other.best, other.source
            rows.append("|".join(map(str, (*cells, other.unreviewed or ""))))
    others = ", ".join(f"{line.degree}: {line.npts}" for line in lines if not line.published)
    after = ["", textwrap.fill(f"Our points at other degrees: {others}.", 100)] if others else []
    return "\n".join([*(f"|{row}|" for row in rows), *after])


def draw(families: dict[str, list[Line]], path: Path) -> None:
    figure = Figure(figsize=(10, 9.5), layout="constrained")
    for axes, (name, lines) in zip(figure.subplots(5, 3).flat, families.items()):
        compared = [line for line in lines if line.published]
        colours = [
            "tab:green" if line.gap < 0 else "tab:orange" if line.gap else "grey"
            for line in compared
        ]
        axes.axhline(0, color="lightgrey", zorder=0)
        axes.scatter([x.degree for x in compared], [100 * x.gap for x in compared], 12, colours)
        axes.set_title(name, fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.supxlabel("degree")
    figure.supylabel("our points beside the best published count, %")
    figure.savefig(path, dpi=80)


def summarise(families: dict[str, list[Line]]) -> None:
    lines = [(name, x) for name, own in families.items() for x in own if x.published]
    smaller, larger = ([(n, x) for n, x in lines if sign * x.gap > 0] for sign in (-1, 1))
    print(f"{len(lines)} compared: {len(smaller)} are smaller and {len(larger)} larger.")
    beyond = sum(x.gap > 0.01 and x.npts > x.published.best + 1 for _, x in larger if x.published)
    print(f"Of the larger, {beyond} are so by more than 1% and more than one point.")
    print(f"Of the smaller, {sum('facets' in name for name, _ in smaller)} have facet nodes.")
    for name, line in sorted(larger, key=lambda pair: -pair[1].gap)[:12]:
        print(f"  {name} {line.degree}: {line.npts}, {line.gap:+.1%}")
    unreviewed = [(x.npts, x.published.unreviewed) for _, x in lines if x.published]
    behind = [ours > other for ours, other in unreviewed if other]
    print(f"An unreviewed count is lower than ours in {sum(behind)} of {len(behind)} entries.")


def compare_errors(folder: Path) -> None:
    ratios = []
    for path in sorted(path for shape in CELLS for path in (folder / shape).glob("*.txt")):
        shape, (degree, npts) = path.parent.name, map(int, path.stem.split("-"))
        if npts > 1 and (rule := tqs.get(shape, degree)).npts == npts:
            ours, theirs = tqs.verify(rule), tqs.verify(tqs.load(path, shape=shape)[0])
            ratios.append(round(ours.truncation / theirs.truncation, 3))
    lower, higher = sum(r < 1 for r in ratios), sum(r > 1 for r in ratios)
    print(f"{len(ratios)} rules have the paper's count: ξ is lower in {lower}, higher in {higher}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    families = {title(*family): lines_of(*family) for family in FAMILIES}
    sections = [f"## {name}\n\n{table(lines)}\n" for name, lines in families.items()]
    (DOCS / "counts.md").write_text("\n".join([INTRODUCTION, *sections]), "utf-8")
    draw(families, DOCS / "counts.png")
    summarise({name: lines for name, lines in families.items() if "any" not in name})
    summarise({name: lines for name, lines in families.items() if "any" in name})
    if args.paper:
        compare_errors(args.paper)


if __name__ == "__main__":
    main()
