"""The rule with given moments that is nearest to a reference, and its derivatives.

The state x holds the logarithms of the shares and θ. It minimises ½‖x - x₀‖² subject to F(x) = b,
so with the Jacobian J of F and multipliers λ

    x - x₀ + Jᵀλ = 0,    F(x) = b.

By the implicit function theorem a change of the moments moves it by the solution of

    [ W  Jᵀ ] [dx]   [ 0]
    [ J  0  ] [dλ] = [db],    W = I + Σ λᵢ ∇²Fᵢ.

That is the solution of J dx = db of least norm in W. At the reference λ = 0 and it is J⁺ db.
Elsewhere J⁺ db would follow some other member of the family than the one that is returned.

Here a state is flat, (batch, unknowns), and λ follows it in a `solution`.
"""

from typing import Any

import torch
from torch import Tensor

from torchquad_sym.nn.symmetric import land
from torchquad_sym.solver.chart import THETA_LIMIT
from torchquad_sym.solver.lm import whiten
from torchquad_sym.solver.residuals import LogWeights, Orbits

STAGES = (1, 8)  # the moments are reached in one leap or, failing that, in equal stages
FIRST_STEPS, LATER_STEPS = 60, 12  # of Levenberg–Marquardt: to reach a family, and to regain it
ROUNDS = 60  # of sliding along a family
LONGEST_SLIDE = 0.5
CLOSE = 1e-5  # with a smaller slope along the family, Newton's method needs no safeguard
NEWTON_STEPS = 2
EXACT, STATIONARY = 1e-12, 1e-9  # what a converged member leaves of the two conditions


class Family:
    """The orbits of types `kinds` (orbits,), and their reference state (1 + dim, orbits)."""

    def __init__(self, equations: LogWeights, kinds: Tensor, reference: Tensor) -> None:
        self.equations, self.kinds = equations, kinds
        self.reference, self.unknowns = reference.flatten(), reference.numel()
        self.rows = len(reference)
        self.identity = torch.eye(self.unknowns, dtype=torch.float64, device=reference.device)

    def fold(self, x: Tensor) -> Tensor:
        """The solver's state (1 + dim, batch, orbits), from a flat state or a solution."""
        return x[:, : self.unknowns].unflatten(1, (self.rows, len(self.kinds))).transpose(0, 1)

    def _orbits(self, batch: int, target: Tensor | None = None) -> Orbits:
        return self.equations.orbits(self.kinds.expand(batch, -1), target)

    def linearise(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """F(x) - b and J, by the solver's fast path."""
        _, residual, jacobian = self.equations.linearise(self._orbits(len(x), target), self.fold(x))
        return residual, jacobian.flatten(2)

    def matrix(self, solution: Tensor) -> Tensor:
        """The symmetric matrix of the system above, itself differentiable.

        An orbit's term of F depends on its own state alone, and each orbit gets a copy of λ. So
        one backward pass for each row of the state gives all of J and W.
        """
        orbits, state = self._orbits(len(solution)), self.fold(solution)
        copies = solution[:, self.unknowns :, None].expand(-1, -1, len(self.kinds))

        def constraint(state: Tensor, copies: Tensor) -> Tensor:
            terms = self.equations.matrix(orbits, state[1:]) * state[0, :, None].exp()
            return (terms * copies).sum()

        pull = torch.func.vjp(torch.func.grad(constraint), state, copies)[1]
        units = self.identity[: self.rows, : self.rows, None, None]
        blocks, slopes = zip(*(pull(unit.expand(state.shape)) for unit in units))
        curvature = torch.diag_embed(torch.stack(blocks)).permute(2, 0, 3, 1, 4)
        metric = self.identity + curvature.flatten(3).flatten(1, 2)
        jacobian = torch.stack(slopes, 2).flatten(2)
        below = torch.nn.functional.pad(jacobian, (0, jacobian.shape[1]))
        return torch.cat([torch.cat([metric, jacobian.mT], 2), below], 1)

    def _land(self, x: Tensor, target: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        state, landed = land(self.equations, self._orbits(len(x), target), self.fold(x), limit)
        return state.transpose(0, 1).flatten(1), landed

    def _tangent(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The best multipliers at x, and the distance's slope and Hessian along the family."""
        jacobian = self.linearise(x, target)[1]
        normals, factor = whiten(jacobian, 1e-14, jacobian)
        offset, across = (x - self.reference)[..., None], normals.mT @ normals
        multipliers = -torch.linalg.solve_triangular(factor.mT, normals @ offset, upper=True)
        metric = self.matrix(torch.cat([x, multipliers[..., 0]], 1))
        along = self.identity - across
        hessian = along @ metric[:, : self.unknowns, : self.unknowns] @ along + across
        return multipliers[..., 0], along @ offset, hessian

    def _slide(self, x: Tensor, target: Tensor) -> Tensor:
        """Damped Newton steps towards the reference, each from one exact rule to another."""
        x, damping = x.clone(), torch.zeros_like(x[:, 0])
        rows = torch.arange(len(x), device=x.device)
        for _ in range(ROUNDS):
            _, slope, hessian = self._tangent(x[rows], target[rows])
            moving = slope.norm(dim=(1, 2)) > CLOSE
            rows, slope, hessian = rows[moving], slope[moving], hessian[moving]
            if not len(rows):
                break
            # A negative curvature is mirrored, so that every step is downhill.
            shift = damping[rows] + 2 * (-torch.linalg.eigvalsh(hessian)[:, 0]).relu()
            step = torch.linalg.solve_ex(hessian + shift[:, None, None] * self.identity, slope)[0]
            step = step[..., 0] / (step.abs().amax(1) / LONGEST_SLIDE).clamp_min(1)
            trial, landed = self._land(x[rows] - step, target[rows], LATER_STEPS)
            distances = (torch.stack([trial, x[rows]]) - self.reference).norm(dim=2)
            better = landed & (distances[0] < distances[1] + STATIONARY)
            x[rows[better]] = trial[better]
            damping[rows] = torch.where(better, damping[rows] / 8, 4 * damping[rows] + 0.25)
        return x

    def _conditions(self, solution: Tensor, target: Tensor) -> Tensor:
        x, multipliers = solution[:, : self.unknowns], solution[:, None, self.unknowns :]
        residual, jacobian = self.linearise(x, target)
        return torch.cat([x - self.reference + (multipliers @ jacobian)[:, 0], residual], 1)

    def _finish(self, x: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Solutions to rounding error, and whether each is a strict local minimum."""
        multipliers, _, hessian = self._tangent(x, target)
        solution = torch.cat([x, multipliers], 1)
        for _ in range(NEWTON_STEPS):
            conditions = self._conditions(solution, target)[..., None]
            solution = (
                solution - torch.linalg.solve_ex(self.matrix(solution), conditions)[0][..., 0]
            )
        errors = self._conditions(solution, target).abs()
        return solution, (
            (errors[:, : self.unknowns].amax(1) <= STATIONARY)
            & (errors[:, self.unknowns :].amax(1) <= EXACT)
            & (torch.linalg.cholesky_ex(hessian)[1] == 0)
            & (self.fold(solution)[1:].abs().amax((0, 2)) <= THETA_LIMIT)
        )

    def solve(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Solutions for moments (batch, equations) of mass 1, and whether each converged.

        A member that did not is left at the reference, where derivatives are finite.
        """
        solution = torch.nn.functional.pad(self.reference, (0, target.shape[1]))
        solution = solution.repeat(len(target), 1)
        converged = torch.zeros(len(target), dtype=torch.bool, device=target.device)
        for stages in STAGES:
            rows = (~converged & target.isfinite().all(1)).nonzero()[:, 0]
            x = self.reference.expand(len(rows), -1)
            for stage in range(1, stages + 1):
                goal = torch.lerp(self.equations.integrals, target[rows], stage / stages)
                if len(rows):
                    x, landed = self._land(x, goal, FIRST_STEPS)
                    rows, x, goal = rows[landed], x[landed], goal[landed]
                if len(rows):
                    x = self._slide(x, goal)
            if len(rows):
                found, good = self._finish(x, target[rows])
                solution[rows[good]], converged[rows[good]] = found[good], True
        return solution, converged


Problem = Family  # its name in the layers that release 0.1.0 pickled whole


class Nearest(torch.autograd.Function):
    """`Family.solve` with implicit derivatives. No step of the solver is recorded."""

    @staticmethod
    def forward(target: Tensor, problem: Family) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            return problem.solve(target.detach().clone())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.problem = inputs[1]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(output[0])
        ctx.save_for_forward(output[0])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        matrix = ctx.problem.matrix(*ctx.saved_tensors)
        return torch.linalg.solve(matrix, cotangents[0][..., None])[
            :, ctx.problem.unknowns :, 0
        ], None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, None]:
        # torch switches forward mode off in here, so a forward derivative of this one would
        # silently be zero. Leaving inference mode is the public way to switch it back on.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            side = torch.nn.functional.pad(tangents[0], (ctx.problem.unknowns, 0))[..., None]
            return torch.linalg.solve(ctx.problem.matrix(*ctx.saved_tensors), side)[..., 0], None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        target = inputs[0].movedim(in_dims[0], 0)
        outputs = Nearest.apply(target.flatten(0, 1), inputs[1])
        return tuple(x.unflatten(0, target.shape[:2]) for x in outputs), (0, 0)
