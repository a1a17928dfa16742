"""Rules for C99 and C++: as a header, or as a source file that exports its symbols."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torchquad_sym.formats.writing.code import (
    CREDIT,
    Lookup,
    Named,
    Program,
    as_text,
    comment,
    listed,
    literal,
)


class _Real(NamedTuple):
    name: str
    suffix: str
    prefix: str = ""  # of a definition; GCC's keeps -pedantic from warning of the suffix


_REALS = {
    "float": _Real("float", "f"),
    "double": _Real("double", ""),
    "long-double": _Real("long double", "L"),
    "quad": _Real("__float128", "Q", "__extension__ "),
}
_QUAD_NOTE = (
    "__float128 is an extension of GCC and Clang. In C++, GCC takes the suffix Q only with "
    "-std=gnu++17 or -fext-numeric-literals. Where long double has 113 bits, use that type."
)


def _definitions(named: Named, program: Program, exported: bool) -> list[str]:
    real = _REALS[program.type]
    lines = [
        *comment("//", *named.summary(program.type, 0)),
        f"enum {{ {named.name}_npts = {named.sheet.rule.npts} }};",
    ]
    for array in named.arrays(0):
        rows = array.rows
        sizes = f"[{len(rows)}][{len(rows[0])}]" if array.is_table else f"[{len(rows)}]"
        kind = "int" if array.holds_indices else real.name
        declaration = f"const {kind} {named.name}_{array.suffix}{sizes}"
        if exported:  # without this line, C++ keeps a constant to its own file
            lines.append(f"extern {declaration};")
        lines.append(f"{real.prefix}{'' if exported else 'static '}{declaration} = {{")
        for row in rows:
            text = listed(
                [str(x) if array.holds_indices else literal(x) + real.suffix for x in row]
            )
            lines.append(f"    {{{text}}}," if array.is_table else f"    {text},")
        lines.append("};")
    return [*lines, ""]


class _Function(NamedTuple):
    """A lookup that sets a pointer to each array, and returns a count."""

    name: str
    purpose: str
    first_type: str  # of the first array; the others hold weights
    first: str  # the name of its parameter
    weights: list[str]  # and the names of the other parameters
    answers: list[str]  # for each rule of the lookup, its count and its arrays


def _functions(lookup: Lookup, real: _Real) -> list[_Function]:
    pointers = "both" if len(lookup.weights) == 1 else "all three"
    purpose = (
        f"{lookup.summary} Returns the number of points; coordinate k of point i is "
        f"points[dim * i + k]. If there is no such rule, it returns 0 and sets {pointers} to NULL."
    )
    parts = ["npts", "points[0]", *lookup.weights]
    answers = [", ".join(f"{name}_{part}" for part in parts) for name, _ in lookup.rules]
    functions = [_Function(lookup.name, purpose, real.name, "points", lookup.weights, answers)]
    if lookup.facets_name:
        purpose = (
            f"The facet rules of what {lookup.name} gives. Returns the number n of nodes on a "
            "facet, or 0. Node j of facet f is point nodes[n * f + j], with weights[n * f + j]."
        )
        answers = [
            f"sizeof {name}_facet_nodes[0] / sizeof(int), {name}_facet_nodes[0], "
            f"{name}_facet_weights[0]"
            for name, _ in lookup.rules
        ]
        functions.append(
            _Function(lookup.facets_name, purpose, "int", "nodes", ["weights"], answers)
        )
    return functions


def _lookup(lookup: Lookup, function: _Function, type: str, tag: str | None) -> list[str]:
    """`tag` tells one header from another, and is None in a source file.

    Several headers can meet in one source file. So each defines its function under a name of its
    own, points the public name at it, and passes what it lacks on to the header before it.
    """
    real, (name, purpose, first_type, first, weights, answers) = _REALS[type].name, function
    arrays = {first: first_type} | dict.fromkeys(weights, real)
    own, earlier = f"{name}_{tag}", f"{name}_{type.replace('-', '_')}"
    start = f"int {name}(" if tag is None else f"static inline int {own}("
    parameters = ", ".join(f"const {kind} **{array}" for array, kind in arrays.items())
    rules = [each.sheet.rule for each in lookup.rules]
    lacking = [*(f"    *{array} = NULL;" for array in arrays), "    return 0;"]
    passed_on = [f"#ifdef {earlier}", f"    return {earlier}(shape, degree, {', '.join(arrays)});"]
    lines = [
        *comment("//", purpose),
        start,
        f"    const char *shape, int degree, {parameters})",
        "{",
        "    static const struct {",
        "        const char *shape;",
        "        int degree, count;",
        *(f"        const {kind} *{array};" for array, kind in arrays.items()),
        "    } rules[] = {",
        *(f'        {{"{r.shape}", {r.degree}, {answer}}},' for r, answer in zip(rules, answers)),
        "    };",
        "    for (size_t i = 0; i < sizeof rules / sizeof rules[0]; i++) {",
        "        if (degree <= rules[i].degree && strcmp(shape, rules[i].shape) == 0) {",
        *(f"            *{array} = rules[i].{array};" for array in arrays),
        "            return rules[i].count;",
        "        }",
        "    }",
        *(lacking if tag is None else [*passed_on, "#else", *lacking, "#endif"]),
        "}",
    ]
    if tag is not None:
        lines.append(f"// Call it as {name}. It also asks earlier headers.")
        for macro in (name, earlier):
            lines += [f"#undef {macro}", f"#define {macro} {own}"]
    return [*lines, ""]


def _file(program: Program, exported: bool) -> tuple[list[str], list[str], str]:
    """The lines of the includes and of the definitions, and a checksum of the rules."""
    body = [line for named in program.rules for line in _definitions(named, program, exported)]
    jobs = [lookup.name for lookup in program.lookups]
    tag = f"{zlib.crc32(as_text([*body, *jobs]).encode()):08X}"
    for lookup in program.lookups:
        for function in _functions(lookup, _REALS[program.type]):
            body += _lookup(lookup, function, program.type, None if exported else tag)
    return ["#include <string.h>", ""] if program.lookups else [], body, tag


def _titled(program: Program, lines: Sequence[str]) -> str:
    return as_text([*comment("//", CREDIT, _QUAD_NOTE if program.type == "quad" else ""), *lines])


def write_header(program: Program) -> str:
    """Everything is static, so any number of source files can include it."""
    includes, body, tag = _file(program, exported=False)
    # With a guard by name alone, a second file of other numbers would be skipped without a word.
    guard = f"QUADRATURE_{program.rules[0].name.upper()}_{tag}"
    opening = [f"#ifndef {guard}", f"#define {guard}", ""]
    if program.type == "quad":  # in C++, nothing else keeps -pedantic from warning of the suffix
        opening += ["#pragma GCC system_header", ""]
    return _titled(program, [*opening, *includes, *body, "#endif"])


def write_source(program: Program) -> str:
    """The arrays and the lookups have external linkage, which is C's also in C++."""
    includes, body, _ = _file(program, exported=True)
    opening = ["#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
    return _titled(program, [*includes, *opening, *body, "#ifdef __cplusplus", "}", "#endif"])
