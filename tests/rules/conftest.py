"""Small rules whose exact numbers are known."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.rule import from_orbits


def exact_rule(shape, degree, orbits):
    """From each orbit's type, parameters, and share of the volume."""
    cell = get_cell(shape)
    volume = Decimal(cell.volume.numerator) / cell.volume.denominator
    orbits = [
        Orbit(kind, tuple(map(Decimal, params)), Decimal(share) * volume / int(cell.sizes[kind]))
        for kind, params, share in orbits
    ]
    return from_orbits(cell, orbits, digits=50, degree=degree)


@pytest.fixture(scope="session")
def facet_rules():
    """Rules of degree 2 with a rule on each facet, by family. They claim no facets."""
    with localcontext(prec=70):
        node = (1 - 1 / Decimal(3).sqrt()) / 2
        lobatto = [(0, [], "0.45"), (1, [0], "0.15"), (1, ["0.5"], "0.4")]
        return {
            "gauss": exact_rule("tri", 2, [(0, [], "0.5"), (2, [0, node], "0.5")]),
            "lobatto": exact_rule("tri", 2, lobatto),
            "free": exact_rule("tet", 2, [(0, [], "0.4"), (3, [Decimal(1) / 6, 0], "0.6")]),
        }


@pytest.fixture(scope="session")
def as_table():
    """A rule as someone's table has it: shuffled, cut to some places, and with no claims."""

    def as_table(rule, places, **details):
        order = np.random.default_rng(0).permutation(rule.npts)
        table = np.vectorize(f"{{:.{places}f}}".format)(np.array(rule.rows)[order])
        return tqs.Rule(rule.shape, table[:, :-1], table[:, -1], **details), order

    return as_table
