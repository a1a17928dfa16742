"""Between rules and the solver's unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torchquad_sym.errors import InputError
from torchquad_sym.rules.orbits import classify
from torchquad_sym.rules.rule import Rule, from_doubles, nearest_orbits
from torchquad_sym.solver.chart import Chart

INSET = 0.02  # of the arcsine distribution's angle: a start on the boundary hardly moves


class Solution(NamedTuple):
    """Types (orbits,), and a state (1 + dim, orbits): each orbit's share of the volume, then θ."""

    kinds: np.ndarray
    state: np.ndarray


class Member(Protocol):
    @property
    def kinds(self) -> np.ndarray: ...
    @property
    def state(self) -> np.ndarray: ...


def pad(members: Sequence[Member], device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Types (batch, orbits) and state (1 + dim, batch, orbits), padded with type -1."""
    lengths = np.array([len(member.kinds) for member in members])
    present = np.arange(lengths.max()) < lengths[:, None]
    kinds, state = np.full(present.shape, -1), np.zeros((len(members[0].state), *present.shape))
    kinds[present] = np.concatenate([member.kinds for member in members])
    state[:, present] = np.concatenate([member.state for member in members], 1)
    return torch.as_tensor(kinds, device=device), torch.as_tensor(state, device=device)


def unpad(members: Sequence[Member], state: torch.Tensor) -> list[Solution]:
    """The members' types, each with its part of a batch's state."""
    rows = state.cpu().numpy().transpose(1, 0, 2)
    return [Solution(m.kinds, row[:, : len(m.kinds)].copy()) for m, row in zip(members, rows)]


def random_theta(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """θ (dim, count) of arcsine-distributed box coordinates, as good rules have them."""
    return np.arctanh(np.cos(np.pi * rng.uniform(INSET, 1 - INSET, (dim, count))))


def from_params(
    chart: Chart, kinds: np.ndarray, params: np.ndarray, shares: np.ndarray
) -> Solution:
    """From the paper's parameters, padded to (orbits, dim). Points are moved into θ's range."""
    box = np.full(params.shape, 0.5)
    for kind, orbit_type in enumerate(chart.cell.orbit_types):
        place = kinds == kind, slice(orbit_type.nparams)
        box[place] = orbit_type.unbox(params[place])
    return Solution(kinds, np.vstack([shares, chart.theta(box).T]))


def from_rule(chart: Chart, rule: Rule) -> Solution:
    """The orbits of a rule that is symmetric, or would be but for its last digits."""
    cell = chart.cell
    if (fit := nearest_orbits(rule)) is None or fit[1].max() > 1e-4:
        raise InputError(
            f"The {rule.npts} points of this rule are not fully symmetric, so it has no orbits."
        )
    orbits = fit[0].orbits
    kinds = np.array([orbit.kind for orbit in orbits])
    params = np.array([(*orbit.params, 0, 0, 0)[: cell.dim] for orbit in orbits], dtype=float)
    weights = np.array([orbit.weight for orbit in orbits], dtype=float)
    return from_params(chart, kinds, params, weights * cell.sizes[kinds] / float(cell.volume))


def representatives(chart: Chart, solution: Solution) -> np.ndarray:
    """One point of each orbit, (orbits, dim)."""
    kinds, theta = (
        torch.as_tensor(a, device=chart.device) for a in (solution.kinds, solution.state[1:])
    )
    return chart.points(kinds, theta).T.cpu().numpy()


def to_rule(
    chart: Chart, solution: Solution, degree: int, provenance: Mapping[str, Any] | None = None
) -> Rule:
    """The rule in canonical form. Nothing is verified here."""
    cell = chart.cell
    kinds, params = classify(cell, representatives(chart, solution), 1e-12)
    return from_doubles(
        cell, kinds, params, solution.state[0], degree=degree, provenance=provenance
    )
