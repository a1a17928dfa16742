"""From the solver's solutions to rules that have passed verification."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import torch

from torchquad_sym.errors import ConvergenceError
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_DEGREE
from torchquad_sym.rules.product import gather
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rule import Rule, relabel
from torchquad_sym.rules.verification import apparent_degree, check_rule, verify
from torchquad_sym.search.problem import DEFAULT_MARGIN, Problem, check_margin
from torchquad_sym.search.ranking import Ranked, rank
from torchquad_sym.solver.chart import Chart, get_chart
from torchquad_sym.solver.conversion import (
    Solution,
    from_params,
    from_rule,
    pad,
    representatives,
    to_rule,
    unpad,
)
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.polishing import descend
from torchquad_sym.solver.residuals import LstsqWeights

CPU = torch.device("cpu")
# Moments change with the square of the distance between two orbits, or from a mirror. So orbits
# that truly coincide are still this far apart when the residual is at rounding error.
COINCIDENT = 1e-4
WEIGHTLESS = 1e-11
APART = 2e-3  # polishing leaves orbits this far from each other and from their mirrors
LEAST_MARGIN = 1e-9  # a smaller one is the boundary for all practical purposes
NEARLY_NEXT = 1e-3  # a truncation error that suggests a rule of the next degree close by
ROUNDING = 4e-16  # of the residual, for each square root of an equation


def _tidy(chart: Chart, solution: Solution, tolerance: float) -> Solution | None:
    """The same rule in fewer points, if orbits coincide, collapse or have no weight."""
    heavy = np.abs(solution.state[0]) > WEIGHTLESS
    points = representatives(chart, solution)[heavy]
    kinds, params, shares = gather(chart.cell, points, solution.state[0, heavy], tolerance)
    if chart.cell.sizes[kinds].sum() == chart.cell.sizes[solution.kinds].sum():
        return None
    return from_params(chart, kinds, params, shares)


def judge(problem: Problem, rule: Rule) -> Ranked | None:
    """The rule with its rank, if it passes verification."""
    report = verify(
        rule,
        problem.degree,
        allow_negative=problem.allow_negative,
        allow_boundary=problem.allow_boundary,
    )
    if report and (problem.allow_boundary or report.margin > LEAST_MARGIN):
        return rank(problem, rule, report)
    return None


def finish(
    problem: Problem,
    solutions: Sequence[Solution],
    provenance: Mapping[str, Any],
    device: torch.device,
) -> list[Ranked | None]:
    """Solve to rounding error with least-squares weights, and verify.

    A solution that turns out to be a rule of fewer points comes back as that rule.
    """
    moments = LstsqWeights(problem.cell, problem.degree, device, problem.allow_boundary)
    kinds, state = pad(solutions, device)
    loop = LevenbergMarquardt(moments, moments.orbits(kinds), state)
    loop.converge(ROUNDING * moments.basis.size**0.5, 40, patience=2)
    results: list[Ranked | None] = []
    for solution, norm in zip(unpad(solutions, loop.state), loop.norm.tolist()):
        if not norm < 1e-11:
            results.append(None)
        elif smaller := _tidy(moments.chart, solution, COINCIDENT):
            results += finish(problem, [smaller], provenance, device)
        else:
            rule = to_rule(moments.chart, solution, problem.degree, provenance)
            results.append(judge(problem, rule))
    return results


def _at_next_degree(
    problem: Problem, solution: Solution, rule: Rule, device: torch.device
) -> Ranked | None:
    """Polishing that heads for a rule of the next degree stops a few digits short of it."""
    degree = problem.cell.full_degree(problem.degree) + 1
    (found,) = finish(replace(problem, degree=degree), [solution], rule.provenance, device)
    if found is None or found.rule.npts != rule.npts:
        return None
    return judge(problem, relabel(found.rule, degree=problem.degree))


def _improved(
    problem: Problem, rules: Sequence[Rule], device: torch.device, deadline: float
) -> list[Ranked | None]:
    """The last member on each rule's way along its family that has all of its points."""
    chart = get_chart(problem.cell, device)
    inside = replace(problem, allow_boundary=False)
    margin = 1.0 if problem.rank_by == "margin" else max(problem.margin, 100 * LEAST_MARGIN)
    solutions = [from_rule(chart, rule) for rule in rules]
    paths = descend(problem.cell, problem.degree, solutions, margin, device, deadline)
    results, highest = [], MAX_DEGREE[problem.cell.dim] - 1
    for rule, path in zip(rules, paths):
        end = next((s for s in reversed(path) if not _tidy(chart, s, APART)), None)
        found = finish(inside, [end], rule.provenance, device)[0] if end else None
        if end and found and 0 < found.key[-1] < NEARLY_NEXT and problem.degree < highest:
            found = _at_next_degree(inside, end, rule, device) or found
        results.append(found if found and found.rule.npts == rule.npts else None)
    return results


def polish_all(
    problem: Problem, rules: Sequence[Ranked], device: torch.device, deadline: float
) -> list[Ranked]:
    """Each rule polished, unless that makes it worse by a criterion other than ξ."""
    improved = _improved(problem, [ranked.rule for ranked in rules], device, deadline)
    return [new if new and new.key[:2] <= old.key[:2] else old for old, new in zip(rules, improved)]


def polish(rule: Rule, *, margin: float = DEFAULT_MARGIN, degree: int | None = None) -> Rule:
    """Move a symmetric rule along its family to lower ξ(degree + 1).

    Points keep `margin` from the boundary, or the most that the family allows nearby; that comes
    first, so ξ can rise for a rule that began too close. The result has the same orbit types, at
    least a double's digits, and is verified. A rule with no family keeps its points.
    """
    check_rule(rule)
    margin = check_margin(margin)
    if degree is None:
        degree = apparent_degree(rule) if rule.degree is None else rule.degree
    negative = bool(rule.weights.min() < 0)
    problem = Problem(rule.shape, degree, allow_negative=negative, margin=margin)
    from_rule(get_chart(problem.cell, CPU), rule)  # refuses a rule without symmetry
    digits = max(rule.digits, DOUBLE_DIGITS)
    exact = refine(rule, digits, degree=degree)
    (found,) = _improved(problem, [exact], CPU, inf)
    if found:
        polished = relabel(found.rule, provenance={**rule.provenance, "margin": margin})
        return refine(polished, digits)
    if faults := verify(exact, allow_negative=negative, allow_boundary=True).faults:
        raise ConvergenceError(f"The rule's family has no valid member nearby: {faults[0]}.")
    return exact
