"""What the layers that move orbits share: the solver's unknowns as a module's state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn.layer import Layer, resolve
from torchquad_sym.rules.cells import CELLS
from torchquad_sym.rules.groups import ANY
from torchquad_sym.rules.orbits import orbit_maps
from torchquad_sym.rules.rule import Rule, group_of
from torchquad_sym.rules.spec import Spec
from torchquad_sym.rules.verification import apparent_degree
from torchquad_sym.solver.chart import get_chart
from torchquad_sym.solver.conversion import from_rule
from torchquad_sym.solver.lm import LevenbergMarquardt
from torchquad_sym.solver.residuals import LogWeights, Moments, Orbits

ON_FAMILY = 1e-11  # a smaller residual marks an exact rule, which a step or two will finish
FINAL_MEASUREMENTS = 2  # before and after one more step, which goes from there to rounding error


def land(moments: Moments, orbits: Orbits, state: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Exact rules near a batch's state, and whether each member got to one."""
    # The loop takes its Jacobians from autograd, whatever mode the caller is in.
    with torch.inference_mode(False), torch.no_grad():
        orbits = Orbits(*(x.clone() for x in orbits))
        loop = LevenbergMarquardt(moments, orbits, state.detach().clone())
        # With less patience, how long a member is tried would depend on the rest of its batch.
        loop.converge(ON_FAMILY, limit, patience=limit)
        loop.converge(0, FINAL_MEASUREMENTS, patience=FINAL_MEASUREMENTS)
    return loop.state, loop.norm <= ON_FAMILY


def _check_total_degree(layer: type, spec: Spec) -> None:
    """Moving the orbits keeps total degree alone, so a rule that claims more is refused."""
    claims = {
        f"exactness on the {spec.space.name} space": not spec.space.is_total,
        "rules on its facets": spec.facets,
        "pinned points": spec.pin,
    }
    if lost := [claim for claim, made in claims.items() if made]:
        raise InputError(
            f"{layer.__name__} keeps total degree only, and this rule would lose its "
            f"{' and its '.join(lost)}. Use Quadrature, or to give that up, start from "
            "Rule(rule.shape, rule.points, rule.weights)."
        )


class SymmetricLayer(Layer):
    """Types `kinds` (orbits,), `theta` (dim, orbits) and `shares` of the volume (orbits,).

    The orbits are those of the group `symmetry`, which by default is the rule's own.
    """

    kinds: Tensor
    theta: Tensor
    shares: Tensor

    def __init__(
        self, rule: Rule | str, degree: int | None, symmetry: str | None, *, learnable: bool
    ) -> None:
        rule = resolve(rule, degree, symmetry=symmetry)
        if rule.shape not in CELLS:
            raise InputError(f"{type(self).__name__} has no {rule.shape} cell. Use Quadrature.")
        _check_total_degree(type(self), rule.spec)
        if degree is None:
            degree = max(apparent_degree(rule), 0) if rule.degree is None else rule.degree
        spec = rule.spec.asking(degree=degree, symmetry=symmetry)
        super().__init__(spec.asking(symmetry=group_of(rule)) if spec.symmetry == ANY else spec)
        cell = self.spec.cell
        if (margin := cell.margins(rule.points).min()) <= 0:
            raise InputError(
                f"A point of this rule has a margin of {margin:.3g}, and a sigmoid reaches only "
                "points strictly inside the cell. Start from another rule."
            )
        with torch.device("cpu"):
            kinds, state = from_rule(get_chart(cell, torch.device("cpu")), rule)
        self._keep("kinds", torch.from_numpy(kinds))
        self._keep("shares", torch.from_numpy(state[0]))
        if learnable:
            self.theta = torch.nn.Parameter(torch.from_numpy(state[1:].copy()))
        else:
            self._keep("theta", torch.from_numpy(state[1:]))

    @property
    def degree(self) -> int:
        return self.spec.degree or 0

    @property
    def npts(self) -> int:
        return len(self._owners)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the solver's objects, whose classes are not public."""
        derived = ("_equations", "_wider", "_problem", "_orbits")
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def _prepare(self) -> None:
        cell, device = self.spec.cell, self.theta.device
        if device.type == "mps":
            raise InputError(f"{type(self).__name__} needs float64, which MPS lacks. Use the CPU.")
        kinds = self._originals["kinds"].numpy()
        owners = np.repeat(np.arange(len(kinds)), cell.sizes[kinds])
        maps = np.concatenate([orbit_maps(cell, kind) for kind in kinds.tolist()])
        # Not buffers, since these stay in float64.
        with torch.inference_mode(False):
            self._equations = LogWeights(cell, self.degree, device)
            self._kinds = torch.tensor(kinds, device=device)
            self._orbits = self._equations.orbits(self._kinds[None])
            self._owners = torch.tensor(owners, device=device)
            self._sizes = torch.tensor(cell.sizes[kinds], device=device)
            self._maps = torch.tensor(maps, dtype=torch.float64, device=device)

    def _expand(self, theta: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Points (batch, npts, dim) and weights (batch, npts).

        θ is (dim, batch, orbits), and `totals` (batch, orbits) is the weight of each whole orbit.
        """
        points = self._equations.chart.points(self._kinds.repeat(len(totals)), theta.flatten(1))
        points = points.T.reshape(*totals.shape, len(theta)).index_select(1, self._owners)
        points = (self._maps[..., :-1] * points[:, :, None]).sum(-1) + self._maps[..., -1]
        return points, (totals / self._sizes).index_select(1, self._owners)

    def _check_state(self, state: dict[str, Tensor], spec: Spec) -> None:
        _check_total_degree(type(self), spec)
        cell, kinds, degree = spec.cell, state["kinds"], spec.degree
        shapes = tuple(tuple(state[name].shape) for name in ("kinds", "shares", "theta"))
        count, types = kinds.numel(), len(cell.orbit_types)
        if not count or shapes != ((count,), (count,), (cell.dim, count)):
            raise InputError(
                "The state needs kinds, shares and theta of shapes (orbits,), (orbits,) and "
                f"({cell.dim}, orbits), not {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        if degree is None or kinds.is_floating_point() or kinds.min() < 0 or kinds.max() >= types:
            raise InputError(
                f"The state needs a degree and integer kinds from 0 to {types - 1}, not {degree} "
                f"and {kinds.tolist()}."
            )
