"""Numbers as they are written or worked out, and how many digits of them can be trusted."""

import re
from collections.abc import Sequence
from decimal import Context, Decimal, getcontext
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.rules.digits import LARGEST_ENTRY, count_digits
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, MAX_DIGITS

DEFAULT_DIGITS = 38  # for a rule whose numbers are all exact
MAX_POWER = 100
SIMPLE_DENOMINATOR = 1024  # 0.1125 is 9/80 and exact; 0.44595 is 8919/20000 and rounded

# A kind such as _dp or _8, or a suffix such as L, f or Julia's f0, says nothing about the value.
NUMBER = (
    r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[edqf]([-+]?[0-9]{1,4}))?"
    r"(?:_[a-z][a-z0-9_]*|_(?:4|8|16)|[flq])?"
)
_SIGNED = re.compile(rf"([-+]?){NUMBER}", re.IGNORECASE)


class Exact(Decimal):
    """The value of a formula such as 1/6. Its many digits say nothing about a table's others."""


def parse_number(text: str) -> Decimal | None:
    """The number that `text` spells in any of the languages, or None."""
    match = _SIGNED.fullmatch(text) if len(text) <= 2 * MAX_DIGITS else None
    return Decimal(f"{match[1]}{match[2]}e{match[3] or 0}") if match else None


def is_whole(number: Decimal) -> bool:
    """Whether a number is written without a fraction, as a count is."""
    return number.as_tuple().exponent == 0


def is_simple(number: Decimal) -> bool:
    """Whether a number, such as 0.28125, is far more likely exact than rounded."""
    return number.as_integer_ratio()[1] <= SIMPLE_DENOMINATOR


class Kind(IntEnum):
    """How a compiler holds a number. Arithmetic is done in the wider kind of its two operands."""

    WHOLE = 0
    SINGLE = 1
    DOUBLE = 2


class Quantity(NamedTuple):
    """A step of a calculation. `unit` is the size of its last trustworthy place; 0 if exact."""

    value: Decimal
    unit: Decimal
    line: int
    computed: bool = False
    kind: Kind = Kind.DOUBLE
    flaw: str = ""  # what a compiler does that gives another value

    def held_as(self, kind: Kind) -> "Quantity":
        """The same value, with a flaw if single precision loses some of its digits."""
        flaw = self.flaw
        if kind is Kind.SINGLE and not flaw and abs(self.value) <= LARGEST_ENTRY:
            loss = abs(Decimal(float(np.float32(self.value))) - self.value)
            if loss > max(100 * self.unit, Decimal("1e-17")):
                flaw = (
                    f"keeps only 7 digits of {self.value:.17g} on line {self.line}, which is in "
                    "single precision; give each such number a wider type or kind"
                )
        return self._replace(kind=kind, flaw=flaw)

    def settle(self) -> Decimal:
        """The value, without the digits that arithmetic on rounded numbers has made up."""
        if self.value.copy_abs() > LARGEST_ENTRY:
            raise InputError(
                f"Line {self.line}: {self.value:.3e} cannot be a coordinate or a weight."
            )
        if not self.computed:
            return self.value
        if not self.unit:
            return Exact(self.value)
        digits = max(self.value.adjusted() - self.unit.adjusted() + 1, 1)
        return Context(prec=min(digits, getcontext().prec)).plus(self.value)


def literal(number: Decimal, line: int) -> Quantity:
    last_place = Decimal((0, (1,), int(number.as_tuple().exponent)))
    return Quantity(number, Decimal(0) if is_simple(number) else last_place, line)


def combine(operator: str, a: Quantity, b: Quantity) -> Quantity:
    """One of + - * / ^, with the error carried through to first order."""
    x, y = a.value, b.value
    if operator in "+-":
        value, unit = x + y if operator == "+" else x - y, max(a.unit, b.unit)
    elif operator == "*":
        value, unit = x * y, max(a.unit * abs(y), b.unit * abs(x))
    elif operator == "/":
        value, unit = x / y, max(a.unit, b.unit * abs(x / y)) / abs(y)
    elif abs(y) > MAX_POWER or 2 * y % 1:
        raise InputError(f"a power must be a multiple of 1/2, and at most {MAX_POWER}.")
    else:
        value = x.sqrt() ** int(2 * y) if y % 1 else x ** int(y)
        unit = a.unit * abs(y * value / x) if x else a.unit
    kind, flaw = max(a.kind, b.kind), a.flaw or b.flaw
    if kind is Kind.WHOLE and value != int(value) and not flaw:
        flaw = (
            f"computes {x:.17g}{operator}{y:.17g} as {int(value)} on line {a.line}, since both are "
            "whole numbers; it was read as a fraction, so give one of them a decimal point"
        )
    return Quantity(value, unit, a.line, True, flaw=flaw).held_as(kind)


def _are_doubles(rows: Sequence[Row]) -> bool:
    """Whether long numbers only spell out floats, as `numpy.savetxt` does with 19 digits."""
    rounded = False
    for x in {x for row in rows for x in row}:
        nearest = Decimal(float(x))
        if Context(prec=len(x.as_tuple().digits)).plus(nearest) != x:
            return False
        rounded |= len(x.normalize(Context(prec=DOUBLE_DIGITS)).as_tuple().digits) > 14
    return rounded


def has_formulas(rows: Sequence[Row]) -> bool:
    return any(isinstance(x, Exact) for row in rows for x in row)


def carried_digits(
    rows: Sequence[Row], declared: int | None = None, exact: int = DEFAULT_DIGITS
) -> int:
    """The digits that rows really have, or `exact` if they hold only exact numbers and formulas.

    A header's count holds unless the rows have been cut since.
    """
    if has_formulas(rows):
        zero = Decimal(0)
        rows = [tuple(zero if isinstance(x, Exact) or is_simple(x) else x for x in r) for r in rows]
        if not any(map(any, rows)):
            return exact
    counted = count_digits(rows)
    if declared is not None and (counted < EXACT_BELOW or counted >= declared - 1):
        return declared
    return DOUBLE_DIGITS if counted > DOUBLE_DIGITS and _are_doubles(rows) else counted
