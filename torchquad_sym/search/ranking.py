"""Which of two rules is the better, and whether they are the same."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.orbits import clusters
from torchquad_sym.rules.polynomials import nodal_degree, vandermonde
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.verification import Report
from torchquad_sym.search.problem import Problem
from torchquad_sym.solver.orbit_types import OrbitTypes

SINGULAR = 1e12  # a larger condition number is rounding error on a singular matrix
SAME = 1e-3  # polishing brings members of a family this close to their common optimum


class Key(NamedTuple):
    """The best rule sorts first."""

    npts: int
    measure: float  # minus the margin, or the condition number, or 0
    truncation: float


class Ranked(NamedTuple):
    """A verified rule and its place among others."""

    key: Key
    rule: Rule


def condition(cell: Cell, points: np.ndarray) -> float:
    """Of the Vandermonde matrix in an orthonormal basis; infinite unless points are unisolvent."""
    degree = nodal_degree(cell, len(points))
    number = inf if degree is None else float(np.linalg.cond(vandermonde(cell, degree, points)))
    return number if number < SINGULAR else inf


def rank(problem: Problem, rule: Rule, report: Report, margin: float) -> Ranked:
    """Order by the points, then by the problem's criterion, with ξ to break ties.

    `margin` is that of the points which are free to leave the boundary.
    """
    measure = 0.0
    if problem.rank_by == "margin":
        measure = -margin
    elif problem.rank_by == "condition":
        measure = condition(problem.cell, rule.points)
    elif problem.npts is None:  # of the smallest rules, one that keeps the margin
        measure = -min(margin, problem.margin)
    # A rule that happens to reach a higher degree has no error at the one that is compared.
    missed = report.degree <= problem.cell.full_degree(problem.degree) and not problem.span
    return Ranked(Key(rule.npts, measure, report.truncation if missed else 0.0), rule)


def signature(rule: Rule) -> np.ndarray:
    """Numbers that agree to `SAME` for two copies of a rule, however ordered or turned."""
    distances = np.sort(rule.spec.cell.facets(*rule.points.T), axis=0)
    return np.sort(np.vstack([distances, rule.weights])).ravel().astype(np.float32)


def can_interpolate(types: OrbitTypes, counts: Sequence[int]) -> bool:
    """Whether a decomposition can be unisolvent. Symmetry alone makes most of them singular."""
    cell, rng, points = types.cell, np.random.default_rng(0), []
    for kind in np.repeat(np.arange(len(counts)), counts).tolist():
        orbit_type = types.offers[kind].type
        point = orbit_type.point(*orbit_type.box(*rng.uniform(0.02, 0.98, orbit_type.nparams)))
        images = cell.images(np.array([point], dtype=float))[0]
        points.append(images[np.unique(clusters(images, 1e-12), return_index=True)[1]])
    return condition(cell, np.vstack(points)) < inf
