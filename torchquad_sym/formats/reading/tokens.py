"""Cut source code into numbers, names and marks, whichever of six languages it is written in."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# A kind such as _dp or _8, or a suffix such as L, f or Julia's f0, says nothing about the value.
NUMBER = (
    r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[edqf]([-+]?[0-9]{1,4}))?"
    r"(?:_[a-z][a-z0-9_]*|_(?:4|8|16)|[flq])?"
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
