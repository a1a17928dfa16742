"""How a search stands: its best rule, beside the counts that it might beat."""

from functools import cache
from typing import NamedTuple

from rich.text import Text

from torchquad_sym import Progress
from torchquad_sym.catalogue.lookup import entries, fewest
from torchquad_sym.catalogue.published import published_counts
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.groups import check_symmetry


class Known(NamedTuple):
    """The fewest points that were known before a search."""

    catalogue: int | None = None
    published: int | None = None
    source: str = ""


@cache
def known_counts(shape: str, degree: int, facets: str | None, symmetry: str) -> Known:
    """The display's one look at the catalogue and the literature."""
    symmetry = check_symmetry(get_cell(shape), symmetry)
    entry = fewest(entries(shape, facets=facets, symmetry=symmetry), degree)
    ours = entry.npts if entry else None
    published = published_counts(facets, symmetry).get((shape, degree))
    return Known(ours, published.best, published.source) if published else Known(ours)


def _known(progress: Progress) -> Known:
    if progress.design:
        return Known()
    return known_counts(progress.shape, progress.degree, progress.facets, progress.symmetry)


def _beaten(progress: Progress) -> list[str]:
    """The counts that the best rule is below, if it is positive and interior as their rules are."""
    best, known = progress.best, _known(progress)
    if best is None or best.weights.min() <= 0:
        return []
    if not progress.facets and get_cell(best.shape).margins(best.points).min() < 1e-12:
        return []
    counts = {"catalogue": known.catalogue, "published": known.published}
    return [name for name, count in counts.items() if count and best.npts < count]


def found(progress: Progress) -> Text:
    if progress.waiting:
        return Text("waiting for workers", "yellow")
    if progress.best is None:
        residual = f", best residual {progress.residual:.1e}" if progress.leaders else ""
        return Text(f"no rule yet{residual}", "yellow")
    words = f"best {progress.best.npts} points"
    if progress.npts:
        words = f"{progress.rules} rule{'s' * (progress.rules > 1)}"
    if beaten := _beaten(progress):
        words += f", beats {' and '.join(beaten)}"
    return Text(words, "bold green")


def to_beat(progress: Progress) -> str:
    known, parts = _known(progress), [f"lower estimate {progress.lower_estimate}"]
    if known.catalogue:
        parts.append(f"catalogue {known.catalogue}")
    if known.published:
        parts.append(f"published {known.published} ({known.source})")
    return ", ".join(parts)


def standing(progress: Progress) -> Text:
    return Text.assemble(found(progress), f"; {to_beat(progress)}")
