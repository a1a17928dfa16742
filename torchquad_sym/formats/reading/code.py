"""Find the arrays of numbers in a piece of C, C++, Fortran, Python, Julia or MATLAB.

An array is a list, the values that are given to one name by subscript, or the arguments of one
function that is called for each point. Statements with no fractional number in them are passed
over, and any other that cannot be parsed is an error: no number is ever dropped in silence.
"""

import re
from dataclasses import dataclass, field

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.arithmetic import Parser, Value
from torchquad_sym.formats.reading.quantities import Quantity
from torchquad_sym.formats.reading.request import Block
from torchquad_sym.formats.reading.text import MINUS_SIGNS
from torchquad_sym.formats.reading.tokens import CLOSERS, Token, tokenize

MAX_CODE = 4 << 20  # characters

_LOOKS_LIKE_CODE = re.compile(
    r"=[-+*/\w.:<>@&\\\s]{0,80}[\[{(]"  # a list is assigned
    r"|[\])](?:\.\w{1,20})? {0,20}=\s{0,20}[-+.\w]"  # or an item
    r"|\w[({\[][-+ ({\[]{0,20}[\w.][^\n,;]{0,200}[,;]"  # a call
    r"|[\w>] ?\{\s{0,40}[-{0-9]|^ {0,20}data \w",
    re.IGNORECASE | re.MULTILINE,
)
_AS_ASSIGNMENTS = (
    (re.compile(r"(?i)\bdata +(\w{1,80}(?:\([\w:, ]{1,30}\))?) */([^/]*)/"), r"\1 = [\2]"),
    (re.compile(r"#define +(\w{1,80}) +(?=[-+.(0-9])"), r"\1 = "),
)
_CONDITIONS = {"if", "elseif", "for", "while", "switch", "case"}
Index = tuple[int, ...]


@dataclass
class _Array:
    """Values by their subscripts. Those that have none are numbered as they come."""

    entries: dict[Index, Value] = field(default_factory=dict)
    used: bool = False  # as a part of another array
    from_calls: bool = False

    @property
    def value(self) -> Value:
        values = [self.entries[index] for index in sorted(self.entries)]
        return values[0] if len(values) == 1 else values


@dataclass
class _Place:
    """A name with its subscripts. `indices` is empty if they are not all written as numbers."""

    name: str
    indices: list[Index]


class _Reader(Parser):
    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens)
        self.arrays: list[_Array] = []
        self._named: dict[str, _Array] = {}
        self._constants: dict[str, Quantity] = {}
        self._quoted: list[_Array] = []  # the arrays that the current statement refers to
        self._closers, self._blocks = _match_brackets(tokens)

    def _subscript(self) -> list[Index] | None:
        """Take a pair of brackets. `(1:3)` includes 3, as in Fortran, and `[1:3]` does not."""
        start, self.position = self.position, self._closers[self.position] + 1
        inside = self.tokens[start + 1 : min(self.position - 1, start + 13)]
        text = "".join(token.text for token in inside)
        if span := re.fullmatch(r"([0-9]{1,4}):([0-9]{1,4})", text):
            stop = int(span[2]) + (self.tokens[start].text == "(")
            self.spend(stop)
            return [(i,) for i in range(int(span[1]), stop)]
        parts = [part for part in text.split(",") if part != ":"]
        numbered = all(re.fullmatch("[0-9]{1,6}", part) for part in parts)
        return [tuple(map(int, parts))] if numbered else None

    def _place(self) -> _Place:
        """Take a name such as `rule.points[2].x`."""
        place = _Place(self.take().text, [()])
        while True:
            self.spend()
            if self.next.text in (".", "::") and self.ahead(1).kind == "name":
                owner = f"{place.name[-80:]}." if self.take().text == "." else ""
                place.name = owner + self.take().text
            elif self.next.text in ("[", "(") and self.position in self._closers:
                if self.next.spaced and self.tokens[self._closers[self.position] + 1].text != "=":
                    return place
                more = self._subscript() or []
                self.spend(len(more) * len(place.indices))
                place.indices = [index + extra for index in place.indices for extra in more]
            else:
                return place

    def variable(self) -> "Value | None":
        start = self.position
        if self.next.text in self._constants:
            return self._constants[self.take().text]._replace(line=self.tokens[start].line)
        if self.next.text in self._named and self.ahead(1).text not in CLOSERS:
            place = _Place(self.take().text, [()])
        else:
            place = self._place()
        if array := self._named.get(place.name):
            self.spend(len(array.entries) if place.indices == [()] else 1)
            if place.indices == [()]:
                self._quoted.append(array)
                return array.value
            if len(place.indices) == 1 and place.indices[0] in array.entries:
                return array.entries[place.indices[0]]
        self.position = start
        return None

    def _target(self) -> _Place | None:
        """Take `name =`, if that comes next."""
        start = self.position
        if self.next.kind == "name":
            place = self._place()
            if self.next.text == "=":
                self.take()
                return place
        self.position = start
        return None

    def _store(self, place: _Place, value: Value) -> _Array:
        """A second value for one place starts a new array, as for the next rule of a file."""
        array = self._named.get(place.name)
        indices = place.indices if isinstance(value, Quantity) else place.indices[:1]
        if array is None or indices == [()] or any(index in array.entries for index in indices):
            array = self._named[place.name] = _Array()
            self.arrays.append(array)
        for index in indices or [(len(array.entries),)]:
            array.entries[index] = value
        return array

    def _assignment(self, first: _Place) -> None:
        places = [first]
        while place := self._target():
            places.append(place)
        values = [self.sum(spaces_part=self.ahead(1).spaced and self.ahead(2).kind == "number")]
        while self._continues():
            values.append(self.sum(spaces_part=True))
        if self.next.line == self.ahead(-1).line and self.next.text not in ("", *",;)}"):
            self.fail(f"cannot read {self.next.text[:50]!r} after a number.")
        value = values[0] if len(values) == 1 else values
        for array in self._quoted:
            array.used = True
        for place in places:
            self._constants.pop(place.name, None)
            if isinstance(value, Quantity) and place.indices == [()]:
                self._constants[place.name] = value
            else:
                self._store(place, value)

    def _continues(self) -> bool:
        """Whether a list without brackets goes on, as in `w = 0.1, 0.2`."""
        following = self.ahead(self.next.text == ",")
        if following.line != self.ahead(-1).line or not following.spaced:
            return False
        if more := following.kind == "number" or following.text == "-":
            self.position += self.next.text == ","
        return more

    def _statement(self) -> None:
        if place := self._target():
            return self._assignment(place)
        if self.next.text.lower() in _CONDITIONS and self.ahead(1).text == "(":
            self.position = self._closers.get(self.position + 1, self.position) + 1
            return None
        start, name = self.position, ""
        if self.next.kind == "name":
            place = self._place()
            name = place.name
            self.spend(self.position - start)
            if self.next.text in ("*=", "/=") and place.indices == [()] and name in self._named:
                array = self._named[name]
                array.entries = {(): self.apply(self.take().text[0], array.value, self.sum())}
                return None
            if self.next.text in ("*=", "/=", "+=", "-=") and name in self._named:
                raise _Unfollowed(f"Line {self.next.line}: {name!r:.50} is changed by code.")
            if self.ahead(-1).text == ")" and self.next.text != "{":  # the brackets of a call
                self.position = next(
                    i
                    for i in range(start, self.position)
                    if self._closers.get(i) == self.position - 1
                )
            elif self.next.text not in ("{", "(") or self.next.line != self.ahead(-1).line:
                if any(map(_is_fractional, self.tokens[start : self.position])):
                    self.position = start + 1  # it was no subscript, so look inside
                return None
        if self.next.text not in CLOSERS or self.position in self._blocks:
            if _is_fractional(self.next) and len(self.next.text) > 4:  # not as in "Table 2.1"
                self.fail(f"{self.next.text[:50]!r} is in no list, assignment or call.")
            self.take()
            return None
        is_call = bool(name) and self.next.text == "("
        value = self.brackets(arguments=True) if is_call else self.sum(spaces_part=True)
        if value and not self._quoted:
            self._store(_Place(f"{name}()", []), value).from_calls = is_call
        return None

    def _end_of_statement(self, start: int) -> int:
        end = start
        while self.tokens[end].kind != "end" and end not in self._blocks:
            if self.tokens[end].text in CLOSERS:
                end = self._closers.get(end, len(self.tokens) - 2)
            end += 1
            if self.tokens[end].text == ";" or self.tokens[end].line != self.tokens[end - 1].line:
                break
        return max(end, start + 1)

    def read(self) -> None:
        while self.next.kind != "end":
            start, self._quoted = self.position, []
            try:
                self._statement()
            except _Unfollowed:
                raise
            except InputError:
                self.spend(0)
                end = max(self._end_of_statement(start), self.position)
                if self._quoted or any(map(_is_fractional, self.tokens[start:end])):
                    raise
                self.position = end

    def blocks(self, value: Value) -> list[Block]:
        """A row for each item of a list, unless the items are a few arrays of their own."""
        items = [item for item in value if item != []] if isinstance(value, list) else [value]
        rows = [self.settle(item) for item in items]
        lists = all(isinstance(item, list) for item in items)
        if lists and len(rows) <= 4 and (len(rows) == 1 or len(set(map(len, rows))) > 1):
            return [block for item in items for block in self.blocks(item)]
        lines = [self.flatten(item)[0].line for item, row in zip(items, rows) if row]
        return [Block(rows=[row for row in rows if row], lines=lines)] if lines else []


class _Unfollowed(InputError):
    """Code changes an array in a way that is not followed, so its numbers are not the rule's."""


def _is_fractional(token: Token) -> bool:
    return token.text == "/" or (token.kind in ("number", "slip") and "." in token.text)


def _match_brackets(tokens: list[Token]) -> tuple[dict[int, int], set[int]]:
    """The closer of each bracket, and the braces that hold statements and not a list."""
    closers: dict[int, int] = {}
    blocks: set[int] = set()
    open_ones: list[int] = []
    for position, token in enumerate(tokens):
        ends_statement = token.text == ";"
        if token.text in CLOSERS:
            open_ones.append(position)
        elif open_ones and token.text == CLOSERS[tokens[open_ones[-1]].text]:
            ends_statement = open_ones[-1] in blocks
            closers[open_ones.pop()] = position
        if ends_statement and open_ones and tokens[open_ones[-1]].text == "{":
            blocks.add(open_ones[-1])
    return closers, blocks


def _code_tokens(text: str) -> list[Token] | None:
    """None as soon as a row of numbers stands by itself, as in a table and in no language."""
    tokens, depth, row_starts = [Token("mark", ";", 0, True)], 0, False
    for token in tokenize(text):
        last = tokens[-1]
        if row_starts and token.kind != "name":
            return None
        begins = not depth and token.line > last.line and last.text not in tuple("=,+-*/")
        row_starts = begins and (token.kind == "number" or token.text == "-")
        depth = max(depth + (token.text in CLOSERS) - (token.text in CLOSERS.values()), 0)
        tokens.append(token)
    return tokens


def read_arrays(text: str) -> list[Block] | None:
    """The arrays in source code, in order, or None if the text is not code."""
    if not _LOOKS_LIKE_CODE.search(text[: 1 << 16]):
        return None
    code = re.sub(r"\r{0,2}\n|\r", "\n", text[:MAX_CODE]).translate(MINUS_SIGNS)
    for pattern, replacement in _AS_ASSIGNMENTS:
        code = pattern.sub(replacement, code)
    if (tokens := _code_tokens(code)) is None:
        return None
    if len(text) > MAX_CODE:
        raise InputError(f"Source code can have at most {MAX_CODE >> 20} MiB. Save a plain table.")
    reader = _Reader(tokens)
    reader.read()
    blocks = []
    for array in reader.arrays:
        numbers = [] if array.used else reader.flatten(array.value)
        # Calls with whole numbers alone, such as resize(7), give sizes and not points.
        if numbers and not (array.from_calls and all(x.value == int(x.value) for x in numbers)):
            blocks += reader.blocks(array.value)
    return blocks or None
