"""A diagonal-E summation-by-parts operator from a rule with facet nodes.

The derivative is D = H⁻¹Q, where H holds the weights. It is exact to degree p, and Q + Qᵀ = E is
diagonal, which mimics integration by parts. The construction follows Hicken, Del Rey Fernández &
Zingg, "Multidimensional summation-by-parts operators" (2016).
"""

import itertools
from typing import NamedTuple

import numpy as np

import torchquad_sym as tqs

# Each facet's outward normal times its measure, over that of the reference facet. On the paper's
# cells facet i lies opposite vertex i.
NORMALS = {"tri": np.vstack([np.ones(2), -np.eye(2)]), "tet": np.vstack([np.ones(3), -np.eye(3)])}


class Operator(NamedTuple):
    H: np.ndarray  # (npts,)
    Q: np.ndarray  # (npts, npts)
    E: np.ndarray  # (npts,)

    @property
    def D(self) -> np.ndarray:
        return self.Q / self.H[:, None]


def monomials(points: np.ndarray, degree: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials up to `degree` at (npts, dim) points, and their derivatives along `axis`."""
    every = itertools.product(range(degree + 1), repeat=points.shape[1])
    powers = np.array([row for row in every if sum(row) <= degree])
    lowered = (powers - np.eye(points.shape[1], dtype=int)[axis]).clip(0)
    values, below = ((points[:, None] ** table).prod(2) for table in (powers, lowered))
    return values, below * powers[:, axis]


def sbp_operator(rule: tqs.Rule, axis: int) -> Operator:
    """The operator for the derivative along `axis`, of degree p = ⌈rule.degree / 2⌉."""
    assert rule.facets and rule.facet_degree, "the rule needs facets="
    boundary = np.zeros(rule.npts)
    for facet, normal in zip(rule.facets, NORMALS[rule.shape]):
        boundary[facet.nodes] += normal[axis] * facet.weights
    values, slopes = monomials(rule.points, rule.facet_degree // 2, axis)
    # Q = S + E/2, with the skew-symmetric S of least norm for which Q V = H V'.
    wanted = rule.weights[:, None] * slopes - boundary[:, None] * values / 2
    inverse = np.linalg.pinv(values)
    half = wanted @ inverse
    skew = half - half.T + half.T @ values @ inverse
    return Operator(rule.weights, skew + np.diag(boundary) / 2, boundary)


def main() -> None:
    for shape, facets, p in [("tri", "gauss", 4), ("tri", "lobatto", 4), ("tet", "free", 2)]:
        rule = tqs.minimize(shape, 2 * p, facets=facets, walltime=5, seed=1)
        operator, (values, slopes) = sbp_operator(rule, 0), monomials(rule.points, p, 0)
        parts = np.abs(operator.Q + operator.Q.T - np.diag(operator.E)).max()
        print(
            f"{shape}, {facets} facets, p = {p}: {rule.npts} nodes, |Q + Qᵀ - E| = {parts:.0e}, "
            f"error of the derivatives = {np.abs(operator.D @ values - slopes).max():.0e}"
        )


if __name__ == "__main__":
    main()
