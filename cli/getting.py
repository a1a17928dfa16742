"""The get command."""

from typing import Annotated

from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .streams import Output


def get(
    shape: opt.Shape,
    degree: opt.Degree,
    npts: Annotated[
        int | None, Option("--npts", "-n", help="Pin the point count, and so the rule, for good.")
    ] = None,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: opt.Digits = None,
) -> None:
    """Print the catalogue's smallest rule of at least a degree."""
    Output(output, format, convention, digits).write([tqs.get(shape, degree, npts)])
