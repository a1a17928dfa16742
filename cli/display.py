"""How a search is shown: a dashboard on a terminal, and occasional lines anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live

from torchquad_sym import Progress

from .dashboard import Dashboard, standing, title
from .listing import duration
from .streams import note

FIRST_INTERVAL, LONGEST_INTERVAL = 5.0, 300.0  # seconds between status lines, doubling


class Log:
    """Prints each better rule and each mishap, and the state of the search ever more rarely."""

    def __init__(self) -> None:
        self._title = ""
        self._due = self._interval = FIRST_INTERVAL

    def __call__(self, progress: Progress) -> None:
        stamp = f"[{duration(progress.elapsed)}]"
        if title(progress) != self._title:
            self._title = title(progress)
            note(f"{stamp} {self._title}")
        if progress.event and (progress.rule is None or progress.rule is progress.best):
            note(f"{stamp} {progress.event}")
        if progress.elapsed >= self._due:
            self._interval = min(2 * self._interval, LONGEST_INTERVAL)
            self._due = progress.elapsed + self._interval
            rate = f"{sum(progress.rates.values()):,.0f}/s on {len(progress.rates)} worker(s)"
            note(f"{stamp} {standing(progress).plain}; {progress.starts:,} starts, {rate}")


@contextmanager
def watching(quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    """The `progress` callback for standard error."""
    console = Console(stderr=True)
    if quiet or not sys.stderr.isatty() or console.is_dumb_terminal:
        yield None if quiet else Log()
        return
    dashboard = Dashboard()
    # The alternate screen is redrawn whole, so a resized window leaves no debris.
    live = Live(dashboard, console=console, screen=True, redirect_stdout=False)

    def update(progress: Progress) -> None:
        dashboard.update(progress)
        live.start(refresh=True)  # not before now, so that an error in the input is not wiped away

    try:
        yield update
    finally:
        live.stop()
        if last := dashboard.progress:
            summary = f"; {last.starts:,} starts in {last.elapsed:.1f} s"
            console.print(f"{title(last)}:", standing(last).append(summary), highlight=False)
