"""Make a rule fit to be written: with the digits asked for, and with no claim that it misses.

Each function returns the rule, and sentences that tell the user what has changed. The verifier
is imported only where it is needed, so that `get` starts quickly.
"""

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.formats.conventions import EXTRA_DIGITS
from torchquad_sym.rules.limits import DOUBLE_DIGITS, MAX_DIGITS
from torchquad_sym.rules.rule import Rule, noise, relabel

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


def with_true_claims(
    rule: Rule, lenient: bool = False, in_full: bool = False
) -> tuple[Rule, list[str]]:
    """The same numbers, with the degree, the space and the facet rules that they really have.

    They are measured in float64, which is quick, unless `in_full`. `lenient` keeps a claim that
    only wrong digits spoil. That suits the formats that we read back, where `verify` needs the
    claim to find the typo, and `refine` to mend it.
    """
    from torchquad_sym.rules.exactness import measure
    from torchquad_sym.rules.facets import check_facet_rules

    if rule.degree is None or rule.space == "weighted":  # only its `Space` could check that
        return rule, []
    claimed, space, family, remarks = rule.degree, rule.space, rule.facet_family, []
    judged = (
        rule if in_full or rule.digits <= DOUBLE_DIGITS else relabel(rule, digits=DOUBLE_DIGITS)
    )

    def reached(on: str) -> int:
        found = measure(judged, claimed, on)
        return min(max(found.reached, found.apparent) if lenient else found.reached, claimed)

    degree = reached("element" if space == "element" else "total")
    if space == "element" and degree < claimed and (total := reached("total")) > degree:
        degree, space = total, "total"
    if (degree, space) != (claimed, rule.space):
        claim = f"degree {claimed}{' on the element space' * (rule.space == 'element')}"
        truth = f"{'total ' * (space != 'element')}degree {degree}" if degree >= 0 else "no degree"
        remarks.append(f"The rule misses its claim of {claim}, so it is written with {truth}.")
    if family:
        faults = check_facet_rules(judged, family, max(degree, 0), space).faults
        if faults := [f for f in faults if not (lenient and f.startswith("mistyped"))]:
            family = None
            remarks.append(f"The rule is written without its facet rules ({faults[0]}).")
    if not remarks:
        return rule, []
    return relabel(rule, degree=None if degree < 0 else degree, space=space, facets=family), remarks
