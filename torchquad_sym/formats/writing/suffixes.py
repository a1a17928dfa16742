"""The format that a file's name promises."""

from pathlib import Path

from torchquad_sym.errors import InputError
from torchquad_sym.formats.names import pyfr_claims
from torchquad_sym.formats.writing.files import PathLike, path_text

_WRITTEN = {
    "csv": ".csv",
    "json": ".json",
    "npz": ".npz",
    "python": ".py",
    "julia": ".jl",
    "c": ".h .hh .hpp .hxx .h++ .cuh .inl .ipp",
    "c-source": ".c .cc .cpp .cxx .c++ .cu .hip",
    "fortran": ".f90 .f08 .f18",
    "fortran95": ".f95 .f03",
}
# A table under one of these names would only fail later, in the program that opens it.
_REFUSED = {
    "Draw a picture with `plot`": ".png .svg .pdf .eps .jpg .jpeg .gif .tif .tiff .webp",
    "NumPy reads .npz": ".npy .pkl .pickle .pt .pth .h5 .hdf5 .nc .parquet",
    "Our Fortran is in free form, .f90": ".f .for .ftn .f77",
    "A spreadsheet reads .csv": ".xlsx .xls .ods .tsv",
    "Structured data is .json": ".yaml .yml .toml .xml .jsonl .html .md .tex .vtk .vtu .msh",
    "Code is .h, .c, .f90, .py or .jl": ".m .mat .rs .go .java .js .ts .cs .r .lua .pyx .ipynb",
    "Compress a table by piping it": ".gz .bz2 .xz .zst .zip .tar",
    "A search makes a store with --store": ".sqlite .sqlite3 .db",
}
_FORMATS = {suffix: format for format, text in _WRITTEN.items() for suffix in text.split()}
_ADVICE = {suffix: advice for advice, text in _REFUSED.items() for suffix in text.split()}
_VARIANTS = {("c", "c-source"), ("fortran", "fortran95")}


def claims_of_name(name: str) -> dict[str, str]:
    """The `npts` and the `degree` that a name such as rule-n7-d5-sp.txt states to PyFR."""
    return pyfr_claims(name)


def format_for(path: PathLike, asked: str | None = None) -> str:
    """The format to write to a path: the one `asked` for, or else that of its name, or `table`.

    The name still says whether C is a header or a source file, and which Fortran is meant.
    """
    name = Path(path_text(path))
    suffix = name.suffix.lower()
    implied = "pyfr" if claims_of_name(name.name) else _FORMATS.get(suffix, "table")
    if asked is not None:
        return implied if (asked, implied) in _VARIANTS else asked
    if suffix in _ADVICE:
        raise InputError(
            f"We write no {name.suffix} files of rules. {_ADVICE[suffix]}. To keep this name, "
            "say what to write with --format."
        )
    return implied
