"""A quadrature rule that keeps every digit it was given."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchquad_sym.errors import InputError
from torchquad_sym.rules.cells import FULL, Cell, get_cell
from torchquad_sym.rules.conventions import get_convention, get_frame
from torchquad_sym.rules.digits import (
    as_array,
    as_decimal,
    boundary_width,
    count_digits,
    noise,
    precision,
    round_row,
    slack,
)
from torchquad_sym.rules.fitting import Fit, fit_orbits, possible_groups
from torchquad_sym.rules.groups import NONE
from torchquad_sym.rules.limits import (
    DOUBLE_DIGITS,
    MAX_ROWS,
    check_degree,
    check_digits,
    whole,
)
from torchquad_sym.rules.orbits import Orbit, canonical_order, expand
from torchquad_sym.rules.pins import Pins
from torchquad_sym.rules.spec import Claimant, specify


class Facet(NamedTuple):
    """The rule on one facet. Its weights sum to the measure of the paper's reference facet."""

    nodes: np.ndarray  # indices of the rule's points, ascending
    weights: np.ndarray  # float64


class Source(NamedTuple):
    """How a rule stood in the file that it was read from. Only a reader makes one."""

    convention: str  # the file's reference cell
    notes: Sequence[str] = ()  # the reader's own sentences on how it read the file
    rows: Sequence[str] = ()  # what names each point, such as "line 12: 0.33 0.33 0.5"
    warnings: Sequence[str] = ()  # where a compiler would get other numbers from the file
    listed: int | None = None  # the rows in the file, which are fewer if they stand for orbits
    weight_function: str = ""  # that the numbers seem to be a rule for, such as "(1 + x)"


class Rule(Claimant):
    """Points and weights on one of the paper's reference cells. Treat it as immutable.

    `points` is (npts, dim) and `weights` is (npts,): floats, or strings or Decimals to keep more
    digits than a float holds. Making a rule checks nothing about it: `degree` is a claim, which
    `verify` measures. `digits` defaults to the digits that the numbers are written with.

    `space` says what `degree` means: "total" degree, the "element" space of the cell, total degree
    besides a user's "custom" functions, or total degree against a user's weight function, which a
    "weighted" rule has in its weights. `facets` claims that the points on each facet carry a rule
    of their own, on "gauss", "lobatto" or "free" nodes. `facet_weights` is (npts,): each point's
    weight on a facet that it lies on, and 0 inside. `pinned` lists the rows, counted from 0, whose
    points refining must not move. `symmetry` claims a group of the cell's symmetries by its name.

    `embedded_weights` is (npts,): a second rule, of the lower `embedded_degree`, with 0 at the
    points that it does not use. The difference of the two rules estimates the error.

    >>> rule = Rule("quad", [[0, 0]], [4], degree=1)
    >>> rule.npts, rule.decomposition
    (1, (1, 0, 0, 0))
    """

    # What a rule that was pickled before these fields existed has.
    exact_facet_weights: tuple[Decimal, ...] | None = None  # with every digit, like `rows`
    exact_embedded_weights: tuple[Decimal, ...] | None = None
    embedded_degree: int | None = None
    pinned: tuple[int, ...] = ()
    source: Source | None = None

    def __init__(
        self,
        shape: str,
        points: Any,
        weights: Any,
        *,
        degree: int | None = None,
        digits: int | None = None,
        provenance: Mapping[str, Any] | None = None,
        space: str = "total",
        facets: str | None = None,
        facet_weights: Any = None,
        pinned: Iterable[int] = (),
        symmetry: str = FULL,
        embedded_weights: Any = None,
        embedded_degree: int | None = None,
        source: Source | None = None,
    ) -> None:
        cell = get_cell(shape)
        points, weights = as_array(points), as_array(weights)
        if weights.ndim != 1 or points.shape != (len(weights), cell.dim):
            raise InputError(
                f"A rule on a {cell.name} needs points of shape (npts, {cell.dim}) and weights of "
                f"shape (npts,), not {points.shape} and {weights.shape}."
            )
        whole("number of points in a rule", len(weights), 1, MAX_ROWS)
        self.spec = specify(shape, degree, space=space, facets=facets, symmetry=symmetry).as_claim()
        self.rows = tuple((*map(as_decimal, x), as_decimal(w)) for x, w in zip(points, weights))
        if digits is None:
            doubles = points.dtype == weights.dtype == np.float64
            digits = DOUBLE_DIGITS if doubles else count_digits(self.rows)
        self.digits = check_digits(digits)
        self.provenance = dict(provenance or {})
        if facet_weights is not None:
            facet_weights = as_array(facet_weights)
            if facets is None or facet_weights.shape != weights.shape:
                raise InputError(
                    f"Facet weights need `facets` and one value for each of the {self.npts} "
                    f"points, not facets={facets!r} and shape {facet_weights.shape}."
                )
            self.exact_facet_weights = tuple(map(as_decimal, facet_weights))
        if embedded_weights is not None or embedded_degree is not None:
            embedded_weights = as_array(embedded_weights)
            if embedded_degree is None or embedded_weights.shape != weights.shape:
                raise InputError(
                    "An embedded rule needs its degree, and one weight for each of the "
                    f"{self.npts} points, with 0 at those that it does not use."
                )
            if facets is not None or self.spec.space.is_users:
                raise InputError("Embedded weights do not go with facets or a user's functions.")
            self.exact_embedded_weights = tuple(map(as_decimal, embedded_weights))
            self.embedded_degree = check_degree(cell, embedded_degree)
        if not isinstance(pinned, Iterable):
            raise InputError(f"`pinned` must be a list of rows, not {pinned!r}.")
        self.pinned = tuple(sorted({whole("pinned row", i, 0, self.npts - 1) for i in pinned}))
        if self.pinned:
            pins = Pins(tuple(self.rows[row][:-1] for row in self.pinned), self.digits)
            self.spec = self.spec.asking(pin=pins)
        self.source = source

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle's cached values are left out, since their form is not kept between releases."""
        kept = {name: value for name, value in state.items() if not name.startswith("_")}
        vars(self).update(self.with_spec(kept))

    def __repr__(self) -> str:
        text = f"{self.shape!r}, degree={self.degree}, npts={self.npts}, digits={self.digits}"
        if self.embedded_degree is not None:
            text += f", embedded_degree={self.embedded_degree}"
        return f"Rule({text}{self.spec.as_arguments()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return (
            self.shape,
            *self.spec.keywords.values(),
            self.pinned,
            self.rows,
            self.exact_facet_weights,
            self.exact_embedded_weights,
            self.embedded_degree,
        )

    @property
    def npts(self) -> int:
        return len(self.rows)

    @property
    def points(self) -> np.ndarray:
        """A new float64 array, (npts, dim)."""
        return self._floats[:, :-1].copy()

    @property
    def weights(self) -> np.ndarray:
        """A new float64 array, (npts,)."""
        return self._floats[:, -1].copy()

    def on(self, convention: str) -> tuple[np.ndarray, np.ndarray]:
        """Float64 points (npts, dim) and weights (npts,) on another code's reference cell.

        The numbers are converted with all of their digits, and rounded once.

        >>> Rule("quad", [[0, 0]], [4]).on("basix")
        (array([[0.5, 0.5]]), array([1.]))
        """
        frame = get_frame(get_cell(self.shape), get_convention(convention))
        with precision(self.digits):
            points = [frame.from_paper(row[:-1]) for row in self.rows]
        return np.array(points, dtype=float), self.weights / frame.shrinkage

    @property
    def facet_weights(self) -> np.ndarray | None:
        """A new float64 array, (npts,), or None if the rule has no weights on its facets."""
        exact = self.exact_facet_weights
        return None if exact is None else np.array(exact, dtype=float)

    @property
    def embedded_weights(self) -> np.ndarray | None:
        """A new float64 array, (npts,), with 0 at unused points, or None without a second rule."""
        exact = self.exact_embedded_weights
        return None if exact is None else np.array(exact, dtype=float)

    @property
    def facet_degree(self) -> int | None:
        """The degree claimed on each facet: the even one at or above `degree`.

        A Lobatto product on a line, a square or a cube has `degree` itself on its facets.
        """
        return self.spec.facet_degree

    @property
    def facets(self) -> tuple[Facet, ...] | None:
        """The rule on each facet, in Basix's order, or None without facet weights.

        On a triangle or a tetrahedron, facet i lies opposite vertex i.
        """
        if (weights := self.facet_weights) is None:
            return None
        return tuple(Facet(nodes, weights[nodes]) for nodes in facet_nodes(self))

    @cached_property
    def orbits(self) -> tuple[Orbit, ...] | None:
        """The orbits in canonical order, or None unless it is fully symmetric to its digits."""
        fit = exact_orbits(self, FULL)
        return fit.orbits if fit else None

    @property
    def decomposition(self) -> tuple[int, ...] | None:
        """How many orbits there are of each type, in the paper's order, if it has `orbits`."""
        if self.orbits is None:
            return None
        kinds = [orbit.kind for orbit in self.orbits]
        return tuple(map(kinds.count, range(len(get_cell(self.shape).orbit_types))))

    @cached_property
    def _fits(self) -> dict[str, Fit | None]:
        """What `nearest_orbits` has found, by group."""
        return {}

    @cached_property
    def _floats(self) -> np.ndarray:
        return np.array(self.rows, dtype=float)


def from_rows(cell: Cell, rows: Iterable[Sequence[Decimal]], **details: Any) -> Rule:
    """A rule from rows of `x y [z] weight`. `details` are the keyword arguments of `Rule`."""
    table = np.array(list(rows), dtype=object)
    return Rule(cell.shape, table[:, :-1], table[:, -1], **details)


def from_orbits(
    cell: Cell,
    orbits: Sequence[Orbit],
    *,
    digits: int,
    pinned: Iterable[int] = (),
    **details: Any,
) -> Rule:
    """Expand orbits exactly, in the order given, and round once to `digits`.

    `facet_weights` and `embedded_weights` have one value for each orbit, and `pinned` holds indices
    of orbits. The rule claims the group of `cell`.
    """
    with precision(digits):
        rows = [round_row(row, digits) for row in expand(cell, orbits)]
    owners = np.repeat(np.arange(len(orbits)), cell.sizes[[orbit.kind for orbit in orbits]])
    for name in ("facet_weights", "embedded_weights"):
        if details.get(name) is not None:
            rounded = [round_row([as_decimal(weight)], digits)[0] for weight in details[name]]
            details[name] = [rounded[owner] or Decimal(0) for owner in owners]
    pinned_rows = np.flatnonzero(np.isin(owners, list(pinned)))
    details["symmetry"] = cell.symmetry
    return from_rows(cell, rows, digits=digits, pinned=pinned_rows, **details)


def from_doubles(
    cell: Cell,
    kinds: np.ndarray,
    params: np.ndarray,
    shares: np.ndarray,
    *,
    facet_weights: Any = None,
    pinned: Iterable[int] = (),
    **details: Any,
) -> Rule:
    """A rule from types, canonical parameters (orbits, dim) and shares of the volume.

    `facet_weights` is (orbits,), the weight that each point of an orbit has on a facet, and
    `pinned` holds indices of orbits. Both refer to the order given; the result is in canonical
    order.
    """
    weights = (shares * float(cell.volume) / cell.sizes[kinds]).tolist()
    orbits = [
        Orbit(kind, tuple(map(Decimal, row[: cell.orbit_types[kind].nparams])), Decimal(weight))
        for kind, row, weight in zip(kinds.tolist(), params.tolist(), weights)
    ]
    order = canonical_order(kinds, params)
    return from_orbits(
        cell,
        [orbits[i] for i in order],
        digits=DOUBLE_DIGITS,
        facet_weights=None if facet_weights is None else np.asarray(facet_weights)[order],
        pinned=np.flatnonzero(np.isin(order, list(pinned))),
        **details,
    )


def details_of(rule: Rule) -> dict[str, Any]:
    """The keyword arguments that make `rule` again from its rows."""
    return rule.spec.keywords | {
        "digits": rule.digits,
        "provenance": rule.provenance,
        "facet_weights": rule.exact_facet_weights,
        "embedded_weights": rule.exact_embedded_weights,
        "embedded_degree": rule.embedded_degree,
        "pinned": rule.pinned,
        "source": rule.source,
    }


def relabel(rule: Rule, **changes: Any) -> Rule:
    """The same rows with other keyword arguments. `facets=None` drops the facet weights too."""
    if changes.get("facets", True) is None:
        changes.setdefault("facet_weights", None)
    return from_rows(get_cell(rule.shape), rule.rows, **details_of(rule) | changes)


def without_pair(rule: Rule) -> Rule:
    return relabel(rule, embedded_weights=None, embedded_degree=None)


def facet_nodes(rule: Rule) -> list[np.ndarray]:
    """The indices of the points that lie on each facet of the cell."""
    distances = np.abs(get_cell(rule.shape).facets(*rule.points.T))
    return [np.flatnonzero(row <= max(float(boundary_width(rule)), 1e-14)) for row in distances]


def nearest_orbits(rule: Rule, symmetry: str | None = None) -> Fit | None:
    """Orbits close to a rule, under a group or else the one that it claims."""
    symmetry = symmetry or rule.symmetry
    if symmetry not in rule._fits:
        table, finest = np.array(rule.rows, dtype=object), max(float(slack(rule)), 1e-12)
        with precision(rule.digits):
            rule._fits[symmetry] = fit_orbits(rule.shape, symmetry, table, finest)
    return rule._fits[symmetry]


def exact_orbits(rule: Rule, symmetry: str | None = None) -> Fit | None:
    """Those orbits, if the rule has them to its digits."""
    fit = nearest_orbits(rule, symmetry)
    return fit if fit and fit.misses.max() <= noise(rule, rule.npts / 10) else None


def group_of(rule: Rule) -> str:
    """The name of the largest group that a rule has to its digits, whatever it claims."""
    if rule.symmetry == FULL and exact_orbits(rule):
        return FULL
    possible = possible_groups(rule.shape, rule._floats, float(noise(rule, rule.npts / 10)))
    return next((name for name in possible if name == NONE or exact_orbits(rule, name)), NONE)


def lacking(rule: Rule, symmetry: str) -> InputError:
    """The error for a rule that needs this symmetry and does not have it."""
    group = group_of(rule)
    return InputError(
        f"The rule lacks the symmetry {symmetry}. The group that it has is {group}; if that is "
        f"meant, ask for the symmetry {group}."
    )
