"""The catalogue's files, and the choice of one.

A rule is the file data/<shape>/<degree>-<npts>.txt. Its first line is a JSON header. Each other
line is an orbit: its type counted from 1, the paper's parameters, and the weight of each point.
A released file never changes or goes, so that a degree and a point count name a rule for good.
"""

import json
from collections.abc import Iterable
from decimal import Decimal
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.limits import check_degree, whole
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.rule import Rule, from_orbits, round_row

DATA = files(__package__) / "data"
VERSION = 1
DIGITS = 38
STORED_DIGITS = DIGITS + 4  # so that expanded orbits round to DIGITS correctly


class Entry(NamedTuple):
    shape: str
    degree: int
    npts: int

    @property
    def name(self) -> str:
        return f"{self.degree}-{self.npts}.txt"


def entries(shape: str, data: Traversable = DATA) -> list[Entry]:
    """The entries of a cell, by degree and point count."""
    folder = data / shape
    names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    stems = [name.removesuffix(".txt").split("-") for name in names if name.endswith(".txt")]
    return sorted(Entry(shape, int(degree), int(npts)) for degree, npts in stems)


def fewest(among: Iterable[Entry], degree: int) -> Entry | None:
    """The entry of at least `degree` with the fewest points, and then the highest degree."""
    enough = (entry for entry in among if entry.degree >= degree)
    return min(enough, key=lambda entry: (entry.npts, -entry.degree), default=None)


def read(entry: Entry, data: Traversable = DATA) -> Rule:
    header, *lines = (data / entry.shape / entry.name).read_text("ascii").splitlines()
    orbits = [
        Orbit(int(kind) - 1, tuple(map(Decimal, params)), Decimal(weight))
        for kind, *params, weight in map(str.split, lines)
    ]
    provenance = json.loads(header)["provenance"]
    cell = get_cell(entry.shape)
    return from_orbits(cell, orbits, digits=DIGITS, degree=entry.degree, provenance=provenance)


def file_text(rule: Rule) -> str:
    """The file for a symmetric rule of more than `STORED_DIGITS` digits."""
    assert rule.orbits and rule.digits > STORED_DIGITS
    lines = [json.dumps({"version": VERSION, "provenance": rule.provenance})]
    for kind, params, weight in rule.orbits:
        numbers = round_row((*params, weight), STORED_DIGITS)
        lines.append(" ".join([str(kind + 1), *(f"{x:f}" for x in numbers)]))
    return "\n".join(lines) + "\n"


def get(shape: str, degree: int, npts: int | None = None) -> Rule:
    """The catalogue's rule with the fewest points of at least `degree`, at 38 digits.

    A later release may have a smaller one. Give `npts` to get the same rule from every release.

    >>> get("tri", 5)
    Rule('tri', degree=5, npts=7, digits=38)
    """
    cell = get_cell(shape)
    degree, known = check_degree(cell, degree), entries(cell.shape)
    best = fewest(known, degree)
    if best is None:
        raise InputError(
            f"The catalogue ends at degree {known[-1].degree} on a {cell.name}. Search for one "
            f"with: torchquad-sym minimize -s {cell.shape} -q {degree} -w 600"
        )
    if npts is None:
        return read(best)
    npts = whole("number of points", npts, 1)
    if pinned := [entry for entry in known if entry.degree >= degree and entry.npts == npts]:
        return read(pinned[0])
    counts = sorted({entry.npts for entry in known if entry.degree >= degree})
    raise InputError(
        f"The catalogue has no rule of degree {degree} or more with {npts} points on a "
        f"{cell.name}; its smallest have {', '.join(map(str, counts[:4]))}. Search for one with: "
        f"torchquad-sym find -s {cell.shape} -q {degree} -n {npts}"
    )
