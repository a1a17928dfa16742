"""Integrals over facets of a mesh's cells, with outward normals."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquad_sym.errors import InputError
from torchquad_sym.nn.elements import SPANS, element_of_degree
from torchquad_sym.nn.geometry import (
    FacetRules,
    MeshLayer,
    Tabulation,
    map_facet_rules,
    tabulate_facets,
)
from torchquad_sym.nn.layer import Layer, evaluate, resolve, weighted_sum
from torchquad_sym.nn.orderings import ORDERINGS, check_ordering
from torchquad_sym.nn.quadrature import warn_of_total_degree
from torchquad_sym.nn.topology import find_facets
from torchquad_sym.rules.cells import ALL_CELLS, FULL, Cell, get_cell
from torchquad_sym.rules.limits import MAX_DEGREE
from torchquad_sym.rules.rule import Rule
from torchquad_sym.rules.spaces import TOTAL
from torchquad_sym.rules.spec import Spec, specify

FACET_SHAPES = {1: "point", 2: "line", 3: "tri", 4: "quad"}  # by their corners

ReferenceRule = tuple[np.ndarray, np.ndarray]  # points (npts, dim) and weights (npts,)


class _Facet(NamedTuple):
    """A facet of a reference cell, as the image of the paper's cell of its own shape."""

    shape: str
    corner: np.ndarray  # (dim,), the image of (-1, ..., -1)
    axes: np.ndarray  # (dim - 1, dim)
    stretch: float  # its measure over that of the paper's cell
    normal: np.ndarray  # (dim,), outward and of unit length


def _facets_of(cell: Cell) -> list[_Facet]:
    """In Basix's order."""
    vertices, facets = np.array(cell.vertices, dtype=float), []
    for corners in ORDERINGS["basix"][cell.shape].facet_corners():
        corner = vertices[corners[0]]
        axes = (vertices[corners[1 : cell.dim]] - corner) / 2
        # The signed minors of the axes are normal to them, and as long as their measure.
        minors = [(-1) ** k * np.linalg.det(np.delete(axes, k, 1)) for k in range(cell.dim)]
        stretch = float(np.linalg.norm(minors))
        normal = np.sign((corner - vertices.mean(0)) @ minors) * np.array(minors) / stretch
        facets.append(_Facet(FACET_SHAPES[len(corners)], corner, axes, stretch, normal))
    return facets


def _catalogue_rules(
    cell: Cell, degree: int | None, space: str | None
) -> tuple[list[ReferenceRule], Spec]:
    """The catalogue's rule for each facet, with the weights that it has on its own cell."""
    if degree is None:
        raise InputError(f"A shape needs a degree, as in ({cell.shape!r}, 5).")
    facets, degree = _facets_of(cell), specify(cell.shape, degree, space=space).degree
    if cell.dim == 1:
        return [(facet.corner[None], np.ones(1)) for facet in facets], Spec(cell.shape, degree)
    rules = {
        shape: resolve(shape, degree, space=space) for shape in {facet.shape for facet in facets}
    }
    placed = [
        (facet.corner + (1 + rules[facet.shape].points) @ facet.axes, rules[facet.shape].weights)
        for facet in facets
    ]
    reached = min(MAX_DEGREE[cell.dim], *(rule.degree or 0 for rule in rules.values()))
    return placed, Spec(cell.shape, reached, rules["quad"].spec.space if "quad" in rules else TOTAL)


def _own_rules(rule: Rule) -> tuple[list[ReferenceRule], Spec]:
    """The rules that a rule carries on its facets."""
    if (facets := rule.facets) is None or not all(len(facet.nodes) for facet in facets):
        raise InputError(
            "This rule has no weights on its facets. Give a shape and a degree, as in "
            f"({rule.shape!r}, 5), or a rule that was made with `facets`."
        )
    placed = [(rule.points[facet.nodes], facet.weights) for facet in facets]
    space = rule.spec.space.on_facets(rule.spec.cell)
    return placed, Spec(rule.shape, rule.facet_degree, space, rule.facet_family)


class FacetQuadrature(Layer, MeshLayer):
    """∫ f(x, n) ds over one facet of each cell, where n is the outward unit normal.

    `rule` is the shape of the cells, with the `degree` and `space` of the catalogue's rules for
    their facets, or a `Rule` that has facet weights of its own. Nodes and facets are numbered as in
    the code that `ordering` names, and `find_facets` gives those numbers. With `signed`, the
    normals of an inverted cell point into it.

    >>> layer = FacetQuadrature("tri", 2)
    >>> nodes, cells = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, 3.0]]), torch.tensor([[0, 1, 2]])
    >>> owners, facets = layer.find_facets(cells)
    >>> layer(lambda x, n: (x * n).sum(-1), nodes[cells[owners]], facets).sum().round(decimals=4)
    tensor(6.)
    """

    points: Tensor  # (facets, npts, dim), with the facets in Basix's order
    weights: Tensor  # (facets, npts); a facet whose rule is shorter than another's ends in zeros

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
        if isinstance(rule, str):
            cell = get_cell(rule)
            rules, spec = _catalogue_rules(cell, degree, space)
        else:
            cell = get_cell(resolve(rule, None, space=space).shape)
            if degree is not None:
                raise InputError(f"Give a rule, or a shape and a degree, not a rule and {degree}.")
            rules, spec = _own_rules(rule)
        if (asked := specify(cell.shape, symmetry=symmetry).symmetry) != FULL:
            raise InputError(
                f"FacetQuadrature cannot have the symmetry {asked}: two cells must find the same "
                "points on the facet that they share, which takes fully symmetric rules."
            )
        super().__init__(spec)
        self.ordering, self.signed = check_ordering(cell.shape, ordering), signed
        facets, most = _facets_of(cell), max(len(weights) for _, weights in rules)
        total_chosen = space is not None and spec.space.is_total
        self._warns = not total_chosen and any(facet.shape == "quad" for facet in facets)
        self._normals = [facet.normal.tolist() for facet in facets]
        basix, own = (
            ORDERINGS[name][cell.shape].facet_corners() for name in ("basix", self.ordering)
        )
        self._basix_numbers = [basix.index(corners) for corners in own]
        points = [np.pad(x, ((0, most - len(x)), (0, 0)), "edge") for x, _ in rules]
        weights = [f.stretch * np.pad(w, (0, most - len(w))) for f, (_, w) in zip(facets, rules)]
        self._keep("points", torch.from_numpy(np.array(points)))
        self._keep("weights", torch.from_numpy(np.array(weights)))
        self._place(device, dtype)

    @property
    def npts(self) -> int:
        return self.weights.shape[1]

    def find_facets(
        self, cells: Any, facets: Any = None, *, strict: bool = True
    ) -> tuple[Tensor, Tensor]:
        """For each facet, the row of `cells` that it belongs to and its number in that cell.

        `cells` is a table of node numbers, (cells, nodes). `facets` is such a table of facets, as
        mesh files list a boundary, and the results follow its order. By default they are all the
        facets that belong to one cell only. A listed facet that belongs to no cell is an error, or
        is left out if not `strict`.
        """
        numbering = ORDERINGS[self.ordering][self.shape]
        corners = [[int(corner) for corner in word] for word in numbering.facets.split()]
        shapes = {FACET_SHAPES[len(facet)]: len(facet) for facet in corners}
        sizes = {nodes: n for shape, n in shapes.items() for nodes in SPANS.get(shape, [1])}
        found = find_facets(cells, list(SPANS[self.shape]), corners, facets, sizes, strict)
        device = cells.device if isinstance(cells, Tensor) else None
        return torch.as_tensor(found[0], device=device), torch.as_tensor(found[1], device=device)

    def _rules(self, vertices: Tensor, facets: Tensor | int) -> FacetRules:
        count, device = len(self._normals), vertices.device
        try:
            numbers = torch.as_tensor(facets, device=device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"The facets must be integers, not {type(facets).__name__}.") from None
        whole = not (numbers.is_floating_point() or numbers.is_complex())
        if (
            not whole
            or numbers.dtype == torch.bool
            or numbers.shape not in ((), vertices.shape[:1])
        ):
            raise InputError(
                f"The facets must be one integer, or one for each of the {len(vertices)} cells, "
                f"not {numbers.dtype} of shape {tuple(numbers.shape)}. `find_facets` gives the "
                "cells and the numbers."
            )
        numbers = numbers.long().expand(vertices.shape[0])
        if not torch.compiler.is_compiling():
            with suppress(RuntimeError):  # under vmap, or on a device that holds no values
                if len(wrong := numbers[(numbers < 0) | (numbers >= count)]):
                    name = ALL_CELLS[self.shape].name
                    raise InputError(f"A {name} has facets 0 to {count - 1}, not {int(wrong[0])}.")
        chosen = torch.tensor(self._basix_numbers, device=device).index_select(0, numbers)
        normals = torch.tensor(self._normals, dtype=vertices.dtype, device=device)
        return FacetRules(self.points.to(vertices), self.weights.to(vertices), normals, chosen)

    def points_weights_and_normals(
        self, vertices: Tensor, facets: Tensor | int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """(cells, npts, space), (cells, npts) and (cells, npts, space) on one facet of each cell.

        `vertices` is (cells, nodes, space), and `facets` is one number or (cells,). On a line or a
        surface in space, the normal is tangent to the cell.
        """
        geometry = self._geometry(vertices)
        return map_facet_rules(geometry, self._rules(vertices, facets), vertices)

    def tabulate(
        self, vertices: Tensor, facets: Tensor | int, degree: int | None = None
    ) -> Tabulation:
        """As `Quadrature.tabulate`, at the points of one facet of each cell, and with normals."""
        if self._warns:
            warn_of_total_degree(self, "quadrilateral facet")
        geometry = self._geometry(vertices)
        functions = element_of_degree(geometry, degree)
        return tabulate_facets(geometry, functions, self._rules(vertices, facets), vertices)

    def forward(
        self, f: Callable[[Tensor, Tensor], Tensor], vertices: Tensor, facets: Tensor | int
    ) -> Tensor:
        """Σ wⱼ f(xⱼ, nⱼ) on one facet of each cell, (cells, *trailing).

        `f` is called once, with points and normals (..., space), and returns (..., *trailing).
        """
        points, weights, normals = self.points_weights_and_normals(vertices, facets)
        return weighted_sum(evaluate(f, points, "integrand", normals), weights)

    def _check_state(self, state: dict[str, Tensor], spec: Spec) -> None:
        points, weights = state["points"], state["weights"]
        count, dim = len(self._normals), ALL_CELLS[self.shape].dim
        if weights.ndim != 2 or len(weights) != count or points.shape != (*weights.shape, dim):
            raise InputError(
                f"The state needs points of shape ({count}, npts, {dim}) and weights of shape "
                f"({count}, npts), not {tuple(points.shape)} and {tuple(weights.shape)}."
            )
