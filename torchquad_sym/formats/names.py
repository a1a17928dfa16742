"""The names of formats and conventions. This module imports nothing, so `--help` can use it."""

CODE = ("c", "fortran", "python")
FORMATS = ("table", "csv", "json", "compact", "pyfr", "npz", *CODE)

# Each name that a user may give, and the convention that it stands for.
ALIASES = {
    "paper": "paper",
    "basix": "basix",
    "dealii": "dealii",
    "gmsh": "gmsh",
    "pyfr": "paper",
    "modepy": "paper",
    "dune": "basix",
    "mfem": "basix",
    "scikit-fem": "basix",
    "libmesh": "gmsh",
}
CONVENTIONS = tuple(ALIASES)
