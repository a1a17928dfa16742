"""What a running search tells whoever watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torchquad_sym.rules.rule import Rule


class Leader(NamedTuple):
    """How the starts in one decomposition have fared."""

    decomposition: tuple[int, ...]
    starts: int
    residual: float  # the best
    solved: int  # starts that converged, many of them to the same rule


@dataclass(frozen=True)
class Progress:
    """A snapshot of a search, passed to its `progress` callback a few times a second.

    `event` is a sentence if something has just happened. If that is a new rule, `rule` holds it:
    it is verified, and it is in the store already. Later releases may add fields.
    """

    shape: str
    degree: int  # -1 if only a user's functions are asked for
    npts: int | None  # asked for; None when minimising
    elapsed: float
    walltime: float
    lower_estimate: int
    best: Rule | None
    rules: int
    residual: float  # the best of any start
    starts: int
    leaders: tuple[Leader, ...]  # the decompositions that have come closest
    rates: Mapping[str, float]  # starts a second, by worker
    event: str | None = None
    rule: Rule | None = None
    waiting: bool = False  # for workers, of which there are none just now
    # In a sweep: the fewest points so far, or None, for each of its shapes and degrees.
    sweep: Mapping[tuple[str, int], int | None] | None = None
    facets: str | None = None  # the family of facet nodes that is asked for
    design: str = ""  # what else is asked for, in words: a space, pins, boundary orbits
    orbit_sizes: tuple[int, ...] = ()  # the points in an orbit of each type that `leaders` count
    symmetry: str = "full"  # what is asked for, which may be "any"
    # The fewest points so far, or None, by symmetry group. It is empty if there is one group.
    groups: Mapping[str, int | None] = field(default_factory=dict)


Watcher = Callable[[Progress], None]
