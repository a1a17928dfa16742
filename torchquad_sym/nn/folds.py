"""The warning for cells that fold over themselves, as they do if their nodes are misread.

The measure is sampled at the nodes and in the middle, whatever the rule. A change of sign is a
fold. A wrong ordering need not cause one: scikit-fem's cube, read in Basix's order, only has its
measure pinched to zero at six corners. Collapsed cells are pinched too, and on purpose, so a pinch
gets a warning only if another ordering removes it.
"""

import warnings
from contextlib import suppress

import torch
from torch import Tensor

from torchquad_sym.nn.elements import ELEMENTS, Element
from torchquad_sym.nn.jacobians import Vector, dot, oriented_measure, tangents_of
from torchquad_sym.rules.cells import ALL_CELLS

PINCHED = 0.05  # a cell's least measure over its greatest; it is 1 on an affine cell
NUDGE = 1e-3  # of a corner's direction, added to the middle's, which is zero in a bow tie
CACHED = 2**15  # samples at a time on a CPU, so that the work stays in its cache
SAMPLE = 500  # cells on which the orderings are compared
LATTICE = 7  # points along each axis, at which `find_inverted` looks


def _extremes(slopes: Tensor, edges: Tensor) -> Tensor:
    """The least and the greatest signed measure of each cell, (2, cells)."""
    oriented = oriented_measure(tangents_of(edges, slopes))
    signed = oriented[0]
    if len(oriented) > 1:  # a line or a surface in space is held against its middle's direction
        signed = dot(oriented, [x[0] + NUDGE * x[1] for x in oriented])
    return torch.stack([signed.amin(0), signed.amax(0)])


def _evenness(element: Element, edges: Tensor, inside: Tensor | None = None) -> Tensor:
    """Each cell's least measure over its greatest, (cells,), which is negative in a folded cell.

    `inside` has further determinants, (npts, cells).
    """
    slopes = element.nodal_slopes.to(edges)
    chunks = edges.split(CACHED // slopes.shape[1], 2) if edges.is_cpu else [edges]
    least, most = torch.cat([_extremes(slopes, chunk) for chunk in chunks], 1)
    if inside is not None and torch.stack(inside.aminmax()).sign().prod() < 0:
        least, most = least.minimum(inside.amin(0)), most.maximum(inside.amax(0))
    # The two ratios serve the two orientations. A cell with no measure at all counts as pinched.
    return least.maximum(-most) / most.maximum(-least).clamp_min(torch.finfo(most.dtype).tiny)


def find_inverted(element: Element, edges: Tensor) -> Tensor:
    """Whether each cell's determinant is negative, beyond rounding, anywhere on a lattice."""
    cell = ALL_CELLS[element.shape]
    axis = torch.linspace(-1, 1, 1 if element.affine else LATTICE).to(edges)
    lattice = torch.stack(cell.uncollapse(torch.meshgrid(*[axis] * cell.dim, indexing="ij")), -1)
    slopes = element.tabulate(lattice.flatten(0, -2))[1:]
    chunks = edges.split(CACHED // slopes.shape[1], 2)
    least, most = torch.cat([_extremes(slopes, chunk) for chunk in chunks], 1)
    return least < -(torch.finfo(edges.dtype).eps ** 0.5) * most.abs()


def _count_faults(evenness: Tensor) -> tuple[int, int]:
    """How many cells are folded, and how many are folded or pinched."""
    rounding = torch.finfo(evenness.dtype).eps ** 0.5
    return int((evenness < -rounding).sum()), int((evenness < PINCHED).sum())


def _better_orderings(element: Element, edges: Tensor) -> str | None:
    """Advice that names the orderings with the fewest faults, if they do much better."""
    sample = edges[:, :, :: max(edges.shape[2] // SAMPLE, 1)]
    rivals = ELEMENTS[element.shape][edges.shape[1] + 1]
    faults = {name: sum(_count_faults(_evenness(rival, sample))) for name, rival in rivals.items()}
    fewest = min(faults.values())
    if 2 * fewest >= faults[element.ordering]:
        return None
    names = " or ".join(repr(name) for name, count in faults.items() if count == fewest)
    return f"Pass ordering={names} to the layer, which unfolds {'most of ' if fewest else ''}them."


def warn_if_folded(element: Element, edges: Tensor, oriented: Vector) -> None:
    """Warn of cells that fold over themselves. `oriented` is their measure at the rule's points.

    Traced code cannot branch on values, so it is not checked.
    """
    if element.affine or torch.compiler.is_compiling() or not edges.shape[2]:
        return
    if edges.is_cuda and torch.cuda.is_current_stream_capturing():
        return
    with suppress(RuntimeError):  # under vmap, or on a device that holds no values
        edges, inside = edges.detach(), oriented[0].detach() if len(oriented) == 1 else None
        folded, faulty = _count_faults(_evenness(element, edges, inside))
        # A wrong ordering spoils nearly every cell.
        advice = _better_orderings(element, edges) if 2 * faulty > edges.shape[2] else None
        if folded or advice:
            order = "Basix's" if element.ordering == "basix" else f"the {element.ordering!r}"
            warnings.warn(
                f"With their nodes in {order} order, {faulty if advice else folded:,} of "
                f"{edges.shape[2]:,} cells are folded, so their integrals are wrong. "
                f"{advice or 'No other ordering suits these cells, so mend the mesh.'}",
                stacklevel=2,
            )
