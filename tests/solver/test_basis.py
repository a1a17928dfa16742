import numpy as np
import pytest
import torch

import torchquad_sym as tqs
from torchquad_sym.rules.cells import get_cell
from torchquad_sym.rules.product import product_rule
from torchquad_sym.solver.basis import get_basis

CPU = torch.device("cpu")
SIZES = {
    "tri": [5, 14, 27, 44],
    "quad": [4, 12, 20, 36],
    "tet": [6, 23, 54, 108],
    "pri": [9, 38, 93, 192],
    "pyr": [14, 56, 140, 286],
    "hex": [4, 16, 31, 67],
}


def values(cell, degree, points):
    coordinates = torch.from_numpy(np.divide(*cell.collapse(points.T)))
    return get_basis(cell, degree, CPU).values(coordinates).numpy()


def test_sizes(shape):
    cell = get_cell(shape)
    centre = tqs.get(shape, 1).points
    assert [len(values(cell, degree, centre)) for degree in (5, 10, 15, 20)] == SIZES[shape]
    assert [cell.equations(degree) for degree in (5, 10, 15, 20)] == SIZES[shape]


def assert_orthonormal(shape, degree):
    cell = get_cell(shape)
    points, shares = product_rule(cell, 2 * degree)
    basis = values(cell, degree, points)
    np.testing.assert_allclose(basis * shares @ basis.T, np.eye(len(basis)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("degree", [0, 1, 7, 20])
def test_orthonormal(shape, degree):
    assert_orthonormal(shape, degree)


@pytest.mark.parametrize(("shape", "degree"), [("tri", 84), ("tet", 30)])
def test_orthonormal_at_high_degree(shape, degree):
    assert_orthonormal(shape, degree)


def test_invariant(shape):
    cell = get_cell(shape)
    basis = values(cell, 12, cell.images(product_rule(cell, 4)[0][5:6])[0])
    np.testing.assert_allclose(basis, basis[:, :1].repeat(len(cell.group), 1), atol=1e-11)


def test_the_residual_is_the_papers_truncation_error(shape):
    cell, rule = get_cell(shape), tqs.get(shape, 5)
    residual = values(cell, 6, rule.points) @ rule.weights / float(cell.volume)
    residual[0] -= 1
    xi = np.linalg.norm(residual) * float(cell.volume) ** 0.5
    assert xi == pytest.approx(tqs.verify(rule).truncation, rel=1e-10)
