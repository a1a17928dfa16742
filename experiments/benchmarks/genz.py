"""Genz's test integrands on the unit cells, with integrals that owe nothing to the library."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

CORNERS = {  # in Basix's order
    "line": [[0], [1]],
    "tri": [[0, 0], [1, 0], [0, 1]],
    "quad": [[0, 0], [1, 0], [0, 1], [1, 1]],
    "tet": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "pri": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]],
    "pyr": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]],
    "hex": [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)],
}
# The rates of an integrand in d dimensions add up to h / d^e, for these (h, e).
DIFFICULTY = {
    "wave": (110, 1.5),
    "product peak": (600, 2),
    "corner peak": (600, 2),
    "Gaussian": (100, 1),
    "cancelling wave": (110, 1.5),
    "kink": (150, 2),
    "jump": (100, 2),
}
CANCELLED = 1e-5  # a cancelling wave's phase leaves it this integral, or less


def erfc(x: Any) -> np.ndarray:
    return torch.as_tensor(x).erfc().numpy()


@cache
def rods(shape: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A cell as rods along x from 0: their other coordinates, their lengths and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    panels = 100 if len(CORNERS[shape][0]) == 2 else 24
    nodes = ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels).ravel()
    weights = np.tile(weights, panels) / (2 * panels)
    if shape == "line":
        return np.zeros((1, 0)), np.ones(1), np.ones(1)
    if shape in ("tri", "quad"):
        return nodes[:, None], 1 - nodes if shape == "tri" else np.ones_like(nodes), weights
    y, z = (axis.ravel() for axis in np.meshgrid(nodes, nodes))
    depth = 1 - z if shape in ("tet", "pyr") else np.ones_like(z)
    lengths = depth * (1 - y) if shape in ("tet", "pri") else depth
    return np.stack([y * depth, z], 1), lengths, np.outer(weights, weights).ravel() * depth


@dataclass(frozen=True)
class Integrand:
    family: str
    rates: np.ndarray
    centre: np.ndarray
    phase: float

    def __call__(self, x: Any) -> Any:
        """At points (n, dim) of NumPy or of torch."""
        library = torch if isinstance(x, torch.Tensor) else np
        a, u = library.asarray(self.rates), library.asarray(self.centre)
        match self.family:
            case "product peak":
                return 1 / (a**-2 + (x - u) ** 2).prod(-1)
            case "corner peak":
                return (1 + x @ a) ** (-1.0 - len(a))
            case "Gaussian":
                return library.exp(-((x - u) ** 2) @ a**2)
            case "kink":
                return library.exp(-abs(x - u) @ a)
            case "jump":
                return library.exp(x @ a) * (x[:, :2] < u[:2]).all(-1)
        return library.cos(self.phase + x @ a)

    def integral(self, shape: str) -> float:
        """In closed form along x, and by Gauss across it. Kinks and jumps are for boxes only."""
        if self.family == "kink":
            tails = np.expm1(-self.rates * self.centre) + np.expm1(self.rates * (self.centre - 1))
            return np.prod(-tails / self.rates)
        if self.family == "jump":
            ends = np.append(self.centre[:2], np.ones(len(self.rates[2:])))
            return np.prod(np.expm1(self.rates * ends) / self.rates)
        y, ends, weights = rods(shape)
        a, b, u, v = self.rates[0], self.rates[1:], self.centre[0], self.centre[1:]
        match self.family:
            case "product peak":
                along = a * (np.arctan(a * (ends - u)) + np.arctan(a * u))
                along = along / (b**-2 + (y - v) ** 2).prod(1)
            case "corner peak":
                dim, start = len(self.rates), 1 + y @ b
                along = (start**-dim - (start + a * ends) ** -dim) / (a * dim)
            case "Gaussian":
                along = np.sqrt(np.pi) / (2 * a) * (erfc(a * (u - ends)) - erfc(a * u))
                along = along * np.exp(-((y - v) ** 2) @ b**2)
            case _:
                along = 2 / a * np.sin(a * ends / 2) * np.cos(self.phase + y @ b + a * ends / 2)
        return float((weights * along).sum())


def draw(family: str, shape: str, seed: int) -> Integrand:
    """With random rates and a random centre inside the cell."""
    random, dim = np.random.default_rng(seed), len(CORNERS[shape][0])
    (h, e), rates = DIFFICULTY[family], random.uniform(size=dim)
    centre = random.uniform(size=dim)
    while {"tri": sum(centre), "tet": sum(centre), "pri": sum(centre[:2])}.get(shape, 0) > 1 or (
        shape == "pyr" and max(centre[:2]) + centre[2] > 1
    ):
        centre = random.uniform(size=dim)
    f = Integrand(family, rates * h / dim**e / rates.sum(), centre, random.uniform(0, 2 * np.pi))
    if family != "cancelling wave":
        return f
    cosine, sine = (replace(f, phase=phase).integral(shape) for phase in (0, -np.pi / 2))
    share = min(CANCELLED / np.hypot(cosine, sine), 0.1)
    return replace(f, phase=np.arccos(share) - np.arctan2(sine, cosine))
