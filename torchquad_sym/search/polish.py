"""`polish`: moving a given rule along its family."""

from math import inf
from typing import Any

import numpy as np

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.rules.cells import searchable_cell
from torchquad_sym.rules.limits import DOUBLE_DIGITS
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rows import in_order_of
from torchquad_sym.rules.rule import Rule, relabel
from torchquad_sym.rules.spaces import OWN_SPACES
from torchquad_sym.rules.verification import apparent_degree, check_rule, verify
from torchquad_sym.search.design import Design, SpaceLike, designed
from torchquad_sym.search.finishing import CPU, finish, improved, solution_of
from torchquad_sym.search.problem import DEFAULT_MARGIN, Problem, check_margin


def _made_exact(problem: Problem, rule: Rule) -> Rule:
    """The nearest rule for a user's functions, which `refine` cannot evaluate."""
    (found,) = finish(problem, [solution_of(problem, rule)], rule.provenance, CPU)
    if found is None or found.rule.npts != rule.npts:
        raise ConvergenceError(f"There is no rule {problem.demand} near these {rule.npts} points.")
    return in_order_of(found.rule, rule)


def polish(
    rule: Rule,
    *,
    margin: float = DEFAULT_MARGIN,
    degree: int | None = None,
    space: SpaceLike = None,
    facets: str | None = None,
    pin: Any = None,
) -> Rule:
    """Move a symmetric rule along its family to lower ξ(degree + 1).

    Points keep `margin` from the boundary, or the most that the family allows nearby; that comes
    first, so ξ can rise for a rule that began too close. The result has the same orbit types and
    order of rows, at least a double's digits, and is verified. A rule with no family keeps its
    points.

    Nodes of `facets` stay on their facets, and the nodes of `pin` stay put. Both default to what
    the rule says of itself. Orbits that a search was asked to put on the boundary stay there. A
    rule for a user's functions needs their `space`, and gains only its margin.
    """
    check_rule(rule)
    margin, cell = check_margin(margin), searchable_cell(rule.shape)
    if space is None and rule.space in OWN_SPACES:
        raise InputError("This rule is for a user's own functions. Polishing needs their space.")
    if pin is None and rule.pinned:
        pin = rule.points[np.array(rule.pinned)]
    orbits = rule.provenance.get("orbits")
    design = Design(space or rule.space, facets or rule.facet_family, pin, orbits)
    if Design(design.space).wants_product(cell):
        raise InputError(
            "Polishing keeps total degree only, and this rule is for the element's space. "
            "Use `refine` for more digits."
        )
    custom = not isinstance(design.space, str)
    if degree is None:
        degree = rule.degree if rule.degree is not None or custom else apparent_degree(rule)
    negative = bool(rule.weights.min() < 0)
    problem = designed(
        Problem(rule.shape, 0, allow_negative=negative, margin=margin), degree, design
    )
    solution_of(problem, rule)  # refuses a rule without symmetry
    digits = max(rule.digits, DOUBLE_DIGITS)
    if custom:
        exact = _made_exact(problem, rule)
    else:
        exact = refine(rule, digits, degree=degree, space="total", facets=design.facets, pin=pin)
    (found,) = improved(problem, [exact], CPU, inf)
    if found:
        provenance = {**rule.provenance, "margin": margin}
        polished = relabel(in_order_of(found.rule, exact), provenance=provenance)
        return polished if custom else refine(polished, digits, pin=pin)
    if faults := verify(exact, allow_negative=negative, allow_boundary=True).faults:
        raise ConvergenceError(f"The rule's family has no valid member nearby: {faults[0]}.")
    return exact
