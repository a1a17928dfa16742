"""Running a search for a command: the options for where and how, and writing what it found."""

import shlex
import shutil
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import torchquad_sym as tqs

from .groups import Group
from .streams import Output, note
from .terminal import OutputError, interrupts, say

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
    read_start: Callable[[str], "Rule"] | None = None,
) -> None:
    """Run a search under the display, and write what it found however it ends.

    `summarise` is then given the rules and the seconds that they took. `read_start` is how the
    command reads its --start, if it has that option.
    """
    from torchquad_sym.runs.devices import describe, turn_tf32_off
    from torchquad_sym.runs.executors import cluster
    from torchquad_sym.runs.sweeping import UnfinishedSweep

    from .display import watching

    output.spare(running.store)
    if everything:
        output.check_many()
    turn_tf32_off()
    scheduler, quiet = running.scheduler, running.quiet
    rules: list[Rule] = []
    began, stop = time.monotonic(), None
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
    except BaseException as error:
        rules, stop = rules or _carried(error), error
    if rules := rules if everything else rules[:1]:
        _write(rules, output, stop)
        if summarise and not quiet:
            summarise(rules, time.monotonic() - began)
    if stop is None:
        return
    written = _written(rules, output, running.store)
    if isinstance(stop, KeyboardInterrupt | UnfinishedSweep):
        say(f"{str(stop) or 'Interrupted.'} {written}")
        if running.store:
            note(f"To go on, run:\n  {_same_command()}")
        elif rules and read_start and output.path and _holds(output.path, rules[0], read_start):
            note(f"To go on from that rule, run:\n  {_same_command('--start', output.path)}")
        else:
            note("A search that is run with --store FILE can go on where it stopped.")
        raise Exit(1 if isinstance(stop, UnfinishedSweep) else 130)
    if isinstance(stop, tqs.SearchError | OSError | MemoryError):
        cause = str(stop) if isinstance(stop, tqs.SearchError) else describe(stop)
        raise tqs.SearchError(f"{cause} {written}" if rules else cause)
    if rules:
        say(written)
    raise stop


def _carried(error: BaseException | None) -> list["Rule"]:
    """The rules of a search's exception, even if closing the display or Dask raised another."""
    if error is None:
        return []
    return getattr(error, "rules", None) or _carried(error.__context__)


def _written(rules: list["Rule"], output: Output, store: Path | None) -> str:
    kept = f" The search is kept in {store}." if store and store.is_file() else ""
    if not rules:
        return f"No rule was written.{kept}"
    what = f"{len(rules)} rules" if len(rules) > 1 else f"a rule of {rules[0].npts} points"
    return f"Wrote {what} to {output.path or 'standard output'}.{kept}"


def _same_command(*options: str) -> str:
    """This command, quoted for a shell. `options` go last, where they override earlier ones."""
    name = Path(sys.argv[0]).name
    words = [name, *sys.argv[1:]] if shutil.which(name) == sys.argv[0] else sys.orig_argv
    return shlex.join(words if tuple(words[-2:]) == options else [*words, *options])


def _holds(path: str, rule: "Rule", read: Callable[[str], "Rule"]) -> bool:
    """Whether a file gives the rule back, which one in some formats or with few digits does not."""
    with suppress(tqs.InputError):
        if Path(path).is_file() and (start := read(path)).npts == rule.npts:
            pairs = zip(sorted(start.weights), sorted(rule.weights))
            return all(abs(written - found) < 1e-14 for written, found in pairs)
    return False


def _write(rules: list["Rule"], output: Output, stop: BaseException | None) -> None:
    """Write a search's rules. If even standard output fails, standard error gets them."""
    for number in interrupts():  # nothing may cut the writing short
        signal.signal(number, signal.SIG_IGN)
    try:
        output.write_found(rules)
    except Exception as error:
        if isinstance(error, OutputError):
            note(f"Standard output takes no rules. Here they are as a table.\n{tqs.dumps(rules)}")
        if isinstance(stop, Exception):
            note(f"Error: {stop}")
        raise
