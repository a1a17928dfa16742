"""How a sweep is shown: a grid of cells and degrees, with our count beside the published one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rich.console import Console, ConsoleOptions, RenderResult
from rich.panel import Panel
from rich.text import Text

from torchquad_sym.catalogue.published import published_counts

from .dashboard import HEAD, Dashboard, standing, total_rate


class Count(NamedTuple):
    ours: int | None
    published: int | None


Key = tuple[str, int]  # shape and degree
Counts = Mapping[Key, Count]

LEGEND = "points, ours/published"
BORDERS = 4  # columns that a panel takes
GAP = "   "  # between blocks of degrees


def beside_published(
    ours: Mapping[Key, int | None], facets: str | None = None, tabulated: bool = True
) -> Counts:
    """Our counts with the published ones, unless tables have no rules of this kind."""
    published = published_counts(facets) if tabulated else {}
    return {
        key: Count(n, published[key].best if key in published else None) for key, n in ours.items()
    }


def _verdict(count: Count) -> str:
    if count.ours is None or count.published is None:
        return ""
    if count.ours == count.published:
        return "equal"
    return "below" if count.ours < count.published else "above"


def comparison(counts: Counts) -> str:
    """Such as `against published: 6 equal, 1 above`, or nothing if there are none."""
    verdicts = Counter(map(_verdict, counts.values()))
    parts = [f"{verdicts[word]} {word}" for word in ("below", "equal", "above") if verdicts[word]]
    return f"against published: {', '.join(parts)}" if parts else ""


def score(counts: Counts) -> str:
    found = f"{sum(count.ours is not None for count in counts.values())} of {len(counts)} rules"
    return "; ".join(filter(None, [found, comparison(counts)]))


def _entry(counts: Counts, key: Key, current: Key | None) -> Text:
    if (count := counts.get(key)) is None:
        return Text()
    styles = {"below": "bold green", "equal": "green", "above": "yellow", "": ""}
    ours = Text(f"{count.ours or '-'}", styles[_verdict(count)])
    published = Text(f"/{count.published}" if count.published else "", "dim")
    return Text.assemble((">" if key == current else "", "bold cyan"), ours, published)


def _block(counts: Counts, degrees: Sequence[int], current: Key | None) -> list[Text]:
    """A heading and a line for each of these degrees, all equally wide, with a column a cell."""
    shapes = list(dict.fromkeys(shape for shape, _ in counts))
    lines = [Text(" q", "dim"), *(Text.assemble((f"{degree:2}", "dim")) for degree in degrees)]
    for shape in shapes:
        width = 2 + max(len(_entry(counts, key, None)) for key in counts if key[0] == shape)
        column = [Text(shape), *(_entry(counts, (shape, q), current) for q in degrees)]
        for line, entry in zip(lines, column):
            line.append(" " * (max(width, 7) - len(entry))).append(entry)
    return lines


def grid(counts: Counts, width: int, rows: int, current: Key | None = None) -> list[Text]:
    """The lines of the grid. More degrees than `rows` go into blocks side by side.

    If they still do not fit, the degrees around the `current` search are shown.
    """
    degrees = sorted({degree for _, degree in counts})
    block_width = len(_block(counts, [], None)[0])
    room = rows * max((width + len(GAP)) // (block_width + len(GAP)), 1)
    middle = degrees.index(current[1]) if current else 0
    first = max(min(middle - room // 2, len(degrees) - room), 0)
    shown = degrees[first : first + room]
    blocks = [_block(counts, shown[i : i + rows], current) for i in range(0, len(shown), rows)]
    return [
        Text(GAP).join(block[row] for block in blocks if row < len(block))
        for row in range(len(blocks[0]))
    ]


class SweepDashboard(Dashboard):
    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if (progress := self.progress) is None or not progress.sweep:
            return
        counts = beside_published(progress.sweep, progress.facets, not progress.design)
        now = Text.assemble(f"{progress.shape} {progress.degree}: ", standing(progress))
        name = f"sweep, {total_rate(progress)}"
        yield self.head(progress, name, {"found": Text(score(counts)), "now": now})
        room = (options.height or console.height) - HEAD
        if room >= 4:
            current = progress.shape, progress.degree
            lines = grid(counts, options.max_width - BORDERS, room - 3, current)
            yield Panel(Text("\n", no_wrap=True).join(lines), title=LEGEND, title_align="left")
            room -= len(lines) + 2
        if room >= 3:
            yield self.events(room)
