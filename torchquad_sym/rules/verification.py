"""Measure a rule, trusting nothing that it says about itself."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, MAX_DEGREE, check_degree
from torchquad_sym.rules.orbits import clusters
from torchquad_sym.rules.polynomials import highest_degree, moment_errors
from torchquad_sym.rules.rule import Rule, nearest_orbits, precision, resolution, slack

# Rounding moves a weight by up to five units of `resolution`, and by the same amount in all 48
# points of an orbit. This factor on the measured sensitivity covers both.
ROUNDING_ALLOWANCE = 30
# However few the digits, a larger error is a miss. The first degree that a good rule misses has
# an error between about 0.01 and 3.
LARGEST_ROUNDING = 3e-3
# An error this far below the next degree's looks like wrong digits, and not like a missed degree.
PLATEAU = 1e-3
FEW_DIGITS = 14
COINCIDENT = 1e-10
MAX_WORK = 5e7  # points times polynomials in decimal arithmetic, about 15 s


@dataclass(frozen=True)
class Report:
    """What `verify` measured. It is true if the rule has no faults.

    `errors[d]` is the norm of the rule's error on the orthonormal polynomials of degree d, up to
    one degree past that reached or claimed. `degree` is -1 if even constants are missed.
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
    margin: float
    faults: tuple[str, ...]
    warnings: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.faults


def verify(
    rule: Rule,
    degree: int | None = None,
    *,
    allow_negative: bool = False,
    allow_boundary: bool = False,
    allow_asymmetric: bool = False,
) -> Report:
    """Measure a rule's degree, weights, margin and symmetry, at the precision of its digits.

    It is a fault to miss `degree`, which defaults to the rule's own claim, or not to be positive,
    strictly interior and symmetric. Nothing allows a point outside the cell.
    """
    check_rule(rule)
    cell = get_cell(rule.shape)
    claimed = rule.degree if degree is None else check_degree(cell, degree)
    with precision(rule.digits):
        table = np.array(rule.rows, dtype=object)
        errors, reached, apparent = _measure(cell, rule, table, claimed or 0)
        margins = cell.margins(table[:, :-1])
        # Short numbers such as 0.9 are exact, and far from the boundary.
        edge = min(slack(rule) / 4, Decimal("1e-6"))
        faults = _exactness_faults(cell, rule, errors, reached, apparent, claimed)
    warnings = []
    if apparent > reached and not faults:
        nearly = (
            f"nearly of degree {apparent}: the error is {max(errors[: apparent + 1]):.1e}; "
            "if that degree is meant, some digits are wrong, so refine the rule at it"
        )
        warnings.append(_wrong_digits(rule, errors, apparent) if claimed is None else nearly)
    if rule.digits < FEW_DIGITS and reached >= 0 and max(errors[: reached + 1]) > 1e-14:
        warnings.append(f"too few digits: {rule.digits} do not fill a double; refine the rule")

    lightest, nearest = int(table[:, -1].argmin()), int(margins.argmin())
    weight, margin = table[lightest, -1], margins[nearest]
    if weight <= 0 and not allow_negative:
        kind = "negative" if weight else "zero"
        faults.append(f"{kind} weight: point {lightest + 1} has {float(weight):.3g}")
    if margin < -edge:
        faults.append(f"point outside: point {nearest + 1} has a margin of {margin:.3g}")
    elif margin <= edge and not allow_boundary:
        faults.append(f"point on the boundary: point {nearest + 1}")
    if clusters(rule.points, COINCIDENT).max() + 1 < rule.npts:
        faults.append("repeated point: two points coincide")
    if rule.orbits is None and not allow_asymmetric:
        faults.append(_asymmetry(rule))
    return Report(
        shape=rule.shape,
        degree=reached,
        npts=rule.npts,
        positive=bool(weight > 0),
        interior=bool(margin > edge),
        symmetric=rule.orbits is not None,
        decomposition=rule.decomposition,
        digits=rule.digits,
        errors=tuple(errors[: max(reached, apparent, claimed or 0) + 2]),
        truncation=float(np.linalg.norm(np.array(errors[: reached + 2], dtype=float))),
        min_weight=float(weight),
        margin=float(margin),
        faults=tuple(faults),
        warnings=tuple(warnings),
    )


def check_rule(rule: object) -> None:
    if not isinstance(rule, Rule):
        hint = " Pass one item of the list." if isinstance(rule, list) else ""
        raise InputError(f"Expected a Rule, not {type(rule).__name__}.{hint}")


def apparent_degree(rule: Rule) -> int:
    """The degree that a rule was meant to have, even if some of its digits are wrong."""
    return _survey(get_cell(rule.shape), rule, 0)[2]


def _by_degree(values: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.sqrt(np.bincount(degrees, values**2))


def _survey(cell: Cell, rule: Rule, claimed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """In float64: each degree's error, its sensitivity to rounding, and the apparent degree."""
    points, weights, step = rule.points, rule.weights, 1e-8
    signs = np.random.default_rng(0).choice([-step, step], (rule.npts, cell.dim + 1))
    limit = max(min(highest_degree(cell, rule.npts), MAX_DEGREE[cell.dim] + 1), claimed) + 1
    top = min(limit, claimed + 2 if claimed else 12)
    with np.errstate(all="ignore"):  # a point far outside may overflow
        while True:
            moments, scales, degrees = moment_errors(cell, top, points, weights)
            errors = np.nan_to_num(_by_degree(moments * scales, degrees), nan=1e150, posinf=1e150)
            if errors.max() > LARGEST_ROUNDING or top == limit:
                break
            top = min(limit, top + top // 2)
        moved = moment_errors(cell, top, points + signs[:, :-1], weights + signs[:, -1])[0]
        response = np.nan_to_num(_by_degree((moved - moments) * scales / step, degrees), posinf=0)
    # Errors of one sign add up where random ones cancel.
    sensitivity = np.maximum.accumulate(response) + rule.npts / float(cell.volume) ** 0.5
    worst = np.maximum.accumulate(np.maximum(errors, 1e-16))
    jumps = np.flatnonzero((worst[:-1] < PLATEAU * errors[1:]) & (errors[1:] > 1e-6))
    jumps = jumps[worst[jumps] < LARGEST_ROUNDING]
    apparent = max(_reached(errors, sensitivity, resolution(rule)), *jumps.tolist(), -1)
    return errors, sensitivity, apparent


def _reached(errors: np.ndarray, sensitivity: np.ndarray, unit: Decimal) -> int:
    for degree, (error, factor) in enumerate(zip(errors[:-1], sensitivity)):
        allowed = Decimal(ROUNDING_ALLOWANCE * factor) * unit
        if Decimal(error) > allowed or error > LARGEST_ROUNDING:
            return degree - 1
    return len(errors) - 2


def _measure(
    cell: Cell, rule: Rule, table: np.ndarray, claimed: int
) -> tuple[list[Decimal], int, int]:
    """The error of each degree, the degree reached and the apparent degree."""
    rough, sensitivity, apparent = _survey(cell, rule, claimed)
    errors = np.array([Decimal(f"{error:.3e}") for error in rough.tolist()])
    errors[apparent + 1 :] = [Decimal(repr(error)) for error in rough[apparent + 1 :].tolist()]
    if rule.digits > DOUBLE_DIGITS:
        top = max(apparent, int((np.maximum.accumulate(rough) < 1e-11).sum()) - 1, 0)
        if rule.npts * (top + 1) ** cell.dim / cell.dim > 2 * MAX_WORK:
            raise InputError(
                f"A rule of {rule.npts:,} points and degree {top} is too large to verify at "
                f"{rule.digits} digits. Round it to {DOUBLE_DIGITS} digits."
            )
        moments, scales, degrees = moment_errors(cell, top, table[:, :-1], table[:, -1])
        squares = (moments * [Decimal(scale) for scale in scales]) ** 2
        errors[: top + 1] = [squares[degrees == d].sum().sqrt() for d in range(top + 1)]
    return errors.tolist(), _reached(errors, sensitivity, resolution(rule)), apparent


def _wrong_digits(rule: Rule, errors: list[Decimal], degree: int) -> str:
    return (
        f"mistyped or padded digits: the error up to degree {degree} is "
        f"{max(errors[: degree + 1]):.1e}, too much for {rule.digits} digits; refine the rule"
    )


def _exactness_faults(
    cell: Cell, rule: Rule, errors: list[Decimal], reached: int, apparent: int, claimed: int | None
) -> list[str]:
    wanted = claimed or 0
    if reached >= wanted:
        return []
    if apparent >= wanted:
        return [_wrong_digits(rule, errors, apparent)]
    doubt = f"; if rounded, {rule.digits} digits may be too few" * (rule.digits < EXACT_BELOW)
    if apparent < 0:
        return [
            "wrong reference cell or a mistyped weight: the weights sum to "
            f"{rule.weights.sum() / float(cell.volume):.6g} times the {cell.name}'s volume{doubt}"
        ]
    return [f"degree lower than claimed: it reaches {reached}, not {wanted}{doubt}"]


def _asymmetry(rule: Rule) -> str:
    fit = nearest_orbits(rule)
    if fit is None:
        return "not symmetric: the points do not fall into orbits"
    row = int(fit[1].argmax())
    return (
        f"not symmetric: point {row + 1} differs from the rest of its orbit by "
        f"{fit[1][row]:.1e}, perhaps a mistyped digit"
    )
