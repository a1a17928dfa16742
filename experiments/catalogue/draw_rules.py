"""Draw the README's picture: a rule of the catalogue on each of the six cells."""

from pathlib import Path

import torchquad_sym as tqs

DEGREES = {"tri": 20, "quad": 21, "tet": 8, "pri": 8, "pyr": 8, "hex": 9}

if __name__ == "__main__":
    rules = [tqs.get(shape, degree) for shape, degree in DEGREES.items()]
    tqs.plot(rules, Path(__file__).resolve().parents[2] / "docs" / "rules.png")
