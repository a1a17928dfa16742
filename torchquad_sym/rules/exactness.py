"""The degree that a rule reaches, at the precision that its digits allow."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.digits import NOISE, precision, resolution
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_DEGREE
from torchquad_sym.rules.polynomials import decimal_work, highest_degree, moments, one_side
from torchquad_sym.rules.rule import Rule, nearest_orbits
from torchquad_sym.rules.spaces import TOTAL, SpaceKind

# Rounding moves a weight by up to five units of `resolution`, and by the same amount in all 48
# points of an orbit. This factor on the measured sensitivity covers both.
ROUNDING_ALLOWANCE = 30
# However few the digits, a larger error is a miss. The first degree that a good rule misses has
# an error between about 0.01 and 3.
LARGEST_ROUNDING = 3e-3
# An error this far below the next degree's looks like wrong digits, and not like a missed degree.
PLATEAU = 1e-3
FLOAT_FLOOR = 1e-10  # float64 measures a larger error well enough
MAX_WORK = 1.5e8  # products in decimal arithmetic


class Exactness(NamedTuple):
    """How exact a rule is on one space."""

    errors: list[Decimal]  # the norm of the error on the orthonormal functions of each degree
    reached: int  # the last degree whose error rounding explains, or -1
    apparent: int  # the degree that the rule was meant to have, even if some digits are wrong
    at_least: bool  # measuring stopped before the rule missed a degree
    noisy: bool  # the errors are too large for rounding, but not for arithmetic in doubles

    @property
    def has_two_degrees(self) -> bool:
        """Whether it is exact beyond what symmetry gives, and also nearly of a higher degree.

        A mistyped digit would have spoilt the lower degrees about as much as the higher.
        """
        exact = max([*self.errors[: self.reached + 1], Decimal(0)])
        nearly = max(self.errors[: self.apparent + 1], default=exact)
        return 2 <= self.reached < self.apparent and exact < Decimal(PLATEAU) * nearly


def measure(rule: Rule, claimed: int = 0, space: SpaceKind = TOTAL) -> Exactness:
    """Measure up to the first degree that the rule misses, and at least one past `claimed`."""
    cell = get_cell(rule.shape)
    with precision(rule.digits):
        rough, allowed, apparent = _survey(cell, rule, claimed, space)
        errors = [
            Decimal(f"{error:.3e}" if degree <= apparent else repr(error))
            for degree, error in enumerate(rough.tolist())
        ]
        small = int((np.maximum.accumulate(rough) < FLOAT_FLOOR).sum())
        if rule.digits > DOUBLE_DIGITS and small:
            errors[:small] = _precise_errors(cell, rule, small - 1, space)
        passed = _passed(rule, errors, allowed)
        reached = min(passed, len(errors) - 1) - 1
        noisy = any(error > limit for error, limit in zip(errors[: reached + 1], allowed))
    return Exactness(errors, reached, apparent, passed == len(errors), noisy)


def apparent_degree(rule: Rule, space: SpaceKind = TOTAL) -> int:
    """The degree that a rule was meant to have, even if some of its digits are wrong."""
    with precision(rule.digits):
        return _survey(get_cell(rule.shape), rule, 0, space)[2]


def float_errors(
    cell: Cell, degree: int, table: np.ndarray, space: SpaceKind = TOTAL
) -> np.ndarray:
    """The error of each degree up to `degree`, for float rows of `x y [z] weight`."""
    with np.errstate(all="ignore"):  # a point far outside may overflow
        found = moments(cell, degree, table[:, :-1], table[:, -1], (), space)
        return _by_degree(found.errors * found.scales, found.degrees)


def _by_degree(values: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.sqrt(np.bincount(degrees, values**2)), nan=1e150, posinf=1e150)


def _passed(rule: Rule, errors: list[Decimal], allowed: list[Decimal]) -> int:
    """How many degrees in a row have an error that rounding or noise explains."""
    floor = NOISE if rule.digits <= DOUBLE_DIGITS else 0
    misses = (
        d for d, (error, limit) in enumerate(zip(errors, allowed)) if error > max(limit, floor)
    )
    return next(misses, len(errors))


def _survey(
    cell: Cell, rule: Rule, claimed: int, space: SpaceKind
) -> tuple[np.ndarray, list[Decimal], int]:
    """In float64: each degree's error, the error that rounding allows, and the apparent degree."""
    points, weights, step = rule.points, rule.weights, 1e-8
    signs = np.random.default_rng(0).choice([-step, step], (rule.npts, cell.dim + 1))
    limit = max(min(highest_degree(cell, rule.npts), MAX_DEGREE[cell.dim] + 1), claimed) + 1
    top = min(limit, claimed + 2 if claimed else 4 if space.is_element else 12)
    with np.errstate(all="ignore"):  # a point far outside may overflow
        while True:
            found = moments(cell, top, points, weights, (), space)
            errors = _by_degree(found.errors * found.scales, found.degrees)
            if errors.max() > LARGEST_ROUNDING or top == limit:
                break
            top = min(limit, top + top // 2)
        # An apex has no collapsed coordinates, so a pyramid's rational functions jump there.
        signs[cell.margins(points) <= 0, :-1] *= not (space.is_element and cell.shape == "pyr")
        moved = moments(cell, top, points + signs[:, :-1], weights + signs[:, -1], (), space)
        response = _by_degree((moved.errors - found.errors) * found.scales / step, found.degrees)
    # Errors of one sign add up where random ones cancel.
    response[response >= 1e150] = 0
    sensitivity = np.maximum.accumulate(response) + rule.npts / float(cell.volume) ** 0.5
    allowed = [
        min(Decimal(ROUNDING_ALLOWANCE * factor) * resolution(rule), Decimal(LARGEST_ROUNDING))
        for factor in sensitivity.tolist()
    ]
    worst = np.maximum.accumulate(np.maximum(errors, 1e-16))
    jumps = np.flatnonzero((worst[:-1] < PLATEAU * errors[1:]) & (errors[1:] > 1e-6))
    jumps = jumps[worst[jumps] < LARGEST_ROUNDING]
    reached = _passed(rule, list(map(Decimal, errors[:-1].tolist())), allowed) - 1
    return errors, allowed, max([reached, *jumps.tolist()])


def _precise_errors(cell: Cell, rule: Rule, top: int, space: SpaceKind) -> list[Decimal]:
    """The error of each degree up to `top`, in the current decimal context.

    A nearly symmetric rule is an exactly symmetric one plus a small difference. The first needs
    decimal arithmetic on only a part of the points and of the basis. The errors are linear in the
    second, so float64 gives its share to 16 digits, by a complex step.
    """
    table, fit = np.array(rule.rows, dtype=object), nearest_orbits(rule)
    if fit is None or fit.misses.max() > FLOAT_FLOOR:
        _check_work(cell, rule, top, decimal_work(cell, top, rule.points))
        found = moments(cell, top, table[:, :-1], table[:, -1], (), space)
        errors = found.errors
    else:
        cell, symmetric = fit.cell, fit.table()
        floats, unit = symmetric.astype(float), fit.misses.max() or Decimal(1)
        kept, counts = one_side(cell, floats[:, :-1])
        _check_work(cell, rule, top, decimal_work(cell, top, floats[kept, :-1], cell.even_axes))
        stepped = floats + 1e-30j * ((table - symmetric) / unit).astype(float)
        found = moments(cell, top, stepped[:, :-1], stepped[:, -1], (), space)
        errors = np.array([Decimal(x) * unit for x in (found.errors.imag * 1e30).tolist()])
        points, weights = symmetric[kept, :-1], symmetric[kept, -1] * counts.astype(object)
        is_even = ~(found.indices[:, list(cell.even_axes)] % 2).any(1)
        errors[is_even] += moments(cell, top, points, weights, cell.even_axes, space).errors
    squares = (errors * [Decimal(scale) for scale in found.scales.tolist()]) ** 2
    return [squares[found.degrees == degree].sum().sqrt() for degree in range(top + 1)]


def _check_work(cell: Cell, rule: Rule, top: int, work: float) -> None:
    if work > MAX_WORK:
        raise InputError(
            f"A rule of {rule.npts:,} points and degree {top} on a {cell.name} is too large to "
            f"verify at {rule.digits} digits. Round it to {DOUBLE_DIGITS} digits."
        )
