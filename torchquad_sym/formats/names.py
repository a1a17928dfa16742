"""The names of formats and conventions. This module needs no numpy, so `--help` can use it."""

from torchquad_sym.rules.conventions import ALIASES

CODE = ("c", "c-source", "fortran", "fortran95", "python", "julia")
FORMATS = ("table", "csv", "plain-csv", "json", "compact", "pyfr", "npz", *CODE)
TYPES = ("float", "double", "long-double", "quad")  # of the numbers in code

CONVENTIONS = tuple(ALIASES)
SAME = "same"  # as a convention to write in: that of the file which the rule was read from
