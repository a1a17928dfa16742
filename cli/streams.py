"""Where a command's rules go."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import torchquad_sym as tqs
from torchquad_sym.formats.names import CODE

from . import options as opt
from .groups import Group

if TYPE_CHECKING:
    from torchquad_sym import Rule


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@dataclass
class Output(Group):
    """The options that say where and how to write. Making one checks it, before any work."""

    path: opt.OutputPath = None
    format: opt.Format = None
    convention: opt.Convention = "paper"
    digits: opt.Digits = None
    type: opt.Type = None

    def __post_init__(self) -> None:
        from torchquad_sym.formats.writing.saving import Writer

        if self.path == "-":
            self.path = None
        if self.path and os.path.exists(self.path):
            from torchquad_sym.storage.store import is_store

            if is_store(self.path):
                self.spare(Path(self.path))
        self._writer = Writer(self.path, self.format, self.convention, self.digits, self.type, note)
        if self.chosen_format == "npz" and self.path is None and sys.stdout.isatty():
            raise tqs.InputError("The npz format is binary. Write it to a file (-o) or a pipe.")

    def spare(self, store: Path | None) -> None:
        """Refuse to write over a store, such as the one that the same command is about to make."""
        if self.path and store and store.resolve() == Path(self.path).resolve():
            raise tqs.InputError(
                f"Writing to {self.path} would destroy a store. Name another file."
            )

    @property
    def chosen_format(self) -> str:
        return self._writer.format

    def check_many(self) -> None:
        """Fail now if more than one rule could not be written."""
        self._writer.check_many()

    def write(
        self, rules: Sequence["Rule"], checked: bool = False, lookup: str | None = None
    ) -> None:
        """Write rules, and say on standard error what refining or a false claim has changed.

        `checked` is for rules that have just been verified. See `Writer.render`.
        """
        if self.path is None:
            sys.stdout.buffer.write(self._writer.render(rules, checked, lookup))
            sys.stdout.buffer.flush()
        else:
            self._writer.save(rules, checked, lookup)
        if self.chosen_format in CODE and self.type is None and (self.digits or 0) > 17:
            advice = "" if self.chosen_format == "python" else " For more, pass --type quad."
            note(f"Note: a double keeps about 16 of the {self.digits} digits.{advice}")

    def write_found(self, rules: Sequence["Rule"]) -> None:
        """Write what a search found. If that fails, print a plain table so that it is not lost."""
        try:
            self.write(rules, checked=True)
        except (tqs.InputError, tqs.ConvergenceError):
            note("The rules cannot be written as asked. Here they are as a table.")
            Output().write(rules, checked=True)
            raise
