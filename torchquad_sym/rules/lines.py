"""Gauss, Radau and Lobatto rules on [-1, 1] for the weight ((1 - x) / 2)^α, to any digits."""

from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.rules.digits import precision

# The ends of the line that each family has among its nodes.
ENDS = {"gauss": (), "lobatto": (-1, 1), "left radau": (-1,), "right radau": (1,)}


class LineRule(NamedTuple):
    """Ascending nodes and their weights, as Decimals."""

    nodes: tuple[Decimal, ...]
    weights: tuple[Decimal, ...]

    @property
    def table(self) -> np.ndarray:
        """Rows of `x weight`."""
        return np.array([self.nodes, self.weights]).T


def _recurrence(count: int, alpha: int, ends: tuple[int, ...], one: Any) -> tuple[list, list]:
    """a and b of pₙ₊₁ = (x - aₙ) pₙ - bₙ pₙ₋₁, in the arithmetic of `one`; b₀ is the total weight.

    The last pair is changed so that the last polynomial vanishes at `ends`, as in Golub, "Some
    modified matrix eigenvalue problems" (1973).
    """
    a, b = [-alpha * one / (alpha + 2)], [2 * one / (alpha + 1)]
    for n in range(1, count):
        c = 2 * n + alpha
        a.append(-(alpha**2) * one / (c * (c + 2)))
        b.append((2 * n * (n + alpha)) ** 2 * one / (c * c * (c * c - 1)))
    ratios = []  # of the two polynomials before the last, at each end
    for end in ends:
        ratio = 0 * one
        for n in range(count - 1):
            ratio = 1 / (end - a[n] - b[n] * ratio)
        ratios.append(ratio)
    if len(ends) == 2:
        b[-1] = (ends[1] - ends[0]) / (ratios[1] - ratios[0])
    if ends:
        a[-1] = ends[0] - b[-1] * ratios[0]
    return a, b


def float_line(count: int, alpha: int = 0, family: str = "gauss") -> tuple[np.ndarray, np.ndarray]:
    """Float64 nodes and weights, by the method of Golub & Welsch."""
    a, b = _recurrence(count, alpha, ENDS[family], 1.0)
    nodes, vectors = np.linalg.eigh(np.diag(a) + np.diag(np.sqrt(b[1:]), -1))
    return nodes, b[0] * vectors[0] ** 2


@lru_cache(maxsize=64)
def exact_line(count: int, digits: int, alpha: int = 0, family: str = "gauss") -> LineRule:
    """The rule of `count` nodes with digits to spare beyond `digits`, by Newton's method."""
    with precision(digits):
        a, b = _recurrence(count, alpha, ENDS[family], Decimal(1))
        x = np.array([Decimal(node) for node in float_line(count, alpha, family)[0].tolist()])
        correct = 13
        while True:
            previous, value, previous_slope, slope = 0 * x, 0 * x + 1, 0 * x, 0 * x
            for shift, factor in zip(a, b):
                previous_slope, slope = slope, (x - shift) * slope + value - factor * previous_slope
                previous, value = value, (x - shift) * value - factor * previous
            if correct > digits + 12:
                break
            x, correct = x - value / slope, 2 * correct - 4
        weights = np.prod(np.array(b)) / (previous * slope)  # by Christoffel-Darboux
        for end in ENDS[family]:
            x[0 if end < 0 else -1] = Decimal(end)
        if alpha == 0 and len(ENDS[family]) != 1:  # symmetric, to the last digit
            x, weights = (x - x[::-1]) / 2, (weights + weights[::-1]) / 2
    return LineRule(tuple(x), tuple(weights))
