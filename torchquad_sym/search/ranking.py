"""Which of two rules is the better, and whether they are the same."""

from math import inf
from typing import NamedTuple

import numpy as np

from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.polynomials import nodal_degree, vandermonde
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.verification import Report
from torchquad_sym.search.problem import Problem

SINGULAR = 1e12  # a larger condition number is rounding error on a singular matrix
SAME = 1e-3  # polishing brings members of a family this close to their common optimum


class Ranked(NamedTuple):
    """A verified rule and its key, by which the best sorts first."""

    key: tuple[float, ...]
    rule: Rule


def condition(cell: Cell, points: np.ndarray) -> float:
    """Of the Vandermonde matrix in an orthonormal basis; infinite unless points are unisolvent."""
    degree = nodal_degree(cell, len(points))
    number = inf if degree is None else float(np.linalg.cond(vandermonde(cell, degree, points)))
    return number if number < SINGULAR else inf


def rank(problem: Problem, rule: Rule, report: Report) -> Ranked:
    """Order by the points, then by the problem's criterion, with ξ to break ties."""
    measure = 0.0
    if problem.rank_by == "margin":
        measure = -report.margin
    elif problem.rank_by == "condition":
        measure = condition(problem.cell, rule.points)
    elif problem.npts is None:  # of the smallest rules, one that keeps the margin
        measure = -min(report.margin, problem.margin)
    # A rule that happens to reach a higher degree has no error at the one that is compared.
    missed = report.degree <= problem.cell.full_degree(problem.degree)
    return Ranked((rule.npts, measure, report.truncation if missed else 0.0), rule)


def signature(rule: Rule) -> np.ndarray:
    """Numbers that agree to `SAME` for two copies of a rule, whatever the order of its points."""
    return np.sort(np.column_stack([rule.points, rule.weights]), axis=0).ravel().astype(np.float32)
