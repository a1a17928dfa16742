"""The verify command."""

import json
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import torchquad_sym as tqs

from . import inputs
from . import options as opt
from .inputs import read

if TYPE_CHECKING:
    from torchquad_sym import Report, Rule

PYRAMID = "polynomial exactness: the rational functions of pyramid elements are not tested"


def _inferred(rule: "Rule") -> list[str]:
    """What the reader had to work out, which is where a table can differ from its author's word."""
    forms = {"convention": "{} coordinates", "weights": "weights {}", "columns": "{}"}
    return [form.format(rule.provenance[k]) for k, form in forms.items() if k in rule.provenance]


def _as_object(rule: "Rule", report: "Report") -> dict[str, Any]:
    fields = asdict(report) | {"errors": [float(error) for error in report.errors]}
    return fields | {
        "ok": bool(report),
        "convention": rule.provenance.get("convention", "paper"),
        "read_as": _inferred(rule),
        "degree_means": PYRAMID if report.shape == "pyr" else "polynomial exactness",
    }


def _as_text(number: int, rule: "Rule", report: "Report") -> str:
    degree = f"{report.degree}" if report.degree >= 0 else "none"
    if rule.degree is None:
        degree += ", and none was claimed: pass -q to check one"
    orbits = ",".join(map(str, report.decomposition or ()))
    # No-break spaces keep each degree on the line of its error.
    errors = "  ".join(
        f"{d}:\xa0{e:.0e}" if e else f"{d}:\xa00" for d, e in enumerate(report.errors)
    )
    rows = {
        "degree": f"{degree} ({PYRAMID})" if report.shape == "pyr" else degree,
        "error by degree": errors,
        "truncation": f"{report.truncation:.6g} at degree {report.degree + 1}",
        "smallest weight": f"{report.min_weight:.6g}{', positive' if report.positive else ''}",
        "margin": f"{report.margin:.6g}{', interior' if report.interior else ''}",
        "symmetric": f"yes, with orbits {orbits}" if report.symmetric else "no",
    }
    if inferred := _inferred(rule):
        rows["read as"] = f"{'; '.join(inferred)} (the figures are for the paper's cell)"
    remarks = [("warning", w) for w in report.warnings] + [("FAULT", f) for f in report.faults]
    verdict = "ok" if report else "FAILED"
    lines = [
        f"rule {number}: {report.shape}, {report.npts} points, {report.digits} digits: {verdict}"
    ]
    for name, text in [*rows.items(), *remarks]:
        width = 80 if name == "error by degree" else 1000
        lines += textwrap.wrap(
            text, width, initial_indent=f"  {name:17}", subsequent_indent=" " * 19
        )
    return "\n".join(lines).replace("\xa0", " ")


def verify(
    file: inputs.File,
    shape: inputs.FileShape = None,
    degree: inputs.FileDegree = None,
    convention: inputs.OnlyConvention = None,
    best: inputs.Best = False,
    positive: opt.Positive = False,
    allow_negative: opt.AllowNegative = False,
    allow_boundary: opt.AllowBoundary = False,
    allow_asymmetric: Annotated[
        bool, Option("--allow-asymmetric", help="Accept rules without full symmetry.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print a list, one object a rule.")] = False,
) -> None:
    """Measure rules: degree, weights, margin, symmetry. Exits 1 if one has a fault."""
    rules = read(file, shape, degree, convention, best)
    reports = [
        tqs.verify(
            rule,
            allow_negative=allow_negative and not positive,
            allow_boundary=allow_boundary,
            allow_asymmetric=allow_asymmetric,
        )
        for rule in rules
    ]
    if as_json:
        print(json.dumps(list(map(_as_object, rules, reports)), indent=2))
    else:
        print("\n\n".join(map(_as_text, range(1, len(rules) + 1), rules, reports)))
    if not all(reports):
        raise typer.Exit(1)
