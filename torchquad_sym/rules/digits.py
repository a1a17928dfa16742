"""Decimal numbers: their precision, their rounding, and how far rounding can leave them off."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from decimal import Context, Decimal, InvalidOperation, localcontext
from functools import cache
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW

GUARD_DIGITS = 15
LARGEST_ENTRY = 10**6  # no cell reaches further, and polynomials would overflow there
# Rules that were computed in doubles are often this far from symmetric, or from the boundary.
NOISE = Decimal("1e-13")


class Rounded(Protocol):
    @property
    def digits(self) -> int: ...


def precision(digits: int) -> AbstractContextManager[Context]:
    """A decimal context, whatever the caller's, that carries `digits` digits with room to spare."""
    return localcontext(Context(prec=max(digits, DOUBLE_DIGITS) + GUARD_DIGITS))


def count_digits(table: Sequence[Sequence[Decimal]]) -> int:
    """The digits that a table carries: those of its worst column.

    A number has its significant digits or, where more, the decimal places of the column's largest
    number, as in a table of small weights printed with a fixed number of places.
    """
    columns = []
    for column in zip(*table):
        written = max(len(x.as_tuple().digits) for x in column)
        places = -int(max(column, key=Decimal.copy_abs).as_tuple().exponent)
        columns.append(max(written, places if written >= EXACT_BELOW else 0))
    return min((n for n in columns if n >= EXACT_BELOW), default=max(columns))


@cache
def _rounding(digits: int) -> tuple[Context, Context, Decimal]:
    return Context(prec=digits + GUARD_DIGITS), Context(prec=digits), Decimal((0, (1,), -digits))


def round_row(row: Sequence[Decimal], digits: int) -> tuple[Decimal, ...]:
    """Round coordinates to `digits` decimal places and the weight to `digits` significant ones."""
    wide, narrow, unit = _rounding(digits)
    point = [wide.quantize(x, unit) if x.as_tuple()[2] < -digits else x for x in row[:-1]]  # type: ignore[operator]
    return (*[x or Decimal(0) for x in point], narrow.plus(row[-1]))


def as_decimal(value: Any) -> Decimal:
    if not isinstance(number := value, Decimal):
        if isinstance(value, Real) and not isinstance(value, Integral | np.floating):
            value = float(value)
        try:
            number = Decimal(str(value))
        except InvalidOperation:
            raise InputError(f"A rule is made of numbers, and {value!r} is not one.") from None
    if not number.is_finite() or number.copy_abs() > LARGEST_ENTRY:
        raise InputError(f"{value} cannot be a coordinate or a weight on a reference cell.")
    return number


def as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    return values if isinstance(values, np.ndarray) else np.array(values, dtype=object)


def resolution(rule: Rounded) -> Decimal:
    """The unit of a rule's last reliable place. Doubles are written with a digit too many."""
    return Decimal((0, (1,), -16 if rule.digits == DOUBLE_DIGITS else -rule.digits))


def slack(rule: Rounded) -> Decimal:
    """How far apart rounding can leave two numbers of a rule that should be equal.

    The cap keeps a table of short, exact numbers such as 0.5 from passing every comparison.
    """
    return min(20 * resolution(rule), Decimal("2e-3"))


def noise(rule: Rounded, growth: float = 1) -> Decimal:
    """Like `slack`, but allowing also for the arithmetic that computed a rule in doubles.

    The points of a larger rule are less well determined, which `growth`, from 1 to 50, allows for.
    """
    computed = Decimal(f"{float(NOISE) * min(max(growth, 1), 50):.2e}")
    return max(slack(rule), computed) if rule.digits <= DOUBLE_DIGITS else slack(rule)


def boundary_width(rule: Rounded) -> Decimal:
    """A point with a margin no larger than this, of either sign, is on the boundary.

    The cap is there because short numbers such as 0.9 are exact, and far from the boundary.
    """
    return min(noise(rule) / 4, Decimal("1e-6"))
