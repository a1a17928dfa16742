"""Write rules in any format and convention, without passing a digit through a float."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import EXTRA_DIGITS, Sheet, get_convention, make_sheet
from torchquad_sym.formats.document import write_document
from torchquad_sym.formats.names import CODE, FORMATS
from torchquad_sym.formats.reading.tables import pyfr_claims
from torchquad_sym.formats.writing import files, source, tables
from torchquad_sym.formats.writing.archive import write_archive
from torchquad_sym.formats.writing.compact import write_compact
from torchquad_sym.formats.writing.files import PathLike
from torchquad_sym.rules.limits import EXACT_BELOW, MAX_DIGITS, check_digits
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rule import Rule, precision

Rules = Rule | Iterable[Rule]

_SUFFIXES = {
    ".csv": "csv",
    ".json": "json",
    ".npz": "npz",
    ".py": "python",
    **dict.fromkeys((".c", ".h", ".cc", ".cpp", ".hpp"), "c"),
    **dict.fromkeys((".f90", ".f95", ".f03", ".f08"), "fortran"),
}
_ONE_BY_ONE: dict[str, Callable[[Sheet], str]] = {
    "table": tables.write_table,
    "csv": tables.write_csv,
    "pyfr": tables.write_rows,
    "compact": write_compact,
}
_ALL_AT_ONCE: dict[str, Callable[[Sequence[Sheet]], str]] = {
    "json": write_document,
    "c": source.write_c,
    "fortran": source.write_fortran,
    "python": source.write_python,
}


def dumps(
    rules: Rules, format: str = "table", *, convention: str = "paper", digits: int | None = None
) -> str:
    """The text of a rule, or of several, on the reference cell of `convention`.

    By default every digit is kept. Fewer `digits` are rounded once, after conversion. For more
    than a rule has it is refined, which raises `ConvergenceError` if it is not nearly exact.
    """
    if _check_options(format, convention, digits)[0] == "npz":
        raise InputError("The npz format is not text. Write it to a file with `save`.")
    return render(rules, format, convention, digits).decode()


def save(
    rules: Rules,
    path: PathLike,
    *,
    format: str | None = None,
    convention: str = "paper",
    digits: int | None = None,
) -> None:
    """Write what `dumps` gives, or an npz file, atomically. The suffix implies the format.

    With `format="pyfr"`, a folder gets one file a rule, named as PyFR expects.
    """
    format = format_for(path) if format is None else format
    check_output(path, format, convention, digits)
    if not files.is_folder(path):
        files.write_file(path, render(rules, format, convention, digits))
        return
    sheets = _sheets(as_rules(rules), "pyfr", "paper", digits)
    mixed = len({sheet.rule.shape for sheet in sheets}) > 1  # PyFR's names do not tell the shape
    copies: Counter[Path] = Counter()
    for sheet in sheets:
        folder = Path(path, sheet.rule.shape if mixed else "")
        with files.explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
        first = folder / tables.pyfr_name(sheet.rule)
        copies[first] += 1
        name = tables.pyfr_name(sheet.rule, copies[first])
        files.write_file(folder / name, tables.write_rows(sheet).encode())


def render(
    rules: Rules, format: str = "table", convention: str = "paper", digits: int | None = None
) -> bytes:
    """The content of a file in any format."""
    format, convention = _check_options(format, convention, digits)
    listed = as_rules(rules)
    if format == "pyfr" and len(listed) > 1:
        raise InputError(
            f"A PyFR file holds one rule, not {len(listed)}. Write to a folder (-o FOLDER/) to "
            "get a file for each."
        )
    sheets = _sheets(listed, format, convention, digits)
    if format == "npz":
        return write_archive(sheets)
    if format in _ALL_AT_ONCE:
        return _ALL_AT_ONCE[format](sheets).encode()
    return "\n".join(map(_ONE_BY_ONE[format], sheets)).encode()


def format_for(path: PathLike) -> str:
    """The format that a file's name implies: `table`, unless it is plainly another."""
    name = Path(files.path_text(path))
    return "pyfr" if pyfr_claims(name.name) else _SUFFIXES.get(name.suffix.lower(), "table")


def check_output(
    path: PathLike | None,
    format: str | None = None,
    convention: str = "paper",
    digits: int | None = None,
) -> None:
    """Raise `InputError` now for what would stop any rule from being written later."""
    if format is None:
        format = "table" if path is None else format_for(path)
    format, _ = _check_options(format, convention, digits)
    if path is None:
        return
    if format == "pyfr" and files.is_folder(files.path_text(path)):
        files.check_folder(path)
    else:
        files.check_writable(path)


def as_rules(rules: Rules) -> list[Rule]:
    """One rule or many, as a list that is not empty."""
    listed = list(rules) if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules]
    if not listed:
        raise InputError("There is no rule to write.")
    for item in listed:
        if not isinstance(item, Rule):
            raise InputError(f"Expected a Rule or several, not {type(item).__name__}.")
    return [item for item in listed if isinstance(item, Rule)]


def _check_options(format: object, convention: object, digits: object) -> tuple[str, str]:
    name = format.strip().lower() if isinstance(format, str) else ""
    if name not in FORMATS:
        raise InputError(f"Unknown format {format!r}. Choose from {', '.join(FORMATS)}.")
    main = get_convention(convention)
    if name in ("compact", "pyfr") and main != "paper":
        raise InputError(
            f"The {name} format is always on the paper's cells. Leave out the convention "
            f"{convention!r}, or choose another format."
        )
    if digits is not None:
        check_digits(digits)
    return name, main


def _sheets(rules: Sequence[Rule], format: str, convention: str, digits: int | None) -> list[Sheet]:
    sheets = []
    with precision(0):  # whatever the caller's decimal context
        for rule in rules:
            wanted = None if digits is None else check_digits(digits)
            if wanted is None and format in CODE:  # code is not read back, so it needs no spares
                wanted = _code_digits(rule)
            elif wanted is not None and wanted > rule.digits:
                spare = 0 if convention == "paper" else 2 * EXTRA_DIGITS
                rule = refine(rule, min(wanted + spare, MAX_DIGITS))
            sheets.append(make_sheet(rule, convention, wanted))
    return sheets


def _code_digits(rule: Rule) -> int | None:
    """Short numbers such as 0.5 may be exact, and rounding their images would spoil them."""
    return rule.digits if rule.digits >= EXACT_BELOW else None
