"""Draw how `AdaptiveQuadrature` cuts eight triangles for three integrands."""

import argparse

import torch
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from meshes import unit_box

from torchquad_sym.nn.adaptive import AdaptiveQuadrature, _Call

INTEGRANDS = {
    "a peak": lambda x: 1 / (1e-4 + (x - x.new_tensor([0.3, 0.65])).square().sum(-1)),
    "1/r at a vertex": lambda x: 1 / (x - 0.5).norm(dim=-1),
    "a round front": lambda x: torch.tanh(60 * (x.square().sum(-1) - 0.5)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    nodes, cells = unit_box(2, 2)
    corners = torch.tensor([[-1, -1], [1, -1], [1, 1], [-1, 1]]).double()
    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    for panel, (title, f) in zip(figure.subplots(1, 3), INTEGRANDS.items()):
        call = _Call(AdaptiveQuadrature("tri"), f, nodes[cells])  # the pieces are not public
        pieces = call.outcome.leaves.pieces
        outlines = call.place(pieces.take(~pieces.uncut), corners)[0]
        for polygons, colour, width in (outlines, "tab:blue", 0.5), (nodes[cells], "black", 1):
            lines = PolyCollection(list(polygons.numpy()), fc="none", ec=colour, lw=width)
            panel.add_collection(lines)
        panel.set(title=f"{title}\n{call.engine.evaluations:,} evaluations", aspect="equal")
        panel.autoscale()
        panel.set_axis_off()
    figure.savefig(parser.parse_args().file, dpi=90)


if __name__ == "__main__":
    main()
