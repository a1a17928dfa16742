"""The names of formats and conventions. This module needs no numpy, so `--help` can use it."""

import re
from collections.abc import Collection

from torchquad_sym.rules.conventions import ALIASES

CODE = ("c", "c-source", "fortran", "fortran95", "python", "julia")
FORMATS = ("table", "csv", "plain-csv", "json", "compact", "pyfr", "npz", *CODE)
TYPES = ("float", "double", "long-double", "quad")  # of the numbers in code

CONVENTIONS = tuple(ALIASES)
SAME = "same"  # as a convention to write in: that of the file which the rule was read from

_PYFR_NAME = re.compile(r"[A-Za-z0-9~+-]+-n([0-9]{1,9})-d([0-9]{1,3})(?:-[pstu]+)?\.txt")
_SUBGROUP = r"none|rotations|central|(?:[CD][1-4][vhd]?|C[si]|S[46]|[TO][hd]?)(?:-[a-z])?"
_OUR_PYFR_NAME = re.compile(rf"torchquad-sym-({_SUBGROUP})(?:-[0-9]+)?-n[0-9]+[-.].*")


def pyfr_claims(name: str) -> dict[str, str]:
    """What the name of a PyFR file says about its rule."""
    match = _PYFR_NAME.fullmatch(name)
    return {"npts": match[1], "degree": match[2]} if match else {}


def symmetry_claim(name: str, column: Collection[str]) -> dict[str, str]:
    """The subgroup in the name of one of our PyFR files, or in all of a column `symmetry`.

    Other tables have such a column for the types of their orbits, as in S3 and S21.
    """
    match = _OUR_PYFR_NAME.fullmatch(name)
    stated = match[1] if match else " ".join(column)
    return {"symmetry": stated} if re.fullmatch(_SUBGROUP, stated) else {}
