"""Rules as rows of `x y [z] weight`: plain tables, CSV and PyFR's files."""

import csv
import io
from collections.abc import Sequence

from torchquad_sym.formats.conventions import Row, Sheet, spell
from torchquad_sym.formats.document import FORMAT, version_for
from torchquad_sym.formats.writing.facets import facet_column
from torchquad_sym.rules.cells import FULL
from torchquad_sym.rules.rule import Rule


def header(sheet: Sheet) -> str:
    """With `facets` or `embedded`, each row ends in a second weight. `pinned` counts from 0."""
    rule = sheet.rule
    fields = {
        "version": version_for(rule),
        "shape": rule.shape,
        "degree": rule.degree,
        "npts": rule.npts,
        "convention": sheet.convention,
        "digits": sheet.digits,
        "space": rule.space if version_for(rule) > 1 else None,
        "symmetry": rule.spec.extras.get("symmetry"),
        "facets": rule.facet_family if rule.exact_facet_weights else None,
        "embedded": rule.embedded_degree,
        "pinned": ",".join(map(str, rule.pinned)) or None,
    }
    return f"# {FORMAT} {' '.join(f'{k}={v}' for k, v in fields.items() if v is not None)}\n"


def _column_names(sheet: Sheet) -> list[str]:
    last = ["facet_weight"] if sheet.rule.exact_facet_weights else []
    if sheet.rule.exact_embedded_weights:
        last = ["embedded_weight"]
    return [*"xyz"[: sheet.cell.dim], "weight", *last]


def _full_rows(sheet: Sheet) -> Sequence[Row]:
    column = sheet.embedded_weights or facet_column(sheet)
    return sheet.rows if column is None else [(*row, x) for row, x in zip(sheet.rows, column)]


def _aligned(rows: Sequence[Row]) -> str:
    """Numbers in columns, aligned at their decimal points."""
    cells = [[f"{'' if x < 0 else ' '}{spell(x)}" for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "".join(" ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def write_table(sheet: Sheet) -> str:
    return f"{header(sheet)}# {' '.join(_column_names(sheet))}\n{_aligned(_full_rows(sheet))}"


def write_rows(sheet: Sheet) -> str:
    """The points and their weights alone, which is all of a PyFR file."""
    return _aligned(sheet.rows)


def write_csv(sheet: Sheet) -> str:
    """The names come first, since that is the only line where most readers look for them."""
    rows = "".join(",".join(map(spell, row)) + "\n" for row in _full_rows(sheet))
    return f"{','.join(_column_names(sheet))}\n{header(sheet)}{rows}"


def write_plain_csv(sheets: Sequence[Sheet]) -> str:
    """A row of names, and then data alone. Several rules get columns that tell them apart."""
    used = {name for sheet in sheets for name in _column_names(sheet)}
    names = [name for name in (*"xyz", "weight", "facet_weight", "embedded_weight") if name in used]
    labels = ["rule", "shape", "degree", "space"] if len(sheets) > 1 else []
    if any(sheet.rule.symmetry != FULL for sheet in sheets):
        labels.append("symmetry")
    if len(sheets) > 1 and "embedded_weight" in used:
        labels.append("embedded_degree")
    text = io.StringIO()
    table = csv.DictWriter(text, labels + names, extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for number, sheet in enumerate(sheets, 1):
        rule, columns = sheet.rule, _column_names(sheet)
        label = {"rule": number, "shape": rule.shape, **rule.spec.keywords}
        label["embedded_degree"] = rule.embedded_degree
        table.writerows(label | dict(zip(columns, map(spell, row))) for row in _full_rows(sheet))
    return text.getvalue()


def pyfr_name(rule: Rule, copy: int = 1) -> str:
    """The name that PyFR looks for. Its flags say fully symmetric and positive, if that is so."""
    flags = "s" * (rule.orbits is not None) + "p" * bool(rule.weights.min() > 0)
    degree = "" if rule.degree is None or rule.spec.space.weighted else f"d{rule.degree}"
    group = rule.spec.extras.get("symmetry", "")
    parts = [FORMAT, group, str(copy) if copy > 1 else "", f"n{rule.npts}", degree, flags]
    return "-".join(filter(None, parts)) + ".txt"
