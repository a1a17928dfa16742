"""Random numbers on a device, from a generator that belongs to the search alone."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Draws:
    def __init__(self, seed: Sequence[int], device: torch.device, dtype: torch.dtype) -> None:
        self._device, self._dtype = device, dtype
        self._generator = torch.Generator(device)
        self._generator.manual_seed(int(np.random.default_rng(seed).integers(2**63)))

    def uniform(self, *shape: int) -> Tensor:
        """Numbers in [0, 1)."""
        return torch.rand(shape, generator=self._generator, device=self._device, dtype=self._dtype)

    def race(self, odds: Tensor) -> Tensor:
        """Keys whose largest k along the last axis are a draw of k without replacement.

        This is the Gumbel top-k method without its logarithms. Odds of 0 give a key of 0.
        """
        return odds / self.uniform(*odds.shape).log_().neg_()

    def pick(self, odds: Tensor, count: int = 1) -> Tensor:
        """Indices (..., count) along the last axis of `odds`, drawn with replacement."""
        cumulative = odds.cumsum(-1)
        marks = self.uniform(*odds.shape[:-1], count).mul_(cumulative[..., -1:])
        return torch.searchsorted(cumulative, marks, right=True).clamp_max_(odds.shape[-1] - 1)
