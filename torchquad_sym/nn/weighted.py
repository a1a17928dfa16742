"""An implicit layer from a weight function to a rule for it."""

from collections.abc import Callable
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import ConvergenceError, InputError
from torchquad_sym.nn.layer import Function, evaluate
from torchquad_sym.nn.nearest import Family, Nearest
from torchquad_sym.nn.symmetric import SymmetricLayer
from torchquad_sym.rules.cells import FULL, Cell
from torchquad_sym.rules.groups import describe
from torchquad_sym.rules.limits import MAX_DEGREE, whole
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.spec import Spec
from torchquad_sym.solver.integration import ACCURACY, Integration
from torchquad_sym.solver.residuals import LogWeights

WEIGHT_DEGREE = 20  # the moments begin with as many points as a polynomial of this degree needs
PROBES = 32  # points at whose mirror images a weight function is compared
RANK_CUTOFF = 1e-7  # of the largest singular value: the solver squares the condition number
REFERENCE_LIMIT = 5.0  # of θ: a point at the solver's own limit would have no room to move
INEXACT = 1e-2  # a reference with a larger residual does not have the degree
UNSETTLED = (
    "Accept rougher moments by giving the layer a `tolerance` such as 1e-4, or integrate the "
    "weight against `basis` with a rule that suits it, and pass that tensor."
)
AFFINE = (
    "A function of |x| is not, because this cell's symmetries are affine. Write the weight as a "
    "symmetric function of the barycentric coordinates."
)


class _Require(torch.autograd.Function):
    """Raise `error(passed)` unless all of `passed` is true. Unlike `if`, it works under vmap."""

    @staticmethod
    def forward(passed: Tensor, error: Callable[[Tensor], Exception]) -> Tensor:
        if not passed.all():
            raise error(passed)
        return passed.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _Require.apply(inputs[0].movedim(in_dims[0], 0), inputs[1]), 0


def _members(passed: Tensor) -> str:
    """Which members of a batch failed, as the end of a sentence."""
    if not passed.ndim:
        return ""
    failed = (~passed).nonzero().squeeze(1).tolist()
    listed = ", ".join(map(str, failed[:8])) + (", ..." if len(failed) > 8 else "")
    return f" for {len(failed)} of {passed.numel()} members (at {listed})"


def _bad_weight(fault: str, passed: Tensor, advice: str = "") -> InputError:
    return InputError(f"The weight function is {fault}{_members(passed)}. {advice}".strip())


def _asymmetric_weight(cell: Cell, passed: Tensor) -> InputError:
    advice = AFFINE if cell.apex else ""
    if cell.symmetry != FULL:
        advice = f"The layer's group {cell.symmetry} takes a point to {describe(cell)}."
    advice = f"{advice} A layer with symmetry='none' takes any weight.".strip()
    return _bad_weight(f"not symmetric on the reference {cell.name}", passed, advice)


@cache
def _probes(cell: Cell) -> np.ndarray:
    """Random points, which lie on no mirror, and then their images in each mirror."""
    blend = np.random.default_rng(0).dirichlet(np.ones(len(cell.vertices)), PROBES)
    probes = (blend @ np.array(cell.vertices)).T
    return np.hstack([probes, *(np.array(mirror(*probes)) for mirror in cell.mirrors)]).T


class WeightedRule(SymmetricLayer):
    """Points and positive weights with Σ wⱼ p(xⱼ) = ∫ ω p dx for every p of at most `degree`.

    The weight function ω is positive and has the layer's `symmetry`, which may be "none". The rule
    has the orbits of `rule`, which is a positive `Rule` or a shape to look up with `degree`.
    Of the rules that fit it is the one locally nearest to `rule`, in θ and the logarithms of the
    orbits' shares. Its derivatives come from the implicit function theorem.

    A rule with no unknowns to spare follows ω only a short way from a constant. To go further,
    give a `degree` below the rule's own. `weight_degree` and `tolerance` govern `moments`.

    >>> layer = WeightedRule("quad", 3)
    >>> points, weights = layer(lambda x: 1 + x.square().sum(-1))
    >>> round(3 * weights.sum().item(), 12)
    20.0
    """

    _tolerance: float | None = None

    def __init__(
        self,
        rule: Rule | str,
        degree: int | None = None,
        *,
        symmetry: str | None = None,
        weight_degree: int = WEIGHT_DEGREE,
        tolerance: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(rule, degree, symmetry, learnable=False)
        limit = 2 * MAX_DEGREE[self.spec.cell.dim]
        self._weight_degree = whole("weight_degree", weight_degree, 0, limit)
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise InputError(f"The tolerance must be a number between 0 and 1, not {tolerance!r}.")
        self._tolerance = tolerance
        self._check_state(self._originals, self.spec)
        self._place(device, dtype)

    def _check_state(self, state: dict[str, Tensor], spec: Spec) -> None:
        super()._check_state(state, spec)
        degree = spec.degree
        assert degree is not None
        if not (lightest := state["shares"].min()) > 0:
            raise InputError(
                f"An orbit of this rule has {lightest:.3g} of the volume. Start from a rule with "
                "positive weights."
            )
        cpu = torch.device("cpu")
        with torch.inference_mode(False), cpu:
            equations = LogWeights(spec.cell, degree, cpu)
            problem = _problem(equations, state)
            residual, jacobian = problem.linearise(problem.reference[None], equations.integrals)
        if (rank := torch.linalg.matrix_rank(jacobian[0], rtol=RANK_CUTOFF)) < jacobian.shape[1]:
            raise InputError(
                f"The orbits of this rule can follow only {int(rank)} of the {jacobian.shape[1]} "
                f"moments of degree {degree}. Ask for a lower degree, or start from a larger rule."
            )
        if not (error := residual.norm()) <= INEXACT:
            raise InputError(
                f"This rule misses degree {degree} by {error:.1e}. Ask for a lower degree, or "
                "start from a rule of a higher one."
            )

    def _prepare(self) -> None:
        super()._prepare()
        with torch.inference_mode(False):
            self._problem = _problem(self._equations, self._originals)

    def basis(self, points: Tensor) -> Tensor:
        """The symmetric polynomials ψ at points (..., dim) of the cell: (..., equations).

        The first is 1, and the mean of ψᵢψⱼ over the cell is δᵢⱼ. Which such basis it is may differ
        between machines and releases, so compute moments where they are used.
        """
        cell = self.spec.cell
        _check_last_axis("points", points, cell.dim)
        tops, scales = map(torch.stack, cell.collapse(points.double().reshape(-1, cell.dim).T))
        values = self._equations.basis.values(tops / torch.where(scales == 0, 1, scales))
        return values.T.reshape(*points.shape[:-1], len(values)).to(points.dtype)

    def moments(self, weight: Function) -> Tensor:
        """∫ ω ψ dx as (*batch, equations), for ω from points (n, dim) to values (n, *batch).

        ω is called several times. It is sampled as finely as a polynomial of `weight_degree`
        needs, and then adaptively, nearly to rounding or to the layer's relative `tolerance`.
        Raises `ConvergenceError` if that fails, as for a weight with a curved jump.
        """
        # How many passes it takes depends on the data, so the compiler is kept out.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._moments)(weight)
        return self._moments(weight)

    def _moments(self, weight: Function) -> Tensor:
        cell, dtype, device = self.spec.cell, self.theta.dtype, self.theta.device

        def sample(points: Tensor) -> Tensor:
            values = evaluate(weight, points.to(dtype), "weight function")
            if not values.is_floating_point():
                raise InputError(
                    f"The weight function must return real numbers, not {values.dtype}."
                )
            # A weight that vanishes on the boundary can round to below zero next to it.
            least = -(torch.finfo(values.dtype).eps ** 0.5) * values.nan_to_num(0, 0, 0).amax(0)
            _Require.apply(~(values < least).any(0), not_positive)
            return values

        not_positive = partial(_bad_weight, "not positive and finite")
        probed = sample(torch.tensor(_probes(cell), device=device)).detach()
        _Require.apply(probed.isfinite().all(0), not_positive)
        # A weight is no more accurate than the points that it is given.
        coarsest = max(dtype, probed.dtype, key=lambda kind: torch.finfo(kind).eps)
        epsilon, batch = torch.finfo(coarsest).eps, probed.shape[1:]
        images = probed.unflatten(0, (-1, PROBES))
        symmetric = (images - images[0]).abs().amax((0, 1)) <= epsilon**0.5 * probed.amax(0)
        _Require.apply(symmetric, partial(_asymmetric_weight, cell))
        integration = Integration(
            cell,
            lambda points: sample(points).reshape(len(points), batch.numel()),
            batch.numel(),
            samples=((self.degree + self._weight_degree) // 2 + 1) ** cell.dim,
            against=self.basis,
            tolerance=self._tolerance or epsilon**ACCURACY,
            device=device,
        )
        integration.require_convergence("the weight function", UNSETTLED)
        moments = integration.products().reshape(*batch, self._equations.basis.size)
        _Require.apply(moments[..., 0] > 0, not_positive)
        return moments.to(probed.dtype)

    def attempt(self, weight: Function | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `forward`, with a third result in place of the error: `converged`, (*batch).

        A member that did not converge has the reference's points, zero weights and no gradient.
        """
        moments = self.moments(weight) if callable(weight) else weight
        size = self._equations.basis.size
        _check_last_axis("moments", moments, size)
        batch, flat = moments.shape[:-1], moments.double().reshape(-1, size)
        # Unusable moments are replaced before the division, or their gradient would be NaN.
        usable = (flat[:, :1] > 0) & flat.isfinite().all(1, keepdim=True)
        flat = torch.where(usable, flat, self._equations.integrals)
        # The solver's loops depend on the data, so the compiler is kept out of them.
        solve: Any = Nearest.apply
        if torch.compiler.is_compiling():
            solve = torch.compiler.disable(solve)
        solution, converged = solve(flat / flat[:, :1], self._problem)
        good = converged[:, None] & usable
        state = self._problem.fold(torch.where(good, solution, solution.detach()))
        points, weights = self._expand(state[1:], state[0].exp() * flat[:, :1] * good)
        return (
            points.reshape(*batch, *points.shape[1:]).to(moments.dtype),
            weights.reshape((*batch, self.npts)).to(moments.dtype),
            good.reshape(batch),
        )

    def forward(self, weight: Function | Tensor) -> tuple[Tensor, Tensor]:
        """Points (*batch, npts, dim) and weights (*batch, npts), which include ω.

        `weight` is the function ω, or its `moments`. Raises `ConvergenceError` if any member fails.
        """
        points, weights, converged = self.attempt(weight)
        _Require.apply(converged, self._failure)
        return points, weights

    def _failure(self, converged: Tensor) -> ConvergenceError:
        return ConvergenceError(
            f"No positive rule of degree {self.degree} with these {self.npts} points was found"
            f"{_members(converged)}. Check the weight, start from a larger rule, or call attempt() "
            "to get each member's status."
        )


def _problem(equations: LogWeights, state: dict[str, Tensor]) -> Family:
    kinds, shares, theta = (
        state[name].detach().to(equations.device, copy=True)
        for name in ("kinds", "shares", "theta")
    )
    theta = theta.double().clamp(-REFERENCE_LIMIT, REFERENCE_LIMIT)
    return Family(equations, kinds, torch.cat([shares.double().log()[None], theta]))


def _check_last_axis(name: str, value: object, size: int) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"The {name} must be a floating-point tensor, not {found}.")
    if value.shape[-1:] != (size,):
        raise InputError(f"The {name} must have shape (..., {size}), not {tuple(value.shape)}.")
