"""Our versioned JSON, which keeps every digit, the orbits and how a rule was made.

The points, the weights and the facet weights are the rule. The lists of orbits and of facets are
written for other programs and are recovered from the points on reading, so they can never disagree
in a `Rule`.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import (
    Sheet,
    get_convention,
    get_frame,
    make_sheet,
    rule_on_paper,
    spell,
)
from torchquad_sym.formats.writing.facets import (
    explain_facets,
    facet_column,
    facet_weights_on_paper,
    written_facets,
)
from torchquad_sym.rules.cells import FULL, get_cell
from torchquad_sym.rules.digits import round_row
from torchquad_sym.rules.limits import MAX_ROWS, whole
from torchquad_sym.rules.rule import Rule, Source, relabel

FORMAT = "torchquad-sym"
VERSION = 3  # Version 2 added the line, spaces, facets and pinned rows, and 3 symmetries and pairs.


def version_for(rule: Rule) -> int:
    """The oldest version that can hold a rule, so that older releases read all that they can."""
    if rule.symmetry != FULL or rule.exact_embedded_weights:
        return 3
    return 1 if rule.spec.is_plain and rule.shape != "line" else 2


def check_version(version: object) -> None:
    if whole("version of the file", version, 1) > VERSION:
        raise InputError(
            f"The file has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade torchquad-sym."
        )


def rule_to_dict(rule: Rule) -> dict[str, Any]:
    """One item of a document's `rules`, on the paper's cell, with every number as a string."""
    return _sheet_to_dict(make_sheet(rule))


def _sheet_to_dict(sheet: Sheet) -> dict[str, Any]:
    rule = sheet.rule
    orbits = []
    for kind, params, weight in rule.orbits or ():
        shown = [spell(x) for x in round_row((*params, weight), sheet.digits)]
        size = sheet.cell.orbit_types[kind].size
        orbits.append({"type": kind + 1, "size": size, "params": shown[:-1], "weight": shown[-1]})
    return {
        "shape": rule.shape,
        "degree": rule.degree,
        **({"space": rule.space} if version_for(rule) > 1 else {}),
        **({"symmetry": rule.symmetry} if rule.symmetry != FULL else {}),
        "npts": rule.npts,
        "convention": sheet.convention,
        "digits": sheet.digits,
        "points": [[spell(x) for x in row[:-1]] for row in sheet.rows],
        "weights": [spell(row[-1]) for row in sheet.rows],
        **({"pinned": list(rule.pinned)} if rule.pinned else {}),
        **_facet_fields(sheet),
        **_embedded_fields(sheet),
        "orbits": orbits or None,
        "provenance": _as_json(rule.provenance),
    }


def _embedded_fields(sheet: Sheet) -> dict[str, Any]:
    if not (column := list(map(spell, sheet.embedded_weights))):
        return {}
    return {"embedded_degree": sheet.rule.embedded_degree, "embedded_weights": column}


def _facet_fields(sheet: Sheet) -> dict[str, Any]:
    rule, column = sheet.rule, facet_column(sheet)
    if rule.facet_family is None:
        return {}
    fields = {"facet_family": rule.facet_family, "facet_degree": rule.facet_degree}
    if column is None:
        return fields
    return fields | {
        "facet_weights": list(map(spell, column)),
        "facet_note": f"{explain_facets(sheet)} Nodes count from 0.",
        "facets": [
            {"vertices": vertices, "nodes": nodes, "weights": list(map(spell, weights))}
            for vertices, nodes, weights in written_facets(sheet)
        ],
    }


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _as_json(provenance: Mapping[str, Any]) -> dict[str, Any]:
    try:
        text = json.dumps(provenance, default=_plain)
        return json.loads(text, parse_constant=str)  # JSON has no NaN or Infinity
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"The rule's provenance cannot be written as JSON: {error}.") from None


def rule_from_dict(item: Any, convention: str | None = None) -> Rule:
    """The inverse of `rule_to_dict`. `convention` overrides the one that the item names."""
    if not isinstance(item, dict):
        raise InputError(f"A rule in JSON is an object, not {type(item).__name__}.")
    if missing := [key for key in ("shape", "points", "weights") if key not in item]:
        raise InputError(f"The rule has no {missing[0]!r}.")
    cell, points, weights = get_cell(item["shape"]), item["points"], item["weights"]
    if not isinstance(points, list) or not isinstance(weights, list):
        raise InputError("A rule's 'points' and 'weights' must be lists.")
    whole("number of points in a rule", max(len(points), len(weights)), 1, MAX_ROWS)
    for number, point in enumerate(points, 1):
        if not isinstance(point, list) or len(point) != cell.dim:
            raise InputError(f"Point {number} is not a list of {cell.dim} coordinates.")
    for key in ("facet_weights", "embedded_weights", "pinned"):
        if not isinstance(item.get(key), list | None):
            raise InputError(f"A rule's {key!r} must be a list.")
    if item.get("facets") and not item.get("facet_weights"):
        raise InputError("The rule lists 'facets', but it has no 'facet_weights'.")
    for value in (
        *weights,
        *(item.get("facet_weights") or ()),
        *(item.get("embedded_weights") or ()),
        *(x for point in points for x in point),
    ):
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"A rule is made of numbers, and {value!r:.40} is not one.")
    if item.get("npts", len(points)) != len(points):
        raise InputError(f"The rule has {len(points)} points, but its 'npts' is {item['npts']!r}.")
    provenance = item.get("provenance")
    if not isinstance(provenance, dict | None):
        raise InputError("A rule's 'provenance' must be an object.")
    convention = get_convention(convention or item.get("convention", "paper"))
    # Faults are measured on the paper's cell, so they need the file's own numbers to quote.
    rows = enumerate(zip(points, weights) if convention != "paper" else (), 1)
    quotes = [f"point {i}: {' '.join(map(str, [*point, weight]))}" for i, (point, weight) in rows]
    written = Rule(
        cell.shape,
        points,
        weights,
        degree=item.get("degree"),
        digits=item.get("digits"),
        provenance=provenance,
        space=item.get("space", "total"),
        facets=item.get("facet_family"),
        facet_weights=item.get("facet_weights"),
        pinned=item.get("pinned") or (),
        symmetry=item.get("symmetry", FULL),
        embedded_weights=item.get("embedded_weights"),
        embedded_degree=item.get("embedded_degree"),
    )
    changes: dict[str, Any] = {"source": Source(convention, rows=quotes)}
    if (column := written.exact_facet_weights) is not None:
        changes["facet_weights"] = facet_weights_on_paper(cell, convention, list(column))
    return relabel(rule_on_paper(get_frame(cell, convention), written), **changes)


def write_document(sheets: Sequence[Sheet]) -> str:
    """A document with one point, weight or orbit a line."""

    def field(key: str, value: Any) -> str:
        if isinstance(value, list):
            items = ",\n".join(f"        {json.dumps(entry)}" for entry in value)
            return f'      "{key}": [\n{items}\n      ]'
        return f'      "{key}": {json.dumps(value)}'

    bodies = (",\n".join(field(*pair) for pair in _sheet_to_dict(s).items()) for s in sheets)
    rules = ",\n".join(f"    {{\n{body}\n    }}" for body in bodies)
    version = max(version_for(sheet.rule) for sheet in sheets)
    return f'{{\n  "format": "{FORMAT}",\n  "version": {version},\n  "rules": [\n{rules}\n  ]\n}}\n'


class _Written(float):
    """A bare JSON number that remembers the digits that it was written with."""

    text: str

    def __new__(cls, text: str) -> "_Written":
        number = super().__new__(cls, text)
        number.text = text
        return number


def _keep_digits(value: Any, depth: int) -> Any:
    if isinstance(value, list) and depth:
        return [_keep_digits(entry, depth - 1) for entry in value]
    return value.text if isinstance(value, _Written) else value


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"The key {key!r:.40} appears twice in one JSON object.")
        found[key] = value
    return found


def read_document(text: str, convention: str | None = None) -> list[Rule]:
    """The rules of a document, or of several that follow one another as `cat` leaves them."""
    for points in re.finditer(r'"points"\s*:\s*\[[^:]*', text):  # counted, as parsing is slow
        whole("number of points in a rule", text.count("[", *points.span()) - 1, 0, MAX_ROWS)
    decoder = json.JSONDecoder(parse_float=_Written, object_pairs_hook=_unique_keys)
    items: list[Any] = []
    position = 0
    while (position := _skip_space(text, position)) < len(text):
        try:
            document, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {error.lineno}: this is not valid JSON ({error.msg})."
            ) from None
        except InputError:
            raise
        except (ValueError, RecursionError):
            raise InputError("The JSON is nested too deeply or has too long a number.") from None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f'This JSON is not a file of rules: it lacks "format": "{FORMAT}".')
        check_version(document.get("version"))
        if not isinstance(document.get("rules"), list):
            raise InputError("The document has no list of 'rules'.")
        items += document["rules"]
    rules = []
    for number, item in enumerate(items, 1):
        try:
            rules.append(rule_from_dict(_restore(item), convention))
        except InputError as error:
            raise InputError(f"Rule {number}: {error}") from None
    return rules


def _skip_space(text: str, position: int) -> int:
    while position < len(text) and text[position].isspace():
        position += 1
    return position


def _restore(item: Any) -> Any:
    """Digits for the bare numbers of the rule itself, and plain floats in its provenance."""
    if not isinstance(item, dict):
        return item
    keys = ("points", "weights", "facet_weights", "embedded_weights")
    numbers = {key: _keep_digits(item[key], 2) for key in keys if key in item}
    provenance = item.get("provenance")
    if isinstance(provenance, dict):
        provenance = _as_json(provenance)
    return item | numbers | {"provenance": provenance}
