"""The commands that search: find, minimize and sweep."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .designing import Design
from .groups import with_groups
from .inputs import Input
from .running import Running, RunningWithStore, run
from .streams import Output

if TYPE_CHECKING:
    from torchquad_sym import Rule

MARGIN = 1e-3

Degree = Annotated[
    int | None,
    Option(
        "--degree",
        "-q",
        help="Integrate polynomials up to this total degree exactly. Optional with your own space.",
    ),
]


@with_groups
def find(
    shape: opt.Shape,
    degree: Degree = None,
    npts: Annotated[int | None, Option("--npts", "-n", help="The number of points.")] = None,
    walltime: opt.Walltime = 10.0,
    count: Annotated[int | None, Option(help="Stop after this many distinct rules.")] = None,
    everything: Annotated[bool, Option("--all", help="Print every rule, best first.")] = False,
    decomposition: Annotated[
        str | None, Option(help="Only this count of each orbit type, as in 1,2,0,6,0.")
    ] = None,
    no_filter: Annotated[
        bool, Option("--no-filter", help="Also try what the consistency filter rules out.")
    ] = False,
    weights: Annotated[
        str, Option(help="auto scouts with log weights; lstsq is the paper's method throughout.")
    ] = "auto",
    positive: opt.Positive = False,
    allow_negative: opt.AllowNegative = False,
    allow_boundary: opt.AllowBoundary = False,
    rank_by: Annotated[str, Option(help="truncation, margin or condition.")] = "truncation",
    margin: opt.Margin = MARGIN,
    *,
    design: Design,
    output: Output,
    running: Running,
) -> None:
    """Find rules with a given number of points, and print the best."""
    if positive and allow_negative:
        raise tqs.InputError("-p and --allow-negative contradict each other. Give one of them.")
    search = partial(
        tqs.find,
        shape,
        degree,
        npts,
        walltime=walltime,
        count=count,
        decomposition=None if decomposition is None else opt.parse_counts(decomposition),
        use_filter=not no_filter,
        weights=weights,
        allow_negative=allow_negative,
        allow_boundary=allow_boundary,
        rank_by=rank_by,
        margin=margin,
        **design.arguments(shape),
    )
    run(search, output, running, everything)


@with_groups
def minimize(
    shape: opt.Shape,
    degree: Degree = None,
    walltime: opt.Walltime = 30.0,
    target: Annotated[int | None, Option(help="Stop at this many points or fewer.")] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Continue from the best rule in this file. If there is no file called catalogue, "
            "that word begins from our own rules of this degree and those beside it.",
        ),
    ] = None,
    positive: opt.Positive = False,
    allow_boundary: opt.AllowBoundary = False,
    margin: opt.Margin = MARGIN,
    *,
    design: Design,
    output: Output,
    running: Running,
) -> None:
    """Find the rule of a degree with the fewest points."""
    read_start = partial(_read_start, shape=shape, degree=degree, design=design)
    is_catalogue = start == "catalogue" and not Path(start).is_file()
    search = partial(
        tqs.minimize,
        shape,
        degree,
        walltime=walltime,
        target=target,
        start=start if start is None or is_catalogue else read_start(start),
        allow_boundary=allow_boundary,
        margin=margin,
        **design.arguments(shape),
    )
    run(search, output, running, everything=False, read_start=read_start)


def _read_start(file: str, shape: str, degree: int | None, design: Design) -> "Rule":
    """The smallest rule with the group that reaches the degree, or else the closest to it."""
    from torchquad_sym.rules.groups import includes
    from torchquad_sym.rules.spec import specify
    from torchquad_sym.rules.verification import apparent_degree

    if file == "catalog" and not Path(file).exists():
        raise tqs.InputError("There is no file catalog. For our own rules, pass --start catalogue.")
    convention, symmetry = design.from_convention, specify(shape, symmetry=design.symmetry).symmetry
    try:
        rules = Input(file, shape, None, convention, best=True).read()
    except tqs.InputError:
        if file == "-":
            raise
        # A compact file needs its degree.
        rules = Input(file, shape, degree, convention, best=True).read()
    rules = [rule for rule in rules if includes(rule.shape, rule.symmetry, symmetry)] or rules
    return min(rules, key=lambda rule: (-min(apparent_degree(rule), degree or 0), rule.npts))


@with_groups
def sweep(
    shapes: Annotated[str, Option("--shape", "-s", help="Cells, as in tri,tet, or all.")],
    degrees: opt.Degrees,
    walltime: opt.Walltime = 600.0,
    margin: opt.Margin = MARGIN,
    *,
    design: Design,
    output: Output,
    running: RunningWithStore,
) -> None:
    """Minimize over many cells and degrees, and print the smallest rule of each."""
    from torchquad_sym.rules.cells import CELLS
    from torchquad_sym.rules.groups import shapes_with

    from .display import show_sweep

    cells = opt.parse_shapes(shapes, shapes_with(design.symmetry, CELLS))
    search = partial(
        tqs.sweep,
        cells,
        opt.parse_degrees(degrees),
        walltime=walltime,
        margin=margin,
        **design.arguments(*cells),
    )
    tabulated = design.space in (None, "total") and not (design.pin or design.orbits)
    summarise = partial(show_sweep, tabulated, design.symmetry)
    run(search, output, running, everything=True, summarise=summarise)
