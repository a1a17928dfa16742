"""The commands that hand rules on: get, refine, polish, export and plot."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated

from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .searching import MARGIN
from .streams import Output, note, read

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


def get(
    shape: opt.Shape,
    degree: opt.Degree,
    npts: Annotated[
        int | None, Option("--npts", "-n", help="Pin the point count, and so the rule, for good.")
    ] = None,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: opt.Digits = None,
) -> None:
    """Print the catalogue's smallest rule of at least a degree."""
    Output(output, format, convention, digits).write([tqs.get(shape, degree, npts)])


def refine(
    file: opt.File,
    shape: opt.FileShape = None,
    degree: opt.FileDegree = None,
    from_convention: opt.FromConvention = None,
    best: opt.Best = False,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: Annotated[int, Option(help="Correct digits.", rich_help_panel="Output")] = 38,
) -> None:
    """Make rules exact to any number of digits. This also mends a mistyped digit."""
    destination = Output(output, format, convention, digits)
    rules = read(file, shape, degree, from_convention, best)
    # With digits to spare, a change of convention still rounds only once.
    destination.write(_each(lambda rule: tqs.refine(rule, digits + 4), rules))


def polish(
    file: opt.File,
    margin: opt.Margin = MARGIN,
    shape: opt.FileShape = None,
    degree: opt.FileDegree = None,
    from_convention: opt.FromConvention = None,
    best: opt.Best = False,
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
        )
        return result

    destination.write(_each(polished, read(file, shape, degree, from_convention, best)))


def export(
    file: opt.File,
    shape: opt.FileShape = None,
    degree: opt.FileDegree = None,
    from_convention: opt.FromConvention = None,
    best: opt.Best = False,
    output: opt.OutputPath = None,
    format: opt.Format = None,
    convention: opt.Convention = "paper",
    digits: opt.Digits = None,
) -> None:
    """Write rules in another format, on another code's reference cell."""
    destination = Output(output, format, convention, digits)
    rules = read(file, shape, degree, from_convention, best)
    for number, rule in enumerate(rules, 1):
        report = tqs.verify(rule, allow_negative=True, allow_boundary=True, allow_asymmetric=True)
        for remark in (*report.faults, *report.warnings) if (digits or 0) <= rule.digits else ():
            note(f"Warning: rule {number}: {remark}")
    destination.write(rules)


def plot(
    file: opt.File,
    output: Annotated[str, Option("--output", "-o", help="A .png, .svg or .pdf file.")],
    shape: opt.FileShape = None,
    degree: opt.FileDegree = None,
    convention: opt.OnlyConvention = None,
    best: opt.Best = False,
) -> None:
    """Draw rules, with points coloured by orbit and sized by weight."""
    tqs.plot(read(file, shape, degree, convention, best), output)
