"""The commands that print tables: list, status, groups and decompositions."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import torchquad_sym as tqs

from . import options as opt
from .getting import offers
from .streams import note

if TYPE_CHECKING:
    from torchquad_sym.catalogue.lookup import Offer

PRODUCTS_SHOWN = 20  # the last degree; products exist up to the limits


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Aligned columns of plain text, which read as well in a pipe as on a screen."""
    cells = [header, *(["-" if x is None else str(x) for x in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def duration(seconds: float) -> str:
    minutes, second = divmod(max(int(seconds), 0), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def catalogue(
    shapes: Annotated[
        str | None, Option("--shape", "-s", help="Only these cells, as in tri,tet.")
    ] = None,
    degrees: Annotated[
        str | None,
        Option(
            "--degree",
            "-q",
            help=f"Only these, as in 1-10. By default, products are shown to {PRODUCTS_SHOWN}.",
        ),
    ] = None,
    space: opt.OfferedSpace = None,
    facets: opt.OfferedFacets = None,
    symmetry: opt.Symmetry = None,
) -> None:
    """Show the rules that get offers, beside the best published point counts."""
    wanted = None if degrees is None else sorted(set(opt.parse_degrees(degrees)))
    offered = offers("all" if shapes is None else shapes, space, facets, symmetry)
    if (shapes, space, facets) == (None, None, None):
        offered = [offer for offer in offered if offer.entries]  # the catalogue's own cells
    rows = []
    for offer in offered:
        last = offer.last_degree
        shown = range(1, (min(last, PRODUCTS_SHOWN) if offer.is_product else last) + 1)
        rows += [_catalogue_row(offer, degree) for degree in wanted or shown if degree <= last]
    print_table(("shape", "degree", "points", "published", "source", "difference", ""), rows)
    if any(offer.spec.symmetry not in ("full", "any") for offer in offered):
        note("The published counts are of any symmetry, so their rules may lack this group.")


def _catalogue_row(offer: "Offer", degree: int) -> tuple[object, ...]:
    from torchquad_sym.catalogue.lookup import Product
    from torchquad_sym.catalogue.published import published_counts

    shape, choice = offer.cell.shape, offer.choose(degree)
    if isinstance(choice, Product):  # the published counts are for total degree
        return shape, degree, choice.npts, None, None, "", choice.kind
    other = published_counts(offer.facets, offer.spec.symmetry).get((shape, degree))
    rivals = [entry for entry in offer.entries if entry.degree == choice.degree and entry != choice]
    remarks = [
        f"symmetry {choice.symmetry}" if offer.spec.symmetry != "full" else "",
        f"{choice.facets} nodes" if choice.facets != offer.facets else "",
        f"also -n {', '.join(str(entry.npts) for entry in rivals)}" if rivals else "",
        f"unreviewed: {other.unreviewed}" if other and other.unreviewed else "",
    ]
    theirs = (other.best, other.source) if other else (None, None)
    gap = f"{choice.npts - other.best:+}" if other and choice.npts != other.best else ""
    return shape, degree, choice.npts, *theirs, gap, "; ".join(filter(None, remarks))


def status(store: Annotated[Path, Argument(metavar="FILE", help="A store.")]) -> None:
    """Show the searches in a store, even while they run."""
    from torchquad_sym.catalogue.published import published_counts
    from torchquad_sym.rules.rows import printable
    from torchquad_sym.search.problem import NO_DEGREE, describe_design
    from torchquad_sym.storage.store import Store

    with closing(Store(store)) as opened:
        searches = opened.searches()
    rows = []
    for search in searches:
        shape, degree, npts = (search.problem.get(key) for key in ("shape", "degree", "npts"))
        facets, design = search.problem.get("facets"), printable(describe_design(search.problem))
        symmetry = printable(search.problem.get("symmetry", "full"))
        other = (
            None if design else published_counts(facets, symmetry).get((str(shape), degree or 0))
        )
        goal = [f"find {npts}" if npts else "minimize", facets and f"{facets} facets", design]
        goal += [f"symmetry {symmetry}"] if symmetry != "full" else []
        rows.append(
            (
                ", ".join(filter(None, goal)),
                shape,
                None if degree == NO_DEGREE else degree,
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
    print_table(header.split(), rows)


def groups(
    shapes: Annotated[str, Option("--shape", "-s", help="Cells, as in tri,tet.")] = "all",
    degree: Annotated[
        int | None, Option("--degree", "-q", help="Add the equations and the lower estimate.")
    ] = None,
) -> None:
    """List the symmetry groups of cells, with the points in each type of orbit."""
    from torchquad_sym.rules.cells import CELLS, searchable_cell
    from torchquad_sym.rules.groups import describe, groups_of, with_group
    from torchquad_sym.rules.limits import check_degree
    from torchquad_sym.search.consistency import get_conditions
    from torchquad_sym.search.decomposition import label

    rows = []
    for shape in opt.parse_shapes(shapes, CELLS):
        for group in groups_of(searchable_cell(shape).shape):
            cell, counts = with_group(shape, group.name), []
            if degree is not None:
                conditions = get_conditions(cell, check_degree(cell, degree))
                counts = [conditions.equations, conditions.lower_estimate]
            sizes = label(cell.sizes.tolist())
            rows.append(
                (shape, group.name, group.symbol, group.order, sizes, *counts, describe(cell))
            )
    counted = ["equations", "lower"] if degree is not None else []
    print_table(["shape", "symmetry", "symbol", "order", "orbits", *counted, "generators"], rows)


def decompositions(
    shape: opt.Shape,
    npts: Annotated[int, Option("--npts", "-n", help="The number of points.")],
    degree: Annotated[
        int | None, Option("--degree", "-q", help="Add the equations and the filter's verdict.")
    ] = None,
    symmetry: Annotated[str, Option(help="The group whose orbits are counted.")] = "full",
) -> None:
    """List the ways to make a point count from orbits."""
    from torchquad_sym.search.decomposition import counted_cell, label

    from .streams import note

    everything = tqs.decompositions(shape, npts, symmetry=symmetry)
    cell = counted_cell(shape, symmetry)
    header = ["decomposition", "unknowns"]
    rows = [[label(counts), cell.unknowns @ counts] for counts in everything]
    summary = f"{len(rows):,} decompositions into orbits of {label(cell.sizes.tolist())} points"
    if degree is not None:
        kept = set(tqs.decompositions(shape, npts, degree, symmetry=symmetry))
        equations = cell.equations(degree)
        header += ["equations", "filter"]
        for row, counts in zip(rows, everything):
            row += [equations, "kept" if counts in kept else "dropped"]
        summary += f"; the filter keeps {len(kept):,}"
    print_table(header, rows)
    note(summary)
