"""The commands that print tables: list, status and decompositions."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import torchquad_sym as tqs

from . import options as opt


def _print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Aligned columns of plain text, which read as well in a pipe as on a screen."""
    cells = [header, *(["-" if x is None else str(x) for x in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def duration(seconds: float) -> str:
    minutes, second = divmod(max(int(seconds), 0), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def catalogue(
    shape: Annotated[str | None, Option("--shape", "-s", help="Only this cell.")] = None,
) -> None:
    """Show the catalogue beside the best published point counts."""
    from torchquad_sym.catalogue.lookup import entries, fewest
    from torchquad_sym.catalogue.published import published_counts
    from torchquad_sym.rules.cells import CELLS, get_cell

    rows = []
    for name in CELLS if shape is None else [get_cell(shape).shape]:
        known = entries(name)
        for degree in range(1, known[-1].degree + 1):
            entry, other = fewest(known, degree), published_counts().get((name, degree))
            assert entry
            older = [e.npts for e in known if e.degree == entry.degree and e != entry]
            gap = f"{entry.npts - other.best:+}" if other and entry.npts != other.best else ""
            theirs = (other.best, other.source) if other else (None, None)
            also = f"also -n {', '.join(map(str, older))}" if older else ""
            rows.append((name, degree, entry.npts, *theirs, gap, also))
    _print_table(("shape", "degree", "points", "published", "source", "difference", ""), rows)


def status(store: Annotated[Path, Argument(metavar="FILE", help="A store.")]) -> None:
    """Show the searches in a store, even while they run."""
    from torchquad_sym.catalogue.published import published_counts
    from torchquad_sym.storage.store import Store

    with closing(Store(store)) as opened:
        searches = opened.searches()
    rows = []
    for search in searches:
        shape, degree, npts = (search.problem.get(key) for key in ("shape", "degree", "npts"))
        other = published_counts().get((str(shape), degree or 0))
        rows.append(
            (
                f"find {npts}" if npts else "minimize",
                shape,
                degree,
                search.npts,
                search.lower_estimate,
                other and other.best,
                search.rules,
                search.starts,
                duration(search.seconds),
                duration(time.time() - search.updated),
            )
        )
    header = "search shape degree points lower published rules starts time idle"
    _print_table(header.split(), rows)


def decompositions(
    shape: opt.Shape,
    npts: Annotated[int, Option("--npts", "-n", help="The number of points.")],
    degree: Annotated[
        int | None, Option("--degree", "-q", help="Add the equations and the filter's verdict.")
    ] = None,
) -> None:
    """List the ways to make a point count from orbits."""
    from torchquad_sym.rules.cells import get_cell
    from torchquad_sym.search.decomposition import label

    from .streams import note

    cell, everything = get_cell(shape), tqs.decompositions(shape, npts)
    header = ["decomposition", "unknowns"]
    rows = [[label(counts), cell.unknowns @ counts] for counts in everything]
    summary = f"{len(rows):,} decompositions into orbits of {label(cell.sizes.tolist())} points"
    if degree is not None:
        kept, equations = set(tqs.decompositions(shape, npts, degree)), cell.equations(degree)
        header += ["equations", "filter"]
        for row, counts in zip(rows, everything):
            row += [equations, "kept" if counts in kept else "dropped"]
        summary += f"; the filter keeps {len(kept):,}"
    _print_table(header, rows)
    note(summary)
