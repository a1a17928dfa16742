"""Make a rule fit to be written: with the digits asked for, and with no claim that it misses.

Each function returns the rule, and sentences that tell the user what has changed. The verifier
is imported only where it is needed, so that `get` starts quickly.
"""

from dataclasses import replace

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.formats.conventions import EXTRA_DIGITS
from torchquad_sym.rules.cells import FULL
from torchquad_sym.rules.digits import noise
from torchquad_sym.rules.groups import NONE
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_DIGITS
from torchquad_sym.rules.rule import (
    Rule,
    exact_orbits,
    group_of,
    nearest_orbits,
    relabel,
    without_pair,
)
from torchquad_sym.rules.spaces import TOTAL, SpaceKind

SURE_DIGITS = 12  # of a rule that was computed in doubles; the rest can be the solver's noise


def with_digits(rule: Rule, digits: int | None, convention: str) -> tuple[Rule, list[str]]:
    """A rule whose first `digits` digits are right. It is `rule` itself unless that was refined."""
    if digits is None:
        return rule, []
    too_few = digits > rule.digits
    if not too_few and not (rule.digits == DOUBLE_DIGITS and digits > SURE_DIGITS):
        return rule, []
    from torchquad_sym.rules.refinement import refine
    from torchquad_sym.rules.rows import largest_change

    spare = 0 if convention == "paper" and too_few else 2 * EXTRA_DIGITS
    try:
        refined = refine(rule, min(digits + spare, MAX_DIGITS))
    except (ConvergenceError, InputError) as error:
        if too_few:
            raise
        return rule, [f"The last digits are as they came, and may be wrong. {error}"]
    remarks = []
    if rule.degree is None:
        remarks.append(f"It was refined at degree {refined.degree}, which it appears to have.")
    change = largest_change(rule, refined)
    # Nobody holds the numbers of a rule that was just computed, so its noise is no news.
    if change and (rule.source or max(change.point, change.weight) > noise(rule)):
        remarks.append(f"In refining to {digits} digits, {change}.")
    return refined, remarks


def _with_true_group(rule: Rule, lenient: bool) -> tuple[Rule, list[str]]:
    """Full symmetry is left as it is: no file states it, and a bare table need not have it."""
    claimed = rule.symmetry
    if claimed in (FULL, NONE) or (nearest_orbits if lenient else exact_orbits)(rule):
        return rule, []
    group = group_of(rule)
    remark = f"The rule lacks the symmetry {claimed}, so it is written with the symmetry {group}."
    return relabel(rule, symmetry=group), [remark]


def with_true_claims(
    rule: Rule, lenient: bool = False, in_full: bool = False
) -> tuple[Rule, list[str]]:
    """The same numbers, with the degree, space, group, facets and pair that they really have.

    They are measured in float64, which is quick, unless `in_full`. `lenient` keeps a claim that
    only wrong digits spoil. That suits the formats that we read back, where `verify` needs the
    claim to find the typo, and `refine` to mend it.
    """
    from torchquad_sym.rules.embedded import check_embedded
    from torchquad_sym.rules.exactness import measure
    from torchquad_sym.rules.facets import check_facet_rules

    rule, remarks = _with_true_group(rule, lenient)
    judged = (
        rule if in_full or rule.digits <= DOUBLE_DIGITS else relabel(rule, digits=DOUBLE_DIGITS)
    )
    if rule.exact_embedded_weights:
        faults = check_embedded(judged, rule.spec, True, lenient or rule.symmetry == FULL)[1]
        if faults := [f for f in faults if not (lenient and f.startswith("mistyped"))]:
            rule = without_pair(rule)
            remarks.append(f"The rule is written without its embedded weights ({faults[0]}).")
    if rule.degree is None or rule.spec.space.weighted:  # only its `Space` could check that
        return rule, remarks
    claimed, spec = rule.degree, rule.spec

    def reached(on: SpaceKind) -> int:
        found = measure(judged, claimed, on)
        return min(max(found.reached, found.apparent) if lenient else found.reached, claimed)

    degree = reached(spec.space.polynomials)
    if spec.space.is_element and degree < claimed and (total := reached(TOTAL)) > degree:
        degree, spec = total, replace(spec, space=TOTAL)
    spec = replace(spec, degree=None if degree < 0 else degree)
    if spec != rule.spec:
        where = " on the element space" if rule.spec.space.is_element else ""
        truth = f"degree {degree}" if spec.space.is_element else f"total degree {degree}"
        remarks.append(
            f"The rule misses its claim of degree {claimed}{where}, so it is written with "
            f"{truth if degree >= 0 else 'no degree'}."
        )
    if spec.facets:
        faults = check_facet_rules(judged, replace(spec, degree=max(degree, 0))).faults
        if faults := [f for f in faults if not (lenient and f.startswith("mistyped"))]:
            spec = replace(spec, facets=None)
            remarks.append(f"The rule is written without its facet rules ({faults[0]}).")
    return relabel(rule, **spec.keywords) if remarks else rule, remarks
