"""Integration to a tolerance: each pass halves all the pieces whose errors are too large."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchquad_sym.solver.null_rules import NOISE, NullRules
from torchquad_sym.solver.pieces import Pieces

FIRST_CHUNK = 2**11  # points in the call that shows how many components there are
CHUNK_POINTS, CHUNK_VALUES = 2**16, 2**21  # in one call of the integrand
MAX_ENTRIES = 2**22  # pieces times components, beyond those of the start
ROUNDING = 2  # epsilons of the integral of |f|: no error is taken to be smaller
FINEST = 2**8  # epsilons of its coordinates: a narrower piece has no room for a rule
NARROWEST = 2.0**-300  # of its cell, so that a piece's volume stays a number
KEPT = 0.8  # the share of the tolerance that is left to the pieces that a pass does not cut
AMBITION = 1e-6  # a pass aims to cut the error by this factor at most
SIMILAR = 0.6  # an axis this rough, beside the roughest, is cut in the same pass
THIN = 16  # unless the piece is this much longer than wide, as those along a jump become
SLOWEST = 0.98  # the largest share of its parent's error that a child is taken to keep
FALL = 1.25  # the error falls at least as this power of the highest band; 2 if f is analytic
ALIKE = 0.4  # a cut was futile if the children's shares of the roughness are this nearly equal
DOUBT = 0.01  # the share of an unexplained disagreement with their parent that children inherit
RETRIES, MOST_BROKEN = 3, 1000  # passes and pieces that may cut around values that are not finite

Status = Literal["converged", "budget", "precision", "zero", "resolution", "not finite"]


class Sample(NamedTuple):
    """An integrand on some pieces, with no graph."""

    points: Tensor  # (pieces, npts, space), in the precision in which the integrand saw them
    measures: Tensor  # (pieces, npts), by which the rule's weights are multiplied
    values: Tensor  # (pieces, npts, k)


class Leaves(NamedTuple):
    """The pieces in use, which begin with the fields of `Pieces`, and what is known of each."""

    cells: Tensor
    gaps: Tensor
    widths: Tensor
    integrals: Tensor  # this and the next four are as in `Estimate`
    magnitudes: Tensor
    errors: Tensor
    unresolved: Tensor
    roughness: Tensor
    roomy: Tensor  # (pieces, dim): whether it can be halved along each axis

    @property
    def pieces(self) -> Pieces:
        return Pieces(self.cells, self.gaps, self.widths)

    def take(self, chosen: Tensor) -> "Leaves":
        return Leaves(*(field.index_select(0, chosen) for field in self))


class Partition(NamedTuple):
    """How an integration ended."""

    status: Status
    leaves: Leaves  # the last whose values were all finite, if any were
    trouble: Pieces  # the one piece that is most to blame
    component: int  # and the component


def _join(parts: list[Leaves]) -> Leaves:
    return parts[0] if len(parts) == 1 else Leaves(*map(torch.cat, zip(*parts)))


@dataclass
class Subdivision:
    """One integration. It seeks |error| < max(atol, rtol |∫ f|) for each component's total."""

    sampler: Callable[[Pieces, Tensor], Sample]  # at the same points (npts, dim) of each piece
    rule: NullRules  # for boxes
    rtol: float
    atol: float
    of_magnitude: bool = False  # whether rtol is relative to ∫ |f| instead
    evaluations: int = 0
    components: int = 0
    epsilon: float = 0  # of the points or the values, whichever are coarser

    def run(self, start: Pieces, first_rule: NullRules, budget: int) -> Partition:
        """From the pieces `start`, sampled with `first_rule`, within a budget of evaluations."""
        leaves = finite = self._measure(start, first_rule)
        if not leaves.errors.numel():
            return Partition("converged", leaves, start, 0)
        most_pieces, retries = len(start.cells) + MAX_ENTRIES // self.components, 0
        while True:
            status: Status | None
            if (broken := ~leaves.errors.isfinite()).any():
                # A single point may have hit a singularity. Many mean that there is no integral.
                retries, blame, chosen = retries + 1, broken.double(), broken.any(1).nonzero()[:, 0]
                status = "not finite" if retries > RETRIES or len(chosen) > MOST_BROKEN else None
                axes = torch.ones_like(leaves.roomy[chosen])
            else:
                retries, finite = 0, leaves
                status, blame = self._judge(leaves)
                chosen, axes = self._choose(leaves, blame)
            room = (budget - self.evaluations) // len(self.rule.points)
            room = min(room, most_pieces - len(blame))
            affordable = int(((2 ** axes.sum(1)).cumsum(0) <= room).sum())
            if status or not affordable:
                piece, component = divmod(int(blame.argmax()), self.components)
                trouble = leaves.pieces.take(slice(piece, piece + 1))
                return Partition(status or "budget", finite, trouble, component)
            leaves = self._cut(leaves, chosen[:affordable], axes[:affordable])

    def chunks(self, pieces: Pieces, rule: NullRules) -> Iterator[Pieces]:
        """At least one, each small enough for one call of the integrand."""
        stop = 0
        while not stop or stop < len(pieces.cells):
            points = CHUNK_VALUES // self.components if self.components else FIRST_CHUNK
            start, stop = stop, stop + max(min(points, CHUNK_POINTS) // len(rule.points), 1)
            yield pieces.take(slice(start, stop))

    def _measure(self, pieces: Pieces, rule: NullRules) -> Leaves:
        return _join([self._measure_chunk(chunk, rule) for chunk in self.chunks(pieces, rule)])

    def _measure_chunk(self, pieces: Pieces, rule: NullRules) -> Leaves:
        points, measures, values = self.sampler(pieces, rule.points)
        self.evaluations, self.components = self.evaluations + measures.numel(), values.shape[2]
        spacing, npts = torch.finfo(points.dtype).eps, len(rule.weights)
        self.epsilon = max(spacing, torch.finfo(values.dtype).eps)
        weighted = values.mT * measures.double()[:, None]
        if pieces.graded.any():  # there a probe is so near the boundary that it reads noise
            weighted[..., npts:].masked_fill_(pieces.graded_corners()[:, None], torch.nan)
        found = rule.estimate(weighted, self.epsilon)
        found.errors.clamp_(min=ROUNDING * self.epsilon * found.magnitudes)
        corners = points[:, npts:].double()
        extents = (corners.mT[:, None] @ rule.sides).abs().amax(3)
        roomy = (extents > FINEST * spacing * corners.abs().amax(1, keepdim=True)).any(2)
        roomy &= pieces.widths > NARROWEST
        return Leaves(*pieces, *found, roomy)

    def _judge(self, leaves: Leaves) -> tuple[Status | None, Tensor]:
        """A status if it is time to stop, and the errors (pieces, k) as shares of the next goal."""
        error, magnitude = leaves.errors.sum(0), leaves.magnitudes.sum(0)
        size = magnitude if self.of_magnitude else leaves.integrals.sum(0).abs()
        tolerance = (self.rtol * size).clamp_min(self.atol)
        if not (unmet := error >= tolerance).any():
            return "converged", leaves.errors
        # No cut removes rounding error, or the error of a piece that has no room.
        noisy = leaves.errors <= NOISE * self.epsilon * leaves.magnitudes
        cramped = ~((leaves.roughness == 1) & leaves.roomy[:, None]).any(2) & ~noisy
        rounding = (leaves.errors * noisy).sum(0).maximum(ROUNDING * self.epsilon * magnitude)
        lasting = rounding + (leaves.errors * cramped).sum(0)
        hopeful = lasting < (self.rtol * (size + error - lasting)).clamp_min(self.atol)
        goal = (KEPT * (tolerance - lasting)).maximum(AMBITION * error)
        blame = torch.where(unmet & hopeful & ~noisy & ~cramped, leaves.errors / goal, 0)
        if blame.amax(1).sum() > 1:
            return None, blame
        worst = torch.arange(len(error), device=error.device) == unmet.byte().argmax()
        blame = torch.where(worst, leaves.errors, -1)
        if not magnitude[worst]:
            return "zero", blame
        return "resolution" if (lasting > 2 * rounding)[worst] else "precision", blame

    def _choose(self, leaves: Leaves, blame: Tensor) -> tuple[Tensor, Tensor]:
        """The fewest pieces without which the goal is met, worst first, and their roughest axes."""
        blame, component = blame.max(1)
        ranked, order = blame.sort()
        chosen = order[ranked.cumsum(0) > 1].flip(0)
        narrowest, widest = leaves.widths[chosen].aminmax(dim=1, keepdim=True)
        enough = torch.where(widest < THIN * narrowest, SIMILAR, 1)
        rough = leaves.roughness[chosen, component[chosen]] >= enough
        return chosen, rough & leaves.roomy[chosen]

    def _cut(self, leaves: Leaves, chosen: Tensor, axes: Tensor) -> Leaves:
        """Replace pieces by their children, whose errors answer for what the parents saw."""
        parents = leaves.take(chosen)
        pieces, family = parents.pieces.halve(axes)
        children = self._measure(pieces, self.rule)

        def totals(field: Tensor) -> Tensor:
            return field.new_zeros(parents.errors.shape).index_add_(0, family, field)

        change = (totals(children.integrals) - parents.integrals).abs()
        change = (change - NOISE * self.epsilon * parents.magnitudes).clamp_min(0)
        # At a singularity each cut removes the same share of the error, so the changes to come are
        # a geometric series.
        ratio = (children.unresolved / parents.unresolved[family]).clamp_max(SLOWEST)
        to_come = change[family] * ratio**FALL / (1 - ratio)
        errors = children.errors.maximum(to_come.nan_to_num(0, 0))
        # A parent may have hit a peak that all its children miss. They are cut on every axis. A
        # graded child has another reason to differ.
        unexplained = change - totals(children.unresolved + children.errors)
        graded = totals(pieces.graded.any((1, 2))[:, None].expand_as(errors).double()) > 0
        doubts = DOUBT * unexplained.nan_to_num(0, 0).masked_fill(graded, 0)[family]
        # Aliasing can blame the wrong axis, which shows when a cut only shares the trouble out.
        futile = totals((ratio - 0.5 ** axes.sum(1, keepdim=True)[family]).abs()) < ALIKE
        wrong_axes = (futile[..., None] & axes[:, None])[family]
        roughness = torch.where(wrong_axes, children.roughness / 4, children.roughness)
        roughness = roughness / roughness.amax(2, keepdim=True)
        roughness = roughness.masked_fill((doubts > errors)[..., None], 1)
        children = children._replace(errors=errors.maximum(doubts), roughness=roughness)
        kept = torch.ones_like(leaves.cells).index_fill_(0, chosen, 0).nonzero()[:, 0]
        return _join([leaves.take(kept), children])
