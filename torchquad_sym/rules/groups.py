"""The subgroups of a cell's symmetry, each as a `Cell` with orbit types of its own.

Two subgroups are conjugate if a symmetry of the cell turns one into the other. They then have the
same rules, turned likewise, and so they share a name. A set of symmetries is held as their places
in the whole cell's `group`.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache, wraps
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, Cell, Formula, OrbitType, affine_matrix, get_cell

ANY, NONE = "any", "none"

Members = frozenset[int]


class SymmetryGroup(NamedTuple):
    """A subgroup, up to conjugacy."""

    name: str  # full, rotations, central or none where one of those fits, and else `symbol`
    symbol: str  # Schoenflies's, with -a, -b or -c where it does not tell groups apart
    conjugates: tuple[Members, ...]  # a search uses the first

    @property
    def order(self) -> int:
        return len(self.conjugates[0])

    def includes(self, other: "SymmetryGroup") -> bool:
        return any(members <= self.conjugates[0] for members in other.conjugates)


@dataclass(frozen=True, eq=False)
class Subgroup(Cell):
    """A cell with less than its full symmetry. Its `mirrors` are generators of any kind."""

    def __reduce__(self) -> tuple[Any, ...]:
        return with_group, (self.shape, self.symmetry, self.conjugate)


@cache
def _products(shape: str) -> list[list[int]]:
    """The multiplication table. All symmetries fix the centroid, so matrices tell them apart."""
    matrices = get_cell(shape).group[..., :-1]
    places = {matrix.tobytes(): place for place, matrix in enumerate(matrices)}
    return [[places[product.tobytes()] for product in matrix @ matrices] for matrix in matrices]


def _closure(shape: str, generators: Iterable[int]) -> Members:
    rows = [_products(shape)[generator] for generator in generators]
    found = newest = {0}
    while newest := {row[element] for row in rows for element in newest} - found:
        found = found | newest
    return frozenset(found)


def _generators(shape: str, members: Members) -> list[int]:
    """A few symmetries that generate the rest."""
    chosen: list[int] = []
    while rest := sorted(members - _closure(shape, chosen)):
        chosen.append(max(rest, key=lambda extra: len(_closure(shape, [*chosen, extra]))))
    return chosen


def _turned(shape: str, members: Members, turn: int) -> Members:
    """The symmetries that a rule with `members` has once `turn` is applied to its points."""
    table = _products(shape)
    inverse = table[turn].index(0)
    return frozenset(table[table[turn][member]][inverse] for member in members)


def _conjugacy_classes(shape: str) -> list[set[Members]]:
    """Every subgroup is a smaller one with one more generator."""
    everything = range(len(_products(shape)))
    classes: list[set[Members]] = [{frozenset([0])}]
    generator_lists: list[list[int]] = [[]]
    for generators in generator_lists:
        for extra in everything:
            members = _closure(shape, [*generators, extra])
            if not any(members in known for known in classes):
                classes.append({_turned(shape, members, turn) for turn in everything})
                generator_lists.append([*generators, extra])
    return classes


def _symbol(matrices: np.ndarray) -> str:
    """Schoenflies's symbol for the group of these matrices, (order, dim, dim)."""
    dim, proper = matrices.shape[1], np.linalg.det(matrices) > 0
    traces = np.trace(matrices, axis1=1, axis2=2)
    rotations, mirrors = int(proper.sum()), int((~proper & (traces == dim - 2)).sum())
    if dim < 3:
        return f"{'D' if mirrors else 'C'}{rotations}"
    fold = max({3: 1, -1: 2, 0: 3, 1: 4}[trace] for trace in traces[proper].tolist())
    if rotations > 2 * fold:
        symbol, ending = "T" if fold == 3 else "O", "h" if (traces == -3).any() else "d"
    elif rotations == 2 * fold:
        symbol, ending = f"D{fold}", "h" if mirrors > fold else "d"
    else:
        symbol, ending = f"C{fold}", "v" if mirrors > 1 else "h"
    if proper.all():
        return symbol
    if rotations == 1:
        return "Cs" if mirrors else "Ci"
    return symbol + ending if mirrors else f"S{2 * fold}"


def _plain_name(matrices: np.ndarray, whole: np.ndarray) -> str | None:
    if len(matrices) in (1, len(whole)):
        return NONE if len(matrices) == 1 else FULL
    if 2 * len(matrices) == len(whole) and (np.linalg.det(matrices) > 0).all():
        return "rotations"
    return "central" if len(matrices) == 2 and not matrices.sum(0).any() else None


@cache
def groups_of(shape: str) -> tuple[SymmetryGroup, ...]:
    """A cell's groups, the largest first. Files hold their names and places, so those stay."""
    whole = get_cell(shape).group
    matrices = whole[..., :-1]
    keeps_last = (whole[:, -1] == whole[0, -1]).all(1)
    keeps_axes = (matrices * np.eye(len(matrices[0])) == matrices).all((1, 2))

    def simplicity(members: Members) -> tuple[Any, ...]:
        """The basis is cheapest for symmetries that leave the last coordinate, or each axis."""
        places = sorted(members)
        return -keeps_last[places].sum(), -keeps_axes[places].sum(), places[::-1]

    classes = [tuple(sorted(found, key=simplicity)) for found in _conjugacy_classes(shape)]
    symbols = {found: _symbol(matrices[sorted(found[0])]) for found in classes}
    classes.sort(key=lambda c: (-len(c[0]), symbols[c], -keeps_axes[sorted(c[0])].sum(), len(c)))
    groups = []
    for found in classes:
        symbol = symbols[found]
        if len(namesakes := [other for other in classes if symbols[other] == symbol]) > 1:
            symbol += "-" + ascii_lowercase[namesakes.index(found)]
        name = _plain_name(matrices[sorted(found[0])], matrices)
        groups.append(SymmetryGroup(name or symbol, symbol, found))
    return tuple(groups)


def get_group(shape: str, symmetry: object) -> SymmetryGroup:
    """The group with this name or symbol, in any case. "any" asks for no more than "none" does."""
    word = symmetry.strip().lower() if isinstance(symmetry, str) else None
    for group in groups_of(shape):
        if (NONE if word == ANY else word) in (group.name.lower(), group.symbol.lower()):
            return group
    cell = get_cell(shape)
    if word == "central" and cell.dim == 1:  # which is all the symmetry that a line has
        return groups_of(shape)[0]
    cause = f"A {cell.name} has no symmetry {symmetry!r}"
    if word == "central":
        cause += ", as it has no centre of symmetry"
    names = ", ".join(group.name for group in groups_of(shape))
    listing = f" See: torchquad-sym groups -s {shape}" if cell.dim > 1 else ""
    raise InputError(f"{cause}. Choose from {ANY}, {names}.{listing}")


def shapes_with(symmetry: str, shapes: Iterable[str]) -> list[str]:
    """Those of the cells that have a group of this name."""
    found = []
    for shape in shapes:
        with suppress(InputError):
            check_symmetry(get_cell(shape), symmetry)
            found.append(shape)
    if not found:
        raise InputError(f"No cell has the symmetry {symmetry!r}. See: torchquad-sym groups")
    return found


def check_symmetry(cell: Cell, symmetry: object) -> str:
    """The name of a group, or "any"."""
    if isinstance(symmetry, str) and (word := symmetry.strip().lower()) in (FULL, ANY):
        return word
    return get_group(cell.shape, symmetry).name


def includes(shape: str, symmetry: str, other: str) -> bool:
    """Whether a rule that has `symmetry` has the `other` too."""
    if symmetry in (FULL, other) or other in (ANY, NONE):
        return True
    return other != FULL and get_group(shape, symmetry).includes(get_group(shape, other))


def _followed_by(formula: Formula, symmetry: np.ndarray) -> Formula:
    @wraps(formula)
    def image(*arguments: Any) -> list[Any]:
        point = formula(*arguments)
        return [
            sum((factor * x for factor, x in zip(row, point) if factor), shift)
            for *row, shift in symmetry.tolist()
        ]

    return image


def _orbit_types(whole: Cell, group: np.ndarray) -> tuple[OrbitType, ...]:
    """The images of the cell's own types that are all that their stabilisers in `group` fix."""
    types, seen = [], set()
    for kind in whole.orbit_types:
        for symmetry in whole.group:
            directions = symmetry[:, :-1] @ kind.matrix[:, :-1].astype(float)
            stabiliser = group[(group[..., :-1] @ directions == directions).all((1, 2))]
            # The mean of a group's matrices projects onto what they all fix.
            fixed = stabiliser[..., :-1].mean(0)
            if round(fixed.trace()) == kind.nparams and stabiliser.tobytes() not in seen:
                for other in group[..., :-1] @ directions:
                    seen.add(group[(group[..., :-1] @ other == other).all((1, 2))].tobytes())
                point = _followed_by(kind.point, symmetry)
                types.append(OrbitType(len(group) // len(stabiliser), point, kind.box))
    return tuple(sorted(types, key=lambda kind: (kind.nparams, kind.size)))


def with_group(shape: str, symmetry: str, conjugate: int = 0) -> Cell:
    """The cell with one of its groups in place of the whole."""
    name = FULL if symmetry == FULL else get_group(shape, symmetry).name
    return get_cell(shape) if name == FULL else _subgroup(shape, name, conjugate)


@cache
def _subgroup(shape: str, name: str, conjugate: int) -> Cell:
    whole, members = get_cell(shape), get_group(shape, name).conjugates[conjugate]
    generators = whole.group[_generators(shape, members)]
    changes: dict[str, Any] = {
        "mirrors": tuple(_followed_by(lambda *x: x, symmetry) for symmetry in generators),
        "orbit_types": _orbit_types(whole, whole.group[sorted(members)]),
        "symmetry": name,
        "conjugate": conjugate,
    }
    return Subgroup(**{field.name: getattr(whole, field.name) for field in fields(whole)} | changes)


def conjugates(shape: str, symmetry: str) -> Iterable[Cell]:
    """The cell with each of the groups that have this name."""
    count = 1 if symmetry == FULL else len(get_group(shape, symmetry).conjugates)
    return (with_group(shape, symmetry, conjugate) for conjugate in range(count))


def _members(cell: Cell) -> Members:
    return get_group(cell.shape, cell.symmetry).conjugates[cell.conjugate]


def turns(source: Cell, target: Cell) -> np.ndarray:
    """The symmetries that give a rule with the group of `source` at least that of `target`.

    They are (count, dim, dim + 1). The identity is first if it is among them.
    """
    whole, have, want = get_cell(source.shape).group, _members(source), _members(target)
    return whole[[want <= _turned(source.shape, have, turn) for turn in range(len(whole))]]


def describe(cell: Cell) -> str:
    """The symmetries that generate a cell's group, as the images of a point: (y,x) (-x,y)."""
    images = []
    for mirror in cell.mirrors:
        coordinates = []
        for row in affine_matrix(mirror, cell.dim):
            terms = zip(row, [*"xyz"[: cell.dim], str(abs(row[-1]))])
            text = "".join(
                f"{'+' if factor > 0 else '-'}{name}" for factor, name in terms if factor
            )
            coordinates.append(text.removeprefix("+"))
        images.append(f"({','.join(coordinates)})")
    return " ".join(images)
