"""Find the arrays of numbers in a piece of C, C++, Fortran, Python, Julia or MATLAB.

An array is a list, the values that are given to one name by subscript, or the arguments of one
function that is called for each point. A statement that cannot be parsed is an error if it has a
fractional number in it. Every other number that is no part of an array is named in a note.
"""

import re
from dataclasses import dataclass, field

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.arithmetic import KeyedList, Parser, Value
from torchquad_sym.formats.reading.layouts import MAX_COLUMNS, Block
from torchquad_sym.formats.reading.quantities import Kind, Quantity, is_whole
from torchquad_sym.formats.reading.tokens import (
    CLOSERS,
    MINUS_SIGNS,
    Token,
    as_assignments,
    declared_kinds,
    language_of,
    tokenize,
)

MAX_CODE = 4 << 20  # characters
GLANCE = 1 << 16  # of which so many tell code from a table

_LOOKS_LIKE_CODE = re.compile(
    r"=[-+*/\w.:<>@&\\\s]{0,80}[\[{(]"  # a list is assigned
    r"|[\])](?:\.\w{1,20})? {0,20}=\s{0,20}[-+.\w]"  # or an item
    r"|\w[({\[][-+ ({\[]{0,20}[\w.][^\n,;]{0,200}[,;]"  # a call
    r"|[\w>] ?\{\s{0,40}[-{0-9]|^[ \d]{0,20}data[ (]{1,9}\w"
    r"|\{\s{0,40}[\w\"]{1,40},[\w,\s]{0,80}\{"  # a struct
    r"|[\[{(] ?[\[{(].{0,300}[\]})], ?[\[{(]",  # lists in a list
    re.IGNORECASE | re.MULTILINE,
)
_CONDITIONS = {"if", "elseif", "for", "while", "switch", "case"}
Index = tuple[int, ...]


@dataclass
class _Array:
    """Values by their subscripts. Those that have none are numbered as they come."""

    name: str  # which ends in () if they are the arguments of calls
    entries: dict[Index, Value] = field(default_factory=dict)
    used: bool = False  # as a part of another array

    @property
    def value(self) -> Value:
        values = [self.entries[index] for index in sorted(self.entries)]
        return values[0] if len(values) == 1 else values


@dataclass
class _Place:
    """A name with its subscripts. `indices` is empty if they are not all written as numbers."""

    name: str
    indices: list[Index]


class _CodeParser(Parser):
    def __init__(self, tokens: list[Token], language: str, kinds: dict[str, Kind]) -> None:
        super().__init__(tokens, language)
        self._kinds = kinds
        self._unused: dict[str, Quantity] = {}  # constants
        self._notes: list[str] = []
        self._spare: list[Quantity] = []  # numbers that are in no array
        self._arrays: list[_Array] = []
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
        parts = [part for part in text.split(",") if part not in (":", "")]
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
            self._unused.pop(self.next.text, None)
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

    def _targets(self) -> list[_Place]:
        """Take `name =`, or at the start of a statement `a, b =`, if that comes next."""
        start, last = self.position, self.ahead(-1)
        several = last.text == ";" or last.line < self.next.line
        self.position += several and self.next.text in ("(", "[")
        places = []
        while self.next.kind == "name":
            places.append(self._place())
            if not (several and self.next.text == ","):
                break
            self.take()
        self.position += len(places) > 1 and self.next.text in (")", "]")
        declares = len(places) > 1 and any(
            x.text == "::" for x in self.tokens[start : self.position]
        )
        if places and self.next.text == "=" and not declares:
            self.take()
            return places
        self.position = start
        return []

    def _store(self, place: _Place, value: Value) -> None:
        """A second value for one place starts a new array, as for the next rule of a file."""
        array = self._named.get(place.name)
        indices = place.indices if isinstance(value, Quantity) else place.indices[:1]
        if array is None or indices == [()] or any(index in array.entries for index in indices):
            array = self._named[place.name] = _Array(place.name)
            self._arrays.append(array)
        for index in indices or [(len(array.entries),)]:
            array.entries[index] = value

    def _assignment(self, first: list[_Place]) -> None:
        chain, start = [first], self.position
        while places := self._targets():
            chain.append(places)
        values = [self.sum(spaces_part=self.ahead(1).spaced and self.ahead(2).kind == "number")]
        while self._continues(len(first) > len(values)):
            values.append(self.sum(spaces_part=True))
        if self.next.line == self.ahead(-1).line and self.next.text not in ("", *",;)}"):
            self.fail(f"cannot read {self.next.text[:50]!r} after a number.")
        value = values[0] if len(values) == 1 else values
        if self._quoted and any(x.kind == "text" for x in self.tokens[start : self.position]):
            return  # an index of arrays that stand above
        for array in self._quoted:
            array.used = True
        for places in chain:
            # In `x, y, w = table.T` the columns stay together.
            parts = value if isinstance(value, list) and len(value) == len(places) > 1 else [value]
            for place, part in zip(places, parts):
                self._assign(place, part)

    def _assign(self, place: _Place, value: Value) -> None:
        kind = self._kinds.get(place.name, Kind.DOUBLE)
        if self.language:  # a macro has the kind of its value
            value = self.each(value, lambda x: x.held_as(kind or x.kind))
        self._constants.pop(place.name, None)
        if isinstance(value, Quantity) and place.indices == [()]:
            self._constants[place.name] = self._unused[place.name] = value
        else:
            self._store(place, value)

    def _continues(self, wanted: bool) -> bool:
        """Whether a list without brackets goes on, as in `w = 0.1, 0.2`."""
        if wanted and self.next.text == ",":
            return bool(self.take())
        following = self.ahead(self.next.text == ",")
        if following.line != self.ahead(-1).line or not following.spaced:
            return False
        if more := following.kind == "number" or following.text == "-":
            self.position += self.next.text == ","
        return more

    def _statement(self) -> None:
        last = self.ahead(-1)
        typed = last.kind == "name" and last.line == self.next.line and last.text != "else"
        if places := self._targets():
            if typed and self.next.text == "{":  # in `double x[3] = {`, the 3 is no subscript
                places[0].indices = [()]
            return self._assignment(places)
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
                self._quoted.append(self._named[name])  # so that this is not passed over
                self.fail(f"{name!r:.50} is changed by code.")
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
            self._store(_Place(f"{name}()" if is_call or name == "enum" else name, []), value)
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

    def read(self) -> list[Block]:
        while self.next.kind != "end":
            start, self._quoted = self.position, []
            try:
                self._statement()
            except InputError:
                self.spend(0)
                end = max(self._end_of_statement(start), self.position)
                if self._quoted or any(map(_is_fractional, self.tokens[start:end])):
                    raise
                if any(token.text == "=" for token in self.tokens[start:end]):
                    self._notes.append(f"line {self.tokens[start].line} was passed over")
                self.position = end
        blocks = []
        for array in self._arrays:
            numbers = [] if array.used else self.flatten(array.value)
            # Calls with whole numbers alone, such as resize(7), give sizes and not points.
            if array.name.endswith("()") and all(x.value == int(x.value) for x in numbers):
                self._spare += numbers
            elif numbers:
                blocks += self._as_blocks(array.value, array.name)
        sizes = {len(block.rows) for block in blocks}  # a count of the rows is accounted for
        spare = [x for x in (*self._spare, *self._unused.values()) if x.value not in sizes]
        for block in blocks[:1]:
            block.notes = self._notes + [
                f"{x.value:.17g} on line {x.line} was left out" for x in spare
            ]
        return blocks

    def _as_blocks(self, value: Value, name: str) -> list[Block]:
        """A block with a row for each item of a list, or the blocks of a struct or a dictionary."""
        name = value.name if isinstance(value, KeyedList) else name
        items = [x for x in value if self.flatten(x)] if isinstance(value, list) else [value]
        lists = [item for item in items if isinstance(item, list)]
        counts = [item for item in items if isinstance(item, Quantity)]
        sizes = {len(self.flatten(item)) for item in lists}
        nested = any(isinstance(x, list) for item in lists for x in item)
        if any(isinstance(item, KeyedList) for item in lists):
            is_record = True
        elif counts:  # unless they are whole, lists and numbers are joined, as in [a, [b] * 3]
            is_record = nested or len(lists) > 1 or max(sizes, default=0) > MAX_COLUMNS
            is_record &= all(is_whole(x.value) for x in counts)
        else:
            uneven = len(sizes) > 1 and (nested or len(lists) <= 4)
            is_record = uneven or (nested and (len(lists) == 1 or max(sizes) > MAX_COLUMNS))
        if is_record:
            self._spare += counts
            inner = name if len(lists) == 1 else ""
            return [block for item in lists for block in self._as_blocks(item, inner)]
        numbers = [self.flatten(item) for item in items]
        compiler = self.language or "the code"
        flaws = [f"{compiler} {x.flaw}" for row in numbers for x in row if x.flaw]
        rows = [tuple(x.settle() for x in row) for row in numbers]
        return [Block(label=name, rows=rows, lines=[x[0].line for x in numbers], warnings=flaws)]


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


def read_arrays(text: str, name: str = "") -> list[Block] | None:
    """The arrays in source code, in order, or None if the text is not code."""
    if not _LOOKS_LIKE_CODE.search(text[:GLANCE]):
        return None
    source = text if len(text) <= MAX_CODE else text[:GLANCE]
    source = re.sub(r"\r{0,2}\n|\r", "\n", source).translate(MINUS_SIGNS)
    language = language_of(source, name)
    if (tokens := _code_tokens(as_assignments(source, language))) is None:
        return None
    if len(text) > MAX_CODE:
        raise InputError(f"Source code can have at most {MAX_CODE >> 20} MiB. Save a plain table.")
    return _CodeParser(tokens, language, declared_kinds(source, language)).read() or None
