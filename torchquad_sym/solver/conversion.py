"""Between rules and the solver's unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.digits import precision, round_row
from torchquad_sym.rules.groups import turns
from torchquad_sym.rules.orbits import classify
from torchquad_sym.rules.pins import meant
from torchquad_sym.rules.rule import (
    Rule,
    details_of,
    facet_nodes,
    from_doubles,
    from_rows,
    lacking,
    nearest_orbits,
)
from torchquad_sym.rules.spec import Spec
from torchquad_sym.solver.chart import THETA_LIMIT, Chart
from torchquad_sym.solver.orbit_types import FACET_MEASURE, SAME_POINT
from torchquad_sym.solver.residuals import facet_ratio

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
    chart: Chart,
    kinds: np.ndarray,
    params: np.ndarray,
    shares: np.ndarray,
    facet_shares: np.ndarray | None = None,
) -> Solution:
    """From the types' parameters, padded to (orbits, dim). Points are moved into θ's range."""
    box = np.full(params.shape, 0.5)
    for kind, offer in enumerate(chart.types.offers):
        place = kinds == kind, slice(offer.type.nparams)
        box[place] = offer.type.unbox(params[place])
    theta = chart.theta(box).T
    if facet_shares is not None and (weighted := chart.types.weighted_on_facet[kinds]).any():
        ratios = facet_shares[weighted] / np.abs(shares[weighted]) / facet_ratio(chart.types)
        theta[-1, weighted] = np.log(ratios.clip(np.exp(-THETA_LIMIT), np.exp(THETA_LIMIT)))
    return Solution(kinds, np.vstack([shares, theta]))


def from_points(
    chart: Chart,
    points: np.ndarray,
    shares: np.ndarray,
    tolerance: float,
    facet_shares: np.ndarray | None = None,
) -> Solution:
    """The orbits of points (n, dim). Those within `tolerance` merge, and their shares add up."""
    labels, kinds, params = chart.types.locate(points, tolerance)
    facet_shares = None if facet_shares is None else np.bincount(labels, facet_shares)
    return from_params(chart, kinds, params, np.bincount(labels, shares), facet_shares)


def from_rule(chart: Chart, rule: Rule) -> Solution:
    """The orbits of a rule that has the chart's group, or would but for its last digits.

    A rule that has another group of that name is turned first.
    """
    cell = chart.cell
    if (fit := nearest_orbits(rule, cell.symmetry)) is None or fit.misses.max() > 1e-4:
        raise lacking(rule, cell.symmetry)
    if fit.cell is not cell or not chart.types.free.all() or len(chart.types) > len(cell.sizes):
        shares, facet_shares = rule.weights / float(cell.volume), rule.facet_weights
        if facet_shares is not None:  # a node on several facets has its weight on each
            touched = np.abs(cell.facets(*rule.points.T)) < SAME_POINT
            facet_shares *= touched.mean(0) / FACET_MEASURE
        turn = turns(fit.cell, cell)[0]
        points = rule.points @ turn[:, :-1].T + turn[:, -1]
        tolerance = max(SAME_POINT, 10 * float(fit.misses.max()))
        return from_points(chart, points, shares, tolerance, facet_shares)
    orbits = fit.orbits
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


def shares_of_a_facet(chart: Chart, solution: Solution) -> np.ndarray:
    """Each orbit's share of any one facet, where those are unknowns, and otherwise 0."""
    ratios = facet_ratio(chart.types) * np.exp(solution.state[-1])
    return solution.state[0] * ratios * chart.types.weighted_on_facet[solution.kinds]


def to_rule(
    chart: Chart, solution: Solution, spec: Spec, provenance: Mapping[str, Any] | None = None
) -> Rule:
    """The rule in canonical form, which claims `spec` and the chart's group, unverified."""
    cell, types, claims = chart.cell, chart.types, spec.keywords
    offers = [types.offers[kind] for kind in solution.kinds]
    if spec.facets:
        nodes = types.nodes_on_a_facet[solution.kinds].clip(1)
        solved = shares_of_a_facet(chart, solution) * FACET_MEASURE / nodes
        claims["facet_weights"] = solved + [offer.facet_weight for offer in offers]
    claims["pinned"] = np.flatnonzero([offer.pinned for offer in offers])
    kinds, params = classify(cell, representatives(chart, solution), 1e-12)
    rule = from_doubles(cell, kinds, params, solution.state[0], provenance=provenance, **claims)
    return _with_exact_nodes(rule) if rule.pinned or types.on_boundary.any() else rule


def _with_exact_nodes(rule: Rule) -> Rule:
    """The rule with numbers such as -1 and 0.5 restored at its pinned and its boundary nodes."""
    rows = list(rule.rows)
    with precision(rule.digits):
        for row in {*rule.pinned, *np.concatenate(facet_nodes(rule)).tolist()}:
            point = (meant(x, rule) for x in rows[row][:-1])
            rows[row] = round_row((*point, rows[row][-1]), rule.digits)
    return from_rows(get_cell(rule.shape), rows, **details_of(rule))
