"""polyquad's compact format: the count of each orbit type, then one parameter a line.

It has no weights. They follow from the degree, by linear least squares on the moment equations.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.formats.reading.layouts import Block
from torchquad_sym.formats.reading.quantities import DEFAULT_DIGITS, carried_digits
from torchquad_sym.formats.weights import WeightSolver
from torchquad_sym.rules.cells import CELLS, Cell, get_cell
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.limits import EXACT_BELOW, MAX_ROWS, check_degree, check_digits, whole
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.rule import Rule, Source, from_rows


def is_compact(block: Block, following: Block | None = None) -> bool:
    """Whole numbers and then single ones, or else the centre alone: no table looks like that."""
    counts = block.rows[0]
    if len(counts) < 3 or any(x < 0 or x % 1 for x in counts):
        return False
    below = block.rows[1:3] or (following.rows[:1] if following else [])
    centre = len(block.rows) == 1 and counts[0] == sum(counts) == 1
    return centre or any(len(row) == 1 for row in below)


def _find_cell(counts: Sequence[int], found: int, cell: Cell | None) -> Cell:
    """Only squares and pyramids have equally many types, and their parameters differ in number."""
    cells = [c for c in ([cell] if cell else CELLS.values()) if len(c.orbit_types) == len(counts)]
    if not cells:
        wanted = f"a {cell.name} has {len(cell.orbit_types)}" if cell else "no cell has that many"
        raise InputError(f"The rule counts {len(counts)} types of orbit, but {wanted}.")
    nparams = [sum(n * kind.nparams for n, kind in zip(counts, c.orbit_types)) for c in cells]
    if found in nparams:
        return cells[nparams.index(found)]
    needs = " or ".join(f"{count} on a {each.name}" for count, each in zip(nparams, cells))
    raise InputError(f"The rule has {found} parameters, but its orbits need {needs}.")


def read_compact(block: Block, cell: Cell | None, degree: int | None) -> Rule:
    """The rule in a block. `cell` counts only where the block does not declare one.

    The weights are solved for at `degree`, if it is given, but the claim stays the block's own.
    """
    counts = [int(x) for x in block.rows[0]]
    for row, line in zip(block.rows[1:], block.lines[1:]):
        if len(row) != 1:
            raise InputError(f"Line {line}: expected one parameter, not {len(row)} numbers.")
    params = [row[0] for row in block.rows[1:]]
    if "shape" in block.declared:
        cell = get_cell(block.declared["shape"])
    cell = _find_cell(counts, len(params), cell)
    npts = whole("number of points in a rule", int(cell.sizes @ counts), 1, MAX_ROWS)
    if block.integer("npts") not in (None, npts):
        raise InputError(
            f"The orbits have {npts} points, not the {block.integer('npts')} declared."
        )
    degree = block.integer("degree") if degree is None else degree
    if degree is None:
        raise InputError("A compact rule has no weights. Give its degree (-q) to solve for them.")
    degree = check_degree(cell, degree)
    declared = block.integer("digits")
    written = check_digits(carried_digits(block.rows[1:], declared) if params else declared or 1)
    exact = written < EXACT_BELOW and declared is None
    digits = DEFAULT_DIGITS if exact else written

    values = iter(params)
    orbits = [
        Orbit(kind, tuple(next(values) for _ in range(orbit_type.nparams)), Decimal(1))
        for kind, orbit_type in enumerate(cell.orbit_types)
        for _ in range(counts[kind])
    ]
    notes = {}
    with precision(digits):
        solver = WeightSolver(cell, degree, orbits)
        solvable = solver.solvable_degree(degree)
        _, residual, determined = solver.fit(solvable)
        if not determined:
            notes["weights"] = f"one choice of many, since degree {degree} does not settle them"
        weights = np.repeat(solver.solve(solvable, digits), solver.sizes)
    rows = [round_row((*point, weight), digits) for point, weight in zip(solver.points, weights)]
    digits = written if exact and params and residual > 1e-13 else digits
    source = Source("paper", tuple(f"weights {note}" for note in notes.values()))
    claim = block.integer("degree")
    return from_rows(cell, rows, degree=claim, digits=digits, provenance=notes, source=source)
