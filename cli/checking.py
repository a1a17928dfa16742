"""The verify command."""

import json
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import torchquad_sym as tqs

from . import options as opt
from .groups import with_groups
from .inputs import Claims, OnlyInput

if TYPE_CHECKING:
    from torchquad_sym import Report, Rule

PYRAMID = "polynomial exactness: for the rational functions of elements see element_degree"
ELEMENT_SPACES = {
    "quad": "in each coordinate",
    "hex": "in each coordinate",
    "pri": "on the triangle, times as much in z",
    "pyr": "in each collapsed coordinate",
}


def _read_as(rule: "Rule") -> list[str]:
    """What the reader had to work out, which is where a table can differ from its author's word."""
    from torchquad_sym.rules.rows import printable

    return [printable(note) for note in rule.source.notes] if rule.source else []


def _listed(rule: "Rule") -> int:
    """How many rows the file has for the rule's points."""
    return (rule.source and rule.source.listed) or rule.npts


def _as_object(rule: "Rule", report: "Report") -> dict[str, Any]:
    fields = asdict(report) | {"errors": [float(error) for error in report.errors]}
    return fields | {
        "ok": bool(report),
        "convention": rule.source.convention if rule.source else "paper",
        "rows_in_file": _listed(rule),
        "read_as": _read_as(rule),
        "degree_means": PYRAMID if report.shape == "pyr" else "polynomial exactness",
    }


def _degree(degree: int, at_least: bool = False) -> str:
    return "none" if degree < 0 else f"at least {degree}" if at_least else f"{degree}"


def _degree_rows(rule: "Rule", report: "Report") -> dict[str, str]:
    from torchquad_sym.rules.spaces import SPACES

    rows = {"degree": _degree(report.degree, report.degree_at_least)}
    if meaning := ELEMENT_SPACES.get(report.shape):
        element = _degree(report.element_degree, report.element_degree_at_least)
        rows["degree"] += " (total degree)"
        rows["element degree"] = f"{element} ({meaning})"
    space = SPACES[report.space]
    if space.weighted:
        claim = "no degree" if rule.degree is None else f"degree {rule.degree}"
        rows = {"weighted": f"{claim} is claimed against a weight; other figures are unweighted"}
    elif rule.degree is None and not space.is_users:
        judged = "element degree" if space.is_element else "degree"
        rows[judged] += ", and none was claimed: pass -q to check one"
    if report.space_error is not None:
        rows["functions"] = f"largest relative error {report.space_error:.1e}"
    if report.facet_degree is not None:
        counts = "/".join(map(str, sorted(set(map(len, report.facet_nodes)))))
        solved = "; weights solved for, which --json lists" * (rule.facet_weights is None)
        rows["facets"] = (
            f"{report.facets}, {counts} on each, degree {_degree(report.facet_degree)}{solved}"
        )
    if report.embedded_degree is not None:
        used = sum(map(bool, rule.exact_embedded_weights or ()))
        rows["embedded degree"] = f"{_degree(report.embedded_degree)}, on {used} of the points"
    if report.pinned:
        rows["pinned"] = f"{len(report.pinned)} of the points"
    return rows


def _as_text(number: int, rule: "Rule", report: "Report") -> str:
    from torchquad_sym.rules.rows import name_point
    from torchquad_sym.rules.verification import UNCHECKED

    orbits = ",".join(map(str, report.decomposition or ()))
    in_part = f"no: its group is {report.symmetry}"
    # No-break spaces keep each degree on the line of its error.
    errors = "  ".join(
        f"{d}:\xa0{e:.0e}" if e else f"{d}:\xa00" for d, e in enumerate(report.errors)
    )
    weight = f"{report.min_weight:.6g}{', positive' if report.positive else ''}"
    if not report.positive and _read_as(rule):  # the paper's number would not be the file's
        weight = f"not positive, at {name_point(rule, int(rule.weights.argmin()))}"
    rows = _degree_rows(rule, report) | {
        "error by degree": errors,
        "truncation": f"{report.truncation:.6g} at degree {report.degree + 1}",
        "smallest weight": weight,
        "margin": f"{report.margin:.6g}{', interior' if report.interior else ''}",
        "symmetric": f"yes, with orbits {orbits}" if report.symmetric else in_part,
    }
    if notes := _read_as(rule):
        rows["read as"] = f"{'; '.join(notes)} (the figures are for the paper's cell)"
    remarks = [("warning", w) for w in report.warnings] + [("FAULT", f) for f in report.faults]
    verdict = "ok" if report else "FAILED"
    if report and UNCHECKED in report.warnings:
        weighted = " and its weighted degree" if rule.spec.space.weighted else ""
        verdict = f"no fault found, but its functions{weighted} were not checked"
    points, listed = f"{report.npts} points", _listed(rule)
    if listed < report.npts:
        points += f" made from {listed} row{'s' * (listed > 1)}"
    lines = [f"rule {number}: {report.shape}, {points}, {report.digits} digits: {verdict}"]
    for name, text in [*rows.items(), *remarks]:
        width = 80 if name == "error by degree" else 1000
        lines += textwrap.wrap(
            text, width, initial_indent=f"  {name:17}", subsequent_indent=" " * 19
        )
    return "\n".join(lines).replace("\xa0", " ")


@with_groups
def verify(
    source: OnlyInput,
    claims: Claims,
    positive: opt.Positive = False,
    allow_negative: opt.AllowNegative = False,
    allow_boundary: opt.AllowBoundary = False,
    allow_asymmetric: Annotated[
        bool, Option("--allow-asymmetric", help="Accept any group, unless --symmetry names one.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print a list, one object a rule.")] = False,
) -> None:
    """Measure rules: degree, weights, margin, symmetry. Exits 1 if one has a fault."""
    rules = source.read()
    reports = [
        tqs.verify(
            rule,
            **claims.about(rule, source),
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
