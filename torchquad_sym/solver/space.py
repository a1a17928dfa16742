"""A space of the user's own functions, and how the command line names one."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import Cell, get_cell
from torchquad_sym.rules.fitting import is_kept
from torchquad_sym.rules.groups import conjugates, groups_of
from torchquad_sym.rules.product import product_rule
from torchquad_sym.solver.basis import get_basis
from torchquad_sym.solver.integration import Integration

Function = Callable[[Tensor], Tensor]

MAX_FUNCTIONS = 5000
CHUNK_POINTS = 2048
SYMMETRY_PROBES = 4096  # each compared with all its images, to meet small features of a weight
FINE_POINTS, FINE_VALUES = 2**17, 2**24  # in the first pass, which is to find narrow peaks
CHECKED = 1e-9  # the tolerance of the estimate that given integrals are held against
PLAIN = 100  # a plain disagreement is this many times that tolerance, or the estimate's error


class Integrals(NamedTuple):
    """Of each function times the weight, over the paper's cell."""

    values: np.ndarray
    magnitudes: np.ndarray  # roughly those of the absolute values, to which errors are relative


class Space:
    """The functions that a rule must integrate: Σ wᵢ f(xᵢ) = ∫ f(x) weight(x) dx for each f.

    `functions` maps float64 points (n, dim) on the paper's cell to (n, k), in torch operations
    that autograd can follow. The k functions need not be symmetric or independent. `weight` maps
    the points to (n,), and must have the rule's symmetry. `integrals` are the k right-hand sides.
    By default they are computed adaptively. Given ones are checked against such an estimate.

    >>> waves = Space(lambda x: torch.cos(x[:, :1] * torch.arange(4)))
    >>> waves.error("quad", np.zeros((1, 2)), np.array([4.0])) > waves.tolerance
    True
    """

    tolerance = 1e-11  # the largest relative error with which a rule passes

    def __init__(
        self, functions: Function, weight: Function | None = None, integrals: Any = None
    ) -> None:
        if not callable(functions) or not (weight is None or callable(weight)):
            wrong = weight if callable(functions) else functions
            raise InputError(f"A space is made of functions of points, not {type(wrong).__name__}.")
        self.functions, self.weight = functions, weight
        self.integrals = None if integrals is None else _numbers(integrals)
        self.name = str(getattr(functions, "__name__", type(functions).__name__)).strip("<>")
        self._origin: str | None = None  # what `load_space` can find it by
        self._known: dict[str, Integrals] = {}

    def __repr__(self) -> str:
        return f"Space({self.name})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker loads a space that was named on the command line for itself."""
        state = {"_known": self._known}
        if self._origin:
            return load_space, (self._origin,), state
        return Space, (self.functions, self.weight, self.integrals), state

    @property
    def weighted(self) -> bool:
        return self.weight is not None

    def error(self, shape: str, points: np.ndarray, weights: np.ndarray, degree: int = -1) -> float:
        """A rule's largest error on the functions, each relative to the integral of its size.

        A `degree` adds the polynomials up to it, against the weight.
        """
        cell = get_cell(shape)
        known = integrals_of(self, cell)
        errors = np.abs(_weighted_sums(self, points, weights)[0] - known.values) / known.magnitudes
        if degree >= 0:  # symmetry integrates those that its group does not leave unchanged
            cell = _shared_symmetry(self, shape, np.column_stack([points, weights]))
            moments = weighted_moments(self, cell, degree)
            sums = weights @ _polynomials(cell, degree, torch.from_numpy(points)).numpy()
            errors = np.append(errors, np.abs(sums - moments.values) / moments.magnitudes)
        return float(np.nan_to_num(errors, nan=np.inf).max())


def _numbers(integrals: Any) -> np.ndarray:
    try:
        given = integrals.detach().cpu() if isinstance(integrals, Tensor) else integrals
        single = np.asarray(given).dtype == np.float32
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The integrals must be numbers, not {integrals!r}.") from None
    if single:
        raise InputError("The integrals are in float32, which has too few digits. Use float64.")
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError("The integrals must be a list of finite numbers, one for each function.")
    return numbers


def _call(function: Function, points: Tensor, what: str, ndim: int) -> Tensor:
    try:
        values = function(points.clone())  # a user's function may write to its argument
    except Exception as error:
        if "memory" in str(error).lower():
            raise
        raise InputError(
            f"{what} failed on points of shape {tuple(points.shape)}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(values, Tensor):
        raise InputError(f"{what} must return a torch tensor, not {type(values).__name__}.")
    if values.ndim != ndim or len(values) != len(points) or not values.numel():
        wanted = "(n, k)" if ndim == 2 else "(n,)"
        raise InputError(
            f"{what} must map points (n, dim) to {wanted}, but maps {tuple(points.shape)} to "
            f"{tuple(values.shape)}." + " Use torch.stack(list_of_values, 1)." * (ndim == 2)
        )
    if values.dtype != torch.float64:
        advice = "List real and imaginary parts." if values.is_complex() else "Keep the points'."
        raise InputError(f"{what} must return float64, not the dtype {values.dtype}. {advice}")
    return values


def evaluate(space: Space, points: Tensor) -> Tensor:
    """The functions at float64 points (n, dim): (n, k)."""
    values = _call(space.functions, points, f"The function {space.name}", 2)
    if (count := values.shape[1]) > MAX_FUNCTIONS:
        raise InputError(f"A space can have at most {MAX_FUNCTIONS:,} functions, not {count:,}.")
    return values


def density(space: Space, points: Tensor) -> Tensor:
    """The weight at points (n, dim): (n,)."""
    if space.weight is None:
        return torch.ones_like(points[:, 0])
    return _call(space.weight, points, f"The weight of {space.name}", 1)


@torch.no_grad()
def _weighted_sums(space: Space, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w f and Σ |w f| of each function, as (2, k)."""
    sums = []
    for part in np.array_split(np.arange(len(points)), -(-len(points) // CHUNK_POINTS)):
        values = evaluate(space, torch.from_numpy(points[part])).numpy()
        sums.append([weights[part] @ values, np.abs(weights[part]) @ np.abs(values)])
    return np.sum(sums, axis=0)


def rough_magnitudes(space: Space, cell: Cell) -> np.ndarray:
    """∫ |f weight| by one product rule. The digests in stores depend on it, so it must stay."""
    points, shares = product_rule(cell, 60 if cell.dim < 3 else 30)
    with torch.no_grad():
        weights = shares * float(cell.volume) * density(space, torch.from_numpy(points)).numpy()
    magnitudes = _weighted_sums(space, points, weights)[1]
    if not np.isfinite(magnitudes).all():
        raise InputError(
            f"Function {int(np.isfinite(magnitudes).argmin()) + 1} of {space.name}"
            f"{', or the weight,' if space.weight else ''} is NaN or infinite somewhere inside "
            f"the {cell.name}. The cell's vertices are {', '.join(map(str, cell.vertices))}."
        )
    return magnitudes


@torch.no_grad()
def integrals_of(space: Space, cell: Cell) -> Integrals:
    """The integrals that a rule must reproduce. They are computed once for each cell."""
    if cell.shape in space._known:
        return space._known[cell.shape]
    count, given = len(rough_magnitudes(space, cell)), space.integrals
    if given is not None and len(given) != count:
        raise InputError(f"{space.name} has {count} functions, but {len(given)} integrals.")
    integration = Integration(
        cell,
        lambda x: evaluate(space, x) * density(space, x)[:, None],
        count,
        samples=min(FINE_POINTS, FINE_VALUES // count),
        tolerance=None if given is None else CHECKED,
    )
    values, magnitudes, errors = integration.totals()
    if given is None:
        advice = "If you know the integrals, pass them: Space(functions, integrals=...)."
        integration.require_convergence(space.name, advice)
        if not magnitudes.all():
            raise InputError(
                f"Function {int(magnitudes.argmin()) + 1} of {space.name} is zero at every sample "
                f"of the {cell.name}. Leave it out if it is zero everywhere. {advice}"
            )
    else:
        # A function that is zero at every sample may be a peak that only its author can see.
        allowed = np.where(magnitudes > 0, PLAIN * np.maximum(errors, CHECKED * magnitudes), np.inf)
        if (wrong := np.abs(given - values) > allowed).any():
            raise _disagreement(space, cell, int(wrong.argmax()), given, values)
        values = given
    magnitudes = np.fmax(np.nan_to_num(magnitudes, posinf=0), np.abs(values)) + 1e-300
    return space._known.setdefault(cell.shape, Integrals(values, magnitudes))


def _disagreement(
    space: Space, cell: Cell, index: int, given: np.ndarray, found: np.ndarray
) -> InputError:
    causes = {
        1.0: "It may have too few digits, or the function a peak too narrow to be seen",
        0.5**cell.dim: "It seems to be over a unit cell",
        1 / float(cell.volume): "It seems to be a mean, or over a unit cell",
    }
    likely = (
        text for x, text in causes.items() if np.isclose(given[index], x * found[index], 1e-2)
    )
    return InputError(
        f"The integral of function {index + 1} of {space.name} is given as {given[index]:.12g}, "
        f"but it is about {found[index]:.12g}. "
        f"{next(likely, 'It may be for another cell or another function')}. Give integrals over "
        f"the {cell.name} with the vertices {', '.join(map(str, cell.vertices))}"
        f"{', against the weight' if space.weighted else ''}, or leave them out."
    )


def probes(cell: Cell, count: int) -> Tensor:
    """The same scattered points inside the cell at every call, (count, dim)."""
    steps = np.arange(1, count + 1) * np.sqrt([[2], [3], [5]])[: cell.dim] % 1
    general = cell.orbit_types[-1]
    return torch.from_numpy(np.transpose(general.point(*general.box(*(0.01 + 0.98 * steps)))))


@torch.no_grad()
def has_symmetry(space: Space, cell: Cell) -> bool:
    """Whether the cell's group leaves the weight unchanged."""
    points = probes(cell, SYMMETRY_PROBES)
    images = (torch.stack(list(mirror(*points.T)), 1) for mirror in cell.mirrors)
    values = density(space, points)
    allowed = space.tolerance * values.abs().sum()
    return not any((density(space, image) - values).abs().sum() > allowed for image in images)


def _shared_symmetry(space: Space, shape: str, table: np.ndarray) -> Cell:
    """The cell with the largest group that a rule's float rows and the weight both have."""
    cells = (cell for group in groups_of(shape) for cell in conjugates(shape, group.name))
    return next(cell for cell in cells if is_kept(cell, table) and has_symmetry(space, cell))


def collapsed(cell: Cell, points: Tensor) -> Tensor:
    """The collapsed coordinates (dim, n) of points (n, dim)."""
    tops, scales = cell.collapse(points.T)
    return torch.stack(tops) / torch.stack(scales).clamp_min(1e-14)


def _polynomials(cell: Cell, degree: int, points: Tensor) -> Tensor:
    """The orthonormal symmetric polynomials at points (n, dim): (n, count)."""
    return get_basis(cell, degree, points.device).values(collapsed(cell, points)).T


def mean_weight(space: Space, cell: Cell) -> float:
    """Roughly the mean of |weight| over the cell, or 1 if that is zero."""
    points, shares = product_rule(cell, 30)
    return float(shares @ density(space, torch.from_numpy(points)).abs().numpy()) or 1.0


@torch.no_grad()
def weighted_moments(space: Space, cell: Cell, degree: int) -> Integrals:
    """The integrals of those polynomials against the weight, whose own size is their magnitude."""
    if (key := f"{cell.shape} {cell.symmetry} {cell.conjugate} {degree}") not in space._known:
        weight, basis = partial(density, space), partial(_polynomials, cell, degree)
        integration = Integration(cell, lambda x: weight(x)[:, None], 1, FINE_POINTS, against=basis)
        integration.require_convergence("the weight")
        values = integration.products()[0].numpy()
        size = mean_weight(space, cell) * float(cell.volume)
        space._known[key] = Integrals(values, np.full_like(values, size))
    return space._known[key]


def _import(where: str) -> Any:
    if not where.endswith(".py"):
        return importlib.import_module(where)
    spec = importlib.util.spec_from_file_location(f"_space_{Path(where).stem}", where)
    assert spec and spec.loader
    sys.path.append(str(Path(where).parent))  # so that it can import the files beside it
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def load_space(text: str) -> Space:
    """The `Space` or the bare function that `file.py:name` or `module:name` names.

    This runs the user's code. Call it for a name that the user has typed, and never for one that
    was read from a file.
    """
    where, _, name = text.rpartition(":")
    if not where or not name.isidentifier():
        raise InputError(
            f"Unknown space {text!r}. Use total, element, file.py:name or module:name."
        )
    if where.endswith(".py"):
        if not Path(where).is_file():
            raise InputError(f"There is no file {where} for the space {name}.")
        where = str(Path(where).resolve())
    try:
        module = _import(where)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {where}: {type(error).__name__}: {error}") from error
    found = getattr(module, name, None)
    if not (isinstance(found, Space) or callable(found)):
        raise InputError(f"{where} has no Space and no function called {name}.")
    source = found if isinstance(found, Space) else Space(found)
    space = Space(source.functions, source.weight, source.integrals)
    space.name, space._origin = name, f"{where}:{name}"
    return space
