"""A fixed rule misleads a variational loss, and `AdaptiveQuadrature` does not.

This is deep_ritz.py on a coarse mesh. The network learns to be flat at the fixed points and steep
between them, so its loss falls below the least energy that any function has.
"""

from math import pi

from deep_ritz import train
from meshes import unit_box

from torchquad_sym.nn import AdaptiveQuadrature, Quadrature

STEPS = 100


def main() -> None:
    nodes, cells = unit_box(2, 2)
    vertices, judge = nodes[cells], AdaptiveQuadrature("tri", rtol=1e-4)
    print(f"{len(cells)} triangles, {STEPS} steps of L-BFGS, least energy {-5 * pi**2 / 8:.4f}")
    print("| Layer | Loss | True energy | Relative L2 error |\n|---|---:|---:|---:|")
    for layer in Quadrature("tri", 5), AdaptiveQuadrature("tri", 1e-4, 1e-4, degree=11):
        u = train(layer, vertices, STEPS)
        loss, energy = (rule(u.energy_density, vertices).sum() for rule in (layer, judge))
        print(f"| {layer} | {loss:.5g} | {energy:.5g} | {u.relative_error():.2g} |")


if __name__ == "__main__":
    main()
