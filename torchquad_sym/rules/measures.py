"""Know the classical rules for other domains and weights by their moments."""

import numpy as np

_LINE = {  # the first three moments
    "the weight exp(-x) on [0, ∞)": (1, 2, 6),
    "the weight -log(x) on [0, 1]": (1 / 4, 1 / 9, 1 / 16),
}
NOT_OURS = "which is not a cell of ours"


def _radial(points: np.ndarray, weights: np.ndarray, tolerance: float) -> str | None:
    """A measure about the origin that is the same in every direction."""
    dim, total = points.shape[1], weights.sum()
    squares = (points**2).sum(1)
    second, fourth = weights @ squares / total, weights @ squares**2 / total
    skew = (points.T * weights) @ points / total - second / dim * np.eye(dim)
    if max(np.abs(skew).max(), np.abs(weights @ points / total).max()) > tolerance:
        return None
    # The cube has rules on the sphere too, such as the product of Gauss's two points.
    if abs(total - 2**dim) <= tolerance or (dim == 3 and np.ptp(np.abs(points)) <= tolerance):
        return None
    known = {  # the means of r² and r⁴, and the total
        "a rule for the weight exp(-x²)": (dim / 2, dim * (dim + 2) / 4, np.pi ** (dim / 2)),
        "a rule for the normal distribution": (dim, dim * (dim + 2), (2 * np.pi) ** (dim / 2)),
    }
    if dim > 1:
        surface, solid = ("circle", "disk") if dim == 2 else ("sphere", "ball")
        area = 2 * np.pi * (dim - 1)
        if np.abs(squares - 1).max() <= tolerance:
            return f"Every point lies on the unit {surface}, {NOT_OURS}."
        moments = dim / (dim + 2), dim / (dim + 4), area / dim
        known[f"a rule on the unit {solid}, {NOT_OURS}"] = moments
    for name, expected in known.items():
        fits = np.abs(np.subtract(expected, (second, fourth, total))) <= tolerance
        if fits[0] and fits[1:].any():
            return f"This seems to be {name}."
    return None


def other_domain(points: np.ndarray, weights: np.ndarray, tolerance: float) -> str | None:
    """A sentence on what (n, dim) points and their weights integrate over, if that is plain."""
    if len(points) < 2 or points.shape[1] > 3 or weights.sum() <= 0:
        return None
    moments = weights @ points[:, :1] ** [1, 2, 3] / weights.sum()
    for name, expected in _LINE.items():
        if points.shape[1] == 1 and np.allclose(moments, expected, rtol=tolerance, atol=0):
            return f"This seems to be a rule for {name}."
    return _radial(points, weights, tolerance)


def jacobi_weight(t: np.ndarray, weights: np.ndarray, tolerance: float) -> tuple[float, ...]:
    """α and β if points `t` on [0, 1] have the moments of (1 - t)^α t^β, unless both are 0.

    The first two moments give α and β. The next two check them, as far as the points can reach.
    """
    if t.min() < 0 or t.max() > 1 or weights.min() <= 0 or np.ptp(t) == 0:
        return ()
    powers = np.arange(min(2 * len(t) - 1, 4))
    moments = weights @ t[:, None] ** (powers + 1) / weights.sum()
    mean = moments[0]
    size = mean * (1 - mean) / (moments[1] - mean**2) - 1  # α + β + 2
    alpha, beta = (1 - mean) * size - 1, mean * size - 1
    checked = len(t) > 2 or abs(alpha - beta) > 0.05  # any two opposite points would fit
    if not checked or min(alpha, beta) < -0.99 or not 0.05 < abs(alpha) + abs(beta) < 12:
        return ()
    expected = np.cumprod((beta + 1 + powers) / (size + powers))
    return (alpha, beta) if np.abs(moments - expected).max() <= tolerance / 10 else ()
