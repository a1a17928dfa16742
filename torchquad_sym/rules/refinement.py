"""Newton's method to any number of digits: residuals in mpmath, steps in float64.

A float64 step gains about twelve digits on an accurate residual, so no multiprecision linear
algebra is needed. The step is the one of least norm, which also serves a family of rules.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.limits import check_degree, check_digits
from torchquad_sym.rules.orbits import DENOMINATOR, Orbit, expansion
from torchquad_sym.rules.polynomials import blocks, moment_errors
from torchquad_sym.rules.rule import (
    GUARD_DIGITS,
    Rule,
    from_orbits,
    from_rows,
    nearest_orbits,
    round_row,
    slack,
)
from torchquad_sym.rules.verification import apparent_degree, check_rule, verify

RANK_CUTOFF = 1e-11
FURTHEST = 0.05  # a longer way leads to another rule, not to more digits of this one
MAX_JACOBIAN = 2e7  # entries


class _Equations:
    """The moment equations in the unknowns of orbits, (orbits, dim + 1) with the weight last.

    Without symmetry each point is an orbit. With it, only the points on one side of each of the
    cell's `even_axes` are needed, and only the polynomials that are even there.
    """

    def __init__(
        self, cell: Cell, degree: int, kinds: Sequence[int] | None, start: np.ndarray
    ) -> None:
        self.cell, self.degree = cell, degree
        self.even = () if kinds is None else cell.even_axes
        free = DENOMINATOR * np.eye(cell.dim, cell.dim + 1, dtype=int)[None]
        maps, counts = [], []
        for index, row in enumerate(start.astype(float)):
            matrices = free if kinds is None else expansion(cell, kinds[index])
            padded = np.zeros((len(matrices), cell.dim, cell.dim + 1), dtype=int)
            padded[..., : matrices.shape[-1] - 1] = matrices[..., :-1]
            padded[..., -1] = matrices[..., -1]
            tops = np.array(cell.collapse((padded @ [*row[:-1], 1]).T / DENOMINATOR)[0])
            tops = tops[list(self.even)]
            kept = (tops > -1e-13).all(0)
            maps.append(padded[kept])
            counts.append(2 ** (tops > 1e-13).sum(0)[kept])
        self.maps, self.counts = np.concatenate(maps), np.concatenate(counts)
        self.owner = np.repeat(np.arange(len(maps)), [len(m) for m in maps])
        self.first = np.flatnonzero(np.diff(self.owner, prepend=-1))
        self.pins = np.zeros((0, 2), dtype=int)  # (facet, orbit) pairs held on the boundary

    def points(self, unknowns: np.ndarray) -> np.ndarray:
        maps = self.maps.astype(unknowns.dtype)
        moved = (maps[..., :-1] * unknowns[self.owner, None, :-1]).sum(-1)
        return (moved + maps[..., -1]) / DENOMINATOR

    def facets(self, unknowns: np.ndarray) -> np.ndarray:
        return np.array(self.cell.facets(*self.points(unknowns)[self.first].T))

    def residual(self, unknowns: np.ndarray, mp: Any) -> np.ndarray:
        errors, scales, _ = moment_errors(
            self.cell,
            self.degree,
            self.points(unknowns),
            unknowns[self.owner, -1] * self.counts.astype(object),
            self.even,
            lambda rows, vector: np.array([mp.fdot(row, vector) for row in rows]),
        )
        return np.concatenate([errors * scales, self.facets(unknowns)[tuple(self.pins.T)]])

    def jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """By complex steps, which are exact for polynomials: (equations, orbits * (dim + 1))."""
        columns = []
        for direction in np.eye(self.cell.dim + 1):
            moved = unknowns + 1e-30j * direction
            weights = moved[self.owner, -1] * self.counts
            rows = [
                np.add.reduceat((b.tail * (b.lead * weights)).imag, self.first, 1)
                * b.scales[:, None]
                for b in blocks(self.cell, self.degree, self.points(moved), self.even)
            ]
            facet, orbit = self.pins.T
            rows.append(self.facets(moved).imag[facet] * (orbit[:, None] == self.owner[self.first]))
            columns.append(np.vstack(rows) * 1e30)
        return np.stack(columns, -1).reshape(len(columns[0]), -1)


def _newton(equations: _Equations, start: np.ndarray, digits: int) -> np.ndarray | None:
    """Decimals that solve the equations to `digits` digits and more, or None."""
    import mpmath  # here, so that commands that only read rules start faster

    mp = mpmath.MPContext()
    mp.dps = digits + GUARD_DIGITS + 5
    unknowns = np.vectorize(lambda x: mp.mpf(str(x)), otypes=[object])(start)
    origin = start.astype(float)
    # Steps are relative in the weights, so that the smallest keep their sign.
    units = np.ones(origin.shape)
    units[:, -1] = np.maximum(np.abs(origin[:, -1]), 1e-12)
    previous, stalls, stride = mp.inf, 0, 1.0
    while stalls < 6:
        residual = equations.residual(unknowns, mp)
        size = max(map(abs, residual))
        if size < mp.mpf(10) ** -(digits + GUARD_DIGITS - 4):
            return np.vectorize(lambda x: Decimal(mp.nstr(x, mp.dps)), otypes=[object])(unknowns)
        stalls += size > previous / 10
        previous = min(previous, size)
        if np.abs(unknowns.astype(float) - origin).max() > FURTHEST:
            break
        if stride > 1e-13:
            jacobian = equations.jacobian(unknowns.astype(float)) * units.ravel()
            inverse = np.linalg.pinv(jacobian, rcond=RANK_CUTOFF)
        step = (inverse @ (residual / size).astype(float)).reshape(units.shape) * units
        unknowns = unknowns - step.astype(object) * size
        stride = float(size) * np.abs(step).max()
    return None


def _solve(rule: Rule, degree: int, digits: int) -> tuple[list[int] | None, np.ndarray]:
    """The types of the orbits, or None without symmetry, and their refined unknowns."""
    cell = get_cell(rule.shape)
    kinds, start = None, np.array(rule.rows, dtype=object)
    if fit := nearest_orbits(rule):
        orbits = fit[0].orbits
        kinds = [orbit.kind for orbit in orbits]
        start = np.array([[*(*p, 0, 0, 0)[: cell.dim], w] for _, p, w in orbits], dtype=object)
    equations = _Equations(cell, degree, kinds, start)
    polynomials = (degree + 1) ** cell.dim / cell.dim / 2 ** len(equations.even)
    if polynomials * start.size > 2 * MAX_JACOBIAN:
        raise InputError(
            f"A rule of {rule.npts:,} points and degree {degree} is too large to refine."
        )
    # A point on the boundary stays there if it can: a free step might take it outside.
    pins = np.argwhere(np.abs(equations.facets(start.astype(float))) <= min(slack(rule) / 4, 1e-6))
    for equations.pins in [pins, pins[:0]] if len(pins) else [pins]:
        if (unknowns := _newton(equations, start, digits)) is not None:
            return kinds, unknowns
    raise ConvergenceError(
        f"Newton's method found no rule of degree {degree} near these {rule.npts} points. "
        "Check the degree, the shape and the convention with `verify`."
    )


def _orbits(cell: Cell, kinds: Sequence[int], unknowns: np.ndarray) -> list[Orbit]:
    return [
        Orbit(kind, tuple(row[: cell.orbit_types[kind].nparams]), row[-1])
        for kind, row in zip(kinds, unknowns)
    ]


def refine(rule: Rule, digits: int = 38, *, degree: int | None = None) -> Rule:
    """The nearest exact rule, correct to `digits` digits.

    `degree` defaults to the rule's claim, or else to the degree that it appears to have. A
    symmetric rule, or one that a mistyped digit keeps from being so, comes back exactly symmetric
    and in canonical order. Raises `ConvergenceError` if there is no exact rule nearby, or if it
    has a negative weight or a point on or past the boundary where `rule` had none.
    """
    check_rule(rule)
    cell, digits = get_cell(rule.shape), check_digits(digits)
    if degree is None:
        degree = apparent_degree(rule) if rule.degree is None else rule.degree
        if degree < 1:
            raise ConvergenceError(
                "These points miss even linear functions, so their degree cannot be told. "
                "Check the shape and the convention, or give the degree."
            )
    degree = check_degree(cell, degree)
    kinds, unknowns = _solve(rule, degree, digits)
    details: dict[str, Any] = {"degree": degree, "digits": digits, "provenance": rule.provenance}
    if kinds is None:
        refined = from_rows(cell, [round_row(row, digits) for row in unknowns], **details)
    else:
        refined = from_orbits(cell, _orbits(cell, kinds, unknowns), **details)
    margin = cell.margins(rule.points).min()
    report = verify(
        refined,
        allow_negative=rule.weights.min() <= 0,
        allow_boundary=margin <= max(float(slack(rule)), 10.0 ** (1 - digits)),
        allow_asymmetric=kinds is None,
    )
    outside = margin < -slack(rule)  # as it came, so it may stay
    faults = [f for f in report.faults if not (outside and f.startswith("point outside"))]
    if faults:
        raise ConvergenceError(f"The nearest exact rule fails its check: {'; '.join(faults)}.")
    return refined
