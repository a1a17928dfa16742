"""The get command."""

from typing import Annotated

from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .groups import with_groups
from .streams import Output


@with_groups
def get(
    shape: opt.Shape,
    degree: opt.Degree,
    npts: Annotated[
        int | None, Option("--npts", "-n", help="Pin the point count, and so the rule, for good.")
    ] = None,
    *,
    output: Output,
) -> None:
    """Print the catalogue's smallest rule of at least a degree."""
    output.write([tqs.get(shape, degree, npts)])
