"""Point counts from the literature, for display. No search reads them.

docs/catalogue.md names the sources.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class Published(NamedTuple):
    paper: int | None  # in Witherden & Vincent's table
    best: int  # the fewest that we have seen in print, with positive weights
    source: str
    unreviewed: int | None  # fewer still, in tables that no paper describes


@cache
def published_counts(
    facets: str | None = None, symmetry: str = "full"
) -> dict[tuple[str, int], Published]:
    """By shape and degree: the counts of interior rules, or of one family of facet rules.

    The family "free" allows any nodes on the facets, so it has the least count of all families.
    Any `symmetry` but the full one is compared with the rules of whichever symmetry.
    """
    name = "published.csv" if facets is None else "published-facets.csv"
    counts: dict[tuple[str, int], Published] = {}
    if symmetry != "full":
        counts, name = dict(published_counts(facets)), "published-any-symmetry.csv"
    lines = files(__package__).joinpath(name).read_text("ascii").splitlines()
    for row in csv.DictReader(lines):
        if facets in (row.get("facets"), "free"):
            key = row["shape"], int(row["degree"])
            paper, unreviewed = (int(row.get(k) or 0) or None for k in ("paper", "unreviewed"))
            found = Published(paper, int(row["best"]), row["source"], unreviewed)
            if key not in counts or found.best < counts[key].best + (symmetry != "full"):
                counts[key] = found
    return counts
