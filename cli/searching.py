"""The commands that search: find, minimize and sweep."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import torchquad_sym as tqs

from . import inputs
from . import options as opt
from .groups import with_groups
from .inputs import read
from .streams import Output, note
from .terminal import OutputError

if TYPE_CHECKING:
    from torchquad_sym import Rule

MARGIN = 1e-3


def _run(
    search: Callable[..., Any],
    output: Output,
    scheduler: str | None,
    quiet: bool,
    everything: bool,
    summarise: Callable[[list["Rule"], float], None] | None = None,
) -> None:
    """Run a search under the display, and write what it found however it ends.

    `summarise` is then given the rules and the seconds that they took.
    """
    from torchquad_sym.runs.executors import cluster

    from .display import watching

    if everything:
        output.check_many()
    rules: list[Rule] = []
    began, failure = time.monotonic(), None
    try:
        with ExitStack() as stack:
            executor = None if scheduler is None else stack.enter_context(cluster(scheduler))
            found = search(executor=executor, progress=stack.enter_context(watching(quiet)))
            rules = found if isinstance(found, list) else [found]
    except tqs.SearchError as error:
        rules, failure = error.rules, error
    except KeyboardInterrupt as interrupt:
        rules = getattr(interrupt, "rules", rules)
        note("Interrupted." if rules else "Interrupted before a rule was found.")
        raise typer.Exit(130) from None
    finally:
        if rules := rules if everything else rules[:1]:
            _write(rules, output, failure)
            if summarise and not quiet:
                summarise(rules, time.monotonic() - began)
    if failure and rules:
        what = f"{len(rules)} rules" if len(rules) > 1 else f"a rule of {rules[0].npts} points"
        raise tqs.SearchError(f"{failure} Wrote {what} to {output.path or 'standard output'}.")
    if failure:
        raise failure


def _write(rules: list["Rule"], output: Output, failure: Exception | None) -> None:
    """Write a search's rules. If even standard output fails, standard error gets them."""
    for number in (signal.SIGINT, signal.SIGTERM):  # nothing may cut the writing short
        signal.signal(number, signal.SIG_IGN)
    try:
        output.write_found(rules)
    except Exception as error:
        if isinstance(error, OutputError):
            note(f"Standard output takes no rules. Here they are as a table.\n{tqs.dumps(rules)}")
        if failure:
            note(f"Error: {failure}")
        raise


@with_groups
def find(
    shape: opt.Shape,
    degree: opt.Degree,
    npts: Annotated[int | None, Option("--npts", "-n", help="The number of points.")] = None,
    walltime: opt.Walltime = 10.0,
    count: Annotated[int | None, Option(help="Stop after this many distinct rules.")] = None,
    everything: Annotated[bool, Option("--all", help="Print every rule, best first.")] = False,
    seed: opt.Seed = None,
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
    output: Output,
    devices: opt.Devices = "auto",
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    store: opt.Store = None,
    quiet: opt.Quiet = False,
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
        seed=seed,
        decomposition=None if decomposition is None else opt.parse_counts(decomposition),
        use_filter=not no_filter,
        weights=weights,
        allow_negative=allow_negative,
        allow_boundary=allow_boundary,
        rank_by=rank_by,
        margin=margin,
        devices=devices,
        workers=workers,
        store=store,
    )
    output.spare(store)
    _run(search, output, scheduler, quiet, everything)


@with_groups
def minimize(
    shape: opt.Shape,
    degree: opt.Degree,
    walltime: opt.Walltime = 30.0,
    target: Annotated[int | None, Option(help="Stop at this many points or fewer.")] = None,
    start: Annotated[
        str | None, Option(metavar="FILE", help="Continue from the best rule in this file.")
    ] = None,
    seed: opt.Seed = None,
    positive: opt.Positive = False,
    allow_boundary: opt.AllowBoundary = False,
    margin: opt.Margin = MARGIN,
    from_convention: inputs.FromConvention = None,
    *,
    output: Output,
    devices: opt.Devices = "auto",
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    store: opt.Store = None,
    quiet: opt.Quiet = False,
) -> None:
    """Find the rule of a degree with the fewest points."""
    output.spare(store)
    search = partial(
        tqs.minimize,
        shape,
        degree,
        walltime=walltime,
        target=target,
        start=None if start is None else _read_start(start, shape, degree, from_convention),
        seed=seed,
        allow_boundary=allow_boundary,
        margin=margin,
        devices=devices,
        workers=workers,
        store=store,
    )
    _run(search, output, scheduler, quiet, everything=False)


def _read_start(file: str, shape: str, degree: int, convention: str | None) -> "Rule":
    """The smallest rule that reaches the degree, or else the one that comes closest."""
    from torchquad_sym.rules.verification import apparent_degree

    try:
        rules = read(file, shape, None, convention, best=True)
    except tqs.InputError:
        if file == "-":
            raise
        rules = read(file, shape, degree, convention, best=True)  # a compact file needs its degree
    return min(rules, key=lambda rule: (-min(apparent_degree(rule), degree), rule.npts))


@with_groups
def sweep(
    shapes: Annotated[str, Option("--shape", "-s", help="Cells, as in tri,tet, or all.")],
    degrees: opt.Degrees,
    store: opt.RequiredStore,
    walltime: opt.Walltime = 600.0,
    seed: opt.Seed = None,
    margin: opt.Margin = MARGIN,
    *,
    output: Output,
    devices: opt.Devices = "auto",
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    quiet: opt.Quiet = False,
) -> None:
    """Minimize over many cells and degrees, and print the smallest rule of each."""
    from torchquad_sym.rules.cells import CELLS

    from .display import show_sweep

    search = partial(
        tqs.sweep,
        opt.parse_shapes(shapes, CELLS),
        opt.parse_degrees(degrees),
        store=store,
        walltime=walltime,
        seed=seed,
        margin=margin,
        devices=devices,
        workers=workers,
    )
    output.spare(store)
    _run(search, output, scheduler, quiet, everything=True, summarise=show_sweep)
