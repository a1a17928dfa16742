"""The dashboard of a running search, drawn to fit whatever size the terminal has."""

import bisect
import time
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from torchquad_sym import Progress
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.search.decomposition import label

from .listing import duration

BLOCKS, ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.-=+*#@"
HEAD = 5  # rows of the top panel
MOST_SAMPLES = 512


def title(progress: Progress) -> str:
    goal = f"{progress.npts} points" if progress.npts else "fewest points"
    degree = f"degree {progress.degree}" if progress.degree >= 0 else ""
    facets = progress.facets and f"{progress.facets} facets"
    parts = get_cell(progress.shape).name, degree, facets, progress.design, goal
    return ", ".join(filter(None, parts))


def standing(progress: Progress) -> Text:
    """What has been found, beside the lower estimate and the best published count."""
    if progress.waiting:
        text = Text("waiting for workers", "yellow")
    elif progress.best is None:
        residual = f", best residual {progress.residual:.1e}" if progress.leaders else ""
        text = Text(f"no rule yet{residual}", "yellow")
    elif progress.npts:
        text = Text(f"{progress.rules} rule{'s' * (progress.rules > 1)}", "bold green")
    else:
        text = Text(f"best {progress.best.npts} points", "bold green")
    line = Text.assemble(text, f", lower estimate {progress.lower_estimate}")
    tables = {} if progress.design else published_counts(progress.facets)
    if published := tables.get((progress.shape, progress.degree)):
        line.append(f", published {published.best} ({published.source})")
    return line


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
    """
    if not samples or width <= 0:
        return ""
    times, first = [t for t, _ in samples], samples[0][0]
    places = (first + (end - first) * (i + 1) / width for i in range(width))
    values = [samples[max(bisect.bisect(times, t) - 1, 0)][1] for t in places]
    levels = sorted({samples[0][1], *values})
    top = max(len(levels) - 1, 1)
    return "".join(blocks[levels.index(v) * (len(blocks) - 1) // top] for v in values)


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(box=None, expand=True, pad_edge=False, header_style="dim")
    table.add_column(columns[0], no_wrap=True, ratio=1)
    for name in columns[1:]:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


class Dashboard:
    """`update` is called by the search, while rich draws from a thread of its own."""

    def __init__(self) -> None:
        self.progress: Progress | None = None
        self._at = 0.0
        self._samples: list[tuple[float, float]] = []
        self._events: deque[Text] = deque(maxlen=50)

    def update(self, progress: Progress) -> None:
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
        room = (options.height or console.height) - HEAD
        rows = min(max(room // 2 - 2, 1), 8)
        blocks = ASCII_BLOCKS if options.ascii_only else BLOCKS
        spark = sparkline(self._samples, self._elapsed(progress), options.max_width - 12, blocks)
        history = "rules" if progress.npts else "points"
        lines = {"found": standing(progress), history: Text(spark, "cyan")}
        yield self.head(progress, title(progress), lines)
        if room >= 4:
            yield self._middle(progress, rows, options.max_width)
        if (height := room - rows - 3) >= 3:
            yield self.events(height)

    def _elapsed(self, progress: Progress) -> float:
        """The clock runs on between snapshots."""
        return progress.elapsed + time.monotonic() - self._at

    def head(self, progress: Progress, name: str, lines: Mapping[str, Text]) -> Panel:
        """The top panel: the time, and two labelled lines."""
        elapsed = self._elapsed(progress)
        clock = Table.grid(expand=True, padding=(0, 1))
        clock.add_column(ratio=1)
        clock.add_column(no_wrap=True)
        clock.add_row(
            ProgressBar(progress.walltime, elapsed, complete_style="cyan"),
            f"{duration(elapsed)} used, {duration(progress.walltime - elapsed)} left",
        )
        grid = Table.grid(expand=True)
        grid.add_column(width=8, style="dim")
        grid.add_column(ratio=1, no_wrap=True)
        grid.add_row("time", clock)
        for caption, line in lines.items():
            grid.add_row(caption, line)
        return Panel(grid, title=Text(name, "bold"), title_align="left", height=HEAD)

    def events(self, height: int) -> Panel:
        latest = Text("\n", no_wrap=True).join(list(self._events)[2 - height :])
        return Panel(latest, title="events", title_align="left", height=height)

    def _middle(self, progress: Progress, rows: int, width: int) -> Group | Table:
        sizes = np.array(progress.orbit_sizes or get_cell(progress.shape).sizes)
        leaders = [
            (label(counts), f"{sizes @ counts}", f"{starts:,}", f"{residual:.0e}", f"{solved:,}")
            for counts, starts, residual, solved in progress.leaders[:rows]
        ]
        rates = sorted(progress.rates.items())
        workers = [(name, f"{rate:,.0f}") for name, rate in rates]
        if len(rates) > rows:
            rest = sum(rate for _, rate in rates[rows - 1 :])
            workers[rows - 1 :] = [(f"{len(rates) - rows + 1} more", f"{rest:,.0f}")]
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
