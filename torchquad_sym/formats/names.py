"""The names of formats and conventions. This module needs no numpy, so `--help` can use it."""

import re

from torchquad_sym.rules.conventions import ALIASES

CODE = ("c", "c-source", "fortran", "fortran95", "python", "julia")
FORMATS = ("table", "csv", "plain-csv", "json", "compact", "pyfr", "npz", *CODE)
TYPES = ("float", "double", "long-double", "quad")  # of the numbers in code

CONVENTIONS = tuple(ALIASES)
SAME = "same"  # as a convention to write in: that of the file which the rule was read from

_PYFR_NAME = re.compile(r"[A-Za-z0-9~+-]+-n([0-9]{1,9})-d([0-9]{1,3})(?:-[pstu]+)?\.txt")


def pyfr_claims(name: str) -> dict[str, str]:
    """What the name of a PyFR file says about its rule."""
    match = _PYFR_NAME.fullmatch(name)
    return {"npts": match[1], "degree": match[2]} if match else {}
