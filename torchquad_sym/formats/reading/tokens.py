"""Cut code in any of six languages into tokens, and say what its compiler makes of the numbers.

Only C and Fortran need to be told from the rest: they divide whole numbers as such, and they have
single precision where a reader might not expect it.
"""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from torchquad_sym.formats.reading.quantities import NUMBER, Kind

MINUS_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-") | dict.fromkeys("\ufeff\u200b\x1a", "")
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}

_SKIPPED = (
    r"[\s&$\\'\"@`]",  # with marks that continue a line, or that quote or transpose numbers
    r"\.\.\.",
    r"/\*.*?(?:\*/|\Z)",
    r"(?:\#|(?<![\w.])!|(?<![\w)])%|%(?![a-z])|(?<![0-9])//|//(?![0-9]))[^\n]*",
    r"(?<=\w)<[\w :,<>]{1,80}>",  # a template's arguments
    r"(?<=\w)\{[\w, ]{1,30}\}(?=\()",  # Julia's
)
_TOKEN = re.compile(
    r"""(?P<text>f?(?:"[a-z][^"\n]*"|(?<![\w)\]])'[a-z][^'\n]*')(?!\s*(?::|=>|\]\s*=)))"""
    rf"|(?P<skip>\"\"\".*?(?:\"\"\"|\Z)|{'|'.join(_SKIPPED)})"
    rf"|(?P<number>{NUMBER}(?!\w|\.(?!\.\.)))"
    r"|(?P<slip>\.?[0-9][\w.]*)"
    r"|(?P<name>[^\W\d]\w*(?:!(?=\())?)"
    r"|(?P<cast>\((?:long\ )?(?:double|float|real\w*|scalar)\)(?=\s*[-0-9.(]))"
    r"|(?P<mark>\( */(?![*/])|/\s*\)|=>|\.?\*\*|//|\.?[*/]=|\.[*/^]|::|->|<-|[-+=<>:]=|.)",
    re.IGNORECASE | re.DOTALL,
)
_SYNONYMS = {"(/": "[", "/)": "]", "**": "^", "//": "/", "->": ".", "%": ".", ":=": "=", "<-": "="}
_SYNONYMS |= {f".{mark}": mark for mark in ("*", "/", "^", "*=", "/=")}
_SYNONYMS |= {"×": "*", "·": "*", "=>": ":"}

_SUFFIXES = {
    "C": ".c .h .cc .cpp .cxx .hh .hpp .hxx .cu .cuh .cl",
    "Fortran": ".f .for .ftn .f77 .f90 .f95 .f03 .f08",
    "": ".py .jl .m",
}
_SIGNS = {
    "Fortran": r"\( */[^*/]|^ *(?:real|integer)\b *[(*,:]|^ *(?:double precision|subroutine) \w"
    r"|^[ \d]*data [^=]{1,200}/|[\d.]d[-+]?\d|\.\d*_[a-z]|& *$"
    r"|^ *\w+\([\d:, ]+\) *=[^;\n]*$",
    "C": r"^ *# *(?:include|define) |\b(?:double|float|auto|void) +\w+ *[\[=;(]|std::"
    r"|\{\s*[-+]?[\d.][^:,{}]*[,}]|\][.\w]* *=[^;\n]*;|^ *[\w.:>-]+\([^=\n]*\);",
}
_FIXED_FORM = re.compile(r"[cC*!#].*|[ \d]{5}.*|\t.*|\s*")
_DATA = re.compile(r"(?im)(?:^[ \d]*|; *)data\b((?:[^/]{1,20000}/[^/]*/){1,200}?)(?= *(?:$|;))")
_LOOP = re.compile(r"\(+((?:\s*\w+\([\w, ]+\)\s*,)+)\s*\w+ *=[^()]*\)(?:, *\w+ *=[^()]*\))?")
_DECLARATION = re.compile(
    r"(?im)^[ \t]*(?:(?:static|const|constexpr) +)*"
    r"(?:(int|integer|# *define)|float|real(?: *\* *4| *\( *(?:kind *= *)?4 *\))?)"
    r"(?![\w(*]| *[(*])(.*)"
)


class Token(NamedTuple):
    kind: str  # "number", "name", "mark", "cast", "text", "slip" (a mistyped number) or "end"
    text: str
    line: int
    spaced: bool  # whether there is space before it


def tokenize(text: str, line: int = 1) -> Iterator[Token]:
    """Every token but the comments, and then one of the kind "end"."""
    spaced = True
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "skip":
            text = "".join(match[0].split())
            yield Token(match.lastgroup or "", _SYNONYMS.get(text, text), line, spaced)
        line += match[0].count("\n")
        spaced = match.lastgroup == "skip"
    yield Token("end", "", line, True)


def language_of(code: str, name: str) -> str:
    """Gives "C", "Fortran" or "", by the name of the file or else by the look of its start."""
    suffix = os.path.splitext(name)[1].lower()
    named = [language for language, known in _SUFFIXES.items() if suffix in known.split()]
    start = re.sub(r"(?m)(?:# |% |// |! ).*", "", code[:4000])
    seen = [language for language, signs in _SIGNS.items() if re.search(f"(?im){signs}", start)]
    return [*named, *seen, ""][0]


def literal_kind(text: str, language: str) -> Kind:
    if language and text.isdigit():
        return Kind.WHOLE
    unmarked = language == "Fortran" and not re.search("(?i)[dq_]", text)
    single = unmarked or re.search(r"(?i)f[-+]?\d*$|_(?:4|sp|r4|real32)$", text)
    return Kind.SINGLE if single else Kind.DOUBLE


def declared_kinds(code: str, language: str) -> dict[str, Kind]:
    """The names that are declared as whole numbers or in single precision."""
    kinds = {}
    for whole, rest in _DECLARATION.findall(code) if language else ():
        for name in re.findall(r"(?:^|,)\s*([a-zA-Z_]\w*)", rest.split("::")[-1]):
            kinds[name] = Kind.WHOLE if whole else Kind.SINGLE
    return kinds


def _data_as_assignments(statement: re.Match[str]) -> str:
    """`data x, y /1, 2/, w /3*0.5/` as `x, y = [1, 2]; w = [0.5, 0.5, 0.5]`."""

    def looped(loop: re.Match[str]) -> str:
        return "".join(re.findall(r"(\w+)\(", loop[1])) + "(i)" + "\n" * loop[0].count("\n")

    def repeated(repeat: re.Match[str]) -> str:
        return ", ".join([repeat[2]] * int(repeat[1]))

    assignments = ""
    for names, values in re.findall(r"([^/]+)/([^/]*)/", statement[1]):
        values = re.sub(r"(?<![\w.])(\d{1,2}) *\* *([-+.\w]+)", repeated, values)
        assignments += f"; {_LOOP.sub(looped, names.lstrip(', '))} = [{values}]"
    return assignments


def as_assignments(code: str, language: str) -> str:
    """The same lines, without the forms that only one language has."""
    code = re.sub(r"(?<=\d)[_'](?=\d{3})", "", code)  # as in 0.577_350
    if language != "Fortran":
        code = re.sub(r"(?<=[{,])(\s*)\([\w'\", ]{1,40}\)(?= *(?::|=>))", r"\g<1>0", code)  # a key
        return re.sub(r"#define +(\w{1,80}) +(?=[-+.(0-9])", r"\1 = ", code)
    lines = code.split("\n")
    if all(map(_FIXED_FORM.fullmatch, lines)) and re.search(r"(?m)^ {6}[a-zA-Z]", code):
        code = re.sub(r"(?m)^[cC*].*", "", code)
        code = code if re.search(r"(?m)& *$", code) else re.sub(r"(?m)^ {5}[^\s0]", " ", code)
    code = re.sub(r"!.*", "", code)
    # Blanks mean nothing inside a number, so old tables have their digits in groups.
    spaced = r"(?i)(?<=\d)\.\d*(?: +\d+\b(?!\.))*(?: *[de] *[-+]? *\d+\b)?"
    code = re.sub(spaced, lambda number: number[0].replace(" ", ""), code)
    code = re.sub(r"(?im)^ *parameter *\((.*)\) *$", r"\1", code)
    return _DATA.sub(_data_as_assignments, code)
