"""The commands that hand rules on: refine, polish, export and plot."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated

from typer import Option

import torchquad_sym as tqs
from torchquad_sym.formats.names import CODE

from . import inputs
from . import options as opt
from .inputs import read
from .searching import MARGIN
from .streams import Output, note

if TYPE_CHECKING:
    from torchquad_sym import Rule


def _each(change: Callable[["Rule"], "Rule"], rules: Sequence["Rule"]) -> list["Rule"]:
    """Change every rule before any is written, and say which one fails."""
    changed = []
    for number, rule in enumerate(rules, 1):
        try:
            changed.append(change(rule))
        except (tqs.ConvergenceError, tqs.InputError) as error:
            where = f"Rule {number} of {len(rules)}: " if len(rules) > 1 else ""
            raise type(error)(f"{where}{error} Nothing was written.") from None
    return changed


def _refinement(old: "Rule", new: "Rule") -> str:
    """What refining assumed and changed."""
    from torchquad_sym.rules.cells import get_cell

    cell, before = get_cell(new.shape), old.points
    moved = max(abs(before - point).max(1).min() for point in new.points)
    inferred = " (inferred; -q sets it)" if old.degree is None else ""
    text = f"{new.shape}, {new.npts} points, degree {new.degree}{inferred}: moved by {moved:.1e}"
    if new.decomposition and cell.unknowns @ new.decomposition > cell.equations(new.degree or 0):
        text += "; one of a family, whose other members differ in the digits that moved"
    return text


def refine(
    file: inputs.File,
    shape: inputs.FileShape = None,
    degree: inputs.FileDegree = None,
    from_convention: inputs.FromConvention = None,
    best: inputs.Best = False,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: Annotated[int, Option(help="Digits to reach.", rich_help_panel="Output")] = 38,
) -> None:
    """Move rules to the nearest exact ones, at any number of digits. This also mends typos."""
    destination = Output(output, format, convention, digits)

    def refined(rule: "Rule") -> "Rule":
        # With digits to spare, a change of convention still rounds only once.
        result = tqs.refine(rule, digits + 4)
        note(_refinement(rule, result))
        return result

    destination.write(_each(refined, read(file, shape, degree, from_convention, best)))


def polish(
    file: inputs.File,
    margin: opt.Margin = MARGIN,
    shape: inputs.FileShape = None,
    degree: inputs.FileDegree = None,
    from_convention: inputs.FromConvention = None,
    best: inputs.Best = False,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: opt.Digits = None,
) -> None:
    """Move rules along their families, to a lower truncation error and away from the boundary."""
    destination = Output(output, format, convention, digits)

    def polished(rule: "Rule") -> "Rule":
        result = tqs.polish(rule, margin=margin)
        old, new = tqs.verify(rule), tqs.verify(result)
        note(
            f"{rule.shape}, {rule.npts} points: truncation error {old.truncation:.4g} to "
            f"{new.truncation:.4g}, margin {old.margin:.3g} to {new.margin:.3g}"
            + (", the most that its family allows nearby" if new.margin < margin else "")
        )
        return result

    destination.write(_each(polished, read(file, shape, degree, from_convention, best)))


def export(
    file: inputs.File,
    shape: inputs.FileShape = None,
    degree: inputs.FileDegree = None,
    from_convention: inputs.FromConvention = None,
    best: inputs.Best = False,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: opt.Digits = None,
) -> None:
    """Write rules in another format, on another code's reference cell."""
    from torchquad_sym.rules.rule import relabel

    destination = Output(output, format, convention, digits)
    rules = read(file, shape, degree, from_convention, best)
    for index, rule in enumerate(rules):
        if (digits or 0) > rule.digits:  # it will be refined, and so checked
            continue
        report = tqs.verify(rule, allow_negative=True, allow_boundary=True, allow_asymmetric=True)
        for remark in (*report.faults, *report.warnings):
            note(f"Warning: rule {index + 1}: {remark}")
        # Nothing reads code back to check a claim, so it states only the degree that was measured.
        if destination.chosen_format in CODE and report.degree < (rule.degree or 0):
            rules[index] = relabel(rule, degree=report.degree if report.degree >= 0 else None)
    destination.write(rules)


def plot(
    file: inputs.File,
    output: Annotated[str, Option("--output", "-o", help="A .png, .svg or .pdf file.")],
    shape: inputs.FileShape = None,
    degree: inputs.FileDegree = None,
    convention: inputs.OnlyConvention = None,
    best: inputs.Best = False,
) -> None:
    """Draw rules, with points coloured by orbit and sized by weight."""
    tqs.plot(read(file, shape, degree, convention, best), output)
