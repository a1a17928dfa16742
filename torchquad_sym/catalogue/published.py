"""Point counts from the literature, for display. No search reads them.

docs/catalogue.md names the sources.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class Published(NamedTuple):
    paper: int | None  # in Witherden & Vincent's table
    best: int  # the fewest that we have seen in print, fully symmetric and positive
    source: str
    unreviewed: int | None  # fewer still, in CubatureRules.jl


@cache
def published_counts(facets: str | None = None) -> dict[tuple[str, int], Published]:
    """By shape and degree: the counts of interior rules, or of one family of facet rules.

    The family "free" allows any nodes on the facets, so it has the least count of all families.
    """
    name = "published.csv" if facets is None else "published-facets.csv"
    lines = files(__package__).joinpath(name).read_text("ascii").splitlines()
    counts: dict[tuple[str, int], Published] = {}
    for row in csv.DictReader(lines):
        if facets in (row.get("facets"), "free"):
            key = row["shape"], int(row["degree"])
            paper, unreviewed = (int(row.get(k) or 0) or None for k in ("paper", "unreviewed"))
            found = Published(paper, int(row["best"]), row["source"], unreviewed)
            if key not in counts or found.best < counts[key].best:
                counts[key] = found
    return counts
