"""From the solver's solutions to rules that have passed verification.

This is work on one or two rules that looks at every step's result, so it is done on the CPU.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchquad_sym.rules.limits import MAX_DEGREE
from torchquad_sym.rules.rule import Rule, relabel
from torchquad_sym.rules.verification import verify_against
from torchquad_sym.search.problem import Problem
from torchquad_sym.search.ranking import Ranked, rank
from torchquad_sym.solver.chart import Chart, get_chart
from torchquad_sym.solver.conversion import (
    Solution,
    from_points,
    from_rule,
    pad,
    representatives,
    shares_of_a_facet,
    to_rule,
    unpad,
)
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.orbit_types import SAME_POINT
from torchquad_sym.solver.polishing import descend
from torchquad_sym.solver.residuals import LogWeights, LstsqWeights

CPU = torch.device("cpu")
# Moments change with the square of the distance between two orbits, or from a mirror. So orbits
# that truly coincide are still this far apart when the residual is at rounding error.
COINCIDENT = 1e-4
WEIGHTLESS = 1e-11
APART = 2e-3  # polishing leaves orbits this far from each other and from their mirrors
BOUNDARY = 1e-9  # a smaller margin is the boundary for all practical purposes
NEARLY_NEXT = 1e-3  # a truncation error that suggests a rule of the next degree close by
ROUNDING = 4e-16  # of the residual, for each square root of an equation
FINISHED = 1e-11  # a larger residual is not worth verifying


def solution_of(problem: Problem, rule: Rule) -> Solution:
    """A symmetric rule in the unknowns of a problem."""
    chart = get_chart(problem.cell, CPU, problem.allow_boundary, types=problem.types)
    solution = from_rule(chart, rule)
    solution.state[0] /= problem.mass
    return solution


def _tidy(chart: Chart, solution: Solution, tolerance: float) -> Solution | None:
    """The same rule in fewer points, if orbits coincide, collapse or have no weight."""
    heavy = np.abs(solution.state[0]) > WEIGHTLESS
    points, shares = representatives(chart, solution)[heavy], solution.state[0, heavy]
    facet_shares = shares_of_a_facet(chart, solution)[heavy]
    tidied = from_points(chart, points, shares, tolerance, facet_shares)
    sizes = chart.types.sizes
    return tidied if sizes[tidied.kinds].sum() < sizes[solution.kinds].sum() else None


def _free_margin(problem: Problem, rule: Rule) -> float | None:
    """The margin of the points that may move inside the cell; None if orbits are not as asked."""
    types = problem.types
    labels, kinds, _ = types.locate(rule.points, SAME_POINT)
    if (np.bincount(kinds, minlength=len(types)) != types.required)[~types.free].any():
        return None
    movable = (types.free & ~types.on_boundary)[kinds[labels]]
    return float(problem.cell.margins(rule.points)[movable].min(initial=1))


def judge(problem: Problem, rule: Rule) -> Ranked | None:
    """The rule with its rank, if it passes verification and has the orbits that were asked for."""
    report = verify_against(
        rule,
        replace(problem.spec, pin=None),  # `_free_margin` checks the pins
        allow_negative=problem.allow_negative,
        allow_boundary=problem.allow_boundary or bool(problem.types.on_boundary.any()),
    )
    margin = report.margin if problem.ordinary else _free_margin(problem, rule)
    if report and margin is not None and (problem.allow_boundary or margin > BOUNDARY):
        if rule.symmetry != report.symmetry:  # it may have more than was searched for
            rule = relabel(rule, symmetry=report.symmetry)
        return rank(problem, rule, report, margin)
    return None


def finish(
    problem: Problem,
    solutions: Sequence[Solution],
    provenance: Mapping[str, Any],
) -> list[Ranked | None]:
    """Solve to rounding error with least-squares weights, and verify.

    A solution that turns out to be a rule of fewer points comes back as that rule.
    """
    kinds, state = pad(solutions, CPU)
    # A user's functions are solved in their orthonormal form first, and then as they were given.
    for stage in [problem, replace(problem, span=problem.span.raw)] if problem.span else [problem]:
        moments = stage.moments(LstsqWeights, CPU, torch.float64)
        loop = LevenbergMarquardt(moments, moments.orbits(kinds), state)
        loop.converge(ROUNDING * moments.size**0.5, 40, patience=2)
        state = loop.state
    results: list[Ranked | None] = []
    for solution, norm in zip(unpad(solutions, state), loop.norm.tolist()):
        if not norm < FINISHED:
            results.append(None)
        elif smaller := _tidy(moments.chart, solution, COINCIDENT):
            results += finish(problem, [smaller], provenance)
        else:
            solution.state[0] *= problem.mass
            rule = to_rule(moments.chart, solution, problem.spec, provenance)
            results.append(judge(problem, rule))
    return results


def _at_next_degree(problem: Problem, solution: Solution, rule: Rule) -> Ranked | None:
    """Polishing that heads for a rule of the next degree stops a few digits short of it."""
    degree = problem.cell.full_degree(problem.degree) + 1
    (found,) = finish(problem.at_degree(degree), [solution], rule.provenance)
    if found is None or found.rule.npts != rule.npts:
        return None
    return judge(problem, relabel(found.rule, degree=problem.degree))


@torch.inference_mode(False)
@torch.no_grad()
def improved(problem: Problem, rules: Sequence[Rule], deadline: float) -> list[Ranked | None]:
    """The last member on each rule's way along its family that has all of its points."""
    inside = replace(problem, allow_boundary=False)
    exact = inside.moments(LogWeights, CPU, torch.float64)
    margin = 1.0 if problem.rank_by == "margin" else max(problem.margin, 100 * BOUNDARY)
    paths = descend(exact, [solution_of(inside, rule) for rule in rules], margin, deadline)
    # At an odd degree the facets have the next one already, and at an even one they are far off.
    has_next = problem.degree + 1 < MAX_DEGREE[problem.cell.dim] and not (
        problem.spec.facets and problem.degree % 2 == 0
    )
    results = []
    for rule, path in zip(rules, paths):
        end = next((s for s in reversed(path) if not _tidy(exact.chart, s, APART)), None)
        found = finish(inside, [end], rule.provenance)[0] if end else None
        if end and found and 0 < found.key.truncation < NEARLY_NEXT and has_next:
            found = _at_next_degree(inside, end, rule) or found
        results.append(found if found and found.rule.npts == rule.npts else None)
    return results


def polish_all(problem: Problem, rules: Sequence[Ranked], deadline: float) -> list[Ranked]:
    """Each rule polished, unless that makes it worse by a criterion other than ξ."""
    polished = improved(problem, [ranked.rule for ranked in rules], deadline)
    return [
        new if new and new.key.measure <= old.key.measure else old
        for old, new in zip(rules, polished)
    ]
