"""The check of a rule's embedded weights, which make a second rule on some of its points."""

from typing import Any

import numpy as np

from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.exactness import apparent_degree, measure
from torchquad_sym.rules.groups import includes
from torchquad_sym.rules.rows import name_point
from torchquad_sym.rules.rule import Rule, group_of
from torchquad_sym.rules.spec import Spec


def check_embedded(
    rule: Rule, spec: Spec, allow_negative: bool, allow_asymmetric: bool
) -> tuple[int, list[str]]:
    """The degree that the embedded weights reach on the space of `spec`, and their faults."""
    table, weights = np.array(rule.rows, dtype=object), np.array(rule.exact_embedded_weights)
    points, used = table[:, :-1], np.flatnonzero(weights)
    if not len(used):
        return -1, ["no embedded rule: all of its weights are zero"]
    details: dict[str, Any] = rule.spec.keywords | {"digits": rule.digits}
    space, claimed, faults = spec.space.polynomials, rule.embedded_degree or 0, []
    found = measure(Rule(rule.shape, points[used], weights[used], **details), claimed, space)
    if found.reached < claimed <= found.apparent:
        error = max(found.errors[: claimed + 1])
        faults.append(f"mistyped embedded digits: the error is {error:.1e}; refine the rule")
    elif found.reached < claimed:
        reached = f"degree {found.reached}" if found.reached >= 0 else "no degree"
        faults.append(f"embedded degree lower than claimed: it reaches {reached}, not {claimed}")
    if found.apparent >= max(apparent_degree(rule, space), spec.degree or 0):
        faults.append(
            f"no error estimate: the embedded weights have degree {found.apparent}, which is not "
            "below the rule's own"
        )
    if weights.min() < 0 and not allow_negative:
        faults.append(f"negative embedded weight: at {name_point(rule, int(weights.argmin()))}")
    if not allow_asymmetric and includes(rule.shape, group_of(rule), spec.symmetry):
        with precision(rule.digits):  # the mean has the symmetries that the two sets share
            mean = Rule(rule.shape, points, (table[:, -1] + weights) / 2, **details)
        if not includes(rule.shape, group_of(mean), spec.symmetry):
            faults.append("embedded weights not symmetric: they differ within an orbit")
    return found.reached, faults
