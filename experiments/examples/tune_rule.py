"""Tune a triangle rule to integrands with singular edges, and keep it exact to degree 5.

The family is λ₁^a λ₂^b λ₃^c in barycentric coordinates, with random powers between 0 and 2. Its
integrals are Dirichlet's, in closed form. The start is the catalogue's rule of degree 10, which is
also the untuned rule of the same size.
"""

import torch
from torch import Tensor

import torchquad_sym as tqs
from torchquad_sym.nn import LearnableRule, Quadrature

DEGREE, START_DEGREE = 5, 10
TRAINING, HELD_OUT = 200, 2000
PENALTIES, STEPS = (1e1, 1e3), 250


def relative_errors(layer: Quadrature | LearnableRule, powers: Tensor) -> Tensor:
    def family(points: Tensor) -> Tensor:
        x, y = points.unbind(-1)
        return (torch.stack([-x - y, 1 + x, 1 + y], -1).div(2).log() @ powers.T).exp()

    exact = 4 * ((powers + 1).lgamma().sum(1) - (powers.sum(1) + 3).lgamma()).exp()
    return layer(family) / exact - 1


def tune(layer: LearnableRule, powers: Tensor, penalty: float) -> None:
    optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=STEPS, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        negative = (-layer.points_and_weights()[1]).relu()
        faults = layer.residual().square().sum() + negative.square().sum()
        loss = (relative_errors(layer, powers).square().mean() + penalty * faults).log()
        loss.backward()
        return loss

    optimiser.step(closure)
    layer.project()


def main() -> None:
    generator = torch.Generator().manual_seed(0)
    powers = 2 * torch.rand(TRAINING + HELD_OUT, 3, generator=generator, dtype=torch.float64)
    untuned = tqs.get("tri", START_DEGREE)
    layer = LearnableRule(untuned, degree=DEGREE)
    for penalty in PENALTIES:
        tune(layer, powers[:TRAINING], penalty)

    print(f"relative errors on {HELD_OUT} held-out integrands, after tuning on {TRAINING}")
    print("rule     npts  degree      rms    worst")
    for name, rule in ("untuned", untuned), ("tuned", layer.to_rule()):
        errors = relative_errors(Quadrature(rule), powers[TRAINING:])
        rms, worst = errors.square().mean().sqrt(), errors.abs().max()
        print(f"{name:8} {rule.npts:4} {tqs.verify(rule).degree:7} {rms:8.1e} {worst:8.1e}")


if __name__ == "__main__":
    main()
