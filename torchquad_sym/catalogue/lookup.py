"""The catalogue's files, and the choice of a rule for a job: a file, or a computed product.

A rule is the file data/<shape>/<degree>-<npts>.txt. Its first line is a JSON header. Each other
line is an orbit: its type counted from 1, the paper's parameters, and the weight of each point.

A rule with facet rules is data/<shape>-<family>/<degree>-<npts>.txt, and has version 2. Each of its
orbits ends in one more number: the weight of each point on a facet that it lies on, or 0 inside.

A rule with less than full symmetry is data/<shape>/<degree>-<npts>-<group>.txt, and has version 3.
Its orbit types are those of that group.

A released file never changes or goes, so that a degree and a point count name a rule for good.
"""

import json
from collections.abc import Iterable, Iterator
from decimal import Decimal
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, get_cell
from torchquad_sym.rules.digits import round_row
from torchquad_sym.rules.groups import ANY, includes, with_group
from torchquad_sym.rules.limits import MAX_DEGREE, check_degree, whole
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.rule import Rule, exact_orbits, from_orbits
from torchquad_sym.rules.spaces import (
    FACET_FAMILIES,
    facet_degree,
)
from torchquad_sym.rules.spec import Spec, specify

DATA = files(__package__) / "data"
DIGITS = 38
STORED_DIGITS = DIGITS + 4  # so that expanded orbits round to DIGITS correctly
EARLY = [0, 2, 0]  # this version chose by degree alone, so all of its rules count as equally old


class Entry(NamedTuple):
    shape: str
    degree: int
    npts: int
    facets: str | None = None
    symmetry: str = FULL
    embedded: bool = False  # whether to derive a pair from the file's rule

    @property
    def folder(self) -> str:
        return self.shape if self.facets is None else f"{self.shape}-{self.facets}"

    @property
    def name(self) -> str:
        group = "" if self.symmetry == FULL else f"-{self.symmetry}"
        return f"{self.degree}-{self.npts}{group}.txt"

    @property
    def path(self) -> str:
        """Within the catalogue's data, such as tri-gauss/5-18.txt."""
        return f"{self.folder}/{self.name}"


def entries(
    shape: str, data: Traversable = DATA, facets: str | None = None, symmetry: str = FULL
) -> list[Entry]:
    """A cell's interior rules, or those with a family of facet nodes, by degree and point count.

    The family "free" allows any nodes, so it takes in the others. Each rule has at least
    `symmetry`.
    """
    found = []
    for family in FACET_FAMILIES.get(shape, ()) if facets == "free" else [facets]:
        folder = data / Entry(shape, 0, 0, family).folder
        names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
        stems = [name.removesuffix(".txt").split("-", 2) for name in names if name.endswith(".txt")]
        found += [
            Entry(shape, int(q), int(n), family, "".join(group) or FULL) for q, n, *group in stems
        ]
    found = [entry for entry in found if includes(shape, entry.symmetry, symmetry)]
    return sorted(found, key=lambda entry: (entry[:3], entry.symmetry != FULL, entry))


def fewest(among: Iterable[Entry], degree: int) -> Entry | None:
    """The entry of at least `degree` with the fewest points.

    Full symmetry breaks a tie, and then the highest degree. Gauss and Lobatto nodes grow in number
    with the facets' degree, and a scheme expects the number that belongs to its own degree. So
    among such entries the lowest degree on the facets goes first.
    """

    def rank(entry: Entry) -> tuple[int, ...]:
        fixed_nodes = entry.facets in ("gauss", "lobatto")
        on_facets = facet_degree(get_cell(entry.shape), entry.degree if fixed_nodes else degree)
        return on_facets, entry.npts, entry.symmetry != FULL, -entry.degree

    return min((entry for entry in among if entry.degree >= degree), key=rank, default=None)


def _lines(entry: Entry, data: Traversable = DATA) -> list[str]:
    return (data / entry.folder / entry.name).read_text("ascii").splitlines()


def _has_pair(entry: Entry) -> bool:
    """Whether it has orbits to spare at degree 1. A second rule of degree 0 would be of no use."""
    return len(_lines(entry)[1:]) > with_group(entry.shape, entry.symmetry).equations(1)


def read(entry: Entry, data: Traversable = DATA, digits: int = DIGITS) -> Rule:
    """The rule of an entry. `digits` can be at most `STORED_DIGITS`."""
    header, *lines = _lines(entry, data)
    table = [list(map(Decimal, line.split())) for line in lines]
    facet_weights = [row.pop() for row in table] if entry.facets else None
    cell = with_group(entry.shape, entry.symmetry)
    orbits = [Orbit(int(kind) - 1, tuple(params), weight) for kind, *params, weight in table]
    embedded_degree = embedded_weights = None
    if entry.embedded:
        from torchquad_sym.catalogue.pairs import embedded_rule  # slow to import

        embedded_degree, embedded_weights = embedded_rule(cell, entry.degree, orbits, STORED_DIGITS)
    return from_orbits(
        cell,
        orbits,
        digits=digits,
        degree=entry.degree,
        provenance=json.loads(header)["provenance"],
        facets=entry.facets,
        facet_weights=facet_weights,
        embedded_weights=embedded_weights,
        embedded_degree=embedded_degree,
    )


def file_text(rule: Rule) -> str:
    """The file for a rule of more than `STORED_DIGITS` digits, as a search has turned it."""
    from torchquad_sym.formats.document import version_for

    fit, on_facets = exact_orbits(rule), rule.exact_facet_weights
    assert fit and fit.cell is rule.spec.cell and rule.digits > STORED_DIGITS
    assert (on_facets is None) == (rule.facet_family is None)
    header = {"version": version_for(rule), **rule.spec.extras, "provenance": rule.provenance}
    lines = [json.dumps(header)]
    first_rows = np.unique(fit.owners, return_index=True)[1]
    for (kind, params, weight), row in zip(fit.orbits, first_rows):
        numbers = round_row((*params, weight), STORED_DIGITS)
        if on_facets is not None:
            numbers += round_row([on_facets[row] or Decimal(0)], STORED_DIGITS)
        lines.append(" ".join([str(kind + 1), *(f"{x:f}" for x in numbers)]))
    return "\n".join(lines) + "\n"


class Product(NamedTuple):
    """A product of rules on lines, or on a prism of `triangle` and such a rule."""

    shape: str
    degree: int
    npts: int
    facets: str | None = None
    triangle: Entry | None = None

    @property
    def kind(self) -> str:
        line = "Lobatto" if self.facets else "Gauss"
        others = {"line": line, "pri": "triangle times Gauss", "pyr": "conical product"}
        return others.get(self.shape, f"{line} product")


Choice = Entry | Product


def _release(choice: Choice) -> list[int]:
    """The version that added a rule. A newer rule of the same size must not take its place."""
    entry = choice.triangle if isinstance(choice, Product) else choice
    if entry is None:
        return EARLY
    header = (DATA / entry.folder / entry.name).read_text("ascii").partition("\n")[0]
    version = json.loads(header)["provenance"].get("program", "0")
    return max([int(part) for part in version.split(".")], EARLY)


class Offer:
    """Every rule that we have for a spec, at any degree. Nothing is read until `build`."""

    def __init__(self, spec: Spec, embedded: bool = False) -> None:
        if spec.space.is_users:
            raise InputError("The catalogue has no rules for a custom space, to get or start from.")
        cell = get_cell(spec.shape)
        self.spec, self.cell, self.facets = spec, cell, spec.facets
        self.is_product = cell.dim == 1 or (
            not cell.is_simplex and (spec.space.is_element or spec.facets is not None)
        )
        source = "tri" if self.is_product and cell.shape == "pri" else cell.shape
        self.entries = entries(
            source, DATA, self.facets, FULL if self.is_product else spec.symmetry
        )
        self.embedded = embedded
        if embedded:
            if self.is_product or self.facets:
                raise InputError(
                    "Embedded pairs are for interior rules of total degree. There are none on a "
                    "line, with facets, or among the product rules of the element space."
                )
            self.entries = [e._replace(embedded=True) for e in self.entries if _has_pair(e)]

    @property
    def last_degree(self) -> int:
        """The highest degree on offer, or -1 if there is no rule."""
        limit = MAX_DEGREE[self.cell.dim]
        if self.is_product and self.cell.shape != "pri":
            return limit
        return min(max((entry.degree for entry in self.entries), default=-1), limit)

    def choose(self, degree: int, npts: int | None = None) -> Choice:
        """The smallest rule of at least `degree`, or the oldest with `npts` points."""
        cell, degree = self.cell, check_degree(self.cell, degree)
        if degree > self.last_degree:
            job = f" with {self.facets} facets" if self.facets else ""
            job = job or " in its element space" * self.is_product
            extent = f"ends at degree {self.last_degree}" if self.entries else "has no rule"
            raise InputError(
                f"The catalogue {extent} on a {cell.name}{job}. Search for one with: "
                f"torchquad-sym minimize {self._arguments(degree)} -w 600"
            )
        if npts is None:
            best = fewest(self.entries, degree)
            chosen = self._product(degree, best) if self.is_product else best
            assert chosen
            return chosen
        npts, enough = whole("number of points", npts, 1), list(self._from(degree))
        if pinned := [choice for choice in enough if choice.npts == npts]:
            return min(pinned, key=_release) if len(pinned) > 1 else pinned[0]
        counts = ", ".join(map(str, sorted({choice.npts for choice in enough})[:4]))
        search = f" Search for one with: torchquad-sym find {self._arguments(degree)} -n {npts}"
        kind = "embedded pair" if self.embedded else "rule"
        of_any_group = entries(cell.shape, DATA, self.facets, ANY)
        if any(entry.degree >= degree and entry.npts == npts for entry in of_any_group):
            search = " It has one with less symmetry, which --symmetry any gives."
        advice = "" if self.is_product or self.embedded else search
        raise InputError(
            f"The catalogue has no {kind} of degree {degree} or more with {npts} points on a "
            f"{cell.name}; its smallest have {counts}.{advice}"
        )

    def _arguments(self, degree: int) -> str:
        shape = "tri" if self.is_product else self.cell.shape  # a prism's product needs a triangle
        flags = "".join(f" --{k} {v}" for k, v in self.spec.extras.items() if k != "space")
        return f"-s {shape} -q {degree}{flags}"

    def _from(self, degree: int) -> Iterator[Choice]:
        """Every rule of at least `degree`, the lowest degrees first."""
        if not self.is_product:
            yield from (entry for entry in self.entries if entry.degree >= degree)
            return
        for each in range(degree, self.last_degree + 1):
            triangles = [entry for entry in self.entries if entry.degree >= each]
            for triangle in triangles if self.cell.shape == "pri" else [None]:
                yield self._product(each, triangle)

    def _product(self, degree: int, triangle: Entry | None) -> Product:
        cell = self.cell
        count = degree // 2 + (2 if self.facets else 1)  # Lobatto's rule takes one more node
        reached = min(degree // 2 * 2 + 1, MAX_DEGREE[cell.dim])
        if cell.shape == "pri" and triangle:
            npts = triangle.npts * count
            return Product("pri", min(reached, triangle.degree), npts, triangle=triangle)
        return Product(cell.shape, reached, count**cell.dim, self.facets)


def build(choice: Choice, digits: int = DIGITS) -> Rule:
    """The rule chosen. A product has `digits` digits, and a file's rule always has 38."""
    if isinstance(choice, Entry):
        return read(choice)
    from torchquad_sym.rules.product import element_rule, lobatto_rule  # slow to import

    cell = get_cell(choice.shape)
    if choice.facets:
        return lobatto_rule(cell, choice.degree, digits)
    triangle = None if choice.triangle is None else read(choice.triangle, digits=STORED_DIGITS)
    return element_rule(cell, choice.degree, digits, triangle)


def get(
    shape: str,
    degree: int,
    npts: int | None = None,
    *,
    space: str = "total",
    facets: str | None = None,
    symmetry: str = FULL,
    embedded: bool = False,
) -> Rule:
    """The rule with the fewest points that we have of at least `degree`, at 38 digits.

    By default `degree` is the total degree of polynomials. That is too little for the mass and
    stiffness matrices of quadrilaterals, hexahedra, prisms and pyramids: with `space="element"`
    and `degree` 2p, those of Lagrange elements of degree p are exact.

    `facets` asks for a rule whose nodes on each facet carry a rule too: "gauss", "lobatto" or
    "free" on a triangle, "free" on a tetrahedron, and "lobatto" on a line, a square or a cube.

    `symmetry` is the group that the rule must have at least, and "any" gives the fewest points.
    With less than "full", a result depends within the rule's error on the order of a cell's
    vertices.

    `embedded` gives the smallest rule that has `embedded_weights`: a second positive rule on some
    of its points, of the highest `embedded_degree` that they allow.

    A later release may have a smaller rule. Give `npts` to get the same one from every release.

    >>> get("tri", 5)
    Rule('tri', degree=5, npts=7, digits=38)
    >>> get("prism", 4, space="element")
    Rule('pri', degree=4, npts=18, digits=38, space='element')
    """
    spec = specify(shape, space=space, facets=facets, symmetry=symmetry)
    return build(Offer(spec, embedded).choose(degree, npts))
