"""Rules of our own on every cell, so that most tests need no reference data."""

import io
from decimal import Decimal

import pytest

from torchquad_sym import get
from torchquad_sym.rules.cells import CELLS, get_cell
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.orbits import Orbit
from torchquad_sym.rules.product import gather, product_rule
from torchquad_sym.rules.refinement import refine
from torchquad_sym.rules.rule import from_doubles, from_orbits, relabel
from torchquad_sym.storage.loading import load

# Classical rules, to five digits: the other cells take Gauss products.
SEEDS = {
    "tri": (5, "1 2 0\n0.10129\n0.47014"),
    "tet": (2, "0 1 0 0 0\n0.13820"),
    "pri": (3, "0 0 0 0 0 1\n0.10904\n0.23193\n0.57735"),
    "hex": (5, "0 1 1 0 0 0 0\n0.79582\n0.75879"),
}


def _load_text(text, **options):
    return load(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def _product(shape, degree):
    cell = get_cell(shape)
    return from_doubles(cell, *gather(cell, *product_rule(cell, degree), 1e-9), degree=degree)


@pytest.fixture(scope="session")
def loads():
    """`load` for text or bytes."""
    return _load_text


@pytest.fixture(scope="session")
def product():
    """Makes a symmetric rule of any shape and degree, in doubles."""
    return _product


@pytest.fixture(scope="session")
def rules():
    """A small rule of 38 digits on each cell, whose points settle its weights."""
    found = {}
    for shape in CELLS:
        degree, seed = SEEDS.get(shape, (5 if shape == "quad" else 3, None))
        start = _load_text(seed, degree=degree)[0] if seed else _product(shape, degree)
        found[shape] = refine(start)
    return found


@pytest.fixture(params=list(CELLS))
def rule(request, rules):
    return rules[request.param]


@pytest.fixture(scope="session")
def facet_rules():
    """Classical rules whose nodes on each facet carry a rule, on the triangle and the tetrahedron.

    They are the vertices, the edges' middles and the centre, and the edges' middles and the centre.
    """

    def make(shape, degree, family, *orbits):
        with precision(38):
            exact = [[Decimal(x) / 60 for x in numbers] for _, *numbers in orbits]
        made = [Orbit(o[0], tuple(x[:-2]), x[-2]) for o, x in zip(orbits, exact)]
        details = {"degree": degree, "facets": family, "facet_weights": [x[-1] for x in exact]}
        return from_orbits(get_cell(shape), made, digits=38, **details)

    return {  # in sixtieths: the type, then its parameters, its weight, and that on a facet
        "tri": make("tri", 2, "lobatto", (0, 54, 0), (1, 0, 6, 20), (1, 30, 16, 80)),
        "tet": make("tet", 2, "free", (0, 32, 0), (2, 0, 8, 40)),
    }


@pytest.fixture(scope="session")
def special_rules(rules, facet_rules):
    """One rule for each thing that version 2 of our formats added."""
    return [
        get("line", 5),
        get("pri", 2, space="element"),
        get("quad", 3, facets="lobatto"),
        *facet_rules.values(),
        relabel(rules["tri"], pinned=[0]),
        relabel(rules["quad"], space="custom", degree=None, provenance={"space": "*/ waves"}),
    ]
