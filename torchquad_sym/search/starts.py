"""Where a search begins."""

from collections.abc import Sequence

import numpy as np
import torch

from torchquad_sym.search import tuning
from torchquad_sym.search.candidate import Candidate
from torchquad_sym.search.consistency import Conditions
from torchquad_sym.solver.conversion import Solution, random_theta
from torchquad_sym.solver.residuals import Moments

CHUNK = 2**22  # basis values at a time


def columns(moments: Moments, kinds: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """ψ at orbits of types (orbits,) and θ (dim, orbits): (orbits, equations)."""
    chart, basis = moments.chart, moments.basis
    selected = chart.select(torch.as_tensor(kinds, device=chart.device))
    coordinates = chart.coordinates(selected, torch.as_tensor(theta, device=chart.device))
    parts = coordinates.split(CHUNK // basis.terms, 1)
    return torch.cat([basis.values(part).T for part in parts]).cpu().numpy()


def _random_orbits(
    moments: Moments, counts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Types, θ and 1/Σψ² of random orbits, for each row of counts in turn."""
    kinds = np.repeat(np.arange(counts.size) % counts.shape[-1], counts.ravel())
    theta = random_theta(rng, moments.cell.dim, len(kinds))
    return kinds, theta, 1 / np.square(columns(moments, kinds, theta)).sum(1)


def random_starts(
    moments: Moments, decompositions: np.ndarray, rng: np.random.Generator
) -> list[Candidate]:
    """Random orbits for each row of counts, with shares in proportion to 1/Σψ²."""
    kinds, theta, shares = _random_orbits(moments, decompositions, rng)
    lengths = decompositions.sum(1)
    firsts = np.cumsum(lengths) - lengths
    shares /= np.repeat(np.add.reduceat(shares, firsts), lengths)
    state = np.vstack([moments.encode(shares), theta])
    return [
        Candidate(moments.cell, kinds[a : a + n], state[:, a : a + n], "random")
        for a, n in zip(firsts.tolist(), lengths.tolist())
    ]


def oversized(
    conditions: Conditions,
    excess: float,
    thrift: float,
    npts: int,
    rng: np.random.Generator,
    base: Sequence[int] | None = None,
) -> np.ndarray:
    """Counts that meet the conditions with `excess` unknowns an equation, and `npts` or more.

    Orbits are added to `base`, as far as the caps allow. Types with a high rank are favoured, and
    so are those with few points an unknown, the more so the higher `thrift` is.
    """
    cell, caps = conditions.cell, conditions.caps
    if base is None:
        needed = conditions.completed(0 * caps[None], len(caps))[0]
        counts = np.minimum(
            (needed * tuning.NEEDED_SHARE + rng.random(len(caps))).astype(int), caps
        )
    else:
        counts = np.minimum(base, caps)
    favour = caps * (cell.unknowns / cell.sizes) ** thrift
    while (odds := favour * (counts < caps)).any():
        lacking = excess * conditions.equations - counts @ cell.unknowns
        unmet = conditions.supply[conditions.supply @ counts < conditions.demand]
        if lacking <= 0 and len(unmet):  # the most exacting: what it adds serves the others too
            odds = odds * (unmet[-1] > 0)
        elif lacking <= 0 and counts @ cell.sizes >= npts:
            break
        added = rng.multinomial(1 + max(int(lacking), 0) // 12, odds / odds.sum())
        counts = np.minimum(counts + added, caps)
    return counts


def given_start(moments: Moments, solution: Solution, origin: str) -> Candidate:
    state = np.vstack([moments.encode(solution.state[0]), solution.state[1:]])
    return Candidate(moments.cell, solution.kinds, state, origin)


def grown_start(
    moments: Moments, below: Candidate, counts: np.ndarray, rng: np.random.Generator
) -> Candidate:
    """A rule of a lower degree, with light random orbits added up to `counts`."""
    if not (added := np.maximum(counts - below.counts, 0)).any():
        return Candidate(moments.cell, below.kinds, below.state, below.origin)
    kinds, theta, shares = _random_orbits(moments, added, rng)
    state = np.vstack([moments.encode(tuning.GROWN_WEIGHT * shares), theta])
    kinds, state = np.concatenate([below.kinds, kinds]), np.hstack([below.state, state])
    return Candidate(moments.cell, kinds, state, below.origin)
