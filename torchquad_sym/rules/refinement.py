"""Make a rule exact to any number of digits, and keep all else about it as it was."""

from dataclasses import replace
from decimal import Decimal
from functools import partial
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules import newton
from torchquad_sym.rules.cells import FULL, LINE, Cell, get_cell
from torchquad_sym.rules.digits import noise, precision, round_row
from torchquad_sym.rules.exactness import apparent_degree, float_errors, measure
from torchquad_sym.rules.facets import facet_coordinates, facet_rules, family_nodes
from torchquad_sym.rules.fitting import Fit
from torchquad_sym.rules.groups import ANY, NONE, includes
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_DEGREE, check_digits
from torchquad_sym.rules.pins import check_pins, match_pins, meant, rounding
from torchquad_sym.rules.rule import Rule, facet_nodes, from_rows, group_of, lacking, nearest_orbits
from torchquad_sym.rules.spaces import facet_degree
from torchquad_sym.rules.spec import Spec
from torchquad_sym.rules.structure import refine_product
from torchquad_sym.rules.verification import check_rule, verify

SPARE_DIGITS = 4  # beyond those of `precision`, for what high degrees lose to rounding
FURTHEST_PRODUCT = 0.02  # a table that is further from a product is not one, whatever its typos


class _Demand(NamedTuple):
    """What a refined rule must be."""

    spec: Spec  # which has a degree
    digits: int
    pins: tuple[tuple[int, np.ndarray], ...] = ()  # rows, and the Decimal points where they stay

    @property
    def degree(self) -> int:
        return self.spec.degree or 0


def refine(
    rule: Rule,
    digits: int = 38,
    *,
    degree: int | None = None,
    space: str | None = None,
    facets: str | None = None,
    pin: Any = None,
    symmetry: str | None = None,
) -> Rule:
    """The nearest exact rule, correct to `digits` digits, with its rows in the same order.

    `degree` defaults to the rule's claim, or else to the degree that it appears to have. `space`,
    `facets`, `pin` and `symmetry` are those of `verify`, for a table that does not state them
    itself. With the symmetry "any", the result claims whichever group the table has.

    A product stays a product, points on the boundary stay on it, and pinned nodes stay where they
    are. A rule that has its group, or would but for a mistyped digit, comes back with exactly that
    symmetry. Raises `ConvergenceError` if there is no exact rule nearby, or if it has a negative
    weight or a point on or past the boundary where `rule` had none.

    Embedded weights are made exact together with the rule, which then need not stay a product.
    """
    spec = check_rule(rule).spec.asking(
        degree=degree, space=space, facets=facets, pin=pin, symmetry=symmetry
    )
    refined = refine_to(rule, spec, check_digits(digits))
    if symmetry and spec.symmetry == FULL and group_of(refined) != FULL:
        raise lacking(refined, FULL)
    return refined


def refine_to(rule: Rule, spec: Spec, digits: int) -> Rule:
    cell = get_cell(spec.shape)
    if spec.symmetry == ANY:
        spec = replace(spec, symmetry=group_of(rule))
    if spec.space.is_users:
        raise InputError(
            "A rule for a user's own functions cannot be refined: they are known in float64 only. "
            f"Keep it at {min(rule.digits, DOUBLE_DIGITS)} digits or fewer."
        )
    if rule.source and rule.source.weight_function:
        raise InputError(
            f"This seems to be a rule for the weight {rule.source.weight_function}. Refining would "
            "make another rule of it. If it is meant as a plain one, pass --rows points."
        )
    if spec.degree is None:
        found = measure(rule, 0, spec.space)
        if found.has_two_degrees:
            raise InputError(
                f"The rule has degree {found.reached}, and nearly {found.apparent}. Say which is "
                f"meant: -q {found.reached} keeps it, and -q {found.apparent} moves it."
            )
        spec = replace(spec, degree=min(found.apparent, MAX_DEGREE[cell.dim]))
        if (spec.degree or 0) < 1:
            raise ConvergenceError(
                "These points miss even linear functions, so their degree cannot be told. "
                "Give the degree (-q) if a number is mistyped. Else check the shape and convention."
            )
    checked_digits = max(digits, DOUBLE_DIGITS)
    with precision(checked_digits + SPARE_DIGITS):
        task = _Demand(spec, checked_digits, _pins(rule, spec))
        table, symmetric = _solve(rule, task)

    def rounded(digits: int) -> Rule:
        second = [round_row(row, digits)[-1] or Decimal(0) for row in table[:, -1:]]
        return from_rows(
            cell,
            [round_row(row, digits) for row in table[:, :-1]],
            digits=digits,
            provenance=rule.provenance,
            facet_weights=second if spec.facets else None,
            embedded_weights=second if rule.exact_embedded_weights else None,
            embedded_degree=rule.embedded_degree,
            pinned=[row for row, _ in task.pins],
            **spec.keywords,
        )

    refined = rounded(checked_digits)
    _check_result(rule, refined, symmetric or spec.symmetry != FULL)
    return refined if digits == checked_digits else rounded(digits)


def _pins(rule: Rule, spec: Spec) -> tuple[tuple[int, np.ndarray], ...]:
    """The rows that must not move, and their places: first those of `spec`, then the rule's own."""
    given = []
    if spec.pin and spec.pin is not rule.spec.pin:
        if missing := check_pins(rule, spec.pin)[1]:
            raise InputError(f"The rule does not hold what is to be pinned ({missing[0]}).")
        given = [(match.row, match.image) for match in match_pins(rule, spec.pin)]
    own = [(row, np.array([meant(x, rule) for x in rule.rows[row][:-1]])) for row in rule.pinned]
    return (*given, *own)


def _check_result(rule: Rule, refined: Rule, symmetric: bool) -> None:
    margin = get_cell(rule.shape).margins(rule.points).min()
    report = verify(
        refined,
        allow_negative=rule.weights.min() <= 0,
        allow_boundary=margin <= max(float(noise(rule)), 1e-14),
        allow_asymmetric=not symmetric,
    )
    outside = margin < -max(float(noise(rule)), 1e-14)  # as it came, so it may stay
    faults = [f for f in report.faults if not (outside and f.startswith("point outside"))]
    if faults:
        raise ConvergenceError(f"The nearest exact rule fails its check: {'; '.join(faults)}.")


def _symmetry(rule: Rule, task: _Demand) -> Fit | None:
    """The orbits to keep: those of the claimed group, or of a larger one that the rule has.

    A bare table claims full symmetry, but it may have no such orbits, or be exact without them. It
    then keeps the group that it has.
    """
    claimed = task.spec.symmetry
    if claimed != FULL:
        group = group_of(rule)
        if fit := nearest_orbits(rule, group if includes(rule.shape, group, claimed) else claimed):
            return fit
        raise lacking(rule, claimed)
    if fit := nearest_orbits(rule, FULL):
        apart = fit.misses.max() > max(1000 * float(noise(rule)), 1e-9)
        if not apart or measure(rule, 0, task.spec.space).reached < max(task.degree, 2):
            return fit
    group = NONE if task.spec.facets or task.pins else group_of(rule)
    return None if group in (NONE, FULL) else nearest_orbits(rule, group)


def _solve(rule: Rule, task: _Demand) -> tuple[np.ndarray, bool]:
    """Exact rows of `x y [z] weight second_weight`, and whether they are fully symmetric."""
    cell, fit = get_cell(rule.shape), _symmetry(rule, task)
    # The rest of its orbit outvotes a mistyped number.
    table = fit.table() if fit else np.array(rule.rows, dtype=object)
    mended = from_rows(
        cell,
        table,
        digits=rule.digits,
        facets=task.spec.facets,
        facet_weights=rule.exact_facet_weights if task.spec.facets else None,
        embedded_weights=rule.exact_embedded_weights,
        embedded_degree=rule.embedded_degree,
    )
    if rule.exact_embedded_weights or (exact := _as_product(mended, task)) is None:
        exact = _by_newton(mended, fit, task)
    return exact, fit is not None and fit.cell.symmetry == FULL


def _as_product(rule: Rule, task: _Demand) -> np.ndarray | None:
    """The exact rows of a product rule, or None if the table is not one."""
    cell, table = get_cell(rule.shape), np.array(rule.rows, dtype=object)
    if task.spec.facets and cell.is_simplex and cell is not LINE:
        return None

    def solve_factor(factor_cell: Cell, rows: np.ndarray) -> np.ndarray | None:
        try:
            factor = from_rows(factor_cell, rows, digits=rule.digits)
            degree = max(apparent_degree(factor), task.degree)
            symmetry = FULL if task.spec.symmetry == FULL else group_of(factor)
            spec = Spec(factor.shape, degree, symmetry=symmetry)
            return _solve(factor, _Demand(spec, task.digits))[0][:, :-1]
        except (ConvergenceError, InputError):
            return None

    # Wrong digits show in the error, and the larger that is the further the product may be.
    error = float_errors(cell, task.degree, table.astype(float), task.spec.space).max()
    tolerance = max(float(noise(rule)), 1e-12, min(1000 * error, FURTHEST_PRODUCT))
    digits = task.digits + SPARE_DIGITS
    exact = refine_product(cell, table, task.degree, digits, tolerance, solve_factor)
    if exact is None or not _stays(rule, exact, task):
        return None
    facet_weights = np.full(len(exact), Decimal(0))
    if task.spec.facets:
        for facet in facet_rules(from_rows(cell, exact, digits=task.digits), task.degree):
            facet_weights[facet.nodes] = facet.weights
    return np.column_stack([exact, facet_weights])


def _stays(rule: Rule, exact: np.ndarray, task: _Demand) -> bool:
    """Whether pinned nodes are in place and boundary points on their facets, to a rule's digits."""
    cell = get_cell(rule.shape)
    points = exact[:, : cell.dim]
    if any(np.abs(points[row] - place).max() > rounding(rule) for row, place in task.pins):
        return False
    gaps = [side[rows] for side, rows in zip(cell.facets(*points.T), facet_nodes(rule))]
    return bool((np.abs(np.concatenate(gaps)) <= max(noise(rule), Decimal("1e-14"))).all())


def _by_newton(rule: Rule, fit: Fit | None, task: _Demand) -> np.ndarray:
    """The exact rows that Newton's method reaches while it holds what must not move.

    A pinned node or a point near the boundary is known only to the rule's digits, so holding it
    exactly may leave no solution. It is then let go, provided that it moves no further than that.
    """
    cell, table = get_cell(rule.shape), np.array(rule.rows, dtype=object)
    on_facets, sides = facet_nodes(rule), newton.functionals(cell.facets, cell.dim)
    boundary = [(row, side, 0) for side, nodes in zip(sides, on_facets) for row in nodes]
    axes = np.eye(cell.dim, cell.dim + 1, dtype=int).astype(object)
    pins = [(row, axis, x) for row, point in task.pins for axis, x in zip(axes, point)]
    nodes = _edge_nodes(rule, task)
    required = boundary + nodes if task.spec.facets else []
    attempts = [boundary + nodes + pins, boundary + pins, boundary, []]
    attempts = [required + pins, required] if task.spec.facets else attempts
    for holds in {len(holds): holds for holds in attempts}.values():
        unknowns = newton.Unknowns(cell, table, fit)
        for hold in holds:
            unknowns.hold(*hold)
        parts = [newton.volume_equations(unknowns, task.degree, task.spec.space)]
        if task.spec.facets:
            parts += _facet_equations(rule, unknowns, task)
        if rule.exact_embedded_weights:
            parts.append(_embedded_equations(rule, unknowns, parts[0]))
        if newton.solve(unknowns, parts, task.digits) and _stays(rule, unknowns.table(), task):
            return unknowns.table()
    kept = ""
    if pins or boundary:
        kept = f" that keeps its {'pinned nodes' if pins else 'points on the boundary'}"
    on = f" with {task.spec.facets} facets" if task.spec.facets else ""
    on += " on the element's space" if task.spec.space.is_element else ""
    if rule.exact_embedded_weights:
        on += f" with an embedded rule of degree {rule.embedded_degree}"
    raise ConvergenceError(
        f"Newton's method found no rule of degree {task.degree}{on} near these {rule.npts} "
        f"points{kept}. Check the degree, the shape and the convention with `verify`."
    )


def _edge_nodes(rule: Rule, task: _Demand) -> list[tuple[int, np.ndarray, Any]]:
    """Holds for the Gauss or Lobatto nodes on a polygon's edges, whether claimed or only seen."""
    cell, table, holds = get_cell(rule.shape), np.array(rule.rows, dtype=object), []
    claimed = task.spec.facets in ("gauss", "lobatto")
    for facet, rows in enumerate(facet_nodes(rule) if cell.dim == 2 else ()):
        along = partial(lambda facet, *x: facet_coordinates(cell, facet, x), facet)
        points = np.transpose(along(*table[rows, :-1].T))
        for family in [str(task.spec.facets)] if claimed else ["gauss", "lobatto"]:
            exact = family_nodes(family, points, task.digits + SPARE_DIGITS)
            reach = newton.FURTHEST if claimed else min(noise(rule), Decimal("1e-6"))
            if exact is not None and np.abs(exact - points).max() <= reach:
                (functional,) = newton.functionals(along, cell.dim)
                holds += [(row, functional, x) for row, x in zip(rows, exact[:, 0])]
    return holds


def _embedded_equations(
    rule: Rule, unknowns: newton.Unknowns, volume: newton.Equations
) -> newton.Equations:
    """Sets the embedded weights, in which too the rest of an orbit outvotes a mistyped one."""
    weights = np.array(rule.exact_embedded_weights)
    for orbit, values in enumerate(unknowns.values):
        values[newton.SECOND_WEIGHT] = median_low(weights[unknowns.owners == orbit])
    if not unknowns.values[:, newton.SECOND_WEIGHT].any():
        raise InputError("The embedded weights are zero in every orbit, so they are no rule.")
    return newton.embedded_equations(unknowns, volume, rule.embedded_degree or 0)


def _facet_equations(
    rule: Rule, unknowns: newton.Unknowns, task: _Demand
) -> list[newton.Equations]:
    """The equations on the facets, one of which suffices with symmetry. Sets the facet weights."""
    cell = get_cell(rule.shape)
    degree, parts = facet_degree(cell, task.degree), []
    for facet, (nodes, _, weights) in enumerate(facet_rules(rule, degree)):
        if not len(nodes):
            raise ConvergenceError(f"No point of the rule lies on facet {facet + 1}.")
        unknowns.values[unknowns.owners[nodes], newton.SECOND_WEIGHT] = weights
        if cell is not LINE and not (unknowns.symmetric and facet):
            space = task.spec.space.on_facets(cell)
            parts.append(newton.facet_equations(unknowns, degree, space, facet, nodes))
    return parts
