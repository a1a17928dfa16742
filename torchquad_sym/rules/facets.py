"""The rules that a rule's points carry on the facets of its cell."""

from decimal import Decimal
from math import comb
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import CELLS, LINE, Cell, get_cell
from torchquad_sym.rules.digits import noise, precision, resolution
from torchquad_sym.rules.exactness import measure
from torchquad_sym.rules.limits import MAX_DEGREE
from torchquad_sym.rules.lines import exact_line
from torchquad_sym.rules.polynomials import blocks, moments
from torchquad_sym.rules.rows import name_point
from torchquad_sym.rules.rule import Rule, facet_nodes
from torchquad_sym.rules.spec import Spec

MAX_MATRIX = 5e6  # entries of a matrix whose singular values are needed
LEAST_WEIGHT = 1e-12  # a solved weight below this is zero


def facet_cell(cell: Cell) -> Cell:
    """The reference cell of the facets of a triangle, a square, a tetrahedron or a cube."""
    return LINE if cell.dim == 2 else CELLS["tri" if cell.is_simplex else "quad"]


def facet_coordinates(cell: Cell, facet: int, x: Any) -> list[Any]:
    """Where points x, (dim, ...), lie on the reference cell of a facet. The map is affine."""
    if cell.is_simplex:
        barycentric = [b for k, b in enumerate(cell.facets(*x)) if k != facet]
        return [2 * b - 1 for b in barycentric[1:]]
    normal = np.array(cell.facets(*np.eye(cell.dim)))[facet] != 1
    return [x[axis] for axis in range(cell.dim) if not normal[axis]]


def _basis(cell: Cell, degree: int, points: np.ndarray) -> np.ndarray:
    """The orthonormal basis at float points, (polynomials, npts)."""
    parts = blocks(cell, degree, points)
    return np.vstack([block.tail * block.lead * block.scales[:, None] for block in parts])


def _rank_cutoff(rule: Rule) -> float:
    """Relative singular values below this come from rounding the points."""
    return min(max(100 * float(resolution(rule)), 1e-11), 1e-4)


def _solve_weights(rule: Rule, cell: Cell, degree: int, points: np.ndarray) -> np.ndarray:
    """Decimal weights of `degree` for Decimal points on the facet `cell`, positive if possible.

    From equal weights, each step is the least relative change that satisfies the equations, cut
    short to keep the weights positive (Dikin's affine scaling). If no step is ever taken in full
    there is no positive solution, and the least-squares one is returned.
    """
    if comb(degree + cell.dim, cell.dim) * len(points) > MAX_MATRIX:
        raise InputError(f"{len(points):,} points on a facet are too many to solve for weights.")
    matrix = _basis(cell, degree, points.astype(float))
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _rank_cutoff(rule) * singular[0]
    rows, inverse = right[kept], (right[kept].T / singular[kept]) @ left[:, kept].T
    weights = inverse[:, 0] * float(cell.volume) ** 0.5
    trial = np.full(len(points), float(cell.volume) / len(points))
    for _ in range(50 if weights.min() <= LEAST_WEIGHT and len(rows) < len(points) else 0):
        change = np.linalg.lstsq(rows * trial, rows @ (weights - trial), rcond=None)[0]
        if change.min() > -0.9:
            weights = trial * (1 + change)
            break
        trial = trial * (1 + change * 0.6 / -change.min())
        if trial.min() < LEAST_WEIGHT:
            break
    exact, previous = np.array(list(map(Decimal, weights.tolist()))), Decimal("Infinity")
    while True:  # iterative refinement, until only the points' own error is left
        found = moments(cell, degree, points, exact)
        size = np.abs(found.errors).max()
        if size < resolution(rule).scaleb(-8) or size > previous / 10:
            return exact
        step = inverse @ ((found.errors / size).astype(float) * found.scales)
        exact, previous = exact - [Decimal(x) * size for x in step.tolist()], size


class FacetRule(NamedTuple):
    """The rule on one facet, in Decimals."""

    nodes: np.ndarray  # rows of the whole rule
    points: np.ndarray  # (nodes, dim - 1) on the facet's reference cell
    weights: np.ndarray


def facet_rules(rule: Rule, degree: int) -> list[FacetRule]:
    """Each facet's points with the rule's facet weights, or else with weights solved for."""
    cell, table = get_cell(rule.shape), np.array(rule.rows, dtype=object)
    found = []
    with precision(rule.digits):
        for facet, nodes in enumerate(facet_nodes(rule)):
            columns = facet_coordinates(cell, facet, table[nodes, :-1].T)
            points = np.array(columns, dtype=object).reshape(cell.dim - 1, len(nodes)).T
            if rule.exact_facet_weights is not None:
                weights = np.array(rule.exact_facet_weights)[nodes]
            elif cell is LINE or not len(nodes):
                weights = np.full(len(nodes), Decimal(1))
            elif cell.is_simplex:
                weights = _solve_weights(rule, facet_cell(cell), degree, points)
            else:  # a product's weights on a facet are in proportion to those in the volume
                total = table[nodes, -1].sum() or 1
                weights = table[nodes, -1] * 2 ** (cell.dim - 1) / total
            found.append(FacetRule(nodes, points, weights))
    return found


def family_nodes(family: str, points: np.ndarray, digits: int) -> np.ndarray | None:
    """The nearest "gauss" or "lobatto" nodes to a facet's points, if their number fits a grid."""
    count = round(len(points) ** (1 / points.shape[1]))
    fewest = 2 if family == "lobatto" else 1
    if count ** points.shape[1] != len(points) or not fewest <= count <= MAX_DEGREE[1]:
        return None
    nodes = np.array(exact_line(count, digits, 0, family).nodes)
    return nodes[np.abs(points.astype(float)[..., None] - nodes.astype(float)).argmin(-1)]


class FacetCheck(NamedTuple):
    """What `check_facet_rules` measured."""

    degree: int  # the lowest that any facet reaches, or -1
    rules: list[FacetRule]
    faults: list[str]


def check_facet_rules(rule: Rule, spec: Spec) -> FacetCheck:
    """Check the facet rules that `spec` asks for. Each fault is named for its first facet."""
    cell, needed = spec.cell, spec.facet_degree or 0
    rules = facet_rules(rule, needed)
    faults: dict[str, str] = {}
    degrees = []
    for number, on_facet in enumerate(rules, 1):
        with precision(rule.digits):
            reached, found = _check_facet(rule, spec, on_facet, f"facet {number}")
        degrees.append(reached)
        faults |= found | faults
    inside = np.setdiff1d(np.arange(rule.npts), np.concatenate([r.nodes for r in rules]))
    given = rule.exact_facet_weights
    if stray := [row for row in inside.tolist() if given and given[row]]:
        faults["facet weight off the facets"] = f"{name_point(rule, stray[0])} lies on no facet"
    if cell.is_simplex and not _determines_polynomials(rule, needed // 2):
        faults["too few independent points"] = (
            f"they do not determine the polynomials of degree {needed // 2}"
        )
    return FacetCheck(min(degrees), rules, [f"{kind}: {text}" for kind, text in faults.items()])


def _check_facet(rule: Rule, spec: Spec, facet: FacetRule, name: str) -> tuple[int, dict[str, str]]:
    """The degree that one facet reaches, and its faults by kind."""
    cell, count = spec.cell, len(facet.nodes)
    family, needed = str(spec.facets), spec.facet_degree or 0
    if not count:
        return -1, {"no facet rule": f"no point lies on {name}"}
    if cell is LINE:  # a facet is a point, where a weight of 1 is exact for everything
        exact = abs(facet.weights.sum() - 1) <= noise(rule)
        return (needed, {}) if exact else (-1, {"no facet rule": f"{name} needs a weight of 1"})
    faults, points = {}, f"the {count} point{'s' * (count > 1)} on {name}"
    if family != "free":
        nearest = family_nodes(family, facet.points, rule.digits)
        if nearest is None or np.abs(nearest - facet.points).max() > noise(rule):
            title = family.capitalize()
            faults[f"not {title} nodes"] = f"{title}'s nodes are not {points}"
    shape, solved = facet_cell(cell).shape, rule.exact_facet_weights is None
    on_facet = Rule(shape, facet.points, facet.weights.clip(-(10**6), 10**6), digits=rule.digits)
    found = measure(on_facet, needed, spec.space.on_facets(cell))
    lightest = int(facet.weights.argmin())
    if found.reached < needed and solved:
        faults["no facet rule"] = f"no weights give degree {needed} to {points}"
    elif found.reached < needed <= found.apparent:
        error = max(found.errors[: needed + 1])
        faults["mistyped facet digits"] = f"the error on {name} is {error:.1e}; refine the rule"
    elif found.reached < needed:
        reached = f"degree {found.reached}" if found.reached >= 0 else "no degree"
        faults["facet degree too low"] = f"{name} reaches {reached}, and needs {needed}"
    elif facet.weights[lightest] <= LEAST_WEIGHT * solved:
        point = name_point(rule, int(facet.nodes[lightest]))
        verb = "needs" if solved else "has"
        weight = float(facet.weights[lightest])
        faults["facet weight not positive"] = f"{point} {verb} {weight:.3g} on {name}"
    return found.reached, faults


def _determines_polynomials(rule: Rule, degree: int) -> bool:
    """Whether only the zero polynomial of `degree` vanishes at all of the points.

    Very large rules are not tested, since this follows from the other checks: such a polynomial
    vanishes on every facet, so it is the bubble b times some r, and the rule is exact for b r².
    """
    cell = get_cell(rule.shape)
    size = comb(degree + cell.dim, cell.dim)
    if size > rule.npts or size * rule.npts > MAX_MATRIX:
        return size <= rule.npts
    inside = rule.points[np.abs(rule.points).max(1) < 2]  # others would overflow
    if len(inside) < size:
        return False
    singular = np.linalg.svd(_basis(cell, degree, inside), compute_uv=False)
    return bool(singular[-1] > _rank_cutoff(rule) * singular[0])
