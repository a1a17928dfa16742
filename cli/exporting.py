"""The commands that hand rules on: refine, polish, export and plot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import torchquad_sym as tqs
from torchquad_sym.formats.names import SAME

from . import options as opt
from .groups import with_groups
from .inputs import Claims, Input, OnlyInput
from .searching import MARGIN
from .streams import Output, note

if TYPE_CHECKING:
    from torchquad_sym import Rule

SPARE_DIGITS = 4  # so that a change of convention still rounds only once


@dataclass
class RefinedOutput(Output):
    digits: Annotated[int, Option(help="Digits to reach.", rich_help_panel="Output")] = 38


def _read(source: Input, output: Output) -> list["Rule"]:
    """The rules, and a note of each guess that reading took and of each change of cell."""
    from torchquad_sym.rules.cells import get_cell
    from torchquad_sym.rules.limits import MAX_DIGITS

    rules = source.read(output.digits and min(output.digits + 2 * SPARE_DIGITS, MAX_DIGITS))
    remarks = []
    for rule in rules:
        if rule.source and rule.source.notes:
            remarks.append(
                f"Read as a rule on a {get_cell(rule.shape).name}: {'; '.join(rule.source.notes)}."
            )
        if remark := _change_of_cell(rule, output.convention):
            remarks.append(remark)
    for remark in dict.fromkeys(remarks):
        note(remark)
    return rules


def _change_of_cell(rule: "Rule", convention: str) -> str | None:
    from torchquad_sym.formats.conventions import describe
    from torchquad_sym.rules.cells import get_cell
    from torchquad_sym.rules.conventions import UNIT_AXES, get_convention, get_frame

    if convention.strip().lower() == SAME:
        return None
    cell, new = get_cell(rule.shape), get_convention(convention)
    old = rule.source.convention if rule.source else "paper"
    if old in UNIT_AXES and get_frame(cell, old) == get_frame(cell, new):
        return None
    way_out = " To keep the file's, pass --convention same." if old in UNIT_AXES else ""
    return (
        f"Note: the output is on another {cell.name} than the input: in the {new} convention, with "
        f"{describe(cell, new)}.{way_out}"
    )


def _each(change: Callable[["Rule"], "Rule"], rules: Sequence["Rule"]) -> list["Rule"]:
    """Change every rule before any is written, and say which one fails."""
    from torchquad_sym.rules.rule import relabel

    changed = []
    for number, rule in enumerate(rules, 1):
        try:
            # The source tells the writer which convention is the same.
            changed.append(relabel(change(rule), source=rule.source))
        except (tqs.ConvergenceError, tqs.InputError) as error:
            where = f"Rule {number} of {len(rules)}: " if len(rules) > 1 else ""
            raise type(error)(f"{where}{error} Nothing was written.") from None
    return changed


def _changes(old: "Rule", new: "Rule") -> str:
    from torchquad_sym.rules.rows import largest_change

    return str(largest_change(old, new) or "nothing changed by more than rounding")


def _refinement(old: "Rule", new: "Rule") -> str:
    """What refining assumed and changed."""
    from torchquad_sym.rules.rule import exact_orbits, group_of

    cell, fit = new.spec.cell, exact_orbits(new)
    inferred = " (inferred; -q sets it)" if old.degree is None else ""
    text = f"{new.shape}, {new.npts} points, degree {new.degree}{inferred}: {_changes(old, new)}"
    levels = len(set(new.points[:, -1].round(9)))
    product = not cell.is_simplex and levels**cell.dim == new.npts
    free = new.spec.is_plain and not product
    unknowns = sum(len(orbit.params) + 1 for orbit in fit.orbits) if free and fit else 0
    if unknowns > cell.equations(new.degree or 0):
        text += "; one of a family, whose other members differ in the digits that moved"
    if fit is None:
        text += f"; not fully symmetric, which --symmetry {group_of(new)} would state in the output"
    return text


@with_groups
def refine(source: Input, claims: Claims, output: RefinedOutput) -> None:
    """Move rules to the nearest exact ones, at any number of digits. This also mends typos."""
    from torchquad_sym.rules.limits import MAX_DIGITS

    def refined(rule: "Rule") -> "Rule":
        digits = min(output.digits + SPARE_DIGITS, MAX_DIGITS)
        result = tqs.refine(rule, digits, **claims.about(rule, source))
        note(_refinement(rule, result))
        return result

    output.write(_each(refined, _read(source, output)), checked=True)


@with_groups
def polish(source: Input, claims: Claims, output: Output, margin: opt.Margin = MARGIN) -> None:
    """Move rules along their families, to a lower truncation error and away from the boundary."""

    def polished(rule: "Rule") -> "Rule":
        claimed = claims.about(rule, source)
        result = tqs.polish(rule, margin=margin, **claimed)
        old, new = tqs.verify(rule, **claimed), tqs.verify(result, **claimed)
        note(
            f"{rule.shape}, {rule.npts} points: truncation error {old.truncation:.4g} to "
            f"{new.truncation:.4g}, margin {old.margin:.3g} to {new.margin:.3g}"
            + (", the most that its family allows nearby" if new.margin < margin else "")
            + f"; {_changes(rule, result)}"
            + "; points that were on the boundary are now inside" * (new.interior > old.interior)
        )
        return result

    output.write(_each(polished, _read(source, output)), checked=True)


@with_groups
def export(source: Input, output: Output) -> None:
    """Write rules in another format, on another code's reference cell."""
    rules = _read(source, output)
    for number, rule in enumerate(rules, 1):
        if (output.digits or 0) > rule.digits:  # it will be refined, and so checked
            continue
        report = tqs.verify(rule, allow_negative=True, allow_boundary=True, allow_asymmetric=True)
        for remark in (*report.faults, *report.warnings):
            note(f"Warning: rule {number}: {remark}")
    output.write(rules)


@with_groups
def plot(
    source: OnlyInput,
    output: Annotated[str, Option("--output", "-o", help="A .png, .svg or .pdf file.")],
) -> None:
    """Draw rules, with points coloured by orbit and sized by weight."""
    tqs.plot(source.read(), output)
