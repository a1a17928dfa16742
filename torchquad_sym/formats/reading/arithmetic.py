"""Parse arithmetic on numbers and lists of them. Nothing is ever handed to an interpreter.

    sum     = product {(+ | -) product}
    product = signed {(* | /) signed}
    signed  = (+ | - | √) signed | atom [^ signed]
    atom    = number | brackets | name | name brackets

Brackets of any kind make a list. A function is a square root, a power, a conversion such as
`double(1)`, or a wrapper such as `Point(x, y)` or `np.array(...)`, which stands for its arguments.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal, DecimalException
from itertools import pairwise
from typing import NoReturn, TypeAlias

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Row
from torchquad_sym.formats.reading.quantities import (
    Kind,
    Quantity,
    combine,
    is_whole,
    literal,
    parse_number,
)
from torchquad_sym.formats.reading.tokens import CLOSERS, Token, literal_kind, tokenize

Value: TypeAlias = "Quantity | list[Value]"

MAX_DEPTH = 40
# Lists can be repeated and built from one another, so a short text could ask for any amount of
# work. These bound the numbers that are handled by the length of the text.
FREE_STEPS, STEPS_A_TOKEN = 20_000, 10

_ROOTS = {"sqrt", "sqrtf", "sqrtl", "sqrtq", "dsqrt", "qsqrt"}
_CONVERSIONS = {
    *("double", "float", "float32", "float64", "longdouble", "real", "dble", "real_t", "scalar"),
    *("static_cast", "t", "number", "big", "bigfloat", "mpf", "decimal", "point"),
}
_OPERATIONS = {"pow": "^", "powl": "^", "power": "^", "fraction": "/", "rational": "/"}
_FIRST_ARGUMENT = {"reshape", "real"}  # the others give a shape or a kind
_REFUSED = {"min", "max", "atan2", "hypot", "zeros", "linspace", "repmat", "repeat", "tile", "full"}
_REFUSED |= {"sin", "cos", "tan", "exp", "log", "abs", "sum", "kron", "outer", "flip", "sort"}


class KeyedList(list[Value]):
    """A list that has a key in a dictionary, or a keyword in a call."""

    name = ""


class Parser:
    """Reads values from `tokens`. Work is done in the caller's decimal context."""

    def __init__(self, tokens: Sequence[Token], language: str = "") -> None:
        self.tokens, self.position, self.language = tokens, 0, language
        self._depth, self._steps = 0, FREE_STEPS + STEPS_A_TOKEN * len(tokens)

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def ahead(self, count: int) -> Token:
        return self.tokens[min(self.position + count, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.next
        self.position += token.kind != "end"
        return token

    def fail(self, message: str, token: Token | None = None) -> NoReturn:
        raise InputError(f"Line {(token or self.next).line}: {message}")

    def spend(self, steps: int = 1) -> None:
        self._steps -= steps
        if self._steps < 0:
            self.fail("the lists repeat too many numbers. Write the numbers out.")

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        if self._depth >= MAX_DEPTH:
            self.fail(f"brackets and signs can be nested at most {MAX_DEPTH} deep.")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def flatten(self, value: Value) -> list[Quantity]:
        self.spend()
        if isinstance(value, Quantity):
            return [value]
        with self._deeper():
            return [number for item in value for number in self.flatten(item)]

    def variable(self) -> "Value | None":
        """Take the name of a value that is known, if one comes next."""
        return None

    def sum(self, spaces_part: bool = False) -> Value:
        """With `spaces_part`, `1 -2` is two values, as in a table and in MATLAB."""
        value = self._product()
        while self.next.text in ("+", "-"):
            if spaces_part and self.next.spaced and not self.ahead(1).spaced:
                break
            value = self.apply(self.take().text, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed()
        while self.next.text in ("*", "/"):
            value = self.apply(self.take().text, value, self._signed())
        return value

    def _signed(self) -> Value:
        if self.next.text not in ("+", "-", "√") and self.next.kind != "cast":
            value = self._atom()
            if self.next.text != "^":
                return value
            with self._deeper():
                return self.apply(self.take().text, value, self._signed())
        sign = self.take()
        with self._deeper():
            value = self._signed()
        if sign.text == "-":
            return self.each(value, lambda x: x._replace(value=x.value.copy_negate()))
        if sign.kind == "cast":
            return self.each(value, lambda x: x.held_as(Kind.DOUBLE))
        return self.each(value, self._root) if sign.text == "√" else value

    def _root(self, number: Quantity) -> Value:
        kind = Kind.SINGLE if self.language == "Fortran" else Kind.DOUBLE  # at the least
        return self.apply("^", number, literal(Decimal("0.5"), number.line).held_as(kind))

    def each(self, value: Value, change: Callable[[Quantity], Value]) -> Value:
        self.spend()
        if isinstance(value, Quantity):
            return change(value)
        with self._deeper():
            return [self.each(item, change) for item in value]

    def apply(self, operator: str, a: Value, b: Value) -> Value:
        """A number acts on each item of a list. As in Python, `[a] * 3 + [b]` has four items."""
        self.spend()
        if isinstance(a, Quantity) and isinstance(b, Quantity):
            try:
                return combine(operator, a, b)
            except DecimalException:
                self.fail("this arithmetic has no finite, real result.", self.ahead(-1))
            except InputError as error:
                self.fail(str(error), self.ahead(-1))
        if isinstance(a, list) and isinstance(b, list):
            if operator != "+":
                self.fail("two lists can only be joined. Write the numbers out.")
            self.spend(len(a) + len(b))
            return a + b
        items, count = (a, b) if isinstance(a, list) else (b, a)
        assert isinstance(items, list) and isinstance(count, Quantity)
        if operator == "*" and len(items) == 1 and _is_count(count):
            self.spend(int(count.value))
            return items * int(count.value)
        return self.each(items, lambda x: self.apply(operator, *((x, b) if items is a else (a, x))))

    def _atom(self) -> Value:
        token = self.next
        if token.kind == "number" and (number := parse_number(token.text)) is not None:
            kind = literal_kind(token.text, self.language)
            return literal(number, self.take().line).held_as(kind)
        if token.text in CLOSERS:
            items = self.brackets()
            groups = token.text == "(" and len(items) == 1 and self.ahead(-2).text != ","
            return self._methods(items[0] if groups else items)
        if token.kind != "name":
            found = f"{token.text[:50]!r} is not" if token.text else "the text ends in place of"
            self.fail(f"{found} a number.")
        known = self.variable()
        return self._methods(self._call() if known is None else known)

    def _methods(self, value: Value) -> Value:
        """Pass over what only rearranges a list, since every arrangement will be tried."""
        while self.next.text == "." and self.ahead(1).text in ("T", "transpose", "reshape"):
            self.position += 2
            if self.next.text == "(":
                self.brackets(arguments=True)
        return value

    def _call(self) -> Value:
        token = self.take()
        while self.next.text in (".", "::") and self.ahead(1).kind == "name":
            self.take()
            token = self.take()
        name = token.text.lower()
        if name in _CONVERSIONS and self.next.kind == "number":  # Julia's big"0.1"
            return self._atom()
        if self.next.text not in CLOSERS:
            self.fail(f"{token.text[:50]!r} is not a number, nor set to one above.", token)
        is_list = self.next.text != "("
        items = self.brackets(arguments=not is_list)
        if name in _ROOTS and len(items) == 1:
            return self.each(items[0], self._root)
        if name in _CONVERSIONS or name in _OPERATIONS:
            items = [self.each(item, lambda x: x.held_as(Kind.DOUBLE)) for item in items]
        if name in _OPERATIONS and len(items) == 2:
            return self.apply(_OPERATIONS[name], *items)
        if name == "ones" and all(isinstance(x, Quantity) and _is_count(x) for x in items):
            ones: Value = literal(Decimal(1), token.line)
            for count in items:
                ones = self.apply("*", [ones], count)
            return ones
        if name in _FIRST_ARGUMENT:
            items = items[:1]
        lone = len(items) == 1 and isinstance(items[0], Quantity)
        if name in _REFUSED or (lone and not is_list and name not in _CONVERSIONS):
            self.fail(f"{token.text[:50]!r} cannot be worked out. Write its value.", token)
        return items[0] if len(items) == 1 and not (lone and is_list) else items

    def brackets(self, arguments: bool = False) -> list[Value]:
        """The items between a bracket and its closer."""
        opener = self.take()
        with self._deeper():
            items = self.items(CLOSERS[opener.text], arguments)
        self.take()
        return items

    def items(self, closer: str, arguments: bool = False) -> list[Value]:
        """Values up to `closer`. A function's `arguments` may include names, as `dtype=float`."""
        items: list[Value] = []
        ends, parted, key = [0], True, ""
        while self.next.text != closer:
            if self.next.text in (",", ";"):
                ends += [len(items)] if self.take().text == ";" else []
                parted = True
            elif self.next.kind == "text" or (self.next.text, self.ahead(2).text) == (".", "="):
                self.take()  # a string, or the dot of C's `.name = value`
            elif self.next.kind in ("name", "number") and self._is_key(closer):
                key = self.take().text
                self.take()
            elif not (arguments and self._skip_name()):
                if not parted and (not self.next.spaced or closer in (")", "}")):
                    self.fail(f"expected a comma or {closer or 'a space'} after a number.")
                items.append(self.sum(spaces_part=closer in ("]", "")))
                if key and isinstance(items[-1], list):
                    items[-1] = named = KeyedList(items[-1])
                    named.name = key
                parted, key = False, ""
        rows = [items[a:b] for a, b in pairwise([*ends, len(items)]) if a < b]
        is_matrix = 1 < len(rows) < len(items) and all(isinstance(x, Quantity) for x in items)
        return [*rows] if is_matrix else items

    def _is_key(self, closer: str) -> bool:
        """Whether `name=`, `name:` or `2:` comes next. In square brackets `1:3` is a range."""
        if self.next.kind == "name":
            return self.ahead(1).text in ("=", ":")
        return self.ahead(1).text == ":" and closer in ("}", ")") and self.ahead(2).kind != "number"

    def _skip_name(self) -> bool:
        """Pass over an argument that is only a name, and stands for no number."""
        start = self.position
        if self.next.kind != "name" or self.variable() is not None:
            self.position = start
            return False
        while self.next.kind == "name" or self.next.text in (".", "::", "+"):
            self.take()
        self.spend(self.position - start)
        if self.next.text not in (",", ")"):
            self.position = start
        return self.position > start


def _is_count(number: Quantity) -> bool:
    """Whether a number is written as a whole one, and could be the length of a list."""
    return not number.computed and is_whole(number.value) and number.value > 0


def read_numbers(text: str, line: int = 1) -> Row:
    """Every number in a line of numbers and formulas, such as `1/2 0 (3 - sqrt(3))/6`."""
    parser = Parser(list(tokenize(text, line)))
    return tuple(number.settle() for number in parser.flatten(parser.items("")))
