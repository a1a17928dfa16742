"""What every layer shares: a rule that survives casts, and its saved state.

A state is the layer's tensors and `_extra_state`, the integers (version, dimension, corners, degree
or -1). Version 2 adds the space and the family of facet nodes, and is written only for a rule that
needs them. Version 3 adds the group likewise, by its place in `groups_of`. A state holds tensors
only, so any format for checkpoints can store it. It is the whole rule, and loads into a layer of
any size on the same cell: a checkpoint outlives the catalogue's choice of rule. The ordering
describes a mesh and not the rule, so it is not saved.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchquad_sym.catalogue.lookup import Offer, build
from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import ALL_CELLS, FULL
from torchquad_sym.rules.groups import get_group, groups_of, includes
from torchquad_sym.rules.limits import whole
from torchquad_sym.rules.rule import Rule, group_of, lacking
from torchquad_sym.rules.spec import Claimant, Spec, specify
from torchquad_sym.rules.verification import check_rule

HEADER_LENGTHS = {1: 4, 2: 6, 3: 7}  # by version
# A header holds positions in these, so they may only grow at the end.
SPACE_CODES = ("total", "element", "custom", "weighted")
FACET_CODES = (None, "gauss", "lobatto", "free")
HEADER = "_extra_state"  # torch's name for what `get_extra_state` returns

Function = Callable[[Tensor], Tensor]


def resolve(rule: Rule | str, degree: int | None, **asked: Any) -> Rule:
    """The rule itself if it is as `asked`, or the catalogue's for a shape and a degree."""
    if isinstance(rule, str):
        spec = specify(rule, **asked)
        if degree is None:
            raise InputError(f"A shape needs a degree, as in ({spec.shape!r}, 5).")
        return build(Offer(spec).choose(degree))
    claims = check_rule(rule).spec.keywords
    spec = rule.spec.asking(**asked)
    if asked.get("symmetry") and not includes(rule.shape, group_of(rule), spec.symmetry):
        raise lacking(rule, spec.symmetry)
    for name, value in spec.keywords.items():
        if value != claims[name] and name != "symmetry":
            raise InputError(
                f"This rule is for the {name} {claims[name]!r}, not {asked[name]!r}. Leave "
                f"`{name}` out, or give a shape and a degree in place of the rule."
            )
    return rule


def evaluate(f: Callable[..., Tensor], points: Tensor, name: str, *more: Tensor) -> Tensor:
    """`f` at points (..., space) and any `more` arguments, checked to have a value for each."""
    if not callable(f):
        raise InputError(f"The {name} must be a function of points, not {type(f).__name__}.")
    values = f(points, *more)
    if not isinstance(values, Tensor):
        raise InputError(f"The {name} must return a tensor, not {type(values).__name__}.")
    if values.shape[: points.ndim - 1] != points.shape[:-1]:
        raise InputError(
            f"For points of shape {tuple(points.shape)} the {name} must return a shape that starts "
            f"with {tuple(points.shape[:-1])}, not {tuple(values.shape)}. The coordinates are "
            "x[..., 0], x[..., 1] and so on."
        )
    return values


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """Σ wⱼ fⱼ as (..., *trailing), from values (..., npts, *trailing) and weights (..., npts)."""
    trailing = (1,) * (values.ndim - weights.ndim)
    return (values * weights.reshape(*weights.shape, *trailing)).sum(weights.ndim - 1)


def check_dtype(dtype: object) -> torch.dtype:
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise InputError(f"The dtype must be a floating-point one of torch, not {dtype!r}.")
    return dtype


def _overwrite(parameter: Tensor, value: Tensor) -> None:
    with torch.inference_mode(parameter.is_inference()), torch.no_grad():
        if parameter.shape != value.shape:
            resized = parameter.new_empty(value.shape)
            # While an old loss lives, only a new dtype makes autograd forget the old shape.
            parameter.grad, parameter.data = None, resized.new_empty(0, dtype=torch.complex64)
            parameter.data = resized
        parameter.copy_(value)


class Layer(torch.nn.Module, Claimant):
    """A module whose buffers are rounded afresh from their originals after every cast."""

    ordering: str = "basix"  # for a layer that was pickled before it had one

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec
        self._originals: dict[str, Tensor] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self.with_spec(state))

    @torch.inference_mode(False)
    def _keep(self, name: str, value: Tensor) -> None:
        """Make or replace a buffer, of any size."""
        dtype = torch.float64 if value.is_floating_point() else torch.int64
        self._originals[name] = original = value.detach().to("cpu", dtype, copy=True)
        self.register_buffer(name, original.to(getattr(self, name, original), copy=True))

    def _prepare(self) -> None:
        """Derive whatever depends on the rule or the device, after either has changed."""

    def _place(self, device: torch.device | str | None, dtype: torch.dtype) -> None:
        self.to(torch.get_default_device() if device is None else device, check_dtype(dtype))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, original in self._originals.items():
            if (buffer := getattr(self, name)) is not before[name]:
                buffer.copy_(original)
        self._prepare()
        return self

    def get_extra_state(self) -> Tensor:
        cell, degree = ALL_CELLS[self.shape], -1 if self.degree is None else self.degree
        codes = [SPACE_CODES.index(self.space), FACET_CODES.index(self.facet_family)]
        version = 2 if any(codes) else 1
        if self.symmetry != FULL:
            version = 3
            codes.append(groups_of(self.shape).index(get_group(self.shape, self.symmetry)))
        header = [version, cell.dim, len(cell.vertices), degree, *codes]
        return torch.tensor(header[: HEADER_LENGTHS[version]], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: the header is read before the tensors that it describes."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: x.clone() for name, x in self._originals.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = self.state_dict()
        state = {name: state_dict.get(prefix + name, value) for name, value in own.items()}
        spec = self._read_header(state.pop(HEADER))
        self._check_state(state, spec)
        self.spec = spec
        self._adopt({name: x for name, x in state.items() if prefix + name in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._prepare()

    def _read_header(self, header: Tensor) -> Spec:
        """What a state claims, if this layer can take the state."""
        numbers = header.flatten().long().tolist()
        version, dim, corners, degree, space, family, group, *_ = numbers + [0] * 7
        known = space in range(len(SPACE_CODES)) and family in range(len(FACET_CODES))
        if HEADER_LENGTHS.get(version) != len(numbers) or not known:
            raise InputError(
                f"This state has the header {numbers}, and this release reads versions 1 to 3. "
                "Upgrade torchquad-sym."
            )
        cell = ALL_CELLS[self.shape]
        names = {(c.dim, len(c.vertices)): c.name for c in ALL_CELLS.values()}
        if (name := names.get((dim, corners), "different cell")) != cell.name:
            raise InputError(f"This state is for a {name}, and the layer is for a {cell.name}.")
        degree = None if degree == -1 else degree
        groups = groups_of(self.shape)
        symmetry = groups[whole("group of a state", group, 0, len(groups) - 1)].name
        return specify(
            self.shape,
            degree,
            space=SPACE_CODES[space],
            facets=FACET_CODES[family],
            symmetry=symmetry,
        )

    def _check_state(self, state: dict[str, Tensor], spec: Spec) -> None:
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
        text = f"{self.shape!r}, degree={self.degree}, npts={self.npts}{self.spec.as_arguments()}"
        text += f", ordering={self.ordering!r}" if self.ordering != "basix" else ""
        return text + (", signed=True" if getattr(self, "signed", False) else "")
