"""The stated limits of size, and the checks that refuse what lies beyond them."""

from collections.abc import Collection
from numbers import Integral

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell

MAX_DEGREE = {1: 200, 2: 100, 3: 50}  # by dimension
MAX_NPTS = 10_000  # that a search can be asked for
MAX_ROWS = 250_000  # in any rule: the largest product rule that `minimize` can fall back on fits
MAX_DIGITS = 2_000
DOUBLE_DIGITS = 17  # the digits that it takes to write a float64 down
EXACT_BELOW = 7  # numbers with fewer digits, such as 0.140625, are more likely exact than rounded


def whole(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int, or raise an error that names it and its range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"The {name} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise InputError(f"The {name} must be at least {low}, not {value}.")
    if high is not None and int(value) > high:
        raise InputError(f"The {name} can be at most {high:,}, not {value}.")
    return int(value)


def check_degree(cell: Cell, degree: object) -> int:
    return whole(f"degree on a {cell.name}", degree, 0, MAX_DEGREE[cell.dim])


def check_digits(digits: object) -> int:
    return whole("number of digits", digits, 1, MAX_DIGITS)


def check_choice(what: str, value: object, choices: Collection[str]) -> str:
    name = value.strip().lower() if isinstance(value, str) else ""
    if name not in choices:
        raise InputError(f"Unknown {what} {value!r}. Choose from {', '.join(choices)}.")
    return name
