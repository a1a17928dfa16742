"""The consistency conditions of any equations, from singular values at random orbits."""

from collections.abc import Sequence

import numpy as np
import torch

from torchquad_sym.errors import InputError
from torchquad_sym.search.consistency import Conditions, Subsystem, derive_conditions
from torchquad_sym.solver.conversion import random_theta
from torchquad_sym.solver.residuals import Moments

CUTOFF = 1e-10  # on the singular values of columns of unit length
# Small facet rules owe much to coincidence. On a tetrahedron the 7 points of degree 2 solve four
# equations with three unknowns, and the 23 of degree 4 solve nine with eight. Up to this many
# equations a decomposition may therefore lack one unknown.
COINCIDENCES_FADE = 20


def _range(matrix: np.ndarray) -> np.ndarray:
    """Columns with the same span and singular values, but no more of them than the rank."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return (vectors * values)[:, values > CUTOFF]


def _block(samples: Sequence[np.ndarray], rows: slice, unknowns: np.ndarray) -> Subsystem:
    ranges = [_range(sample[rows]) for sample in samples]
    equations = len(ranges[0])

    def rank(kinds: Sequence[int]) -> int:
        parts = [ranges[kind] for kind in kinds if ranges[kind].size]
        if not parts or max(part.shape[1] for part in parts) == equations:
            return equations if parts else 0
        return int((np.linalg.svd(np.hstack(parts), compute_uv=False) > CUTOFF).sum())

    return Subsystem(equations, unknowns, rank)


def sampled_conditions(moments: Moments) -> Conditions:
    """`moments` must be in float64 on the CPU."""
    types, rng, samples = moments.types, np.random.default_rng(0), []
    for kind in range(len(types)):
        count = 3 * moments.size + 8 if types.nparams[kind] else 2
        theta = torch.from_numpy(random_theta(rng, moments.cell.dim, count))[:, None]
        orbits = moments.orbits(torch.full((1, count), kind, device=moments.device))
        columns = moments.matrix(orbits, theta, differentiable=False)[0].numpy()
        if not np.isfinite(columns).all():
            raise InputError(
                "A function of the space is NaN or infinite at or near the point "
                f"{types.probes[kind].round(3).tolist()} or an image of it, where a node may lie."
            )
        samples.append(columns / np.linalg.norm(columns, axis=0).clip(1))
    everything = _block(samples, slice(None), types.unknowns)
    if types.facet_degree is None:
        return derive_conditions(types, [everything])
    volume = _block(samples, slice(moments.basis.size), types.nparams + 1)
    on_facet = (types.nparams + 1) * types.weighted_on_facet
    facet = _block(samples, slice(moments.basis.size, None), on_facet)
    return derive_conditions(
        types, [everything, volume, facet], int(moments.size <= COINCIDENCES_FADE)
    )
