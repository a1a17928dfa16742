"""Nodes that a rule must contain, with their symmetric images."""

from decimal import Context, Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import EXACT_BELOW, MAX_NPTS, whole
from torchquad_sym.rules.rule import NOISE, Rule, precision, slack

SIMPLE_FROM = 14  # with fewer digits, chance can put a number close to a simple fraction


class Match(NamedTuple):
    """An image of a pinned node, and the rule's nearest point."""

    pin: int
    image: np.ndarray  # (dim,) Decimals
    row: int
    found: bool  # the two agree to their digits


def as_pins(cell: Cell, pin: Any) -> Rule:
    """Points (n, dim) on the paper's cell, or a rule, as a rule whose weights mean nothing."""
    if isinstance(pin, Rule):
        if pin.shape != cell.shape:
            raise InputError(f"The pinned nodes are on a {get_cell(pin.shape).name}.")
        return pin
    if hasattr(pin, "detach"):
        pin = pin.detach().cpu().numpy()
    points = pin if isinstance(pin, np.ndarray) else np.array(pin, dtype=object)
    if points.ndim != 2 or points.shape[1] != cell.dim:
        raise InputError(
            f"Pinned nodes on a {cell.name} need the shape (n, {cell.dim}), not {points.shape}."
        )
    whole("number of pinned nodes", len(points), 1, MAX_NPTS)
    return Rule(cell.shape, points, np.ones(len(points)))


def rounding(rule: Rule) -> Decimal:
    """How far a coordinate may be from the one that was meant. Short numbers are exact."""
    return max(slack(rule), NOISE) if rule.digits >= EXACT_BELOW else NOISE


def meant(number: Decimal, rule: Rule) -> Decimal:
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


def match_pins(rule: Rule, pins: Rule) -> list[Match]:
    """Each distinct image of each pinned node, the node itself first, in the current context."""
    cell, points = get_cell(rule.shape), rule.points
    tolerance, group = float(max(rounding(rule), rounding(pins))), cell.group.astype(object)
    matches, seen = [], set()
    for pin, row in enumerate(pins.rows):
        for image in group @ np.array([*(meant(x, pins) for x in row[:-1]), Decimal(1)]):
            floats = image.astype(float)
            if (key := tuple(floats.round(13).tolist())) not in seen:
                seen.add(key)
                distances = np.abs(points - floats).max(1)
                nearest = int(distances.argmin())
                matches.append(Match(pin, image, nearest, bool(distances[nearest] <= tolerance)))
    return matches


def check_pins(rule: Rule, pin: Any) -> tuple[list[int], list[str]]:
    """The rows of a rule that are pinned nodes or their images, and the fault if any is missing."""
    with precision(rule.digits):
        matches = match_pins(rule, as_pins(get_cell(rule.shape), pin))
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
