"""The options that several commands share. Short flags are polyquad's."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated

from typer import Option

from torchquad_sym.errors import InputError
from torchquad_sym.formats.names import CONVENTIONS, FORMATS, TYPES

_SHAPES = "tri, quad, tet, pri, pyr or hex"
_OUTPUT = "Output"
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_walltime(text: str | float) -> float:
    """Seconds from `90`, `90s`, `90m`, `2h` or `1:30:00`. The search checks their range."""
    word = str(text).strip().lower()
    if clock := re.fullmatch(r"(\d{1,6}):([0-5]\d):([0-5]\d)", word):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    for unit, seconds in _SECONDS.items():
        with suppress(ValueError):
            return float(word.removesuffix(unit)) * seconds
    # That includes 1:30, which is 90 seconds to Slurm and 90 minutes to LSF.
    raise InputError(f"Cannot read the walltime {text!r}. Write it like 90s, 90m, 2h or 1:30:00.")


Shape = Annotated[str, Option("--shape", "-s", help=f"The cell: {_SHAPES}.", show_default=False)]
Degree = Annotated[
    int, Option("--degree", "-q", help="Integrate polynomials up to this total degree exactly.")
]
Shapes = Annotated[
    str,
    Option(
        "--shape",
        "-s",
        help=f"A cell, a list like tri,tet, or all: line, {_SHAPES}.",
        show_default=False,
    ),
]
Degrees = Annotated[str, Option("--degree", "-q", help="Degrees, as in 7, 1-20 or 4,6,8.")]
Walltime = Annotated[
    float,
    Option(
        "--walltime",
        "-w",
        parser=str,
        callback=parse_walltime,
        metavar="TIME",
        help="For the whole search: seconds, or as in 90s, 90m, 2h or 1:30:00.",
    ),
]
OfferedSpace = Annotated[
    str | None,
    Option(
        help="What the degree means: total, the default, or element. With element, degree 2p is "
        "exact for the mass and stiffness matrices of Lagrange elements of degree p."
    ),
]
OfferedFacets = Annotated[
    str | None,
    Option(help="With a rule on each facet too, whose nodes are gauss, lobatto or free."),
]
SYMMETRY = (
    "The group that a rule must have at least: full, the default; rotations; central; none; "
    "another that `groups` lists; or any, for the fewest points under whichever group."
)
Symmetry = Annotated[str | None, Option(help=SYMMETRY)]
Margin = Annotated[float, Option(help="Distance that polishing keeps from the boundary.")]
AllowNegative = Annotated[bool, Option("--allow-negative", help="Accept negative weights.")]
AllowBoundary = Annotated[bool, Option("--allow-boundary", help="Accept points on the boundary.")]
Positive = Annotated[bool, Option("--positive", "-p", help="Only positive weights: the default.")]

OutputPath = Annotated[
    str | None,
    Option("--output", "-o", help="Write to this file, all or nothing.", rich_help_panel=_OUTPUT),
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        help=f"One of {', '.join(FORMATS)}. By default as -o's suffix says, or table.",
        rich_help_panel=_OUTPUT,
    ),
]
Convention = Annotated[
    str,
    Option(
        help=f"Whose reference cell: {', '.join(CONVENTIONS)}, or same as the input's.",
        rich_help_panel=_OUTPUT,
    ),
]
Digits = Annotated[
    int | None,
    Option(help="Digits to write. A rule that has fewer is refined.", rich_help_panel=_OUTPUT),
]
Type = Annotated[
    str | None,
    Option(
        help=f"Of the numbers in code: {', '.join(TYPES)}. The default is double.",
        rich_help_panel=_OUTPUT,
    ),
]


def parse_shapes(text: str, everything: Iterable[str] | None = None) -> list[str]:
    """Cells' short names from a list such as `tri,tetra`, each once.

    `all` stands for `everything`, which defaults to every cell, the line included.
    """
    from torchquad_sym.rules.cells import ALL_CELLS, get_cell

    if text.strip().lower() == "all":
        return list(ALL_CELLS if everything is None else everything)
    return list(dict.fromkeys(get_cell(name).shape for name in text.split(",")))


def parse_degrees(text: str) -> list[int]:
    """Degrees from a list of numbers and ranges, such as `1-10,15`."""
    degrees: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"Cannot read the degrees {text!r}. Write them like 7 or 1-10,15.")
        degrees += range(int(match[1]), int(match[2] or match[1]) + 1)
    return degrees


def parse_counts(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not all(re.fullmatch(r"-?\d{1,9}", word) for word in words):
        raise InputError(f"Cannot read the decomposition {text!r}. Write it like 1,2,0,6,0.")
    return [int(word) for word in words]
