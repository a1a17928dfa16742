"""Rules as C, Fortran and Python source.

Only numbers and names of our own go in. Provenance is anyone's text, so it is left out.
"""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

from torchquad_sym.formats.conventions import Sheet, describe, spell

FORTRAN_WIDTH = 100  # the standard allows 132 characters a line
LONG_ROW = 200  # C promises lines of 4,095 characters, and one number can take half of that
CREDIT = "Quadrature rules written by torchquad-sym."


def _named(sheets: Sequence[Sheet]) -> list[tuple[str, Sheet]]:
    """Names such as tri_q5_n7, tri_q5_n7_2 and tri_q5_n7_basix."""
    seen: Counter[str] = Counter()
    named = []
    for sheet in sheets:
        rule = sheet.rule
        degree = "" if rule.degree is None else f"_q{rule.degree}"
        convention = "" if sheet.convention == "paper" else f"_{sheet.convention}"
        name = f"{rule.shape}{degree}_n{rule.npts}{convention}"
        seen[name] += 1
        named.append((name if seen[name] == 1 else f"{name}_{seen[name]}", sheet))
    return named


def _summary(sheet: Sheet, mark: str) -> list[str]:
    rule = sheet.rule
    degree = "" if rule.degree is None else f"degree {rule.degree}, "
    name = sheet.cell.name.capitalize()
    return [
        f"{mark} {name}: {degree}{rule.npts} points, {sheet.digits} digits.",
        f"{mark} Convention {sheet.convention}: {describe(sheet.cell, sheet.convention)}.",
    ]


def _literal(number: Decimal) -> str:
    text = spell(number)
    return text if "." in text or "e" in text else f"{text}.0"


def _point(row: Sequence[Decimal]) -> str:
    numbers = [_literal(x) for x in row[:-1]]
    return (", " if sum(map(len, numbers)) <= LONG_ROW else ",\n     ").join(numbers)


def _text(lines: Sequence[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def write_c(sheets: Sequence[Sheet]) -> str:
    """A header for C99 and C++."""
    named = _named(sheets)
    body = []
    for name, sheet in named:
        npts = sheet.rule.npts
        body += [
            *_summary(sheet, "//"),
            f"enum {{ {name}_npts = {npts} }};",
            f"static const double {name}_points[{npts}][{sheet.cell.dim}] = {{",
            *(f"    {{{_point(row)}}}," for row in sheet.rows),
            "};",
            f"static const double {name}_weights[{npts}] = {{",
            *(f"    {_literal(row[-1])}," for row in sheet.rows),
            "};",
            "",
        ]
    # With a guard by name alone, a second file of other numbers would be skipped without a word.
    guard = f"QUADRATURE_{named[0][0].upper()}_{zlib.crc32(_text(body).encode()):08X}"
    return _text([f"// {CREDIT}", f"#ifndef {guard}", f"#define {guard}", "", *body, "#endif"])


def _data(target: str, numbers: Sequence[Decimal]) -> Iterator[str]:
    """One DATA statement. A number too long for a line goes on after an ampersand."""
    literals = [f"{_literal(x)}_wp" for x in numbers]
    line = f"  data {target} / {', '.join(literals)} /"
    if len(line) <= FORTRAN_WIDTH:
        yield line
        return
    yield f"  data {target} / &"
    step = FORTRAN_WIDTH - 10
    for index, literal in enumerate(literals, 1):
        pieces = [literal[i : i + step] for i in range(0, len(literal), step)]
        ending = " /" if index == len(literals) else ", &"
        yield "    " + "&\n    &".join(pieces) + ending


def write_fortran(sheets: Sequence[Sheet]) -> str:
    """A Fortran 2008 module. A statement a point keeps any rule within 255 continuation lines."""
    named = _named(sheets)
    module = f"quadrature_{named[0][0]}" if len(named) == 1 else "quadrature_rules"
    lines = [
        f"! {CREDIT}",
        f"module {module}",
        "  use, intrinsic :: iso_fortran_env, only: wp => real64",
        "  implicit none",
        "  private :: wp",
    ]
    for name, sheet in named:
        npts = sheet.rule.npts
        summary = _summary(sheet, "  !")
        lines += [
            "",
            summary[0],
            summary[1].replace(": vertices", ":\n  ! vertices"),
            f"  integer, parameter :: {name}_npts = {npts}",
            f"  real(wp), protected :: {name}_points({sheet.cell.dim}, {npts})",
            f"  real(wp), protected :: {name}_weights({npts})",
        ]
        for index, row in enumerate(sheet.rows, 1):
            lines += _data(f"{name}_points(:, {index})", row[:-1])
        for index, row in enumerate(sheet.rows, 1):
            lines += _data(f"{name}_weights({index})", row[-1:])
    return _text([*lines, f"end module {module}"])


def write_python(sheets: Sequence[Sheet]) -> str:
    """A module of tuples, which imports nothing."""
    lines = [f'"""{CREDIT}"""']
    for name, sheet in _named(sheets):
        lines += [
            "",
            *_summary(sheet, "#"),
            f"{name}_points = (",
            *(f"    ({_point(row)})," for row in sheet.rows),
            ")",
            f"{name}_weights = (",
            *(f"    {_literal(row[-1])}," for row in sheet.rows),
            ")",
        ]
    return _text(lines)
