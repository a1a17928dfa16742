"""Where a command's rules come from, and the options that say how to read them."""

import sys
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import torchquad_sym as tqs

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
        help="Of each shape and degree, only the first rule with the fewest points.",
        rich_help_panel=_INPUT,
    ),
]


def read(
    file: str, shape: str | None, degree: int | None, convention: str | None, best: bool = False
) -> list["Rule"]:
    source = sys.stdin.buffer if file == "-" else file
    rules = tqs.load(source, shape=shape, degree=degree, convention=convention)
    if not best:
        return rules
    smallest: dict[tuple[str, int | None], Rule] = {}
    for rule in rules:
        if rule.npts < smallest.setdefault((rule.shape, rule.degree), rule).npts:
            smallest[rule.shape, rule.degree] = rule
    return list(smallest.values())
