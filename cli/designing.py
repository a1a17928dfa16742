"""The options that ask for more than total degree with interior points."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchquad_sym.errors import InputError

from .groups import Group
from .options import SYMMETRY
from .streams import note

if TYPE_CHECKING:
    from torchquad_sym import Space

_PANEL = "Design"


def parse_space(text: str | None) -> "str | Space | None":
    """Only a `--space` with a colon, as in file.py:name, imports a user's code."""
    if text is None or text.strip().lower() in ("total", "element"):
        return text
    if ":" not in text:
        raise InputError(f"Unknown space {text!r}. Choose total, element or FILE.py:NAME.")
    from torchquad_sym.solver.space import load_space

    return load_space(text)


def parse_orbits(text: str) -> dict[str, int]:
    """Counts by name from a list such as `vertex,edge=2`, where a bare name counts 1."""
    counts: dict[str, int] = {}
    for part in text.lower().split(","):
        match = re.fullmatch(r"\s*([a-z-]+)\s*(?:=\s*(\d{1,6})\s*)?", part)
        if not match or match[1] in counts:
            raise InputError(f"Cannot read the orbits {text!r}. Write them like vertex=1,edge=2.")
        counts[match[1]] = int(match[2] or 1)
    return counts


@dataclass
class Design(Group):
    symmetry: Annotated[str, Option(help=SYMMETRY, show_default=False, rich_help_panel=_PANEL)] = (
        "full"
    )
    space: Annotated[
        str | None,
        Option(
            help="total, the default; element; or your own functions as FILE.py:NAME or "
            "MODULE:NAME, which runs that code.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    facets: Annotated[
        str | None,
        Option(
            help="Put a rule on each facet too: gauss or lobatto on tri, free on tri or tet.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    pin: Annotated[
        str | None,
        Option(metavar="FILE", help="Nodes that the rule must contain.", rich_help_panel=_PANEL),
    ] = None
    orbits: Annotated[
        str | None,
        Option(
            help="Orbits on the boundary of tri or tet, as in vertex=1,edge-middle=1,edge=2.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    from_convention: Annotated[
        str | None,
        Option(
            help="The reference cell of an input file, if it cannot be worked out.",
            rich_help_panel=_PANEL,
        ),
    ] = None

    def arguments(self, *shapes: str) -> dict[str, Any]:
        """What the library's searches take, with the files read."""
        from torchquad_sym.rules.cells import searchable_cell
        from torchquad_sym.storage.loading import read_points

        cells, pin = [searchable_cell(shape) for shape in shapes], None
        if self.pin is not None and len(cells) > 1:
            raise InputError("Pinned nodes belong to one cell. Sweep one shape at a time.")
        if self.pin is not None:
            pin = read_points(self.pin, cells[0], self.from_convention)
            first = ", ".join(f"{float(x):.6g}" for x in pin[0])
            note(f"The first pinned node is ({first}) on the paper's {cells[0].name}.")
        orbits = None if self.orbits is None else parse_orbits(self.orbits)
        space = parse_space(self.space)
        return {
            "space": space,
            "facets": self.facets,
            "pin": pin,
            "orbits": orbits,
            "symmetry": self.symmetry,
        }
