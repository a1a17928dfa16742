"""Rules in the making, as padded tensors whose first axis counts them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquad_sym.search import tuning
from torchquad_sym.search.draws import Draws
from torchquad_sym.solver.residuals import Moments

Rows = TypeVar("Rows", bound=tuple)


class Candidates(NamedTuple):
    """The orbits of each candidate come first, and padding of type -1 follows them."""

    kinds: Tensor  # (candidates, orbits)
    state: Tensor  # (candidates, 1 + dim, orbits): the weights' row, then θ

    @property
    def width(self) -> int:
        return self.kinds.shape[1]

    def packed(self) -> "Candidates":
        """With the gaps between orbits closed."""
        order = (self.kinds < 0).to(torch.uint8).argsort(dim=1, stable=True)
        state = self.state.gather(2, order[:, None].expand_as(self.state))
        return Candidates(self.kinds.gather(1, order), state)


def take(rows: Rows, index: Tensor | slice, width: int | None = None) -> Rows:
    """Some rows of a named tuple of tensors, and of tuples within it, cut to `width` orbits."""
    parts: list[Any] = []
    for part in rows:
        if not isinstance(part, Tensor):
            parts.append(take(part, index, width))
            continue
        if width is not None and part.ndim > 1:
            part = part[..., :width]
        parts.append(part[index] if isinstance(index, slice) else part.index_select(0, index))
    return type(rows)(*parts)


def join(*groups: Rows) -> Rows:
    """The rows of several named tuples of tensors, padded to the most orbits of any."""
    parts: list[Any] = []
    for same in zip(*groups):
        if not isinstance(same[0], Tensor):
            parts.append(join(*same))
            continue
        if same[0].ndim > 1:
            width, filler = max(x.shape[-1] for x in same), 0 if same[0].ndim == 3 else -1
            same = tuple(
                pad(x, (0, width - x.shape[-1]), value=filler) if x.shape[-1] < width else x
                for x in same
            )
        parts.append(torch.cat(same))
    return type(groups[0])(*parts)


def on_device(array: np.ndarray | Sequence[Any], moments: Moments) -> Tensor:
    """Numbers as a tensor of the search's dtype, in which its small integers are exact too."""
    return torch.from_numpy(np.asarray(array, dtype=float)).to(moments.device, moments.dtype)


def count_types(kinds: Tensor, moments: Moments) -> Tensor:
    """The decomposition (candidates, types) of each row of `kinds`, in the search's dtype."""
    counts = kinds.new_zeros((len(kinds), len(moments.types) + 1), dtype=moments.dtype)
    return counts.scatter_(1, kinds + 1, 1, reduce="add")[:, 1:]


def columns(moments: Moments, candidates: Candidates) -> Tensor:
    """ψ at each orbit, and zero for padding: (candidates, equations, orbits)."""
    theta = candidates.state[:, 1:].transpose(0, 1)
    return moments.matrix(moments.orbits(candidates.kinds), theta, differentiable=False)


def random_orbits(kinds: Tensor, moments: Moments, draws: Draws) -> Candidates:
    """Orbits of these types that are spread as those of good rules are. They have no weights yet.

    That is Chebyshev's density, which crowds the boundary. A box coordinate that collapses k others
    gets about the distribution Beta(1/2, (k + 1)/2), or the collapsed corner would be overfull.
    """
    types = moments.types
    powers = on_device(2 / (1 + np.pad(types.collapses, ((0, 0), (1, 0)))), moments)[kinds].mT
    rest = draws.uniform(*powers.shape).square_().neg_().add_(1).pow_(powers)
    limit = tuning.free_theta(moments.cell, moments.size)
    state = rest.logit_().mul_(-0.5).clamp_(-limit, limit)
    if types.facet_degree is not None:  # the last θ of an orbit on a facet sets its weight there
        state[:, -1] *= on_device(np.where(types.weighted_on_facet, 0.2, 1), moments)[kinds]
    return Candidates(kinds, state.contiguous())
