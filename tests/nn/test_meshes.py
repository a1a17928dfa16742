"""Other codes' meshes and orders, curved cells, and what assembly needs."""

import importlib
import itertools
import json
import warnings
from pathlib import Path

import basix
import meshio
import numpy as np
import pytest
import skfem
import torch
from skfem.models.poisson import laplace, mass
from torch.autograd import gradcheck

import torchquad_sym as tqs
from torchquad_sym.nn import FacetQuadrature, LearnableRule, Quadrature
from torchquad_sym.nn.elements import ELEMENTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NUMBERINGS = json.loads((Path(__file__).parent / "data/numberings.json").read_text())
EVERY_ELEMENT = [(shape, count) for shape, counts in ELEMENTS.items() for count in counts]


def one(x):
    return torch.ones_like(x[..., 0])


def doubles(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def matrices(table):
    """Each cell's mass and stiffness matrix."""
    return (
        torch.einsum("cp,pi,pj->cij", table.weights, table.values, table.values),
        torch.einsum("cp,cpis,cpjs->cij", table.weights, table.gradients, table.gradients),
    )


def label(entry):
    return f"{entry['shape']}{len(entry['nodes'])}"


@pytest.mark.parametrize("ordering", ["gmsh", "vtk"])
def test_nodes_and_facets_are_numbered_as_the_code_reports(ordering):
    for entry in NUMBERINGS[ordering]:
        shape, nodes = entry["shape"], doubles([entry["nodes"]])
        layer = Quadrature(shape, 2, space="total", ordering=ordering)
        # A reference cell is an affine image of ours only if every node is in its place.
        jacobians = layer.tabulate(nodes).jacobians
        assert (jacobians - jacobians[:, :1]).abs().max() < 1e-14, label(entry)
        count = len(entry["facets"])
        facets = FacetQuadrature(shape, 1, ordering=ordering)
        points, weights, _ = facets.points_weights_and_normals(
            nodes.expand(count, -1, -1), torch.arange(count)
        )
        middles = (weights[..., None] * points).sum(1) / weights.sum(1, keepdim=True)
        expected = torch.stack([nodes[0, corners].mean(0) for corners in entry["facets"]])
        torch.testing.assert_close(middles, expected, msg=label(entry))


@pytest.mark.parametrize("entry", NUMBERINGS["gmsh"], ids=label)
def test_a_distorted_cell_has_gmshs_measure_also_through_meshio(entry, tmp_path):
    def measure(ordering, vertices):
        return Quadrature(entry["shape"], 8, space="element", ordering=ordering)(one, vertices)

    tolerance = 1e-10 if entry["shape"] == "tet" else 1e-12  # Gmsh's own rule has fewer digits
    nodes, expected = doubles(entry["distorted"]), pytest.approx(entry["measure"], rel=tolerance)
    assert measure("gmsh", nodes[None]).item() == expected
    if label(entry) in ("pri15", "pyr13"):  # which meshio 5.3 cannot hold
        return
    rows = [" ".join(map(str, [i + 1, *x, 0, 0][:4])) for i, x in enumerate(entry["distorted"])]
    element = f"1 {entry['type']} 2 1 1 " + " ".join(str(i + 1) for i in range(len(rows)))
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(rows)), *rows]
    lines += ["$EndNodes", "$Elements", "1", element, "$EndElements", ""]
    (tmp_path / "cell.msh").write_text("\n".join(lines))
    mesh = meshio.read(tmp_path / "cell.msh", "gmsh")
    vertices = doubles(mesh.points[mesh.cells[0].data])
    if label(entry) in ("pri18", "pyr14"):
        with pytest.raises(tqs.InputError, match="ordering='gmsh' for a mesh from Gmsh"):
            measure("meshio", vertices)
        assert measure("gmsh", vertices).item() == expected
    else:
        assert measure("meshio", vertices).item() == expected


@pytest.mark.parametrize(
    ("shape", "make", "linear", "quadratic"),
    [
        ("line", lambda: skfem.MeshLine().refined(2), "LineP1", "LineP2"),
        ("tri", lambda: skfem.MeshTri().refined(), "TriP1", "TriP2"),
        ("tri", lambda: skfem.MeshTri2.init_circle(1), "TriP1", "TriP2"),
        ("quad", lambda: skfem.MeshQuad().refined(), "Quad1", "Quad2"),
        ("quad", lambda: skfem.MeshQuad2().refined(), "Quad1", "Quad2"),
        ("tet", skfem.MeshTet, "TetP1", "TetP2"),
        ("tet", skfem.MeshTet2, "TetP1", "TetP2"),
        ("pri", lambda: skfem.MeshTri() * skfem.MeshLine(), "Wedge1", None),
        ("hex", skfem.MeshHex, "Hex1", "Hex2"),
        ("hex", skfem.MeshHex2, "Hex1", "Hex2"),
    ],
)
def test_matrices_agree_with_scikit_fems(shape, make, linear, quadratic, noise):
    mesh = make()
    mesh = type(mesh)(mesh.doflocs + 0.02 * noise(*mesh.doflocs.shape).numpy(), mesh.t)
    vertices = doubles(mesh.doflocs.T[mesh.dofs.element_dofs.T])
    layer = Quadrature(shape, 4, space="element", ordering="scikit-fem")
    # On a distorted cell the stiffness is rational, so both sides need the same rule.
    points, weights = tqs.get(shape, 4, space="element").on("basix")
    for degree, name in enumerate(filter(None, [linear, quadratic]), 1):
        element = getattr(skfem, f"Element{name}")()
        basis = skfem.Basis(mesh, element, quadrature=(points.T, weights))
        dofs = basis.element_dofs.T
        for local, form in zip(matrices(layer.tabulate(vertices, degree)), (mass, laplace)):
            ours = np.zeros((basis.N, basis.N))
            np.add.at(ours, (dofs[:, :, None], dofs[:, None]), local.numpy())
            np.testing.assert_allclose(ours, form.assemble(basis).toarray(), rtol=0, atol=1e-12)
    owners, numbers = FacetQuadrature(shape, 1, ordering="skfem").find_facets(mesh.t.T)
    if shape != "pri":  # where scikit-fem repeats a corner of each triangle, and so misses pairs
        assert sorted(mesh.t2f[numbers, owners]) == sorted(mesh.boundary_facets())


@pytest.mark.parametrize(("shape", "count"), EVERY_ELEMENT)
def test_the_tabulation_agrees_with_basixs(shape, count, curved, basix_element):
    if (element := basix_element(shape, count)) is None:
        pytest.skip("Basix has no serendipity prism or pyramid")
    vertices, (points, weights) = curved(shape, count), tqs.get(shape, 4).on("basix")
    table = Quadrature(shape, 4, space="total").tabulate(vertices)
    values, *slopes = element.tabulate(1, points)[..., 0]
    jacobians = np.einsum("dpn,cns->cpsd", slopes, vertices)
    gradients = np.einsum("dpn,cpds->cpns", slopes, np.linalg.inv(jacobians))
    np.testing.assert_allclose(table.reference_points, tqs.get(shape, 4).points)
    np.testing.assert_allclose(table.values, values, atol=1e-13)
    np.testing.assert_allclose(table.points, values @ vertices.numpy(), atol=1e-13)
    np.testing.assert_allclose(table.weights, np.linalg.det(jacobians) * weights, atol=1e-13)
    np.testing.assert_allclose(table.gradients, gradients, atol=1e-12)
    to_basix = np.eye(len(slopes)) / 2
    if shape == "pyr":
        to_basix[:2, 2] = -1 / 4
    np.testing.assert_allclose(table.jacobians, jacobians @ to_basix, atol=1e-13)


@pytest.mark.parametrize("shape", ELEMENTS)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_element_space_makes_the_matrices_exact(shape, degree, basix_element):
    counts = list(ELEMENTS[shape])
    element = basix_element(shape, counts[0 if degree == 1 else -1])
    points, weights = basix.make_quadrature(element.cell_type, 12)
    table = element.tabulate(1, points)[..., 0]
    exact = [np.einsum("p,dpi,dpj->ij", weights, part, part) for part in (table[:1], table[1:])]
    layer = Quadrature(shape, 2 * degree, space="element")
    found = matrices(layer.tabulate(doubles([basix.geometry(element.cell_type)]), degree))
    np.testing.assert_allclose(torch.cat(found), exact, rtol=0, atol=1e-12)


def test_tabulating_with_total_degree_by_default_gets_a_warning(curved):
    vertices = curved("hex", 8)
    loaded = Quadrature("hex", 4, space="element")
    loaded.load_state_dict(Quadrature("hex", 4).state_dict())
    for layer in (Quadrature("hex", 4), Quadrature(tqs.get("hex", 4)), loaded):
        with pytest.warns(UserWarning, match="space='element'"):
            layer.tabulate(vertices)
    with pytest.warns(UserWarning, match="space='element'"):
        FacetQuadrature("hex", 4).tabulate(vertices, 0)


@pytest.mark.parametrize("space", [2, 3])
def test_the_length_of_a_parabola_and_the_gradient_along_it(space):
    nodes = doubles([[[-1, 1, 5], [1, 1, 5], [0, 0, 5]]])[..., :space]
    table = Quadrature("line", 81).tabulate(nodes)
    assert table.weights.sum().item() == pytest.approx(5**0.5 + np.arcsinh(2) / 2, rel=1e-13)
    x = table.points[0, :, 0]
    along = torch.stack([1 + 0 * x, 2 * x, 0 * x][:space], 1) / (1 + 4 * x * x)[:, None]
    torch.testing.assert_close(nodes[0, :, 0] @ table.gradients[0], along)


def test_gradients_on_a_curved_surface_are_tangential(curved):
    vertices = curved("quad", 9, space=3)
    table = Quadrature("quad", 3, space="element").tabulate(vertices)
    projections = torch.einsum("cnr,cpns->cprs", vertices, table.gradients)
    torch.testing.assert_close(projections, table.jacobians @ torch.linalg.pinv(table.jacobians))


@pytest.mark.parametrize(("shape", "count"), EVERY_ELEMENT)
def test_every_wrong_ordering_is_noticed_and_the_right_one_named(shape, count, straight):
    orderings = ELEMENTS[shape][count]
    for right, used in itertools.permutations(orderings, 2):
        vertices = straight(shape, count, right)
        for space in range(vertices.shape[2], 4):
            placed = torch.nn.functional.pad(vertices, (0, space - vertices.shape[2]))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                table = Quadrature(shape, 1, space="total", ordering=used).tabulate(placed)
            if caught:
                assert repr(right) in str(caught[0].message).split("Pass ordering=")[1]
            else:  # then the two differ by a symmetry of the cell at most
                stretch = torch.linalg.det(table.jacobians.mT @ table.jacobians)
                assert stretch.item() == pytest.approx(1), (right, used)
                fine = Quadrature(shape, 2, space="total", ordering=used).tabulate(placed)
                assert (fine.jacobians - table.jacobians).abs().max() < 1e-13, (right, used)


@pytest.mark.parametrize(
    ("shape", "degree", "ordering", "corners", "volume"),
    [
        ("hex", 5, "scikit-fem", skfem.MeshHex().p.T[skfem.MeshHex().t[:, 0]], 1),
        ("quad", 1, "gmsh", [(0, 0), (1, 0), (1, 1), (0, 1)], 1),
        ("quad", 3, "gmsh", [(0, 0), (4, 0), (2.5, 1), (1.5, 1)], 2.5),
    ],
)
def test_cells_that_no_point_of_the_rule_shows_folded(shape, degree, ordering, corners, volume):
    vertices = doubles([corners])
    with pytest.warns(UserWarning, match=f"1 of 1 cells .* ordering=.*'{ordering}'"):
        Quadrature(shape, degree)(one, vertices)
    for kind in (Quadrature, LearnableRule):
        assert kind(shape, degree, ordering=ordering)(one, vertices).item() == pytest.approx(volume)


def test_distorted_cubes_of_scikit_fem_are_noticed_and_collapsed_hexahedra_pass(curved, straight):
    layer = Quadrature("hex", 1)
    for _ in range(100):
        with pytest.warns(UserWarning, match="ordering='scikit-fem'"):
            layer(one, curved("hex", 8, "scikit-fem")[:1])
    for corners in ("01224566", "01234444", "01224444"):  # a prism, a pyramid and a tetrahedron
        layer(one, straight("hex", 8)[:, list(map(int, corners))])


def test_a_bad_cell_is_told_from_a_wrong_ordering_and_from_a_collapsed_one():
    square, dart = [(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 0), (1, 0), (0, 1), (0.4, 0.4)]
    mirrored, collapsed = (
        [(1, 0), (0, 0), (1, 1), (0, 1)],
        [(0, 0), (0.3, 0), (0, 0.7), (0.1, 1.4 / 3)],
    )
    layer = Quadrature("quad", 1)
    layer(one, doubles([square, mirrored, collapsed]) + 0.1)
    with pytest.warns(UserWarning, match="1 of 3 cells .* mend the mesh"):
        layer(one, doubles([square, mirrored, dart]))
    with pytest.warns(UserWarning, match="'gmsh' .* most of them"):
        layer(one, doubles([square, square, square, dart])[:, [0, 1, 3, 2]])


@pytest.mark.parametrize(
    ("shape", "count", "space"),
    [("line", 3, 2), ("tri", 6, 3), ("quad", 8, 2), ("tet", 4, 3), ("pyr", 14, 3), ("hex", 20, 3)],
)
def test_gradcheck_and_vmap(shape, count, space, curved):
    def tabulate(vertices):
        table = layer.tabulate(vertices, 2)
        return table.points, table.weights, table.jacobians, table.gradients

    layer, vertices = Quadrature(shape, 2, space="element"), curved(shape, count, space=space)
    for mapped, whole in zip(torch.func.vmap(tabulate)(vertices[:, None]), tabulate(vertices)):
        torch.testing.assert_close(mapped[:, 0], whole)
    assert gradcheck(tabulate, vertices.requires_grad_(), check_forward_ad=True, fast_mode=True)
    (gradient,) = torch.autograd.grad(layer(torch.exp, vertices).sum(), vertices)
    assert gradient.ne(0).all()


def test_cells_and_facets_compile_to_one_graph(curved):
    def energy(vertices, facets):
        flux = sides(lambda x, n: x * n, vertices, facets)
        return cells.tabulate(vertices, 1).gradients.square().sum() + flux.sum()

    cells, sides = Quadrature("tri", 2), FacetQuadrature("tri", 2)
    inputs = curved("tri", 6).requires_grad_(), torch.tensor([2, 0])
    compiled = torch.compile(energy, fullgraph=True, backend="aot_eager")
    results = [function(*inputs) for function in (energy, compiled)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(r, inputs[0]) for r in results))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Quadrature("tri", 2, ordering="abaqus"), "Choose from basix, gmsh"),
        (lambda: Quadrature("pyr", 2, ordering="scikit-fem"), "has no 'pyr' cell"),
        (lambda: Quadrature("pri", 2, ordering="skfem")(one, torch.ones(1, 18, 3)), "of 18 nodes"),
        (lambda: Quadrature("tri", 2)(one, torch.ones(1, 10, 2)), "have 6 nodes in place of 3"),
        (lambda: Quadrature("tri", 2).tabulate(torch.ones(1, 3, 2), 3), "at most 2"),
        (lambda: Quadrature("quad", 2, space="tensor"), "space"),
        (lambda: Quadrature(tqs.get("hex", 4), space="element"), "for the space 'total'"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(tqs.InputError, match=message):
        misuse()


def test_the_example_converges_at_its_rate_and_finds_the_ring(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments" / "examples")
    example = importlib.import_module("curved_poisson")
    medium, fine = example.read_plate(1), example.read_plate(2)
    assert example.l2_error(medium) / example.l2_error(fine) == pytest.approx(2**3, rel=0.1)
    _, mean, area = example.temperature(example.cool(medium))
    assert area.item() == pytest.approx(example.AREA, rel=1e-12)
    assert mean.item() == pytest.approx(example.ring_temperature(), rel=5e-3)
