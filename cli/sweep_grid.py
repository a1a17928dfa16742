"""How a sweep is shown: a grid of cells and degrees, with our count beside the published one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rich.console import Console, ConsoleOptions, RenderResult
from rich.panel import Panel
from rich.text import Text

from torchquad_sym import Progress

from .dashboard import BORDERS, Dashboard, total_rate
from .standing import Known, found, known_counts, to_beat


class Count(NamedTuple):
    ours: int | None
    known: Known


Key = tuple[str, int]  # shape and degree
Counts = Mapping[Key, Count]

LEGEND = "points, ours/published (* beats the catalogue)"
GAP = "   "  # between blocks of degrees


def beside_published(
    ours: Mapping[Key, int | None], facets: str | None, symmetry: str, tabulated: bool
) -> Counts:
    """Our counts with the known ones, unless tables have no rules of this kind."""
    return {
        key: Count(npts, known_counts(*key, facets, symmetry) if tabulated else Known())
        for key, npts in ours.items()
    }


def _sweep_counts(progress: Progress) -> Counts:
    tabulated = not progress.design
    return beside_published(progress.sweep or {}, progress.facets, progress.symmetry, tabulated)


def _verdict(count: Count) -> str:
    if count.ours is None or count.known.published is None:
        return ""
    if count.ours == count.known.published:
        return "equal"
    return "below" if count.ours < count.known.published else "above"


def comparison(counts: Counts) -> str:
    """Such as `against published: 6 equal, 1 above`, or nothing if there are none."""
    verdicts = Counter(map(_verdict, counts.values()))
    parts = [f"{verdicts[word]} {word}" for word in ("below", "equal", "above") if verdicts[word]]
    return f"against published: {', '.join(parts)}" if parts else ""


def score(progress: Progress) -> str:
    counts = _sweep_counts(progress)
    found = f"{sum(count.ours is not None for count in counts.values())} of {len(counts)} rules"
    return "; ".join(filter(None, [found, comparison(counts)]))


def _entry(counts: Counts, key: Key, current: Key | None) -> Text:
    if (count := counts.get(key)) is None:
        return Text()
    styles = {"below": "bold green", "equal": "green", "above": "yellow", "": ""}
    ours = Text(f"{count.ours or '-'}", styles[_verdict(count)])
    if count.ours and count.ours < (count.known.catalogue or 0):
        ours.append("*")
    published = Text(f"/{count.known.published}" if count.known.published else "", "dim")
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
        now = Text.assemble(f"{progress.shape} {progress.degree}: ", found(progress))
        lines = {"found": Text(score(progress)), "now": now, "known": Text(to_beat(progress))}
        screen = options.height or console.height
        yield (head := self.head(progress, f"sweep, {total_rate(progress)}", lines, screen))
        room = screen - (head.height or 0)
        if room >= 4:
            current = progress.shape, progress.degree
            rows = grid(_sweep_counts(progress), options.max_width - BORDERS, room - 3, current)
            legend = LEGEND + self.since_gain(progress)
            yield Panel(Text("\n", no_wrap=True).join(rows), title=legend, title_align="left")
            room -= len(rows) + 2
        if room >= 3:
            yield self.events(room)
