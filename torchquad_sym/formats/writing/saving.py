"""Write rules in any format and convention, without passing a digit through a float."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.formats.conventions import Sheet, make_sheet
from torchquad_sym.formats.document import write_document
from torchquad_sym.formats.names import CODE, FORMATS, SAME, TYPES
from torchquad_sym.formats.writing import c, claims, files, fortran, scripts, tables
from torchquad_sym.formats.writing.archive import write_archive
from torchquad_sym.formats.writing.code import NUMBER_TYPES, Program, make_lookups, name_rules
from torchquad_sym.formats.writing.compact import write_compact
from torchquad_sym.formats.writing.files import PathLike
from torchquad_sym.formats.writing.suffixes import claims_of_name, format_for
from torchquad_sym.rules.cells import FULL
from torchquad_sym.rules.conventions import get_convention
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.limits import DOUBLE_DIGITS, EXACT_BELOW, check_choice, check_digits
from torchquad_sym.rules.rule import Rule, relabel

Rules = Rule | Iterable[Rule]
LONG_DIGITS = 38  # that a rule is refined to for a type longer than double

_ONE_BY_ONE: dict[str, Callable[[Sheet], str]] = {
    "table": tables.write_table,
    "csv": tables.write_csv,
    "pyfr": tables.write_rows,
    "compact": write_compact,
}
_ALL_AT_ONCE: dict[str, Callable[[Sequence[Sheet]], str]] = {
    "json": write_document,
    "plain-csv": tables.write_plain_csv,
}
_CODE: dict[str, Callable[[Program], str]] = {
    "c": c.write_header,
    "c-source": c.write_source,
    "fortran": fortran.write_fortran,
    "fortran95": fortran.write_fortran95,
    "python": scripts.write_python,
    "julia": scripts.write_julia,
}


def dumps(
    rules: Rules,
    format: str = "table",
    *,
    convention: str = "paper",
    digits: int | None = None,
    type: str | None = None,
) -> str:
    """The text of a rule, or of several, on the reference cell of `convention`.

    By default every digit is kept. Fewer `digits` are rounded once, after conversion. For more
    than a rule has it is refined, which raises `ConvergenceError` if it is not nearly exact.
    `type` is that of the numbers in code: "float", "double", "long-double" or "quad".

    A claim that a rule does not meet is replaced by what it does meet, with a warning.
    """
    writer = Writer(None, format, convention, digits, type)
    if writer.format == "npz":
        raise InputError("The npz format is not text. Write it to a file with `save`.")
    return writer.render(rules).decode()


def save(
    rules: Rules,
    path: PathLike,
    *,
    format: str | None = None,
    convention: str = "paper",
    digits: int | None = None,
    type: str | None = None,
) -> None:
    """Write what `dumps` gives, or an npz file, atomically. The suffix implies the format.

    With `format="pyfr"`, a folder gets one file a rule, named as PyFR expects.
    """
    Writer(files.path_text(path), format, convention, digits, type).save(rules)


def as_rules(rules: Rules) -> list[Rule]:
    """One rule or many, as a list that is not empty."""
    listed = list(rules) if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules]
    if not listed:
        raise InputError("There is no rule to write.")
    for item in listed:
        if not isinstance(item, Rule):
            raise InputError(f"Expected a Rule or several, not {type(item).__name__}.")
    return [item for item in listed if isinstance(item, Rule)]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)  # at the line that called `dumps`


class Writer:
    """Where and how to write. Making one raises `InputError` for what would stop any rule later.

    `notify` gets a sentence whenever what is written differs from what was given.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        format: str | None = None,
        convention: str = "paper",
        digits: int | None = None,
        type: str | None = None,
        notify: Callable[[str], None] = _warn,
    ) -> None:
        asked = None if format is None else check_choice("format", format, FORMATS)
        self.path, self.notify = path, notify
        self.format = (asked or "table") if path is None else format_for(path, asked)
        same = isinstance(convention, str) and convention.strip().lower() == SAME
        self.convention = SAME if same else self._checked(get_convention(convention))
        self.digits = None if digits is None else check_digits(digits)
        self.type = "double" if type is None else check_choice("type", type, TYPES)
        if self.type != "double" and (self.format not in CODE or self.format == "python"):
            raise InputError(
                f"The type {self.type} is for C, Fortran and Julia, not for the {self.format} "
                "format. Choose the digits with --digits."
            )
        self.to_folder = self.format == "pyfr" and path is not None and files.is_folder(path)
        if path is not None:
            (files.check_folder if self.to_folder else files.check_writable)(path)

    def check_many(self) -> None:
        """Raise `InputError` if more than one rule could not be written."""
        if self.format == "pyfr" and not self.to_folder:
            raise InputError(
                "A PyFR file holds one rule. Write to a folder (-o FOLDER/) to get a file for each."
            )

    def render(self, rules: Rules, checked: bool = False, lookup: str | None = None) -> bytes:
        """The content of the file.

        `checked` vouches for the rules' claims, so that they are not measured again. `lookup`
        names the job of code's lookup, which one rule alone would not get.
        """
        listed = as_rules(rules)
        if len(listed) > 1:
            self.check_many()
        sheets = self._sheets(listed, checked)
        if self.format == "npz":
            return write_archive(sheets)
        if self.format in _CODE:
            named = name_rules(sheets)
            program = Program(named, make_lookups(named, lookup), self.type)
            return _CODE[self.format](program).encode()
        if self.format in _ALL_AT_ONCE:
            return _ALL_AT_ONCE[self.format](sheets).encode()
        if self.format == "pyfr" and self.path is not None:
            _check_pyfr_name(Path(self.path).name, sheets[0].rule)
        return "\n".join(map(_ONE_BY_ONE[self.format], sheets)).encode()

    def save(self, rules: Rules, checked: bool = False, lookup: str | None = None) -> None:
        """Write what `render` gives to the path, or a file for each rule to PyFR's folder."""
        assert self.path is not None
        if not self.to_folder:
            files.write_file(self.path, self.render(rules, checked, lookup))
            return
        sheets = self._sheets(as_rules(rules), checked)
        mixed = len({sheet.rule.shape for sheet in sheets}) > 1  # PyFR's names tell no shape
        copies: Counter[Path] = Counter()
        for sheet in sheets:
            folder = Path(self.path, sheet.rule.shape if mixed else "")
            with files.explained(folder):
                folder.mkdir(parents=True, exist_ok=True)
            first = folder / tables.pyfr_name(sheet.rule)
            copies[first] += 1
            name = tables.pyfr_name(sheet.rule, copies[first])
            files.write_file(folder / name, tables.write_rows(sheet).encode())

    def _checked(self, convention: str) -> str:
        if self.format in ("compact", "pyfr") and convention != "paper":
            raise InputError(
                f"The {self.format} format is always on the paper's cells. Leave out the "
                f"convention {convention!r}, or choose another format."
            )
        return convention

    def _sheets(self, rules: Sequence[Rule], checked: bool) -> list[Sheet]:
        sheets = []
        for number, rule in enumerate(rules, 1):
            where = f"Rule {number} of {len(rules)}: " if len(rules) > 1 else ""
            try:
                with precision(0):  # whatever the caller's decimal context
                    sheet, remarks = self._sheet(rule, checked)
            except (ConvergenceError, InputError) as error:
                raise type(error)(f"{where}{error}") from None
            sheets.append(sheet)
            for remark in remarks:
                self.notify(where + remark)
        return sheets

    def _sheet(self, rule: Rule, checked: bool) -> tuple[Sheet, list[str]]:
        """A rule with the digits asked for and no false claim, and what that changed."""
        convention, digits, number = self.convention, self.digits, NUMBER_TYPES[self.type]
        if convention == SAME:
            convention = self._checked(_convention_read(rule))
        is_long = number.digits > DOUBLE_DIGITS
        if digits is None and is_long and rule.digits < number.digits:
            digits = LONG_DIGITS
        given, (rule, remarks) = rule, claims.with_digits(rule, digits, convention)
        # Refining has verified its result, and the compact format refuses a false degree itself.
        if rule is given and not checked and self.format != "compact":
            read_back = self.format not in (*CODE, "pyfr", "plain-csv")
            rule, more = claims.with_true_claims(rule, lenient=read_back, in_full=is_long)
            remarks += more
        if self.format == "pyfr" and rule.exact_facet_weights:
            remarks.append("A PyFR file has no place for the facet weights, so they are left out.")
        if self.format == "pyfr" and rule.exact_embedded_weights:
            raise InputError("A PyFR file cannot hold embedded weights. Choose another format.")
        if self.format == "pyfr" and rule.symmetry != FULL and not self.to_folder:
            raise InputError(
                f"A PyFR file cannot say that this rule has only the symmetry {rule.symmetry}. "
                "Write it to a folder (-o FOLDER/), where the name of its file does."
            )
        if self.format in ("pyfr", "plain-csv") and rule.spec.space.weighted:
            remarks.append(
                "This rule's weights include a weight function, so they give no plain integrals. "
                f"The {self.format} format has no header to say so, as JSON and tables have."
            )
        # Code is not read back, so it needs no spare digits. But short numbers such as 0.5 may be
        # exact, and rounding their images would spoil them.
        if digits is None and self.format in CODE and rule.digits >= EXACT_BELOW:
            digits = rule.digits
        return make_sheet(rule, convention, digits), remarks


def _convention_read(rule: Rule) -> str:
    try:
        return "paper" if rule.source is None else get_convention(rule.source.convention)
    except InputError:
        raise InputError(
            "The file's reference cell is none that we can write. Name a convention."
        ) from None


def _check_pyfr_name(name: str, rule: Rule) -> None:
    """PyFR believes what a file's name says, and this name is the user's."""
    if stated := claims_of_name(name):
        npts, degree = int(stated["npts"]), int(stated["degree"])
        if npts != rule.npts or (
            (degree > (rule.degree or -1) or rule.spec.space.weighted)
            and claims.with_true_claims(relabel(rule, degree=degree, space="total", facets=None))[1]
        ):
            raise InputError(
                f"The name {name} claims {npts} points and degree {degree}, which this rule does "
                f"not have. Call it {tables.pyfr_name(rule)}."
            )
