"""Rules as a Fortran module. Arrays are (dim, npts) and (nodes, facets), and count from 1."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchquad_sym.errors import InputError
from torchquad_sym.formats.writing.code import (
    CREDIT,
    WIDTH,
    Array,
    Lookup,
    Program,
    as_text,
    comment,
    literal,
)


class _Standard(NamedTuple):
    """What differs between Fortran 2008 and Fortran 95."""

    kinds: dict[str, list[str]]  # for each type, the lines that open a module and define wp
    constant: str  # the attribute of a rule's arrays
    result: str  # and that of the arrays that a lookup returns
    assign: str
    stop: str
    longest_name: int


def _used(module: str, kind: str) -> list[str]:
    return [f"use, intrinsic :: {module}, only: wp => {kind}", "implicit none"]


_F2008 = _Standard(
    kinds={
        "float": _used("iso_fortran_env", "real32"),
        "double": _used("iso_fortran_env", "real64"),
        "long-double": _used("iso_c_binding", "c_long_double"),
        "quad": _used("iso_fortran_env", "real128"),
    },
    constant="protected",
    result="allocatable, intent(out)",
    assign="=",
    stop="error stop",
    longest_name=63,
)
_F95 = _Standard(
    kinds={
        type: ["implicit none", f"integer, parameter :: wp = selected_real_kind({digits})"]
        for type, digits in {"float": 6, "double": 15, "long-double": 18, "quad": 33}.items()
    },
    constant="target",
    result="pointer",
    assign="=>",
    stop="stop",
    longest_name=31,
)


def _data(target: str, literals: Sequence[str]) -> Iterator[str]:
    """One DATA statement. A number too long for a line goes on after an ampersand."""
    line = f"  data {target} / {', '.join(literals)} /"
    if len(line) <= WIDTH:
        yield line
        return
    yield f"  data {target} / &"
    step = WIDTH - 10
    for index, text in enumerate(literals, 1):
        pieces = [text[i : i + step] for i in range(0, len(text), step)]
        ending = " /" if index == len(literals) else ", &"
        yield "    " + "&\n    &".join(pieces) + ending


def _values(name: str, array: Array) -> Iterator[str]:
    """Short statements keep any rule within the 39 continuation lines of Fortran 95."""
    for index, row in enumerate(array.rows, 1):
        literals = [str(x) if array.holds_indices else f"{literal(x)}_wp" for x in row]
        step = 30 // (1 + max(map(len, literals)) // (WIDTH - 10))
        if len(row) <= step:
            yield from _data(f"{name}({':, ' * array.is_table}{index})", literals)
            continue
        for start in range(0, len(row), step):
            part = literals[start : start + step]
            yield from _data(f"{name}({start + 1}:{start + len(part)}, {index})", part)


def _subroutine(lookup: Lookup, standard: _Standard, facets: bool) -> list[str]:
    if facets:
        name, outputs, prefix = lookup.facets_name, ["nodes", "weights"], "facet_"
        purpose = f"The facet rules of what {lookup.name} gives, a column for each facet."
        results = [("integer", "nodes(:, :)"), ("real(wp)", "weights(:, :)")]
    else:
        name, outputs, prefix, purpose = (
            lookup.name,
            ["points", *lookup.weights],
            "",
            lookup.summary,
        )
        results = [("real(wp)", ", ".join(["points(:, :)", *(f"{x}(:)" for x in lookup.weights)]))]
    lines = [
        *comment("  !", purpose, "If there is none, `found` is false; without `found` it stops."),
        f"  subroutine {name}(shape, degree, {', '.join(outputs)}, found)",
        "    character(*), intent(in) :: shape",
        "    integer, intent(in) :: degree",
        *(f"    {kind}, {standard.result} :: {arrays}" for kind, arrays in results),
        "    logical, intent(out), optional :: found",
        "    if (present(found)) found = .true.",
    ]
    for number, (stem, sheet) in enumerate(lookup.rules):
        condition = f"shape == '{sheet.rule.shape}' .and. degree <= {sheet.rule.degree}"
        lines.append(f"    {'else if' if number else 'if'} ({condition}) then")
        lines += (f"      {x} {standard.assign} {stem}_{prefix}{x}" for x in outputs)
    return [
        *lines,
        "    else if (present(found)) then",
        *([f"      nullify({', '.join(outputs)})"] if standard is _F95 else []),
        "      found = .false.",
        "    else",
        f"      {standard.stop} '{name}: no rule of this shape and degree'",
        "    end if",
        f"  end subroutine {name}",
    ]


def _module_name(program: Program) -> str:
    if len(program.rules) == 1 and not program.lookups:
        return f"quadrature_{program.rules[0].name}"
    jobs = {lookup.job for lookup in program.lookups}
    return "_".join(filter(None, ["quadrature_rules", *(jobs if len(jobs) == 1 else ())]))


def _write(program: Program, standard: _Standard) -> str:
    module = _module_name(program)
    opening = [*standard.kinds[program.type], "private :: wp"]
    if program.lookups:
        opening.append("integer, parameter :: quadrature_kind = wp")
    lines = [f"! {CREDIT}", f"module {module}", *(f"  {line}" for line in opening)]
    for named in program.rules:
        arrays = {f"{named.name}_{array.suffix}": array for array in named.arrays(1)}
        lines += ["", *comment("  !", *named.summary(program.type, 1))]
        lines.append(f"  integer, parameter :: {named.name}_npts = {named.sheet.rule.npts}")
        for name, array in arrays.items():
            kind, rows = "integer" if array.holds_indices else "real(wp)", array.rows
            sizes = f"{len(rows[0])}, {len(rows)}" if array.is_table else len(rows)
            lines.append(f"  {kind}, {standard.constant} :: {name}({sizes})")
        for name, array in arrays.items():
            lines += _values(name, array)
    if program.lookups:
        lines += ["", "contains"]
    for lookup in program.lookups:
        lines += ["", *_subroutine(lookup, standard, facets=False)]
        if lookup.facets_name:
            lines += ["", *_subroutine(lookup, standard, facets=True)]
    text = as_text([*lines, f"end module {module}"])
    if long := re.search(rf"(?:::|module|subroutine) (\w{{{standard.longest_name + 1},}})", text):
        raise InputError(
            f"The name {long[1]} is longer than the {standard.longest_name} characters that "
            "Fortran 95 allows. Write a .f90 file, which is Fortran 2008."
        )
    return text


def write_fortran(program: Program) -> str:
    return _write(program, _F2008)


def write_fortran95(program: Program) -> str:
    return _write(program, _F95)
