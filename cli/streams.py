"""Where a command's rules go."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import torchquad_sym as tqs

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

    def __post_init__(self) -> None:
        from torchquad_sym.formats.writing.saving import check_output
        from torchquad_sym.storage.store import is_store

        if self.path == "-":
            self.path = None
        check_output(self.path, self.format, self.convention, self.digits)
        if self.format == "npz" and self.path is None and sys.stdout.isatty():
            raise tqs.InputError("The npz format is binary. Write it to a file (-o) or a pipe.")
        if self.path and is_store(self.path):
            self.spare(Path(self.path))

    def spare(self, store: Path | None) -> None:
        """Refuse to write over a store, such as the one that the same command is about to make."""
        if self.path and store and store.resolve() == Path(self.path).resolve():
            raise tqs.InputError(
                f"Writing to {self.path} would destroy a store. Name another file."
            )

    @property
    def chosen_format(self) -> str:
        from torchquad_sym.formats.writing.saving import format_for

        return (self.format or format_for(self.path or "-")).strip().lower()

    def check_many(self) -> None:
        """Fail now if more than one rule could not be written."""
        from torchquad_sym.formats.writing.files import is_folder

        if self.chosen_format == "pyfr" and not (self.path and is_folder(self.path)):
            raise tqs.InputError("A PyFR file holds one rule. Write to a folder (-o FOLDER/).")

    def write(self, rules: Sequence["Rule"]) -> None:
        from torchquad_sym.formats.writing.saving import render

        if self.path is None:
            content = render(rules, self.format or "table", self.convention, self.digits)
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()
        else:
            options = {"format": self.format, "convention": self.convention, "digits": self.digits}
            tqs.save(rules, self.path, **options)  # type: ignore[arg-type]

    def write_found(self, rules: Sequence["Rule"]) -> None:
        """Write what a search found. If that fails, print a plain table so that it is not lost."""
        try:
            self.write(rules)
        except (tqs.InputError, tqs.ConvergenceError):
            note("The rules cannot be written as asked. Here they are as a table.")
            Output().write(rules)
            raise
