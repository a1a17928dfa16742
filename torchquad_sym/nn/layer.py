"""What every layer shares: a rule that survives casts, and its saved state.

A state is the layer's tensors and `_extra_state`, the integers (version, dimension, corners,
degree or -1). It holds tensors only, so any format for checkpoints can store it. It is the whole
rule, and loads into a layer of any size on the same cell: a checkpoint outlives the catalogue's
choice of rule.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchquad_sym.catalogue.lookup import get
from torchquad_sym.errors import InputError
from torchquad_sym.nn.geometry import map_rule
from torchquad_sym.rules.cells import CELLS, get_cell
from torchquad_sym.rules.limits import check_degree
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.verification import check_rule

STATE_VERSION = 1
HEADER = "_extra_state"  # torch's name for what `get_extra_state` returns

Function = Callable[[Tensor], Tensor]


def resolve(rule: Rule | str, degree: int | None) -> Rule:
    """The rule itself, or the catalogue's for a shape and a degree."""
    if not isinstance(rule, str):
        check_rule(rule)
        return rule
    if degree is None:
        raise InputError(f"A shape needs a degree, as in ({get_cell(rule).shape!r}, 5).")
    return get(rule, degree)


def evaluate(f: Function, points: Tensor, name: str) -> Tensor:
    """`f` at points (..., space), checked to have a value for each."""
    if not callable(f):
        raise InputError(f"The {name} must be a function of points, not {type(f).__name__}.")
    values = f(points)
    if not isinstance(values, Tensor):
        raise InputError(f"The {name} must return a tensor, not {type(values).__name__}.")
    if values.shape[: points.ndim - 1] != points.shape[:-1]:
        raise InputError(
            f"For points of shape {tuple(points.shape)} the {name} must return a shape that starts "
            f"with {tuple(points.shape[:-1])}, not {tuple(values.shape)}. The coordinates are "
            "x[..., 0], x[..., 1] and so on."
        )
    return values


def _overwrite(parameter: Tensor, value: Tensor) -> None:
    with torch.inference_mode(parameter.is_inference()), torch.no_grad():
        if parameter.shape != value.shape:
            resized = parameter.new_empty(value.shape)
            # While an old loss lives, only a new dtype makes autograd forget the old shape.
            parameter.grad, parameter.data = None, resized.new_empty(0, dtype=torch.complex64)
            parameter.data = resized
        parameter.copy_(value)


class Layer(torch.nn.Module):
    """A module whose buffers are rounded afresh from their originals after every cast."""

    def __init__(self, shape: str, degree: int | None) -> None:
        super().__init__()
        self.shape, self.degree = shape, degree
        self._originals: dict[str, Tensor] = {}

    @torch.inference_mode(False)
    def _keep(self, name: str, value: Tensor) -> None:
        """Make or replace a buffer, of any size."""
        dtype = torch.float64 if value.is_floating_point() else torch.int64
        self._originals[name] = original = value.detach().to("cpu", dtype, copy=True)
        self.register_buffer(name, original.to(getattr(self, name, original), copy=True))

    def _prepare(self) -> None:
        """Derive whatever depends on the rule or the device, after either has changed."""

    def _place(self, device: torch.device | str | None, dtype: torch.dtype) -> None:
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise InputError(f"The dtype must be a floating-point one of torch, not {dtype!r}.")
        self.to(torch.get_default_device() if device is None else device, dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, original in self._originals.items():
            if (buffer := getattr(self, name)) is not before[name]:
                buffer.copy_(original)
        self._prepare()
        return self

    def get_extra_state(self) -> Tensor:
        cell, degree = CELLS[self.shape], -1 if self.degree is None else self.degree
        return torch.tensor([STATE_VERSION, cell.dim, len(cell.vertices), degree], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: the header is read before the tensors that it describes."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: x.clone() for name, x in self._originals.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = self.state_dict()
        state = {name: state_dict.get(prefix + name, value) for name, value in own.items()}
        degree = self._read_header(state.pop(HEADER))
        self._check_state(state, degree)
        self.degree = degree
        self._adopt({name: x for name, x in state.items() if prefix + name in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._prepare()

    def _read_header(self, header: Tensor) -> int | None:
        """The degree of a state, if this layer can take the state."""
        version, *rest = header.flatten().long().tolist()
        if version != STATE_VERSION or len(rest) != 3:
            raise InputError(
                f"This state has the header {[version, *rest]}, and this release reads version "
                f"{STATE_VERSION}. Upgrade torchquad-sym."
            )
        cell = CELLS[self.shape]
        names = {(c.dim, len(c.vertices)): c.name for c in CELLS.values()}
        if (name := names.get((rest[0], rest[1]), "different cell")) != cell.name:
            raise InputError(f"This state is for a {name}, and the layer is for a {cell.name}.")
        return None if rest[2] == -1 else check_degree(cell, rest[2])

    def _check_state(self, state: dict[str, Tensor], degree: int | None) -> None:
        """Raise `InputError` unless these tensors belong together."""
        raise NotImplementedError

    def _adopt(self, state: dict[str, Tensor]) -> None:
        """Take over tensors of any size. Parameters stay the objects that an optimiser holds."""
        for name, value in state.items():
            if name in self._originals:
                self._keep(name, value)
            else:
                _overwrite(getattr(self, name), value)

    @property
    def npts(self) -> int:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"{self.shape!r}, degree={self.degree}, npts={self.npts}"


class Integrator(Layer):
    """A layer that has one rule at a time, and integrates with it."""

    def _reference(self) -> tuple[Tensor, Tensor]:
        """Points and weights on the reference cell, which the caller may overwrite."""
        raise NotImplementedError

    def points_and_weights(self, vertices: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The rule on the reference cell, (npts, dim) and (npts,), or on every cell of a mesh.

        For `vertices` (cells, corners, space) in Basix's corner order they are
        (cells, npts, space) and (cells, npts), with the dtype and device of the vertices. The
        weights include the absolute value of the Jacobian's determinant.
        """
        points, weights = self._reference()
        if vertices is None:
            return points, weights
        return map_rule(self.shape, points, weights, vertices)

    def forward(self, f: Function, vertices: Tensor | None = None) -> Tensor:
        """Σ wⱼ f(xⱼ) on the reference cell, (*trailing), or on each cell, (cells, *trailing).

        `f` is called once, and maps points (..., space) to values (..., *trailing).
        """
        points, weights = self.points_and_weights(vertices)
        values = evaluate(f, points, "integrand")
        trailing = (1,) * (values.ndim - weights.ndim)
        return (values * weights.reshape(*weights.shape, *trailing)).sum(weights.ndim - 1)
