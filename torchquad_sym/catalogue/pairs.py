"""A second set of positive weights, of a lower degree, on some of a rule's own orbits.

Where the orbits' moments up to a degree are linearly dependent, the weights of that degree that are
not negative form a polytope, with the rule's own inside it. Each vertex leaves out an orbit
(Carathéodory). We take the highest such degree, and the vertex v with the least Σ i vᵢ over the
rows i. Its orbits settle its weights, so they can be had to any number of digits.

Users rely on a released rule's pair as on its points, so this choice must never change.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from torchquad_sym.errors import ConvergenceError
from torchquad_sym.formats.weights import WeightSolver
from torchquad_sym.rules.cells import Cell
from torchquad_sym.rules.digits import precision
from torchquad_sym.rules.orbits import Orbit

# A relative singular value, slope or weight below this is zero. Rounding leaves less than 1e-13,
# and the catalogue's smallest true value is above 1e-7, so no machine can decide otherwise.
ZERO = 1e-10


def embedded_rule(
    cell: Cell, degree: int, orbits: Sequence[Orbit], digits: int
) -> tuple[int, np.ndarray]:
    """The second rule's degree, and the Decimal weight of a point in each orbit, or 0."""
    with precision(digits):
        lower, changes = _null_rules(cell, degree, orbits)
        sizes = cell.sizes[[orbit.kind for orbit in orbits]]
        shares = sizes * [float(orbit.weight) for orbit in orbits]
        mean_rows = np.cumsum(sizes) - (sizes + 1) / 2
        vertex = _cheapest_vertex(shares, changes * sizes[:, None], mean_rows / sizes.sum())
        used = np.flatnonzero(vertex > ZERO * shares).tolist()
        weights = np.full(len(orbits), Decimal(0))
        weights[used] = WeightSolver(cell, lower, [orbits[i] for i in used]).solve(lower, digits)
    return lower, weights


def _null_rules(cell: Cell, degree: int, orbits: Sequence[Orbit]) -> tuple[int, np.ndarray]:
    """The highest degree that leaves the weights free, and changes that keep it, (orbits, k)."""
    # Fewer equations than orbits leave them free. Orbits in special places may do so for longer.
    first = max(each for each in range(degree) if cell.equations(each) < len(orbits))
    changes = np.zeros(0)
    for lower in range(first, degree + 1):
        solver = WeightSolver(cell, lower, orbits)
        _, singular, right = np.linalg.svd(np.linalg.qr(solver.matrix / solver.norms, mode="r"))
        rank = int((singular > ZERO * singular[0]).sum())
        if rank == len(orbits):
            return lower - 1, changes
        changes = right[rank:].T / solver.norms[:, None]
    raise ConvergenceError("The rule has no pair, since its points do not settle its own weights.")


def _cheapest_vertex(point: np.ndarray, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The x = point + edges @ y ≥ 0 with the least costs @ x, by the simplex method."""

    def follow(column: int) -> None:
        """Go along an edge until an entry is zero. Then only that column can raise the entry."""
        nonlocal point, edges
        direction = edges[:, column]
        falling = np.flatnonzero(direction < -ZERO * np.abs(direction).max())
        emptied = falling[(point[falling] / -direction[falling]).argmin()]
        back = direction / direction[emptied]
        point = point - point[emptied] * back
        edges = edges - np.outer(back, edges[emptied])
        edges[:, column] = back

    for column in range(edges.shape[1]):
        follow(column)
    for _ in range(100 * len(point)):  # far more steps than it takes, unless it goes in circles
        slopes = costs @ edges / np.abs(edges).sum(0)
        if slopes.min() > ZERO:
            return point
        if slopes.min() > -ZERO:
            break
        follow(int(slopes.argmin()))
    raise ConvergenceError("The rule has two equally good pairs, and rounding would choose.")
