"""Fully symmetric, positive, interior quadrature rules for finite elements."""

from torchquad_sym.errors import ConvergenceError, InputError, SearchError, SearchInterrupted
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.verification import Report, verify
from torchquad_sym.version import __version__

__all__ = [
    "ConvergenceError",
    "InputError",
    "Report",
    "Rule",
    "SearchError",
    "SearchInterrupted",
    "__version__",
    "refine",
    "verify",
]
