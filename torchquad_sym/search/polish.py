"""`polish`: moving a given rule along its family."""

from dataclasses import replace
from math import inf
from typing import Any

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules.cells import searchable_cell
from torchquad_sym.rules.groups import ANY
from torchquad_sym.rules.limits import DOUBLE_DIGITS
from torchquad_sym.rules.refinement import refine_to
from torchquad_sym.rules.rows import in_order_of
from torchquad_sym.rules.rule import Rule, group_of, nearest_orbits, relabel
from torchquad_sym.rules.verification import apparent_degree, check_rule, verify
from torchquad_sym.search.design import SpaceLike, pose
from torchquad_sym.search.finishing import finish, improved, solution_of
from torchquad_sym.search.problem import DEFAULT_MARGIN, Problem, check_margin


def _made_exact(problem: Problem, rule: Rule) -> Rule:
    """The nearest rule for a user's functions, which `refine` cannot evaluate."""
    (found,) = finish(problem, [solution_of(problem, rule)], rule.provenance)
    if found is None or found.rule.npts != rule.npts:
        raise ConvergenceError(f"There is no rule {problem.demand} near these {rule.npts} points.")
    return in_order_of(relabel(found.rule, symmetry=problem.spec.symmetry), rule)


def polish(
    rule: Rule,
    *,
    margin: float = DEFAULT_MARGIN,
    degree: int | None = None,
    space: SpaceLike = None,
    facets: str | None = None,
    pin: Any = None,
    symmetry: str | None = None,
) -> Rule:
    """Move a rule along its family to lower ξ(degree + 1), keeping its `symmetry`.

    Points keep `margin` from the boundary, or the most that the family allows nearby; that comes
    first, so ξ can rise for a rule that began too close. The result has the same orbit types and
    order of rows, at least a double's digits, and is verified. A rule with no family keeps its
    points.

    Nodes of `facets` stay on their facets, and the nodes of `pin` stay put. These default to
    what the rule says of itself. Orbits that a search was asked to put on the boundary stay there.
    A rule for a user's functions needs their `space`, and gains only its margin.
    A rule with embedded weights is refused, since they would not fit the new points.
    """
    searchable_cell(check_rule(rule).shape)
    if rule.exact_embedded_weights:
        raise InputError(
            "Polishing moves the points, and this rule's embedded weights would no longer fit "
            "them. Polish the rule without them, or use `refine` for more digits."
        )
    margin, orbits = check_margin(margin), rule.provenance.get("orbits")
    spec = rule.spec.asking(
        degree=degree, space=space, facets=facets, pin=pin, orbits=orbits, symmetry=symmetry
    )
    if spec.symmetry == ANY:
        spec = spec.asking(symmetry=group_of(rule))
    custom = spec.space.is_users
    if custom and spec.space.functions is None:
        raise InputError("This rule is for a user's own functions. Polishing needs their space.")
    if spec.space.is_element:
        raise InputError(
            "Polishing keeps total degree only, and this rule is for the element's space. "
            "Use `refine` for more digits."
        )
    if spec.degree is None and not custom:
        spec = spec.asking(degree=apparent_degree(rule))
    negative = bool(rule.weights.min() < 0)
    problem = pose(spec, allow_negative=negative, margin=margin)
    if not custom and (fit := nearest_orbits(rule, spec.symmetry)):
        problem = replace(problem, group=fit.cell)
    solution_of(problem, rule)  # refuses a rule without symmetry
    digits = max(rule.digits, DOUBLE_DIGITS)
    exact = _made_exact(problem, rule) if custom else refine_to(rule, spec, digits)
    (found,) = improved(problem, [exact], inf)
    if found:
        provenance = {**rule.provenance, "margin": margin}
        moved = relabel(found.rule, symmetry=spec.symmetry)
        polished = relabel(in_order_of(moved, exact), provenance=provenance)
        return polished if custom else refine_to(polished, spec, digits)
    if faults := verify(exact, allow_negative=negative, allow_boundary=True).faults:
        raise ConvergenceError(f"The rule's family has no valid member nearby: {faults[0]}.")
    return exact
