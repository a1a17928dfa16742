"""The names of formats and conventions. This module needs no numpy, so `--help` can use it."""

from torchquad_sym.rules.conventions import ALIASES

CODE = ("c", "fortran", "python")
FORMATS = ("table", "csv", "json", "compact", "pyfr", "npz", *CODE)

CONVENTIONS = tuple(ALIASES)
