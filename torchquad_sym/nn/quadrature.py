"""Integrals over cells: what any rule does on a mesh, and a fixed rule as a layer."""

import warnings

import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn.elements import element_of_degree
from torchquad_sym.nn.geometry import MeshLayer, Tabulation, map_rule, tabulate_cells
from torchquad_sym.nn.layer import Function, Layer, evaluate, resolve, weighted_sum
from torchquad_sym.nn.orderings import check_ordering
from torchquad_sym.rules.cells import ALL_CELLS
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.spec import Spec


def warn_of_total_degree(layer: Layer, name: str) -> None:
    """For a layer about to tabulate on a `name`, whose user did not ask for total degree."""
    if layer.spec.space.is_total and not torch.compiler.is_compiling():
        warnings.warn(
            f"This rule is for total degree, and products of the shape functions of a {name} are "
            "not within it, so a mass matrix may be wrong or singular. Make the layer from a shape "
            "and a degree with space='element', or pass space='total' to keep this rule.",
            stacklevel=3,
        )


class Integrator(Layer, MeshLayer):
    """A layer that has one rule at a time, and integrates with it."""

    def _reference(self) -> tuple[Tensor, Tensor]:
        """Points and weights on the reference cell, which the caller may overwrite."""
        raise NotImplementedError

    def points_and_weights(self, vertices: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The rule on the reference cell, (npts, dim) and (npts,), or on every cell of a mesh.

        For `vertices` (cells, nodes, space) in the layer's `ordering` they are (cells, npts, space)
        and (cells, npts), with the dtype and device of the vertices. The number of nodes tells
        straight-sided cells from curved ones. The weights include the Jacobian's determinant,
        without its sign unless the layer is `signed`.
        """
        points, weights = self._reference()
        if vertices is None:
            return points, weights
        return map_rule(self._geometry(vertices), points, weights, vertices)

    def tabulate(self, vertices: Tensor, degree: int | None = None) -> Tabulation:
        """The rule on every cell, with Jacobians and the shape functions' values and gradients.

        The shape functions are Lagrange's of `degree` 1 or 2, in the layer's `ordering`. By default
        they are those of the cells' own nodes.
        """
        geometry = self._geometry(vertices)
        functions = element_of_degree(geometry, degree)
        return tabulate_cells(geometry, functions, *self._reference(), vertices)

    def forward(self, f: Function, vertices: Tensor | None = None) -> Tensor:
        """Σ wⱼ f(xⱼ) on the reference cell, (*trailing), or on each cell, (cells, *trailing).

        `f` is called once, and maps points (..., space) to values (..., *trailing).
        """
        points, weights = self.points_and_weights(vertices)
        return weighted_sum(evaluate(f, points, "integrand"), weights)


class Quadrature(Integrator):
    """∫ f dx ≈ Σ wⱼ f(xⱼ), over the reference cell or over each cell of a mesh.

    `rule` is any `Rule`, which is not verified, or a shape to look up in the catalogue with
    `degree` and `space`: "total" degree by default, or "element" for finite element matrices.
    `symmetry` is the group that the rule must have at least, as in `get`.
    `ordering` names the code whose order the nodes of a cell are in: "basix", "gmsh", "vtk",
    "meshio" or "scikit-fem". With `signed`, an inverted cell counts as negative, which suits a mesh
    that moves. Gradients of any order flow to the vertices and to whatever `f` depends on.

    >>> layer = Quadrature("tri", 2)
    >>> vertices = torch.tensor([[[0.0, 0.0], [2.0, 0.0], [0.0, 3.0]]])
    >>> layer(lambda x: x[..., 0] ** 2, vertices).round(decimals=4)
    tensor([2.])
    """

    points: Tensor
    weights: Tensor
    _total_chosen = _weighted_chosen = False

    def __init__(
        self,
        rule: Rule | str,
        degree: int | None = None,
        *,
        space: str | None = None,
        symmetry: str | None = None,
        ordering: str = "basix",
        signed: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        if isinstance(rule, Rule) and degree is not None:
            raise InputError(f"Give a rule, or a shape and a degree, not a rule and {degree!r}.")
        rule = resolve(rule, degree, space=space, symmetry=symmetry)
        cell = ALL_CELLS[rule.shape]
        plain = rule.degree is not None and not rule.spec.space.weighted
        if plain and abs(rule.weights.sum() / float(cell.volume) - 1) > 0.01:
            raise InputError(
                f"The weights sum to {rule.weights.sum():.6g}, and the paper's {cell.name} has "
                f"volume {cell.volume}. `load` converts a table from another reference cell."
            )
        super().__init__(rule.spec)
        self.ordering, self.signed = check_ordering(rule.shape, ordering), signed
        self._weighted_chosen = space is not None and rule.spec.space.weighted
        self._warn_if_weighted(rule.spec)
        self._total_chosen = space is not None and rule.spec.space.is_total
        self._keep("points", torch.from_numpy(rule.points))
        self._keep("weights", torch.from_numpy(rule.weights))
        self._place(device, dtype)

    @property
    def npts(self) -> int:
        return len(self.weights)

    def _warn_if_weighted(self, spec: Spec) -> None:
        if spec.space.weighted and not self._weighted_chosen:
            warnings.warn(
                "This rule's weights include a weight function, so the layer gives integrals "
                "against it, and not plain ones. Pass space='weighted' if that is what you want.",
                stacklevel=3,
            )

    def _reference(self) -> tuple[Tensor, Tensor]:
        return self.points.clone(), self.weights.clone()

    def tabulate(self, vertices: Tensor, degree: int | None = None) -> Tabulation:
        """As `Integrator.tabulate`. It warns if total degree was not chosen and may fall short."""
        cell = ALL_CELLS[self.shape]
        if not (self._total_chosen or cell.is_simplex):
            warn_of_total_degree(self, cell.name)
        return super().tabulate(vertices, degree)

    def _check_state(self, state: dict[str, Tensor], spec: Spec) -> None:
        points, weights, dim = state["points"], state["weights"], ALL_CELLS[self.shape].dim
        if weights.ndim != 1 or points.shape != (len(weights), dim):
            raise InputError(
                f"The state needs points of shape (npts, {dim}) and weights of shape (npts,), "
                f"not {tuple(points.shape)} and {tuple(weights.shape)}."
            )
        self._warn_if_weighted(spec)
