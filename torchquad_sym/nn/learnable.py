"""A symmetric rule whose points an optimiser can move."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.nn.orderings import check_ordering
from torchquad_sym.nn.quadrature import Integrator
from torchquad_sym.nn.symmetric import SymmetricLayer, land
from torchquad_sym.rules.limits import MAX_NPTS, whole
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.verification import verify
from torchquad_sym.solver.chart import THETA_LIMIT
from torchquad_sym.solver.conversion import Solution, random_theta, to_rule
from torchquad_sym.solver.residuals import RIDGE, LstsqWeights, Moments, least_squares

# Where the moment matrix loses rank, rounding enters the gradient of `lstsq` divided by the
# square of the ridge. So the ridge is a stiff one, and sweeps of refinement remove its bias.
STIFF_RIDGE, SWEEPS = 1e-4, 4
STEPS = 200  # of Levenberg–Marquardt, in a projection
TRIES = 16  # random placements of spare orbits
LIGHT = 0.3  # w·Σψ² that a new or a negative orbit starts with; it is about 3 in a good rule
ROUNDING = 1e4  # a residual of this many machine epsilons is put down to the dtype


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    """By `lstsq` on the matrix or its transpose, whichever is tall and so can have full rank."""
    if matrix.shape[1] < matrix.shape[2]:
        return _pseudo_inverse(matrix.mT).mT
    scale = RIDGE / STIFF_RIDGE
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return least_squares(scale * matrix, scale * identity[None])


class LearnableRule(SymmetricLayer, Integrator):
    """A rule with its orbits' sigmoid parameters θ as the parameter `theta`, (dim, orbits).

    The weights are the least-squares solution of the moment equations at the current points, so
    any θ gives a symmetric rule inside the cell. It is exact only where `residual` vanishes, and
    may have negative weights: train with a penalty, then `project`. Call it like `Quadrature`.

    `rule` is a symmetric `Rule`, or a shape to look up with `degree`. `degree` is the degree to
    keep. One below the rule's own leaves freedom to tune, as `add_orbits` does. `symmetry`
    is the group to keep, and defaults to that of the rule.

    >>> layer = LearnableRule("tri", 4)
    >>> layer.add_orbits((0, 0, 1))
    >>> (layer.truncation() + 100 * layer.residual().square().sum()).backward()
    >>> torch.optim.SGD(layer.parameters(), lr=1e-3).step()
    >>> layer.project()
    >>> layer.to_rule().degree
    4
    """

    def __init__(
        self,
        rule: Rule | str,
        degree: int | None = None,
        *,
        symmetry: str | None = None,
        ordering: str = "basix",
        signed: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(rule, degree, symmetry, learnable=True)
        self.ordering, self.signed = check_ordering(self.shape, ordering), signed
        self._place(device, dtype)

    def _prepare(self) -> None:
        super()._prepare()
        cell = self.spec.cell
        with torch.inference_mode(False):
            self._wider = Moments(cell, cell.full_degree(self.degree) + 1, self.theta.device)

    def _fit(self) -> tuple[Tensor, Tensor, Tensor]:
        """θ (dim, 1, orbits), the shares (1, orbits) that fit it, and ψ (1, equations, orbits).

        Whatever the equations leave open stays as in `shares`, which the last projection set.
        """
        theta = self.theta.double().clamp(-THETA_LIMIT, THETA_LIMIT)[:, None]
        matrix = self._equations.matrix(self._orbits, theta)
        inverse, shares = _pseudo_inverse(matrix), self.shares.double()[None, :, None]
        for _ in range(SWEEPS):
            shares = shares + inverse @ (self._orbits.target[..., None] - matrix @ shares)
        return theta, shares[..., 0], matrix

    def _reference(self) -> tuple[Tensor, Tensor]:
        theta, shares, _ = self._fit()
        points, weights = self._expand(theta, shares * float(self.spec.cell.volume))
        return points[0].to(self.theta.dtype), weights[0].to(self.theta.dtype)

    def _errors(self, moments: Moments, matrix: Tensor, shares: Tensor) -> Tensor:
        errors = matrix[0] @ shares[0] - moments.integrals[0]
        return (errors * float(moments.cell.volume) ** 0.5).to(self.theta.dtype)

    def residual(self) -> Tensor:
        """The errors on orthonormal symmetric polynomials up to `degree`, (equations,).

        Their norm is the paper's ξ(degree). The sum of their squares is a smooth penalty.
        """
        _, shares, matrix = self._fit()
        return self._errors(self._equations, matrix, shares)

    def truncation(self) -> Tensor:
        """The paper's ξ(degree + 1), or ξ(degree + 2) where symmetry gives the odd degree free."""
        theta, shares, _ = self._fit()
        return self._errors(self._wider, self._wider.matrix(self._orbits, theta), shares).norm()

    def _solve(self, kinds: Tensor, theta: Tensor, shares: Tensor) -> Tensor | None:
        """The state (1 + dim, orbits) of an exact, positive rule, from starts (dim, batch, orbits).

        Of several, it is the one whose lightest orbit is heaviest.
        """
        orbits = self._equations.orbits(kinds.expand(theta.shape[1], -1))
        light = LIGHT / self._equations.matrix(orbits, theta).square().sum(1)
        start = torch.cat([torch.where(shares > 0, shares, light).log()[None], theta])
        state, landed = land(self._equations, orbits, start, STEPS)
        if not landed.any():
            return None
        best = state[:, torch.where(landed, state[0].amin(1), -torch.inf).argmax()]
        return torch.cat([best[:1].exp(), best[1:]])

    @torch.no_grad()
    def project(self) -> None:
        """Move in place to a nearby exact rule with positive weights.

        Raises `ConvergenceError`, and changes nothing, if the solver finds none.
        """
        theta, shares, _ = self._fit()
        if (state := self._solve(self._kinds, theta, shares)) is None:
            raise ConvergenceError(
                f"No positive rule of degree {self.degree} was found near these {self.npts} "
                f"points, whose residual is {self.residual().norm():.1e}. Penalise the residual "
                "more, project more often, or add orbits."
            )
        self._adopt({"shares": state[0], "theta": state[1:]})

    @torch.no_grad()
    def add_orbits(self, counts: Sequence[int], *, seed: int = 0) -> None:
        """Add `counts[t]` orbits of each type t at random, and project the whole rule.

        The types are those of the layer's group, as the `groups` command lists them. `theta` grows,
        so an optimiser with a history must be made anew. It raises as `project` does.
        """
        cell, device = self.spec.cell, self.theta.device
        added = self._spare_kinds(counts)
        rng = np.random.default_rng(whole("seed", seed, 0))
        spare = random_theta(rng, cell.dim, TRIES * len(added)).reshape(cell.dim, TRIES, -1)
        theta, shares, _ = self._fit()
        kinds = torch.cat([self._kinds, torch.as_tensor(added, device=device)])
        theta = torch.cat([theta.expand(-1, TRIES, -1), torch.as_tensor(spare, device=device)], 2)
        state = self._solve(kinds, theta, torch.nn.functional.pad(shares, (0, len(added))))
        if state is None:
            raise ConvergenceError(
                f"No positive rule of degree {self.degree} was found with the orbits "
                f"{tuple(counts)} added. Try more orbits, or another seed."
            )
        self._adopt({"kinds": kinds, "shares": state[0], "theta": state[1:]})
        self._prepare()

    def _spare_kinds(self, counts: Sequence[int]) -> np.ndarray:
        cell = self.spec.cell
        if np.shape(counts) != cell.sizes.shape:
            raise InputError(
                f"Give a count for each of the {len(cell.sizes)} orbit types of a {cell.name}, "
                f"whose sizes are {tuple(cell.sizes.tolist())}, not {counts!r}."
            )
        numbers = [whole("number of orbits", count, 0, MAX_NPTS) for count in counts]
        whole("number of points", self.npts + int(cell.sizes @ numbers), 1, MAX_NPTS)
        added = np.repeat(np.arange(len(numbers)), numbers)
        if (cell.unknowns[[*self._kinds.tolist(), *added]] == 1).sum() > 1:
            raise InputError(
                f"The counts {tuple(numbers)} would put a second point at the centre. Choose "
                "another orbit type."
            )
        return added

    @torch.no_grad()
    def to_rule(self, *, allow_negative: bool = False) -> Rule:
        """The current rule, verified, with the errors of rounding to its dtype removed.

        Raises `ConvergenceError` unless it is exact, strictly inside and positive.
        """
        cell, residual = self.spec.cell, float(self.residual().norm())
        if not residual <= max(ROUNDING * torch.finfo(self.theta.dtype).eps, 1e-9):
            raise ConvergenceError(
                f"These points miss degree {self.degree} by {residual:.1e}. Call project() first."
            )
        theta, shares, _ = self._fit()
        equations = LstsqWeights(cell, self.degree, theta.device)
        state, _ = land(equations, self._orbits, torch.cat([shares[None], theta]), STEPS)
        solution = Solution(self._kinds.cpu().numpy(), state[:, 0].cpu().numpy())
        rule = to_rule(equations.chart, solution, self.spec, {"method": "LearnableRule"})
        if not (report := verify(rule, allow_negative=allow_negative)):
            raise ConvergenceError(f"The rule fails its check: {'; '.join(report.faults)}.")
        return rule
