"""Running a search for a command: the options for where and how, and writing what it found."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import torchquad_sym as tqs

from .groups import Group
from .streams import Output, note
from .terminal import OutputError

if TYPE_CHECKING:
    from torchquad_sym import Rule


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel="Running")


_STORE = _option("--store", help="Keep the search here, and resume it.")


@dataclass(kw_only=True)
class Running(Group):
    seed: Annotated[int | None, _option(help="By default a new one each time.")] = None
    devices: Annotated[
        str, _option(help="auto (every GPU and spare core), cpu, cuda, or as in cuda:0,cuda:1.")
    ] = "auto"
    workers: Annotated[int | None, _option(help="CPU processes.")] = None
    batch: Annotated[
        int | None, _option(help="Candidates that a device solves at once. See bench.")
    ] = None
    scheduler: Annotated[
        str | None, _option(help="Run on this Dask cluster.", metavar="ADDRESS-OR-FILE")
    ] = None
    store: Annotated[Path | None, _STORE] = None
    quiet: Annotated[bool, _option("--quiet", help="Show no progress.")] = False


@dataclass(kw_only=True)
class RunningWithStore(Running):
    store: Annotated[Path, _STORE] = field()


def run(
    search: Callable[..., Any],
    output: Output,
    running: Running,
    everything: bool,
    summarise: Callable[[list["Rule"], float], None] | None = None,
) -> None:
    """Run a search under the display, and write what it found however it ends.

    `summarise` is then given the rules and the seconds that they took.
    """
    from torchquad_sym.runs.executors import cluster

    from .display import watching

    output.spare(running.store)
    if everything:
        output.check_many()
    scheduler, quiet = running.scheduler, running.quiet
    rules: list[Rule] = []
    began, failure = time.monotonic(), None
    try:
        with ExitStack() as stack:
            executor = None if scheduler is None else stack.enter_context(cluster(scheduler))
            found = search(
                seed=running.seed,
                devices=running.devices,
                workers=running.workers,
                batch=running.batch,
                executor=executor,
                store=running.store,
                progress=stack.enter_context(watching(quiet)),
            )
            rules = found if isinstance(found, list) else [found]
    except tqs.SearchError as error:
        rules, failure = error.rules, error
    except KeyboardInterrupt as interrupt:
        rules = getattr(interrupt, "rules", rules)
        note("Interrupted." if rules else "Interrupted before a rule was found.")
        raise Exit(130) from None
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
