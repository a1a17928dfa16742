"""Rules as rows of `x y [z] weight`: plain tables, CSV and PyFR's files."""

from torchquad_sym.formats.conventions import Sheet, spell
from torchquad_sym.formats.document import FORMAT, VERSION
from torchquad_sym.rules.rule import Rule


def header(sheet: Sheet) -> str:
    rule = sheet.rule
    degree = "" if rule.degree is None else f" degree={rule.degree}"
    return (
        f"# {FORMAT} version={VERSION} shape={rule.shape}{degree} npts={rule.npts} "
        f"convention={sheet.convention} digits={sheet.digits}\n"
    )


def _column_names(sheet: Sheet) -> list[str]:
    return [*"xyz"[: sheet.cell.dim], "weight"]


def write_rows(sheet: Sheet) -> str:
    """The numbers alone, aligned at their decimal points. This is all of a PyFR file."""
    cells = [[f"{'' if x < 0 else ' '}{spell(x)}" for x in row] for row in sheet.rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "".join(" ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def write_table(sheet: Sheet) -> str:
    return f"{header(sheet)}# {' '.join(_column_names(sheet))}\n{write_rows(sheet)}"


def write_csv(sheet: Sheet) -> str:
    """The names come first, since that is the only line where most readers look for them."""
    rows = "".join(",".join(map(spell, row)) + "\n" for row in sheet.rows)
    return f"{','.join(_column_names(sheet))}\n{header(sheet)}{rows}"


def pyfr_name(rule: Rule, copy: int = 1) -> str:
    """The name that PyFR looks for. Its flags say symmetric and positive, where that is so."""
    flags = "s" * (rule.orbits is not None) + "p" * bool(rule.weights.min() > 0)
    degree = "" if rule.degree is None else f"d{rule.degree}"
    parts = [FORMAT, str(copy) if copy > 1 else "", f"n{rule.npts}", degree, flags]
    return "-".join(filter(None, parts)) + ".txt"
