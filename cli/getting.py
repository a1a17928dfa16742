"""The get command."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .groups import with_groups
from .streams import Output, note

if TYPE_CHECKING:
    from torchquad_sym.catalogue.lookup import Choice, Offer


def offers(
    shapes: str, space: str | None, facets: str | None, symmetry: str | None, embedded: bool = False
) -> list["Offer"]:
    """What we have on each of a list of cells. `all` is those that have what is asked."""
    from torchquad_sym.catalogue.lookup import Offer
    from torchquad_sym.rules.cells import ALL_CELLS, CELLS
    from torchquad_sym.rules.groups import shapes_with
    from torchquad_sym.rules.spaces import FACET_FAMILIES
    from torchquad_sym.rules.spec import specify

    family = (facets or "").strip().lower()
    everything = [shape for shape, families in FACET_FAMILIES.items() if family in families]
    cells = CELLS if embedded else ALL_CELLS
    names = opt.parse_shapes(shapes, everything or shapes_with(symmetry or "full", cells))
    specs = [specify(name, space=space, facets=facets, symmetry=symmetry) for name in names]
    return [Offer(spec, embedded) for spec in specs]


def _choices(offered: list["Offer"], degrees: list[int] | None) -> list["Choice"]:
    """Each distinct rule once, or all that we have. Degrees beyond a cell's last are left out."""
    lowest = min(degrees or [1])
    if all(offer.last_degree < lowest for offer in offered):
        offered[0].choose(lowest)  # fails, and says how to search for the rule
    choices = []
    for offer in offered:
        last = offer.last_degree
        wanted = sorted(degrees or range(1, last + 1))
        choices += [offer.choose(degree) for degree in wanted if degree <= last]
        if last < max(wanted, default=0):
            beyond = f" beyond degree {last}" if last >= 0 else ""
            note(f"Warning: on a {offer.cell.name} there is no such rule{beyond}.")
    return list(dict.fromkeys(choices))


@with_groups
def get(
    shapes: opt.Shapes,
    degrees: Annotated[str, Option("--degree", "-q", help="As in 7, 1-20 or 4,6,8, or all.")],
    npts: Annotated[
        int | None, Option("--npts", "-n", help="Pin the point count, and so the rule, for good.")
    ] = None,
    space: opt.OfferedSpace = None,
    facets: opt.OfferedFacets = None,
    symmetry: opt.Symmetry = None,
    embedded: Annotated[
        bool, Option("--embedded", help="Add weights of a lower degree, to estimate the error.")
    ] = False,
    *,
    output: Output,
) -> None:
    """Print the smallest rule that we have of at least a degree, or one file of many."""
    from torchquad_sym.catalogue.lookup import DIGITS, build
    from torchquad_sym.formats.conventions import EXTRA_DIGITS
    from torchquad_sym.formats.writing.code import job_name
    from torchquad_sym.rules.limits import MAX_DIGITS
    from torchquad_sym.rules.spaces import SPACES

    offered = offers(shapes, space, facets, symmetry, embedded)
    wanted = None if degrees.strip().lower() == "all" else opt.parse_degrees(degrees)
    several = len(offered) > 1 or wanted is None or len(wanted) > 1
    if wanted and not several:
        choices = [offered[0].choose(wanted[0], npts)]
    elif npts is not None:
        raise tqs.InputError("-n names one rule, so it needs one shape and one degree.")
    else:
        choices = _choices(offered, wanted)
    if len(choices) > 1:
        output.check_many()

    # With digits to spare, a product rounds only once, also after a change of convention.
    digits = min(output.digits + 2 * EXTRA_DIGITS, MAX_DIGITS) if output.digits else DIGITS
    rules = [build(choice, max(digits, DIGITS)) for choice in choices]
    asked = replace(offered[0].spec, space=SPACES[(space or "total").strip().lower()])
    output.write(rules, checked=True, lookup=job_name(asked, embedded) if several else None)

    short = [o.cell.shape for o in offered if not (o.is_product or o.cell.is_simplex)]
    if short and space is None:
        note(
            "Note: a rule of total degree is in general not exact for the mass and stiffness "
            f"matrices of {', '.join(short)} elements. Pass --space element for those, or --space "
            "total to hide this note."
        )
