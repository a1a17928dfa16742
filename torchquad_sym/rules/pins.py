"""Nodes that a rule must contain, with their symmetric images."""

from decimal import Context, Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.digits import (
    NOISE,
    Rounded,
    as_array,
    as_decimal,
    count_digits,
    precision,
    slack,
)
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, MAX_NPTS, whole

if TYPE_CHECKING:
    from torchquad_sym.rules.rule import Rule

SIMPLE_FROM = 14  # with fewer digits, chance can put a number close to a simple fraction


class Pins(NamedTuple):
    """Points on the paper's cell, and the digits that they are known to."""

    rows: tuple[tuple[Decimal, ...], ...]
    digits: int


class Match(NamedTuple):
    """An image of a pinned node, and the rule's nearest point."""

    pin: int
    image: np.ndarray  # (dim,) Decimals
    row: int
    found: bool  # the two agree to their digits


def as_pins(cell: Cell, pin: Any) -> Pins:
    """From points (n, dim) on the paper's cell, or from the points of a rule."""
    if isinstance(pin, Pins):
        return pin
    if hasattr(pin, "spec"):
        if pin.shape != cell.shape:
            raise InputError(f"The pinned nodes are on a {get_cell(pin.shape).name}.")
        return Pins(tuple(row[:-1] for row in pin.rows), pin.digits)
    points = as_array(pin)
    if points.ndim != 2 or points.shape[1] != cell.dim:
        raise InputError(
            f"Pinned nodes on a {cell.name} need the shape (n, {cell.dim}), not {points.shape}."
        )
    whole("number of pinned nodes", len(points), 1, MAX_NPTS)
    rows = tuple(tuple(map(as_decimal, point)) for point in points)
    return Pins(rows, DOUBLE_DIGITS if points.dtype == np.float64 else count_digits(rows))


def rounding(rule: Rounded) -> Decimal:
    """How far a coordinate may be from the one that was meant. Short numbers are exact."""
    return max(slack(rule), NOISE) if rule.digits >= EXACT_BELOW else NOISE


def meant(number: Decimal, rule: Rounded) -> Decimal:
    """The short decimal or the simple fraction that a coordinate of `rule` is a rounding of.

    A node that was pinned at 0.1 or at 1/3 is only near there once it has been a double.
    """
    if rule.digits >= SIMPLE_FROM:
        places = min(rule.digits, 16) - 6
        short = number.quantize(Decimal(1).scaleb(-places), context=Context(prec=30))
        top, bottom = Fraction(number).limit_denominator(1000).as_integer_ratio()
        for candidate in (short, Decimal(top) / bottom):
            if abs(candidate - number) <= slack(rule):
                return candidate
    return number


def match_pins(rule: "Rule", pins: Pins) -> list[Match]:
    """Each distinct image of each pinned node, the node itself first, in the current context."""
    cell, points = get_cell(rule.shape), rule.points
    tolerance, group = float(max(rounding(rule), rounding(pins))), cell.group.astype(object)
    matches, seen = [], set()
    for pin, row in enumerate(pins.rows):
        for image in group @ np.array([*(meant(x, pins) for x in row), Decimal(1)]):
            floats = image.astype(float)
            if (key := tuple(floats.round(13).tolist())) not in seen:
                seen.add(key)
                distances = np.abs(points - floats).max(1)
                nearest = int(distances.argmin())
                matches.append(Match(pin, image, nearest, bool(distances[nearest] <= tolerance)))
    return matches


def check_pins(rule: "Rule", pins: Pins) -> tuple[list[int], list[str]]:
    """The rows of a rule that are pinned nodes or their images, and the fault if any is missing."""
    with precision(rule.digits):
        matches = match_pins(rule, pins)
    rows = sorted({match.row for match in matches if match.found})
    missing = [match for match in matches if not match.found]
    if not missing:
        return rows, []
    image = missing[0].image.astype(float)
    distance = np.abs(rule.points[missing[0].row] - image).max()
    return rows, [
        f"pinned node missing: node {missing[0].pin + 1} or an image of it is {distance:.1e} from "
        f"the nearest point; {len(missing)} of {len(matches)} nodes and images are missing"
    ]
