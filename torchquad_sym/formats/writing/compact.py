"""polyquad's compact format: the count of each orbit type, then one parameter a line."""

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.conventions import Sheet, spell
from torchquad_sym.formats.document import version_for
from torchquad_sym.formats.writing.tables import header
from torchquad_sym.rules.digits import precision, round_row, slack


def write_compact(sheet: Sheet) -> str:
    """Refuses a rule that would not read back, since the reader has only the points to go by."""
    from torchquad_sym.formats.weights import MISSED, WeightSolver  # slow to import

    rule, cell = sheet.rule, sheet.cell
    if version_for(rule) > 1:
        raise InputError(
            "The compact format is polyquad's. It has no line, no space but total degree, no "
            "symmetry but the full one, no facet rules, no embedded weights and no pinned points. "
            "Choose another format."
        )
    if rule.orbits is None or rule.decomposition is None:
        raise InputError("The compact format holds symmetric rules only, and this one is not.")
    if rule.degree is None:
        raise InputError("The compact format has no weights, so it needs the rule's degree (-q).")
    with precision(rule.digits):
        solver = WeightSolver(cell, rule.degree, rule.orbits)
        weights, residual, determined = solver.fit(rule.degree)
    miss = np.abs(weights - [float(orbit.weight) for orbit in rule.orbits]).max()
    if miss > max(1e-9, min(100 * float(slack(rule)), 1e-2)):
        why = "do not settle its" if not determined and residual < MISSED else "give it other"
        raise InputError(
            f"The compact format has no weights, and at degree {rule.degree} the points of this "
            f"rule {why} weights. Check it with `verify`, or choose another format."
        )
    params = (x for o in rule.orbits for x in round_row((*o.params, o.weight), sheet.digits)[:-1])
    lines = [" ".join(map(str, rule.decomposition)), *map(spell, params)]
    return header(sheet) + "".join(f"{line}\n" for line in lines)
