"""A quadrature rule that keeps every digit it was given."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from decimal import Context, Decimal, InvalidOperation, localcontext
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import (
    DOUBLE_DIGITS,
    EXACT_BELOW,
    MAX_ROWS,
    check_degree,
    check_digits,
    whole,
)
from torchquad_sym.rules.orbits import Orbit, Recovery, canonical_order, expand, recover

GUARD_DIGITS = 15
LARGEST_ENTRY = 10**6  # no cell reaches further, and polynomials would overflow there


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


def round_row(row: Sequence[Decimal], digits: int) -> tuple[Decimal, ...]:
    """Round coordinates to `digits` decimal places and the weight to `digits` significant ones."""
    wide, unit = Context(prec=digits + GUARD_DIGITS), Decimal((0, (1,), -digits))
    point = (x.quantize(unit, context=wide) if x.as_tuple()[2] < -digits else x for x in row[:-1])  # type: ignore[operator]
    return (*(x or Decimal(0) for x in point), Context(prec=digits).plus(row[-1]))


def _decimal(value: Any) -> Decimal:
    if isinstance(value, Real) and not isinstance(value, Integral | np.floating):
        value = float(value)
    try:
        number = value if isinstance(value, Decimal) else Decimal(str(value))
    except InvalidOperation:
        raise InputError(f"A rule is made of numbers, and {value!r} is not one.") from None
    if not number.is_finite() or number.copy_abs() > LARGEST_ENTRY:
        raise InputError(f"{value} cannot be a coordinate or a weight on a reference cell.")
    return number


def _entries(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    return values if isinstance(values, np.ndarray) else np.array(values, dtype=object)


class Rule:
    """Points and weights on one of the paper's reference cells. Treat it as immutable.

    `points` is (npts, dim) and `weights` is (npts,): floats, or strings or Decimals to keep more
    digits than a float holds. Making a rule checks nothing about it: `degree` is a claim, which
    `verify` measures. `digits` defaults to the digits that the numbers are written with.

    >>> rule = Rule("quad", [[0, 0]], [4], degree=1)
    >>> rule.npts, rule.decomposition
    (1, (1, 0, 0, 0))
    """

    def __init__(
        self,
        shape: str,
        points: Any,
        weights: Any,
        *,
        degree: int | None = None,
        digits: int | None = None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        cell = get_cell(shape)
        points, weights = _entries(points), _entries(weights)
        if weights.ndim != 1 or points.shape != (len(weights), cell.dim):
            raise InputError(
                f"A rule on a {cell.name} needs points of shape (npts, {cell.dim}) and weights of "
                f"shape (npts,), not {points.shape} and {weights.shape}."
            )
        whole("number of points in a rule", len(weights), 1, MAX_ROWS)
        self.shape = cell.shape
        self.degree = None if degree is None else check_degree(cell, degree)
        self.rows = tuple((*map(_decimal, x), _decimal(w)) for x, w in zip(points, weights))
        if digits is None:
            doubles = points.dtype == weights.dtype == np.float64
            digits = DOUBLE_DIGITS if doubles else count_digits(self.rows)
        self.digits = check_digits(digits)
        self.provenance = dict(provenance or {})

    def __repr__(self) -> str:
        return f"Rule({self.shape!r}, degree={self.degree}, npts={self.npts}, digits={self.digits})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.shape, self.degree, self.rows

    @property
    def npts(self) -> int:
        return len(self.rows)

    @property
    def points(self) -> np.ndarray:
        """A new float64 array, (npts, dim)."""
        return self._floats[:, :-1].copy()

    @property
    def weights(self) -> np.ndarray:
        """A new float64 array, (npts,)."""
        return self._floats[:, -1].copy()

    @cached_property
    def orbits(self) -> tuple[Orbit, ...] | None:
        """The orbits in canonical order, or None unless the rule is symmetric to its digits."""
        fit = nearest_orbits(self)
        return fit[0].orbits if fit and fit[1].max() <= slack(self) else None

    @property
    def decomposition(self) -> tuple[int, ...] | None:
        """How many orbits there are of each type, in the paper's order; None if not symmetric."""
        if self.orbits is None:
            return None
        kinds = [orbit.kind for orbit in self.orbits]
        return tuple(map(kinds.count, range(len(get_cell(self.shape).orbit_types))))

    @cached_property
    def _floats(self) -> np.ndarray:
        return np.array(self.rows, dtype=float)


def from_rows(cell: Cell, rows: Iterable[Sequence[Decimal]], **details: Any) -> Rule:
    """A rule from rows of `x y [z] weight`. `details` are the keyword arguments of `Rule`."""
    table = np.array(list(rows), dtype=object)
    return Rule(cell.shape, table[:, :-1], table[:, -1], **details)


def from_orbits(cell: Cell, orbits: Sequence[Orbit], *, digits: int, **details: Any) -> Rule:
    """Expand orbits exactly, in the order given, and round once to `digits`."""
    with precision(digits):
        rows = [round_row(row, digits) for row in expand(cell, orbits)]
    return from_rows(cell, rows, digits=digits, **details)


def from_doubles(
    cell: Cell, kinds: np.ndarray, params: np.ndarray, shares: np.ndarray, **details: Any
) -> Rule:
    """A rule from types, canonical parameters (orbits, dim) and shares of the volume."""
    weights = (shares * float(cell.volume) / cell.sizes[kinds]).tolist()
    orbits = [
        Orbit(kind, tuple(map(Decimal, row[: cell.orbit_types[kind].nparams])), Decimal(weight))
        for kind, row, weight in zip(kinds.tolist(), params.tolist(), weights)
    ]
    ordered = [orbits[i] for i in canonical_order(kinds, params)]
    return from_orbits(cell, ordered, digits=DOUBLE_DIGITS, **details)


def relabel(rule: Rule, **changes: Any) -> Rule:
    """The same numbers with another `degree`, `digits` or `provenance`."""
    details = {"degree": rule.degree, "digits": rule.digits, "provenance": rule.provenance}
    return from_rows(get_cell(rule.shape), rule.rows, **details | changes)


def resolution(rule: Rule) -> Decimal:
    """The unit of a rule's last reliable place. Doubles are written with a digit too many."""
    return Decimal((0, (1,), -16 if rule.digits == DOUBLE_DIGITS else -rule.digits))


def slack(rule: Rule) -> Decimal:
    """How far apart rounding can leave two numbers of a rule that should be equal.

    The cap keeps a table of short, exact numbers such as 0.5 from passing every comparison.
    """
    return min(20 * resolution(rule), Decimal("2e-3"))


def nearest_orbits(rule: Rule) -> tuple[Recovery, np.ndarray] | None:
    """Orbits close to a rule, and by how much each row misses them, as (npts,) Decimals."""
    cell, table = get_cell(rule.shape), np.array(rule.rows, dtype=object)
    finest = max(float(slack(rule)), 1e-12)
    with precision(rule.digits):
        for tolerance in [finest, *(t for t in (1e-9, 1e-6, 1e-4, 3e-3, 3e-2) if t > finest)]:
            if found := recover(cell, table, tolerance):
                return found, np.abs(expand(cell, found.orbits)[found.places] - table).max(1)
    return None
