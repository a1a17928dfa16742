"""Point counts from the literature, for display. No search reads them.

docs/catalogue.md names the sources.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class Published(NamedTuple):
    paper: int | None  # in Witherden & Vincent's table
    best: int  # the fewest that we have seen in print, fully symmetric, positive and interior
    source: str
    unreviewed: int | None  # fewer still, in CubatureRules.jl


@cache
def published_counts() -> dict[tuple[str, int], Published]:
    """By shape and degree."""
    lines = files(__package__).joinpath("published.csv").read_text("ascii").splitlines()
    return {
        (shape, int(degree)): Published(
            int(paper) if paper else None, int(best), source, int(other) if other else None
        )
        for shape, degree, paper, best, source, other in csv.reader(lines[1:])
    }
