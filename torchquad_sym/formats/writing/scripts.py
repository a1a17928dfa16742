"""Rules as Python and Julia source, which import nothing."""

from collections.abc import Iterator
from decimal import Decimal

from torchquad_sym.formats.writing.code import (
    CREDIT,
    Lookup,
    Program,
    as_text,
    comment,
    listed,
    literal,
)

_JULIA_TYPES = {"float": "Float32", "double": "Float64"}  # longer ones are BigFloat


def _functions(program: Program) -> Iterator[tuple[Lookup, str, str, str, list[str]]]:
    """Each function's lookup, name, purpose, arrays of weights, and its table of rules."""
    for lookup in program.lookups:
        purpose = f"{lookup.summary} Returns points and {', then '.join(lookup.weights)}."
        functions = [(lookup.name, purpose, ["points", *lookup.weights])]
        if lookup.facets_name:
            purpose = f"Each facet's nodes and weights in the rule that {lookup.name} gives."
            functions.append((lookup.facets_name, purpose, ["facet_nodes", "facet_weights"]))
        for name, purpose, suffixes in functions:
            items = [
                f'        ("{sheet.rule.shape}", {sheet.rule.degree}, '
                f"{', '.join(f'{stem}_{suffix}' for suffix in suffixes)}),"
                for stem, sheet in lookup.rules
            ]
            yield lookup, name, purpose, ", ".join(lookup.weights), items


def write_python(program: Program) -> str:
    """A module of tuples."""
    lines = [f'"""{CREDIT}"""']
    for named in program.rules:
        lines += ["", *comment("#", *named.summary(program.type, 0))]
        for array in named.arrays(0):
            lines.append(f"{named.name}_{array.suffix} = (")
            for row in array.rows:
                text = listed([str(x) if array.holds_indices else literal(x) for x in row])
                lines.append(
                    f"    ({text}{',' * (len(row) == 1)})," if array.is_table else f"    {text},"
                )
            lines.append(")")
    for lookup, name, purpose, weights, items in _functions(program):
        lines += [
            "",
            "",
            *comment("#", purpose),
            f"def {name}(shape, degree):",
            f"    for cell, reached, first, {weights} in (",
            *items,
            "    ):",
            "        if cell == shape and degree <= reached:",
            f"            return first, {weights}",
            "    raise ValueError(",
            '        f"There is no rule of degree {degree} on {shape!r}. "',
            f'        "This file has {lookup.extent}."',
            "    )",
        ]
    return as_text(lines)


def _julia_number(number: Decimal, type: str) -> str:
    """A literal of the type itself, since one that passed through Float64 would lose digits."""
    text = literal(number)
    if type == "float":
        return text.replace("e", "f") if "e" in text else f"{text}f0"
    return text if type == "double" else f'big"{text}"'


def write_julia(program: Program) -> str:
    """Constants for `include`. Matrices are (dim, npts) and (nodes, facets), and count from 1."""
    lines = [f"# {CREDIT}"]
    for named in program.rules:
        lines += ["", *comment("#", *named.summary(program.type, 1))]
        for array in named.arrays(1):
            rows, indices = array.rows, array.holds_indices
            kind = "Int" if indices else _JULIA_TYPES.get(program.type, "BigFloat")
            start, end = f"{kind}[", "]"
            if array.is_table:
                start, end = f"reshape({start}", f"], {len(rows[0])}, {len(rows)})"
            lines.append(f"const {named.name}_{array.suffix} = {start}")
            for row in rows:
                words = [str(x) if indices else _julia_number(x, program.type) for x in row]
                lines.append(f"    {listed(words)},")
            lines.append(end)
    for lookup, name, purpose, weights, items in _functions(program):
        lines += [
            "",
            *comment("#", f"{purpose} The shape is a string or a symbol."),
            f"function {name}(shape, degree::Integer)",
            "    rules = [",
            *items,
            "    ]",
            f"    for (cell, reached, array, {weights}) in rules",
            "        if cell == string(shape) && degree <= reached",
            f"            return array, {weights}",
            "        end",
            "    end",
            '    throw(ArgumentError("There is no rule of degree $degree on $shape. " *',
            f'        "This file has {lookup.extent}."))',
            "end",
        ]
    return as_text(lines)
