"""A fixed rule as a layer."""

import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn.layer import Integrator, resolve
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.rule import Rule


class Quadrature(Integrator):
    """∫ f dx ≈ Σ wⱼ f(xⱼ), over the reference cell or over each cell of a mesh.

    `rule` is any `Rule`, which is not verified, or a shape to look up in the catalogue with
    `degree`. Gradients of any order flow to the vertices and to whatever `f` depends on.

    >>> layer = Quadrature("tri", 2)
    >>> vertices = torch.tensor([[[0.0, 0.0], [2.0, 0.0], [0.0, 3.0]]])
    >>> layer(lambda x: x[..., 0] ** 2, vertices).round(decimals=4)
    tensor([2.])
    """

    points: Tensor
    weights: Tensor

    def __init__(
        self,
        rule: Rule | str,
        degree: int | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        if isinstance(rule, Rule) and degree is not None:
            raise InputError(f"Give a rule, or a shape and a degree, not a rule and {degree!r}.")
        rule = resolve(rule, degree)
        cell = CELLS[rule.shape]
        if rule.degree is not None and abs(rule.weights.sum() / float(cell.volume) - 1) > 0.01:
            raise InputError(
                f"The weights sum to {rule.weights.sum():.6g}, and the paper's {cell.name} has "
                f"volume {cell.volume}. `load` converts a table from another reference cell."
            )
        super().__init__(rule.shape, rule.degree)
        self._keep("points", torch.from_numpy(rule.points))
        self._keep("weights", torch.from_numpy(rule.weights))
        self._place(device, dtype)

    @property
    def npts(self) -> int:
        return len(self.weights)

    def _reference(self) -> tuple[Tensor, Tensor]:
        return self.points.clone(), self.weights.clone()

    def _check_state(self, state: dict[str, Tensor], degree: int | None) -> None:
        points, weights, dim = state["points"], state["weights"], CELLS[self.shape].dim
        if weights.ndim != 1 or points.shape != (len(weights), dim):
            raise InputError(
                f"The state needs points of shape (npts, {dim}) and weights of shape (npts,), "
                f"not {tuple(points.shape)} and {tuple(weights.shape)}."
            )
