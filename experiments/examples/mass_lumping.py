"""Mass-lumped elements on triangles and tetrahedra, whose mass matrix is diagonal.

An element of degree p has a space V: the polynomials of degree p, with bubbles added. Its nodes
must determine V, and carry a positive rule that is exact on V times the polynomials of degree
p - 2. The spaces are those of Chin-Joe-Kong, Mulder & Van Veldhuizen (1999) on triangles, and of
Geevers, Mulder & Van der Vegt (2018) on tetrahedra.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchquad_sym as tqs


class Element(NamedTuple):
    shape: str
    p: int
    bubble_factor: int  # the degree of the polynomials that multiply each bubble
    orbits: dict[str, int]  # on the boundary
    npts: int


ELEMENTS = [
    Element("tri", 2, 0, {"vertex": 1, "edge-middle": 1}, 7),
    Element("tri", 3, 1, {"vertex": 1, "edge": 1}, 12),
    Element("tri", 4, 2, {"vertex": 1, "edge-middle": 1, "edge": 1}, 18),
    Element("tri", 5, 4, {"vertex": 1, "edge": 2}, 30),
    Element("tet", 2, 0, {"vertex": 1, "edge-middle": 1, "face-centre": 1}, 15),
    Element("tet", 3, 1, {"vertex": 1, "edge": 1, "face-median": 1}, 32),
]


def exponents(element: Element, extra: int) -> np.ndarray:
    """Of barycentric monomials that span V times the polynomials of degree `extra`."""
    corners = 3 if element.shape == "tri" else 4

    def of_degree(degree: int) -> np.ndarray:
        every = itertools.product(range(degree + 1), repeat=corners)
        return np.array([row for row in every if sum(row) == degree])

    bubbles = [row for row in itertools.product((0, 1), repeat=corners) if sum(row) >= 3]
    factors = of_degree(element.bubble_factor + extra)
    return np.vstack([of_degree(element.p + extra), *(bubble + factors for bubble in bubbles)])


def monomials(powers: np.ndarray, x: Tensor) -> Tensor:
    halves = (1 + x) / 2
    barycentric = torch.cat([1 - halves.sum(1, keepdim=True), halves], 1)
    return (barycentric[:, None] ** torch.from_numpy(powers).to(x.device)).prod(2)


def is_unisolvent(element: Element, points: np.ndarray) -> bool:
    """Whether the values at the points determine a function of V, and any values can be had."""
    scattered = np.random.default_rng(0).dirichlet(np.ones(points.shape[1] + 1), 500)[:, 1:]
    ranks = [
        np.linalg.matrix_rank(monomials(exponents(element, 0), torch.from_numpy(x)).numpy(), 1e-10)
        for x in (points, 2 * scattered - 1)
    ]
    return bool(ranks[0] == ranks[1] == len(points))


def lumped_rule(element: Element, count: int = 1) -> tqs.Rule | None:
    """The first of `count` rules whose nodes are unisolvent."""
    space = tqs.Space(partial(monomials, exponents(element, element.p - 2)))
    rules = tqs.find(
        element.shape, npts=element.npts, space=space, orbits=element.orbits, count=count, seed=1
    )
    return next((rule for rule in rules if is_unisolvent(element, rule.points)), None)


def main() -> None:
    for element in ELEMENTS:
        rule = lumped_rule(element) or lumped_rule(element, count=20)
        if rule is None:
            raise SystemExit(f"No unisolvent rule was found for {element}.")
        print(
            f"{element.shape}, p = {element.p}: {rule.npts} unisolvent nodes, "
            f"smallest weight {rule.weights.min():.3g}"
        )


if __name__ == "__main__":
    main()
