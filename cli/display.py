"""How a search is shown: a dashboard on a terminal, and occasional lines anywhere else."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.live import Live

from torchquad_sym import Progress, Rule

from .dashboard import Dashboard, news, title, total_rate
from .listing import duration
from .standing import standing
from .streams import note
from .sweep_grid import LEGEND, SweepDashboard, beside_published, comparison, grid, score
from .terminal import say, spinner

FIRST_INTERVAL, LONGEST_INTERVAL = 5.0, 300.0  # seconds between status lines, doubling
LASTING_EVENTS = ("Going on without", "Out of time", "TF32")  # repeated when the dashboard closes


class Log:
    """Prints each better rule and each mishap, and the state of the search ever more rarely."""

    def __init__(self) -> None:
        self._introduced = False
        self._due = self._interval = FIRST_INTERVAL

    def __call__(self, progress: Progress) -> None:
        stamp = f"[{duration(progress.elapsed)}]"
        if not progress.sweep and not self._introduced:
            self._introduced = True
            note(f"{stamp} {title(progress)}")
        if progress.event and (progress.rule is None or progress.rule is progress.best):
            note(f"{stamp} {news(progress)}")
        if progress.elapsed >= self._due:
            self._interval = min(2 * self._interval, LONGEST_INTERVAL)
            self._due = progress.elapsed + self._interval
            if progress.sweep and not progress.waiting:
                state = score(progress)
            else:
                state = f"{standing(progress).plain}; {progress.starts:,} starts"
            note(f"{stamp} {state}; {total_rate(progress)}")


@contextmanager
def watching(quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    """The `progress` callback for standard error."""
    console = Console(stderr=True)
    if quiet or not sys.stderr.isatty() or console.is_dumb_terminal:
        yield None if quiet else Log()
        return
    screen = ExitStack()
    dashboard: Dashboard | None = None
    mishaps: dict[str, None] = {}  # that would vanish with the screen

    def update(progress: Progress) -> None:
        nonlocal dashboard
        if dashboard is None:  # not before now, so that an error in the input is not wiped away
            dashboard = SweepDashboard() if progress.sweep else Dashboard()
            screen.enter_context(spinner.paused())
            # The alternate screen is redrawn whole, so a resized window leaves no debris.
            live = Live(dashboard, console=console, screen=True, redirect_stdout=False)
            screen.callback(live.stop)
            dashboard.update(progress)
            live.start(refresh=True)
        else:
            dashboard.update(progress)
        if progress.event and progress.event.startswith(LASTING_EVENTS):
            mishaps[progress.event] = None

    try:
        yield update
    finally:
        screen.close()
        spinner.line_is_free = True  # the dashboard ends with a control code, and no newline
        for mishap in mishaps:
            say(mishap)
        if dashboard and (last := dashboard.progress) and not last.sweep and not last.waiting:
            summary = f"; {last.starts:,} starts in {last.elapsed:.1f} s"
            console.print(f"{title(last)}:", standing(last).append(summary), highlight=False)


def show_sweep(tabulated: bool, symmetry: str, rules: Sequence[Rule], seconds: float) -> None:
    """The table that closes a sweep, on standard error. `tabulated` rules have published counts."""
    ours = {(rule.shape, rule.degree or 0): rule.npts for rule in rules}
    counts = beside_published(ours, rules[0].facet_family, symmetry, tabulated)
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    console.print(f"The sweep's {LEGEND}, after {duration(seconds)}:")
    for line in grid(counts, console.width, len(counts)):
        line.rstrip()
        console.print(line)
    if compared := comparison(counts):
        console.print(f"{compared.capitalize()}.")
