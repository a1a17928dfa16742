"""What a symmetric rule sees of a user's space, as an orthonormal basis for the solver.

A symmetric rule gives a function the same sum as its average over the cell's symmetries. So the
functions are averaged, joined by the invariant polynomials of a degree, and orthonormalised by a
singular value decomposition on a product rule. Forward-mode autograd supplies their derivatives.
"""

import hashlib
import threading
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, Cell
from torchquad_sym.rules.groups import conjugates
from torchquad_sym.rules.product import gather, product_rule
from torchquad_sym.solver.basis import get_basis
from torchquad_sym.solver.space import (
    Space,
    collapsed,
    density,
    evaluate,
    has_symmetry,
    integrals_of,
    mean_weight,
    probes,
    rough_magnitudes,
    weighted_moments,
)

CPU = torch.device("cpu")
DEPENDENT = 3e-13  # a combination of functions that is this small counts as zero
# A smaller combination is magnified only this much, or its rounding error would drown the rest.
FAINTEST = 1e-9
MAX_EQUATIONS = 1500
MAX_SAMPLES = 20_000
CHUNK_VALUES = 2**19  # of the functions at a time, which keeps their temporaries in cache

_forward_mode = threading.Lock()  # torch has one level of dual numbers for all threads


def _averages(space: Space, cell: Cell, group: Tensor, coordinates: Tensor) -> Tensor:
    """The functions' averages over the symmetries, at collapsed coordinates (dim, points)."""
    images = group[..., :-1] @ torch.stack(cell.uncollapse(coordinates)) + group[..., -1:]
    values = evaluate(space, images.mT.flatten(0, 1))
    return values.unflatten(0, (len(group), -1)).mean(0).T


class SpanBasis:
    """`mix` times the averages and the polynomials, with the methods of `Basis`.

    It works in float64 whatever its `dtype`, because mixing magnifies rounding.
    """

    def __init__(
        self, span: "Span", device: torch.device, dtype: torch.dtype = torch.float64
    ) -> None:
        cell, self._dtype = span.cell, dtype
        with torch.inference_mode(False):
            group = torch.from_numpy(span.maps).to(device, torch.float64)
            self._mix = torch.from_numpy(span.mix).to(device)
        self.size, self.terms = span.mix.shape
        self._averages = partial(_averages, span.space, cell, group)
        self._polynomials = get_basis(cell, span.degree, device) if span.degree >= 0 else None
        self._chunk = max(CHUNK_VALUES // (len(group) * self.terms), 8)

    def values(self, coordinates: Tensor) -> Tensor:
        coordinates = coordinates.double()
        rows = torch.cat([self._averages(part) for part in coordinates.split(self._chunk, 1)], 1)
        if self._polynomials:
            rows = torch.cat([rows, self._polynomials.values(coordinates)])
        return (self._mix @ rows).to(self._dtype)

    plain_values = values

    def push(self, coordinates: Tensor, scale: Tensor, tangents: Tensor) -> Tensor:
        coordinates, tangents, count = coordinates.double(), tangents.double(), len(tangents)
        parts, chunk = [], max(self._chunk // count, 8)
        with _forward_mode, torch.inference_mode(False), torch.no_grad():
            for at, along in zip(coordinates.split(chunk, 1), tangents.split(chunk, 2)):
                copies, directions = at.repeat(1, count), torch.cat(along.unbind(), 1)
                values, slopes = torch.func.jvp(self._averages, (copies,), (directions,))[:2]
                # A pinned node, which has no tangent, may be where a function has no derivative.
                slopes = slopes.unflatten(1, (count, -1)).nan_to_num(0, 0, 0)
                parts.append(torch.cat([values[:, None, : at.shape[1]], slopes], 1))
        jet = torch.cat(parts, 2)
        if self._polynomials:
            ones = torch.ones_like(coordinates[0])
            jet = torch.cat([jet, self._polynomials.push(coordinates, ones, tangents)])
        return torch.tensordot(self._mix, jet, 1).to(self._dtype) * scale


@dataclass(frozen=True)
class Span:
    """A space on a cell, with the polynomials of `degree` unless that is -1.

    Two are equal if their functions have the same values. The basis is scaled so that the shares
    of an exact rule add up to about 1: times `mass`, they are shares of the volume.
    """

    cell: Cell
    degree: int
    digest: str  # of the functions' values at a few points, and of their integrals
    space: Space = field(compare=False)
    maps: np.ndarray = field(compare=False)  # those of the cell's symmetries that an average needs
    mass: float = field(compare=False)  # the mean of |weight|
    mix: np.ndarray = field(compare=False)  # (equations, functions + polynomials)
    integrals: np.ndarray = field(compare=False)  # (equations,)
    strengths: np.ndarray = field(compare=False)  # (equations,): each before it was magnified
    whitened: bool = True  # tells it from `raw` wherever spans are compared

    @property
    def name(self) -> str:
        return self.space.name

    @property
    def noise(self) -> float:
        """The residual that rounding alone can leave."""
        return 1e-14 / float(self.strengths.min())

    @property
    def raw(self) -> "Span":
        """With each equation at the size that it has in the user's functions."""
        mix, integrals = self.mix * self.strengths[:, None], self.integrals * self.strengths
        return replace(self, mix=mix, integrals=integrals, whitened=False)

    def basis(self, device: torch.device, dtype: torch.dtype) -> SpanBasis:
        return SpanBasis(self, device, dtype)


def _check_derivatives(space: Space, cell: Cell) -> None:
    """Compare autograd with differences: a detached tensor would give zeros in silence."""
    points, step = probes(cell, 23), 1e-6
    direction = torch.tensor([0.8, -0.5, 0.3], dtype=torch.float64)[: cell.dim].repeat(23, 1)
    values, ahead, behind = (evaluate(space, points + k * step * direction) for k in (0, 1, -1))
    if not values.isfinite().all():
        integrals_of(space, cell)  # whose error names the cause
    advice = "Write them in torch operations alone, without numpy(), item() or detach()."
    try:
        with _forward_mode:
            slopes = torch.func.jvp(partial(evaluate, space), (points,), (direction,))[1]
    except InputError as error:
        raise InputError(f"Autograd cannot follow {space.name}. {advice} {error}") from error
    differences = (ahead - behind) / (2 * step)
    sizes = differences.abs().amax(0) + values.abs().amax(0)
    wrong = ~((slopes - differences).abs().median(0).values <= 1e-4 * sizes)
    if wrong.any():
        raise InputError(
            f"Autograd cannot follow function {int(wrong.int().argmax()) + 1} of {space.name}: its "
            f"derivative differs from a finite difference. {advice}"
        )


@torch.no_grad()
def keeping_weight(space: Space, cell: Cell) -> Cell:
    """The cell with the first group of its name that leaves the space's weight unchanged."""
    for candidate in conjugates(cell.shape, cell.symmetry):
        if has_symmetry(space, candidate):
            return candidate
    group = f"of the {cell.name}" if cell.symmetry == FULL else cell.symmetry
    raise InputError(
        f"The weight of {space.name} does not have the symmetry {group}, so no rule with that "
        "symmetry can stand for it. Ask for the symmetry any or none, or multiply the functions "
        "by the weight instead."
    )


def _distinct_maps(space: Space, cell: Cell) -> np.ndarray:
    """One symmetry of the cell for each different image of the functions.

    Functions that have some of the symmetry themselves, as even ones do, need fewer evaluations.
    """
    images = torch.from_numpy(cell.images(probes(cell, 300).numpy()))
    kept: dict[int, Tensor] = {}
    for number, points in enumerate(images.unbind(1)):
        values = evaluate(space, points.contiguous())
        tolerance = DEPENDENT * values.abs().amax(0)
        if not any(((values - other).abs() <= tolerance).all() for other in kept.values()):
            kept[number] = values
    return cell.group if len(cell.group) % len(kept) else cell.group[list(kept)]


def _digest(space: Space, cell: Cell, integrals: np.ndarray) -> str:
    """Sums in which every function counts, rounded so that machines agree on them."""
    points = probes(cell, 101)
    magnitudes = np.maximum(rough_magnitudes(space, cell), np.abs(integrals)) + 1e-300
    values = (evaluate(space, points) * density(space, points)[:, None]).numpy() / magnitudes
    across, down = (2 + np.cos(np.arange(n) ** 2) for n in values.shape[::-1])
    sums = [down @ np.arctan(values) @ across, np.log(magnitudes) @ across]
    sums.append(integrals / magnitudes @ across)
    text = " ".join([str(len(magnitudes)), *(f"{total + np.pi:.8e}" for total in sums)])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _decompose(span: Span) -> tuple[np.ndarray, np.ndarray]:
    """The singular values and left vectors of a basis, on rules that grow until none is missed."""
    cell, basis, rank, resolution = span.cell, SpanBasis(span, CPU), -1, max(2 * span.degree, 14)
    while True:
        kinds, params, shares = gather(cell, *product_rule(cell, resolution), 1e-9)
        kinds_and_params = zip((cell.orbit_types[kind] for kind in kinds), params.tolist())
        orbits = [kind.point(*row[: kind.nparams]) for kind, row in kinds_and_params]
        points = torch.from_numpy(np.array(orbits, dtype=float))
        roots = np.sqrt(shares * np.abs(density(span.space, points).numpy()) / span.mass)
        sample = np.nan_to_num(basis.values(collapsed(cell, points)).numpy() * roots)
        vectors, values, _ = np.linalg.svd(sample, full_matrices=False)
        kept = values > DEPENDENT * max(values[0], 1)
        if kept.sum() <= rank and 2 * rank < len(points):
            return values[kept], vectors[:, kept]
        rank, resolution = int(kept.sum()), int(1.4 * resolution)
        if rank > MAX_EQUATIONS or len(points) > MAX_SAMPLES:
            raise InputError(
                f"{span.name} is too large a space: the limit is {MAX_EQUATIONS:,} independent "
                f"functions after averaging over the symmetries, told apart by {MAX_SAMPLES:,} "
                "points."
            )


def make_span(space: Space, cell: Cell, degree: int) -> Span:
    """Check a user's functions on a cell, and find the equations that they make."""
    with torch.inference_mode(False), torch.no_grad():
        _check_derivatives(space, cell)
        integrals, magnitudes = integrals_of(space, cell)
        mass = mean_weight(space, cell)
        size = mass * float(cell.volume)
        of_polynomials = size * np.eye(1, cell.equations(degree))[0]
        if space.weighted and degree >= 0:
            of_polynomials = weighted_moments(space, cell, degree).values
        # At first every function has a mean size of 1, and is its own equation.
        scales = np.append(size / magnitudes * (magnitudes > 1e-290), np.ones(len(of_polynomials)))
        means = scales * np.append(integrals, of_polynomials) / size
        maps = _distinct_maps(space, cell)
        digest = _digest(space, cell, integrals)
        span = Span(cell, degree, digest, space, maps, mass, np.diag(scales), means, scales)
        values, vectors = _decompose(span)
    if np.abs(means - vectors @ (vectors.T @ means)).max() > space.tolerance * max(
        values.max(initial=1), 1
    ):
        raise InputError(
            f"No symmetric rule has the integrals of {space.name}: a combination of the functions "
            f"averages to zero over the symmetries of the {cell.name}, but its integral is not "
            "zero. Check the integrals, which must be over the paper's cell."
        )
    if not np.abs(vectors.T @ means).max(initial=0) > space.tolerance:
        raise InputError(
            f"Every integral of {space.name} is zero, so weights of zero would do. Add the "
            "constant function, or give a degree."
        )
    strengths = np.maximum(values, FAINTEST)
    rows = vectors.T / strengths[:, None]
    return replace(span, mix=rows * scales, integrals=rows @ means, strengths=strengths)
