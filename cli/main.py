"""The entry point: the list of commands, and the exit code of each kind of failure.

Commands import the library when they run, so that `--help` and errors come at once.
"""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated, Any

import typer

from torchquad_sym import ConvergenceError, InputError, SearchError, __version__

from . import benchmarking, checking, exporting, getting, listing, searching
from .terminal import OutputError, interrupts, say, standard_streams

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, dict[str, Any]] = {
    "Take a rule": {"get": getting.get, "list": listing.catalogue},
    "Search": {
        "find": searching.find,
        "minimize": searching.minimize,
        "sweep": searching.sweep,
        "bench": benchmarking.bench,
        "status": listing.status,
        "groups": listing.groups,
        "decompositions": listing.decompositions,
    },
    "Work on any rule": {
        "verify": checking.verify,
        "refine": exporting.refine,
        "polish": exporting.polish,
        "export": exporting.export,
        "plot": exporting.plot,
    },
}
for panel, commands in _PANELS.items():
    for name, command in commands.items():
        app.command(name, rich_help_panel=panel)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchquad-sym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Symmetric quadrature rules with positive weights and interior points."""
    if context.invoked_subcommand != "get":
        gc.enable()


def _run_command() -> None:
    try:
        try:
            app(prog_name="torchquad-sym")
        finally:
            sys.stdout.flush()
    except (InputError, OutputError) as error:
        print(f"Error: {error}", file=sys.stderr)  # on one line, as it may hold a command
        sys.exit(2)
    except (SearchError, ConvergenceError) as error:
        say(f"Error: {error}")
        sys.exit(1)
    except SystemExit as stop:
        # typer exits with 1 if the reader of a pipe named by -o has left, which is no failure.
        if not isinstance(stop.__context__, BrokenPipeError):
            raise


def main() -> None:
    # One thread a process: the matrices are small, and more cores are better spent on workers.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Explicitly for Ctrl-C too, which a shell ignores for jobs that it starts in the background.
    for number in interrupts():
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, signal.default_int_handler)
    # Collecting garbage while starting and ending only slows short commands such as `get`.
    gc.disable()
    atexit.register(gc.freeze)
    command = next(iter(sys.argv[1:]), None)
    try:
        with standard_streams(None if "--quiet" in sys.argv else command):
            _run_command()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.enable()
