"""Where a command's rules come from, and the options that say how to read them."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import torchquad_sym as tqs

from .designing import parse_space
from .groups import Group
from .streams import note

if TYPE_CHECKING:
    from torchquad_sym import Rule

_INPUT = "Input"

File = Annotated[
    str, Argument(metavar="FILE", help="Rules in any format, a store, or - for standard input.")
]
FileShape = Annotated[
    str | None,
    Option(
        "--shape",
        "-s",
        help="The cell, where the file does not tell; else only its rules.",
        rich_help_panel=_INPUT,
    ),
]
FileDegree = Annotated[
    int | None,
    Option("--degree", "-q", help="The degree that the rules should have.", rich_help_panel=_INPUT),
]
_FROM = "The file's reference cell, if it cannot be worked out."
FromConvention = Annotated[
    str | None, Option("--from-convention", help=_FROM, rich_help_panel=_INPUT)
]
OnlyConvention = Annotated[
    str | None, Option("--convention", "--from-convention", help=_FROM, rich_help_panel=_INPUT)
]
Best = Annotated[
    bool,
    Option(
        "--best",
        help="The smallest rule of each shape, group, design and degree; with -q, at least that.",
        rich_help_panel=_INPUT,
    ),
]
FromVertices = Annotated[
    str | None,
    Option(
        "--from-vertices",
        metavar="POINTS",
        help="The file's cell by its vertices, as in '0,0 1,0 1/2,sqrt(3)/2'.",
        rich_help_panel=_INPUT,
    ),
]
Weights = Annotated[
    str | None,
    Option(metavar="FILE", help="The weights, if FILE has only points.", rich_help_panel=_INPUT),
]
WeightColumn = Annotated[
    int | None,
    Option(help="Which column to take, from 1, if two hold weights.", rich_help_panel=_INPUT),
]
Rows = Annotated[
    str | None,
    Option(
        metavar="MEANING",
        help="What a bare table's rows are: points, coordinates, orbits, rotations or opposites.",
        rich_help_panel=_INPUT,
    ),
]
Normalise = Annotated[
    bool,
    Option(
        "--normalise",
        "--normalize",
        help="Scale the weights to sum to the cell's volume.",
        rich_help_panel=_INPUT,
    ),
]


def _opened(file: str) -> str | IO[bytes]:
    return sys.stdin.buffer if file == "-" else file


@dataclass
class Input(Group):
    """A file of rules, and what the user says about it."""

    file: File
    shape: FileShape = None
    degree: FileDegree = None
    from_convention: FromConvention = None
    from_vertices: FromVertices = None
    weights: Weights = None
    weight_column: WeightColumn = None
    normalise: Normalise = False
    best: Best = False
    rows: Rows = None

    def read(self, digits: int | None = None) -> list["Rule"]:
        """The rules, with formulas such as 1/6 worked out to at least `digits` digits."""
        from torchquad_sym.storage.loading import claiming, make_request, read_rules

        if self.file == self.weights == "-":
            raise tqs.InputError("The points and the weights cannot both be on standard input.")
        request = make_request(
            shape=self.shape,
            degree=self.degree,
            convention=self.from_convention,
            vertices=self.from_vertices,
            weight_column=self.weight_column,
            normalise=self.normalise,
            digits=digits,
            rows=self.rows,
        )
        weights = None if self.weights is None else _opened(self.weights)
        rules = read_rules(_opened(self.file), weights, request)
        if self.best and self.degree:  # a file that claims no degree keeps all of its rules
            rules = [rule for rule in rules if (rule.degree or 0) >= self.degree] or rules
        rules = claiming(self.degree, rules)
        return _smallest(rules) if self.best else rules


def _smallest(rules: list["Rule"]) -> list["Rule"]:
    """For each job, the first rule with the fewest points.

    A rule gives way to one that is no larger and has more symmetry.
    """
    from torchquad_sym.rules.groups import includes
    from torchquad_sym.rules.rows import printable
    from torchquad_sym.rules.spaces import DESIGN_PROVENANCE

    smallest: dict[tuple[object, ...], dict[str, Rule]] = {}  # by job, and then by group
    digests: dict[tuple[str, str], set[str]] = {}
    for rule in rules:
        name, digest, orbits = (str(rule.provenance.get(key)) for key in DESIGN_PROVENANCE)
        digests.setdefault((name, rule.shape), set()).add(digest)
        pins = frozenset(map(tuple, rule.points[list(rule.pinned)].round(9).tolist()))
        job = rule.shape, rule.degree, rule.space, rule.facet_family, pins, digest, orbits
        by_group = smallest.setdefault((*job, rule.embedded_degree is None), {})
        if rule.npts < by_group.setdefault(rule.symmetry, rule).npts:
            by_group[rule.symmetry] = rule
    for name in dict.fromkeys(name for (name, _), known in digests.items() if len(known) > 1):
        note(
            f"Warning: the functions called {printable(name)} changed between searches, and each "
            "version has its own best rule. `verify --space` tells which rule fits them now."
        )

    def beats(rule: "Rule", other: "Rule") -> bool:
        more_symmetric = rule is not other and includes(rule.shape, rule.symmetry, other.symmetry)
        return more_symmetric and rule.npts <= other.npts

    return [
        rule
        for by_group in smallest.values()
        for rule in sorted(by_group.values(), key=lambda rule: rule.npts)
        if not any(beats(other, rule) for other in by_group.values())
    ]


@dataclass
class OnlyInput(Input):
    """For commands that write no rules, where `--convention` can only mean the input's."""

    from_convention: OnlyConvention = None


@dataclass
class Claims(Group):
    """What rules are meant to be besides their degree, where their file does not say."""

    space: Annotated[
        str | None,
        Option(help="What the degree means: total or element. Or FILE.py:NAME, your functions."),
    ] = None
    facets: Annotated[
        str | None, Option(help="Each facet has a rule too, on gauss, lobatto or free nodes.")
    ] = None
    pin: Annotated[
        str | None, Option(metavar="FILE", help="Nodes that the rules hold, with their images.")
    ] = None
    symmetry: Annotated[
        str | None, Option(help="The group that the rules have at least; any for whichever.")
    ] = None

    def __post_init__(self) -> None:
        self._space = parse_space(self.space)

    def about(self, rule: "Rule", source: Input) -> dict[str, Any]:
        """The claims that were made, as keywords for `verify`, `refine` and `polish`."""
        pin = None if self.pin is None else _pins(self.pin, rule, source)
        claims = {
            "space": self._space,
            "facets": self.facets,
            "pin": pin,
            "symmetry": self.symmetry,
        }
        return {name: value for name, value in claims.items() if value is not None}


def _pins(path: str, rule: "Rule", source: Input) -> Any:
    """The nodes of a file. If they could be in several conventions, they are in the rule's."""
    from torchquad_sym.rules.cells import get_cell
    from torchquad_sym.rules.rows import own_convention
    from torchquad_sym.storage.loading import read_points

    cell = get_cell(rule.shape)
    with suppress(tqs.InputError):
        return read_points(path, cell, source.from_convention, source.from_vertices)
    return read_points(path, cell, own_convention(rule))
