"""Rules for the mass matrices of trunk elements and of the pyramid's rational elements.

A mass matrix needs the products of an element's functions. Those span less than the space that a
Gauss product rule integrates, so a search finds smaller rules. Each is checked by comparing its
mass matrix with the product rule's.
"""

import argparse
import itertools
import time
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchquad_sym as tqs

# Shape, the element's degree, and a count at which to stop.
CASES = [("quad", 10, 88), ("hex", 4, 83), ("hex", 6, 211)]
CASES += [("pyr", 2, 18), ("pyr", 3, 42), ("pyr", 4, 76), ("pyr", 5, 143)]

Indices = list[tuple[int, ...]]


def chebyshev_products(indices: Indices, x: Tensor) -> Tensor:
    """Tₐ(x) T_b(y) ... for each row of indices, at points (n, dim): (n, len(indices))."""
    columns = torch.tensor(indices, device=x.device).T
    orders = torch.arange(max(map(max, indices)) + 1, device=x.device)
    tables = torch.cos(orders[:, None] * x.T[:, None].acos())
    product = tables[0, columns[0]]
    for table, column in zip(tables[1:], columns[1:]):
        product = product * table[column]
    return product.T


def trunk_indices(dim: int, p: int) -> Indices:
    """The trunk or serendipity space: total degree p, not counting exponents of 1."""
    every = itertools.product(range(p + 1), repeat=dim)
    return [index for index in every if sum(n for n in index if n > 1) <= p]


def pyramid_indices(p: int) -> Indices:
    every = itertools.product(range(p + 1), repeat=3)
    return [(a, b, c) for a, b, c in every if max(a, b) + c <= p]


def pyramid_functions(indices: Indices, x: Tensor) -> Tensor:
    """They span ξᵃ ηᵇ tᵐ with a, b ≤ m ≤ p, where t is the distance from the apex."""
    t = (1 - x[:, 2:]) / 2
    powers = torch.tensor([max(a, b) for a, b, _ in indices], device=x.device)
    return chebyshev_products(indices, torch.cat([x[:, :2] / t, x[:, 2:]], 1)) * t**powers


def mass_space(shape: str, p: int) -> tqs.Space:
    """The products of the element's functions.

    A symmetric rule integrates what is odd, and treats swapped axes alike. Leaving such functions
    out changes nothing but the time of the search.
    """
    if shape == "pyr":
        indices = [i for i in pyramid_indices(2 * p) if i[0] % 2 == i[1] % 2 == 0 and i[0] <= i[1]]
        return tqs.Space(partial(pyramid_functions, indices))
    trunk = np.array(trunk_indices(2 if shape == "quad" else 3, p))
    sums = np.unique((trunk[:, None] + trunk).reshape(-1, trunk.shape[1]), axis=0).tolist()
    even = {tuple(sorted(index)) for index in sums if not any(n % 2 for n in index)}
    return tqs.Space(partial(chebyshev_products, sorted(even)))


def mass_matrix(rule: tqs.Rule, p: int) -> np.ndarray:
    points = torch.from_numpy(rule.points)
    if rule.shape == "pyr":
        values = pyramid_functions(pyramid_indices(p), points).numpy()
    else:
        values = chebyshev_products(trunk_indices(points.shape[1], p), points).numpy()
    return values.T * rule.weights @ values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-w", "--walltime", type=float, default=120, help="seconds for each")
    walltime = parser.parse_args().walltime
    torch.set_num_threads(1)
    for shape, p, target in CASES:
        began, product = time.perf_counter(), tqs.get(shape, 2 * p, space="element")
        space = mass_space(shape, p)
        rule = tqs.minimize(shape, space=space, target=target, walltime=walltime, seed=1)
        difference = np.abs(mass_matrix(rule, p) - mass_matrix(product, p)).max()
        print(
            f"{shape}, p = {p}: {rule.npts} points against the product's {product.npts}, in "
            f"{time.perf_counter() - began:.1f} s; the matrices differ by {difference:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
