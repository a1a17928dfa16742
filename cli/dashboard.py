"""The dashboard of a running search, drawn to fit whatever size the terminal has."""

import bisect
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from torchquad_sym import Progress
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.search.decomposition import label

from .listing import duration
from .standing import found, to_beat

BLOCKS, ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.-=+*#@"
BORDERS, CAPTIONS = 4, 8  # columns that a panel takes, and the captions of the top one
MOST_SAMPLES, MOST_GROUPS = 512, 5


def title(progress: Progress) -> str:
    goal = f"{progress.npts} points" if progress.npts else "fewest points"
    degree = f"degree {progress.degree}" if progress.degree >= 0 else ""
    facets = progress.facets and f"{progress.facets} facets"
    symmetry = "" if progress.symmetry == "full" else f"symmetry {progress.symmetry}"
    parts = get_cell(progress.shape).name, degree, symmetry, facets, progress.design, goal
    return ", ".join(filter(None, parts))


def news(progress: Progress) -> str:
    """The event. In a sweep, a new rule is named with its search."""
    search = f"{progress.shape} {progress.degree}: " if progress.sweep and progress.rule else ""
    return f"{search}{progress.event}"


def total_rate(progress: Progress) -> str:
    workers = f"{len(progress.rates)} worker{'s' * (len(progress.rates) != 1)}"
    return f"{sum(progress.rates.values()):,.0f} starts a second on {workers}"


def sparkline(samples: Sequence[tuple[float, float]], end: float, width: int, blocks: str) -> str:
    """The latest of (time, value) samples at `width` even times up to `end`.

    Heights go by rank, so that the last small gains show as clearly as the first large ones.
    The scale is written into the line: each later step that has room begins with its value.
    """
    if not samples or width <= 0:
        return ""
    times, first = [t for t, _ in samples], samples[0][0]
    places = (first + (end - first) * (i + 1) / width for i in range(width))
    values = [samples[max(bisect.bisect(times, t) - 1, 0)][1] for t in places]
    levels = sorted({samples[0][1], *values})
    top = max(len(levels) - 1, 1)
    line = ""
    for value, run in groupby(values):
        length, number = len(list(run)), f" {value} "
        block = blocks[levels.index(value) * (len(blocks) - 1) // top]
        line += (number if line and length > len(number) else "").ljust(length, block)
    return line


def workers_by_kind(rates: Mapping[str, float], rows: int) -> list[tuple[str, str]]:
    """A row for each worker if they fit in `rows`, and else for each kind of device."""
    if len(rates) <= rows:
        return [(name, f"{rate:,.0f}") for name, rate in sorted(rates.items())]
    kinds = defaultdict(list)
    for name, rate in sorted(rates.items(), reverse=True):  # GPUs first
        kinds[name.split()[0].partition(":")[0]].append(rate)
    return [(f"{len(each)} {kind}", f"{sum(each):,.0f}") for kind, each in kinds.items()]


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(box=None, expand=True, pad_edge=False, header_style="dim")
    table.add_column(columns[0], no_wrap=True, ratio=1)
    for name in columns[1:]:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _counts(progress: Progress) -> object:
    """What a gain changes."""
    return progress.sweep or (progress.rules, progress.best and progress.best.npts)


class Dashboard:
    """`update` is called by the search, while rich draws from a thread of its own."""

    def __init__(self) -> None:
        self.progress: Progress | None = None
        self._at = 0.0
        self._gained: float | None = None  # when a count last changed
        self._samples: list[tuple[float, float]] = []
        self._events: deque[Text] = deque(maxlen=50)

    def update(self, progress: Progress) -> None:
        if progress.best and (not self.progress or _counts(self.progress) != _counts(progress)):
            self._gained = progress.elapsed
        self.progress, self._at = progress, time.monotonic()
        if progress.npts or progress.best:
            value = progress.best.npts if progress.best and not progress.npts else progress.rules
            if not self._samples or self._samples[-1][1] != value:
                kept = self._samples[:: 1 + (len(self._samples) > MOST_SAMPLES)]
                self._samples = [*kept, (progress.elapsed, value)]
        if progress.event:
            line = f"{duration(progress.elapsed):>7}  {' '.join(news(progress).split())}"
            self._events.append(Text(line, "green" if progress.rule else ""))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if (progress := self.progress) is None:
            return
        lines = {
            "found": Text.assemble(found(progress), self.since_gain(progress)),
            "known": Text(to_beat(progress)),
            "rules" if progress.npts else "points": self._plot(progress, options),
        }
        screen = options.height or console.height
        yield (head := self.head(progress, title(progress), lines, screen))
        room = screen - (head.height or 0)
        rows = min(max(room // 2 - 2, 2 if room > 4 else 1), 8)
        if room >= 4:
            yield self._middle(progress, rows, options.max_width)
        if (height := room - rows - 3) >= 3:
            yield self.events(height)

    def _plot(self, progress: Progress, options: ConsoleOptions) -> Text:
        """From the first value to the latest, over the time that it states."""
        if not (samples := self._samples):
            return Text()
        now, blocks = self._elapsed(progress), ASCII_BLOCKS if options.ascii_only else BLOCKS
        left, right = f"{samples[0][1]} ", f" {samples[-1][1]} in {duration(now - samples[0][0])}"
        width = options.max_width - BORDERS - CAPTIONS - len(left + right)
        return Text.assemble(left, (sparkline(samples, now, width, blocks), "cyan"), right)

    def since_gain(self, progress: Progress) -> str:
        if self._gained is None:
            return ""
        return f"; no gain for {duration(self._elapsed(progress) - self._gained)}"

    def _elapsed(self, progress: Progress) -> float:
        """The clock runs on between snapshots."""
        return progress.elapsed + time.monotonic() - self._at

    def head(self, progress: Progress, name: str, lines: Mapping[str, Text], most: int) -> Panel:
        """The top panel, in `most` rows or fewer: the time, these lines and the best groups."""
        elapsed = self._elapsed(progress)
        clock = Table.grid(expand=True, padding=(0, 1))
        clock.add_column(ratio=1)
        clock.add_column(no_wrap=True)
        clock.add_row(
            ProgressBar(progress.walltime, elapsed, complete_style="cyan"),
            f"{duration(elapsed)} used, {duration(progress.walltime - elapsed)} left",
        )
        grid = Table.grid(expand=True)
        grid.add_column(width=CAPTIONS, style="dim")
        grid.add_column(ratio=1, no_wrap=True)
        grid.add_row("time", clock)
        for caption, line in lines.items():
            grid.add_row(caption, line)
        if groups := sorted((npts, group) for group, npts in progress.groups.items() if npts):
            listed = ", ".join(f"{group}: {npts}" for npts, group in groups[:MOST_GROUPS])
            grid.add_row("groups", Text(listed))
        height = min(grid.row_count + 2, most)
        return Panel(grid, title=Text(name, "bold"), title_align="left", height=height)

    def events(self, height: int) -> Panel:
        latest = Text("\n", no_wrap=True).join(list(self._events)[2 - height :])
        return Panel(latest, title="events", title_align="left", height=height)

    def _middle(self, progress: Progress, rows: int, width: int) -> Group | Table:
        sizes = np.array(progress.orbit_sizes or get_cell(progress.shape).sizes)
        leaders = [
            (label(counts), f"{sizes @ counts}", f"{starts:,}", f"{residual:.0e}", f"{solved:,}")
            for counts, starts, residual, solved in progress.leaders[:rows]
        ]
        workers = workers_by_kind(progress.rates, rows)
        left, right = (
            Panel(_table(columns, body), title=name, title_align="left", height=rows + 3)
            for name, columns, body in (
                ("decompositions", ("orbits", "npts", "starts", "residual", "solved"), leaders),
                (f"{progress.starts:,} starts", ("device", "a second"), workers),
            )
        )
        if width < 72:
            return Group(left)
        grid = Table.grid(expand=True)
        grid.add_column(ratio=5)
        grid.add_column(ratio=3)
        grid.add_row(left, right)
        return grid
