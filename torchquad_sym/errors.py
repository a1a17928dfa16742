"""The exceptions that the library raises on purpose."""

from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the value and the way out."""


class ConvergenceError(RuntimeError):
    """An iteration did not end at a rule that passes verification."""


class SearchError(RuntimeError):
    """A search found nothing, or could not go on. `rules` holds what it had found, best first."""

    def __init__(self, message: str, rules: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.rules = list(rules)


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a search. `rules` holds what it had found, best first."""

    def __init__(self, rules: Sequence[Any] = ()) -> None:
        super().__init__()
        self.rules = list(rules)
