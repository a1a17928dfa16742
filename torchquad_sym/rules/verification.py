"""Measure a rule, trusting nothing that it says about itself."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, Cell, get_cell
from torchquad_sym.rules.conventions import UNIT_AXES
from torchquad_sym.rules.digits import boundary_width, precision, slack
from torchquad_sym.rules.embedded import check_embedded
from torchquad_sym.rules.exactness import Exactness, measure
from torchquad_sym.rules.exactness import apparent_degree as apparent_degree
from torchquad_sym.rules.facets import check_facet_rules
from torchquad_sym.rules.fitting import Fit
from torchquad_sym.rules.groups import NONE, includes
from torchquad_sym.rules.limits import EXACT_BELOW
from torchquad_sym.rules.orbits import clusters, expansion
from torchquad_sym.rules.pins import check_pins
from torchquad_sym.rules.rows import differences, float_text, name_point
from torchquad_sym.rules.rule import Rule, exact_orbits, group_of, nearest_orbits
from torchquad_sym.rules.spaces import ELEMENT, CustomSpace
from torchquad_sym.rules.spec import Spec

FEW_DIGITS = 14
COINCIDENT = 1e-10
UNCHECKED = (
    "functions not checked: the rule was made for a user's own functions; "
    "pass their space to check it on them"
)


@dataclass(frozen=True)
class Report:
    """What `verify` measured. It is true if the rule has no faults.

    `degree` is the total degree, and -1 if even constants are missed. `errors[d]` is the norm of
    the rule's error on the orthonormal polynomials of degree d, up to one degree past that reached
    or claimed. `element_degree` is the degree on the element's own space. Where measuring stopped
    before the rule missed a degree, the matching `at_least` field is true. `symmetry` names the
    largest group that the rule has, and `symmetric` and `decomposition` are about the full one.
    """

    shape: str
    degree: int
    npts: int
    positive: bool
    interior: bool
    symmetric: bool
    decomposition: tuple[int, ...] | None
    digits: int
    errors: tuple[Decimal, ...]
    truncation: float  # the paper's ξ(degree + 1)
    min_weight: float
    margin: float  # 0 where the nearest point is on the boundary, to the rule's digits
    faults: tuple[str, ...]
    warnings: tuple[str, ...]
    space: str = "total"  # on which the claimed degree was checked
    degree_at_least: bool = False
    element_degree: int = -1
    element_degree_at_least: bool = False
    space_error: float | None = None  # the largest relative error on a user's functions
    facets: str | None = None  # the family that was checked
    facet_degree: int | None = None  # the lowest that any facet reaches
    facet_nodes: tuple[tuple[int, ...], ...] = ()  # for each facet, rows counted from 0
    facet_weights: tuple[tuple[float, ...], ...] = ()  # the rule's own, or those solved for
    pinned: tuple[int, ...] = ()  # the rows that are pinned nodes or their images
    symmetry: str = FULL
    embedded_degree: int | None = None  # that the embedded weights reach, if the rule has them

    def __bool__(self) -> bool:
        return not self.faults


def verify(
    rule: Rule,
    degree: int | None = None,
    *,
    space: str | CustomSpace | None = None,
    facets: str | None = None,
    pin: Any = None,
    symmetry: str | None = None,
    allow_negative: bool = False,
    allow_boundary: bool = False,
    allow_asymmetric: bool = False,
) -> Report:
    """Measure a rule's degree, weights, margin and symmetry, at the precision of its digits.

    It is a fault to miss `degree` on `space`, which is "total", "element" or a `Space`, or not to
    be positive and strictly interior, or to lack the group that `symmetry` names. Nothing allows
    a point outside the cell. If the `Space` has a weight, `degree` is that of the polynomials
    integrated against it.

    With `facets`, the points on each facet must carry a positive rule on "gauss", "lobatto" or
    "free" nodes, whose weights are solved for if the rule has none. With `pin`, points (n, dim) on
    the paper's cell, the rule must contain them and their images. Facet nodes and pinned nodes may
    lie on the boundary. What is not given defaults to the rule's own claim, and a bare table
    claims full symmetry. `allow_asymmetric` waives that claim, but not a `symmetry` given here.

    Embedded weights must reach their degree and stay below the rule's, and must be symmetric too.
    They may be zero, but not negative.
    """
    spec = check_rule(rule).spec.asking(
        degree=degree, space=space, facets=facets, pin=pin, symmetry=symmetry
    )
    allow_asymmetric = allow_asymmetric and symmetry is None
    return verify_against(rule, spec, allow_negative, allow_boundary, allow_asymmetric)


def verify_against(
    rule: Rule,
    spec: Spec,
    allow_negative: bool = False,
    allow_boundary: bool = False,
    allow_asymmetric: bool = False,
) -> Report:
    cell, claimed, functions = spec.cell, spec.degree, spec.space.functions
    group = group_of(rule)
    total = element = measure(rule, claimed or 0)
    if not cell.is_simplex:
        element = measure(rule, claimed or 0 if spec.space.is_element else 0, ELEMENT)
    judged = element if spec.space.is_element else total
    faults, warnings = _judge_exactness(rule, judged, total, spec)
    if rule.source:
        warnings += rule.source.warnings
        if rule.source.weight_function and not spec.space.is_users:
            faults.insert(0, f"a rule for the weight {rule.source.weight_function}, by its moments")
    more: dict[str, Any] = {}
    if functions is not None:
        weighted_degree = claimed if spec.space.weighted and claimed is not None else -1
        error = float(functions.error(rule.shape, rule.points, rule.weights, weighted_degree))
        more["space_error"] = error
        if not error <= functions.tolerance:
            besides = f" and the weighted degree {claimed}" * (weighted_degree >= 0)
            faults.append(
                f"not exact on the functions{besides}: the largest relative error is {error:.1e}, "
                f"and {functions.tolerance:.1e} passes"
            )
    elif spec.space.is_users or rule.spec.space.is_users:
        warnings.append(UNCHECKED)
    if spec.facets:
        on_degree = max(judged.apparent, 0) if claimed is None else claimed
        checked = check_facet_rules(rule, replace(spec, degree=on_degree))
        faults += checked.faults
        more["facet_degree"] = checked.degree
        more["facet_nodes"] = tuple(tuple(r.nodes.tolist()) for r in checked.rules)
        more["facet_weights"] = tuple(tuple(map(float, r.weights)) for r in checked.rules)
    if rule.exact_embedded_weights:
        more["embedded_degree"], found = check_embedded(
            rule, spec, allow_negative, allow_asymmetric
        )
        faults += found
    pinned = list(rule.pinned)
    if spec.pin and spec.pin is not rule.spec.pin:
        pinned, missing = check_pins(rule, spec.pin)
        faults += missing

    table = np.array(rule.rows, dtype=object)
    with precision(rule.digits):
        margins = cell.margins(table[:, :-1])
        if not allow_negative:
            faults += _weight_faults(rule, table[:, -1])
        may_touch = range(rule.npts) if allow_boundary or spec.facets else {*pinned, *rule.pinned}
        faults += _place_faults(rule, margins, may_touch)
        if group != NONE and (fit := exact_orbits(rule, group)):
            warnings += _uneven_digits(rule, fit)
        if not (allow_asymmetric or includes(rule.shape, group, spec.symmetry)):
            faults.append(_asymmetry(rule, spec.symmetry, group))
        margin = 0.0 if abs(margins.min()) <= boundary_width(rule) else float(margins.min())
    return Report(
        shape=rule.shape,
        degree=total.reached,
        npts=rule.npts,
        positive=bool(table[:, -1].min() > 0),
        interior=margin > 0,
        symmetric=group == FULL,
        decomposition=rule.decomposition if group == FULL else None,
        digits=rule.digits,
        errors=tuple(total.errors[: max(total.reached, total.apparent, claimed or 0) + 2]),
        truncation=float(np.linalg.norm(np.array(total.errors[: total.reached + 2], dtype=float))),
        min_weight=float(table[:, -1].min()),
        margin=margin,
        faults=tuple(faults),
        warnings=tuple(warnings),
        space=spec.space.name,
        degree_at_least=total.at_least,
        element_degree=element.reached,
        element_degree_at_least=element.at_least,
        facets=spec.facets,
        pinned=tuple(pinned),
        symmetry=group,
        **more,
    )


def check_rule(rule: object) -> Rule:
    if not isinstance(rule, Rule):
        hint = " Pass one item of the list." if isinstance(rule, list) else ""
        raise InputError(f"Expected a Rule, not {type(rule).__name__}.{hint}")
    return rule


def _judge_exactness(
    rule: Rule, found: Exactness, total: Exactness, spec: Spec
) -> tuple[list[str], list[str]]:
    """The faults and the warnings that follow from the degree `found` on the space of `spec`."""
    claimed, space = spec.degree, spec.space
    if space.weighted or (space.is_users and claimed is None):
        return [], []  # not even constants need be integrated
    errors, reached, apparent = found.errors, found.reached, found.apparent
    wrong_digits = (
        f"mistyped or padded digits: the error up to degree {apparent} is "
        f"{max(errors[: apparent + 1], default=0):.1e}, too much for {rule.digits} digits; "
        "refine the rule"
    )
    faults, warnings = [], []
    doubt = f"; if rounded, {rule.digits} digits may be too few" * (rule.digits < EXACT_BELOW)
    if reached >= (claimed or 0):
        if apparent > reached:
            nearly = (
                f"nearly of degree {apparent}: the error is {max(errors[: apparent + 1]):.1e}; "
                "if that degree is meant, some digits are wrong, so refine the rule at it"
            )
            warnings.append(
                wrong_digits if claimed is None and not found.has_two_degrees else nearly
            )
        elif found.noisy:
            warnings.append(
                f"noise in the last digits: the error is {max(errors[: reached + 1]):.1e}, more "
                "than rounding explains; refine the rule"
            )
        if claimed is None and reached < total.reached:
            warnings.append(
                f"lower degree on the element's space: {reached}, against a total degree of "
                f"{total.reached}; give the degree that you need"
            )
    elif apparent >= (claimed or 0):
        faults.append(wrong_digits)
    elif apparent < 0:
        faults.append(_wrong_sum(rule, claimed) + doubt)
    elif space.is_element:
        faults.append(
            f"degree lower than claimed: on the element's space it reaches {reached}, not "
            f"{claimed}; its total degree is {total.reached}{doubt}"
        )
    else:
        faults.append(f"degree lower than claimed: it reaches {reached}, not {claimed}{doubt}")
    if rule.digits < FEW_DIGITS and reached >= 0 and max(errors[: reached + 1]) > 1e-14:
        warnings.append(f"too few digits: {rule.digits} do not fill a double; refine the rule")
    return faults, warnings


def _wrong_sum(rule: Rule, claimed: int | None) -> str:
    """The fault of weights that miss the volume, which may be all that is wrong with them."""
    cell = get_cell(rule.shape)
    ratio = float(rule.weights.sum()) / float(cell.volume)
    summary = f"the weights sum to {ratio:.6g} times the {cell.name}'s volume"
    if abs(ratio) > 1e-5 * np.abs(rule.weights).max():
        scaled = Rule(rule.shape, rule.points, rule.weights / ratio, digits=min(rule.digits, 15))
        # Symmetry alone gives degree 1, even to a rule with a mistyped weight.
        if (degree := measure(scaled).reached) >= max(claimed or 2, 2 if rule.npts > 1 else 1):
            return (
                f"wrong scale of the weights: {summary}; the rule has degree {degree} once the "
                f"weights are divided by {ratio:.6g}, which --normalise does"
            )
    return f"wrong reference cell or a mistyped weight: {summary}"


def _weight_faults(rule: Rule, weights: np.ndarray) -> list[str]:
    row = int(weights.argmin())
    if weights[row] > 0:
        return []
    point = name_point(rule, row)
    # A quotation has the file's own number, which may differ from that on the paper's cell.
    value = "" if point.endswith(")") else f" has {float(weights[row]):.3g}"
    return [f"{'negative' if weights[row] else 'zero'} weight: {point}{value}"]


def _place_faults(rule: Rule, margins: np.ndarray, may_touch: Collection[int]) -> list[str]:
    """Points outside the cell, on its boundary unless in `may_touch`, or on top of each other."""
    faults, width, nearest = [], boundary_width(rule), int(margins.argmin())
    touching = [row for row in np.flatnonzero(margins <= width).tolist() if row not in may_touch]
    if margins[nearest] < -width:
        margin = f"{margins[nearest]:.3g}"
        faults.append(f"point outside: {name_point(rule, nearest)} has a margin of {margin}")
    elif touching:
        faults.append(f"point on the boundary: {name_point(rule, touching[0])}")
    labels = clusters(rule.points, COINCIDENT)
    if len(repeated := np.flatnonzero(np.bincount(labels)[labels] > 1)):
        first, second = np.flatnonzero(labels == labels[repeated[0]])[:2].tolist()
        pair = f"{name_point(rule, first)} and {name_point(rule, second)}"
        faults.append(f"repeated point: {pair} coincide")
    return faults


def _odd_one_out(rule: Rule, fit: Fit, among: Any = slice(None)) -> str:
    """Which point is furthest from the symmetric rule, and how far on its file's cell."""
    gaps = differences(rule, fit.table()).max(1)
    row = int(np.arange(rule.npts)[among][gaps[among].argmax()])
    return f"{name_point(rule, row)} differs from the rest of its orbit by {float_text(gaps[row])}"


def _asymmetry(rule: Rule, claimed: str, group: str) -> str:
    fault = "not symmetric" if claimed == FULL else f"lacks the symmetry {claimed}"
    if fit := nearest_orbits(rule, claimed):
        return f"{fault}: {_odd_one_out(rule, fit)}, perhaps a mistyped digit"
    return f"{fault}: the points do not fall into orbits; if that is meant, pass --symmetry {group}"


@cache
def _first_equals(cell: Cell, kind: int, upright: bool) -> np.ndarray:
    """For each number in an orbit's rows, the place of the first that rounding keeps equal to it.

    Those are the weights, and coordinates that have the same formula. A slanted map from the
    file's cell keeps only the weights equal.
    """
    keys: list[object] = []
    for row, formulas in enumerate(expansion(cell, kind)):
        for axis, formula in enumerate(formulas):
            # Only on a simplex does every convention treat all of the axes alike.
            alike = formula.tobytes(), 0 if cell.is_simplex else axis
            keys.append(alike if upright else (row, axis))
        keys.append("weight")
    return np.array([keys.index(key) for key in keys])


def _uneven_digits(rule: Rule, fit: Fit) -> list[str]:
    """The warning for a symmetric rule that is further from symmetry than rounding leaves it."""
    table, uneven = np.array(rule.rows, dtype=object), fit.misses > slack(rule)
    upright = rule.source is None or rule.source.convention in UNIT_AXES
    ends = np.cumsum(fit.cell.sizes[[orbit.kind for orbit in fit.orbits]])
    for orbit, rows in zip(fit.orbits, np.split(np.argsort(fit.places), ends)):
        numbers, firsts = table[rows].ravel(), _first_equals(fit.cell, orbit.kind, upright)
        for first in set(firsts[numbers != numbers[firsts]]):
            places = np.flatnonzero(firsts == first)
            usual = sorted(numbers[places])[len(places) // 2]
            uneven[rows[places[numbers[places] != usual] // table.shape[1]]] = True
    if not uneven.any():
        return []
    return [
        "noise in the last digits: numbers that should be equal differ; "
        f"{_odd_one_out(rule, fit, uneven)}; refine the rule"
    ]
