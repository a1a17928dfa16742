"""What the writers of source code share: names, arrays, comments and the tables of lookups.

Only numbers and words of our own go into code. Provenance is anyone's text, so it is left out.
"""

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Sheet, describe, spell
from torchquad_sym.formats.writing.facets import explain_facets, written_facets
from torchquad_sym.rules.cells import FULL
from torchquad_sym.rules.limits import DOUBLE_DIGITS
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.spaces import ELEMENT
from torchquad_sym.rules.spec import Spec

CREDIT = "Quadrature rules written by torchquad-sym."
NOT_FULL = "Within the rule's error, a result depends on the order of the cell's vertices."
ASYMMETRIC = "asym"  # in names, of which Fortran 95 allows 31 characters
WIDTH = 100  # Fortran allows 132 characters a line
LONG_ROW = 200  # C promises lines of 4,095 characters, and one number can take half of that


class NumberType(NamedTuple):
    precision: str  # in words
    digits: int  # that fill it


NUMBER_TYPES = {
    "float": NumberType("single precision", 8),
    "double": NumberType("double precision", DOUBLE_DIGITS - 1),
    "long-double": NumberType("extended precision", 34),  # on 64-bit ARM it is quadruple
    "quad": NumberType("quadruple precision", 34),
}


class Array(NamedTuple):
    """A list of numbers, or of rows of one length. Integers are indices of points."""

    suffix: str
    values: Sequence[Any]

    @property
    def is_table(self) -> bool:
        return isinstance(self.values[0], list | tuple)

    @property
    def rows(self) -> Sequence[Sequence[Any]]:
        return self.values if self.is_table else [[x] for x in self.values]

    @property
    def holds_indices(self) -> bool:
        return isinstance(self.values[0][0] if self.is_table else self.values[0], int)


class Named(NamedTuple):
    """A rule in code. Its arrays are called <name>_points, <name>_weights and so on."""

    name: str
    sheet: Sheet

    def arrays(self, first_index: int) -> list[Array]:
        sheet, facets = self.sheet, written_facets(self.sheet)
        arrays = [
            Array("points", [row[:-1] for row in sheet.rows]),
            Array("weights", [row[-1] for row in sheet.rows]),
        ]
        if embedded := sheet.embedded_weights:
            arrays.append(Array("embedded", embedded))
        if facets:
            counts = {len(facet.nodes) for facet in facets}
            if len(counts) > 1 or 0 in counts:
                raise InputError(
                    "Code needs as many nodes on one facet as on another, and this rule has "
                    f"from {min(counts)} to {max(counts)}. Write it as JSON."
                )
            nodes = [[node + first_index for node in facet.nodes] for facet in facets]
            arrays += [
                Array("facet_nodes", nodes),
                Array("facet_weights", [facet.weights for facet in facets]),
            ]
        if sheet.rule.pinned:
            arrays.append(Array("pinned", [row + first_index for row in sheet.rule.pinned]))
        return arrays

    def summary(self, type: str, first_index: int) -> list[str]:
        """Sentences on what the rule is exact for, and on which cell."""
        sheet, rule, number = self.sheet, self.sheet.rule, NUMBER_TYPES[type]
        degree = "" if rule.degree is None else f"degree {rule.degree}, "
        few = f", but written with {sheet.digits} digits" if sheet.digits < number.digits else ""
        lines = [
            f"{sheet.cell.name.capitalize()}: {degree}{rule.npts} points, {number.precision}{few}.",
            f"Space {rule.space}: {rule.spec.space.exactness(sheet.cell, rule.degree)}.",
            f"Convention {sheet.convention}: {describe(sheet.cell, sheet.convention)}.",
        ]
        if rule.symmetry != FULL:
            lines.append(f"Symmetry {rule.symmetry}. {NOT_FULL}")
        if rule.embedded_degree is not None:
            lines.append(
                f"The array {self.name}_embedded has the weights of a second rule, of degree "
                f"{rule.embedded_degree}, with 0 at the points that it does not use."
            )
        if facets := written_facets(sheet):
            degree = "" if rule.facet_degree is None else f", of degree {rule.facet_degree}"
            lines.append(f"Facet rules on {rule.facet_family} nodes{degree}.")
            lines.append(f"{explain_facets(sheet)} Nodes count from {first_index}.")
            for index, facet in enumerate(facets, first_index):
                corners = (f"({','.join(map(str, vertex))})" for vertex in facet.vertices)
                lines.append(f"Facet {index}: vertices {' '.join(corners)}.")
        if rule.pinned:
            lines.append(f"The pinned points were prescribed. They count from {first_index}.")
        return lines


def job_name(spec: Spec, embedded: bool = False) -> str:
    """The word in a name that keeps a rule from being taken for another job's."""
    if embedded:
        return f"{job_name(spec)}_pair".removeprefix("_")
    if spec.facets and not spec.space.is_users:
        return spec.facets
    words = [] if spec.space.is_total else [spec.space.name]
    return "_".join(words if spec.symmetry == FULL else [*words, ASYMMETRIC])


def _job(rule: Rule) -> str:
    spec = rule.spec if rule.exact_facet_weights else replace(rule.spec, facets=None)
    return job_name(spec, rule.embedded_degree is not None)


def _ending(job: str, convention: str) -> str:
    return "".join(f"_{word}" for word in (job, convention) if word not in ("", "paper"))


def name_rules(sheets: Sequence[Sheet]) -> list[Named]:
    """Names such as tri_q5_n7, tri_q5_n7_2 and hex_q5_n27_element_basix."""
    seen: Counter[str] = Counter()
    named = []
    for sheet in sheets:
        rule = sheet.rule
        degree = "" if rule.degree is None else f"_q{rule.degree}"
        name = f"{rule.shape}{degree}_n{rule.npts}{_ending(_job(rule), sheet.convention)}"
        seen[name] += 1
        named.append(Named(name if seen[name] == 1 else f"{name}_{seen[name]}", sheet))
    return named


class Lookup(NamedTuple):
    """A function from a shape and a degree to the first of `rules` that has that shape and at
    least that degree. Its name has no point count, so it outlives the rules behind it."""

    job: str
    convention: str
    rules: list[Named]

    @property
    def name(self) -> str:
        return f"quadrature_lookup{_ending(self.job, self.convention)}"

    @property
    def weights(self) -> list[str]:
        """The suffixes of the arrays that it gives after the points."""
        paired = all(each.sheet.rule.exact_embedded_weights for each in self.rules)
        return ["weights", "embedded"] if paired else ["weights"]

    @property
    def facets_name(self) -> str | None:
        """Of a second function, which gives the facet rules of the same rule."""
        has_facets = all(each.sheet.rule.exact_facet_weights for each in self.rules)
        return f"quadrature_facets{_ending(self.job, self.convention)}" if has_facets else None

    @property
    def extent(self) -> str:
        """Such as: tri to degree 20, tet to degree 8."""
        last = {each.sheet.rule.shape: each.sheet.rule.degree for each in self.rules}
        return ", ".join(f"{shape} to degree {degree}" for shape, degree in last.items())

    @property
    def summary(self) -> str:
        specs = [each.sheet.rule.spec for each in self.rules]
        element = self.job.startswith(ELEMENT.name) or any(spec.space.is_element for spec in specs)
        element &= all(spec.space.is_element or spec.cell.is_simplex for spec in specs)
        caution = f" Some lack full symmetry. {NOT_FULL}"
        return (
            "The file's smallest rule of at least a degree, in the space "
            f"{'element' if element else 'total'}. It has {self.extent}."
            f"{caution if any(spec.symmetry != FULL for spec in specs) else ''}"
        )


def _steps(rules: Sequence[Named]) -> list[Named]:
    """Shape by shape in rising degree, the rules that are the best choice for some degree.

    As in the catalogue, a facet rule of higher degree never stands in for one of lower degree,
    because it has other nodes on its facets.
    """
    shapes = [each.sheet.rule.shape for each in rules]

    def rank(each: Named) -> tuple[int, ...]:
        rule = each.sheet.rule
        preference = rule.npts, rule.symmetry != FULL, -(rule.degree or 0)
        return shapes.index(rule.shape), rule.facet_degree or 0, *preference

    reached: dict[str, int] = {}
    steps = []
    for each in sorted(rules, key=rank):
        rule = each.sheet.rule
        if rule.degree is not None and rule.degree > reached.get(rule.shape, -1):
            reached[rule.shape] = rule.degree
            steps.append(each)
    return steps


def make_lookups(rules: Sequence[Named], job: str | None) -> list[Lookup]:
    """One lookup for each job and convention among several rules; `job` names a common job."""
    if len(rules) == 1 and job is None:
        return []
    groups: dict[tuple[str, str], list[Named]] = {}
    for each in rules:
        rule = each.sheet.rule
        if rule.pinned or "orbits" in rule.provenance or rule.spec.space.is_users:
            continue  # a shape and a degree do not say which nodes or functions are wanted
        own = _job(rule) if job is None else job
        groups.setdefault((own, each.sheet.convention), []).append(each)
    for (own, convention), members in list(groups.items()):
        if own == ELEMENT.name and (total := groups.get(("", convention))):
            # On a simplex, total degree is the element's space.
            members += [each for each in total if each.sheet.cell.is_simplex]
        if own.startswith(ASYMMETRIC):  # any group will do, and so will the full one
            members += groups.get((own.removeprefix(ASYMMETRIC).lstrip("_"), convention), [])
    lookups = [Lookup(*key, _steps(members)) for key, members in groups.items()]
    return [lookup for lookup in lookups if lookup.rules]


class Program(NamedTuple):
    """All that a file of code holds."""

    rules: list[Named]
    lookups: list[Lookup]
    type: str


def literal(number: Decimal) -> str:
    """A number that no language takes for an integer."""
    text = spell(number)
    return text if "." in text or "e" in text else f"{text}.0"


def listed(words: Sequence[str]) -> str:
    """Words with commas between them, on as many lines as a long row needs."""
    text = ", ".join(words)
    if sum(map(len, words)) <= LONG_ROW:
        return text
    lines = textwrap.wrap(text, WIDTH - 8, break_long_words=False, break_on_hyphens=False)
    return "\n     ".join(lines)


def comment(mark: str, *sentences: str) -> list[str]:
    options: dict[str, Any] = {"initial_indent": f"{mark} ", "subsequent_indent": f"{mark} "}
    return [line for sentence in sentences for line in textwrap.wrap(sentence, WIDTH, **options)]


def as_text(lines: Sequence[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
